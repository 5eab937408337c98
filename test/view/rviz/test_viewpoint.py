"""The frame on /tf_static that RViz's camera follows."""

from dataclasses import replace

import numpy as np
import pytest
from support.bags import track_messages
from support.commands import published
from support.messages import ns_of
from support.scenes import drive, intersection

PLACE = np.array([90_000.0, 44_000.0])


def aims(batches):
    """Return the stamp in ns, the parent and the translation of each."""
    (messages,) = published(track_messages(batches), "/tf_static", path_horizon=0)
    return [
        (ns_of(each.header.stamp), each.header.frame_id, (shift.x, shift.y, shift.z))
        for message in messages
        for each in message.transforms
        for shift in [each.transform.translation]
        if each.child_frame_id == "ihmmgp_view"
    ]


@pytest.mark.parametrize("origin", [(0.0, 0.0), tuple(PLACE)])
def test_the_camera_finds_distant_traffic_in_the_first_frame_and_then_stays(origin):
    ((stamp_ns, parent, translation),) = aims(
        replace(batch, positions=batch.positions + PLACE, z=np.full(len(batch.ids), 42.0), origin=origin)
        for batch in intersection(20)[::5]
    )
    assert (stamp_ns, parent) == (500_000_000, "map")
    assert translation == pytest.approx((*(PLACE - origin), 42), abs=25)


def test_the_camera_rides_with_the_vehicle():
    assert [aim[1:] for aim in aims(drive(20)[::5])] == [("base_link", (0, 0, 0))]
