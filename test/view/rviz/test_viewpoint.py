from dataclasses import replace

import numpy as np
import pytest
from support.scenes import drive, intersection

from ihmmgp_ros.traffic import Parameters, Pipeline
from ihmmgp_ros.view.rviz.markers import Viewpoint

PLACE = np.array([90_000.0, 44_000.0])


def aims(batches):
    pipeline, viewpoint = Pipeline(Parameters(path_horizon=0)), Viewpoint("base_link")
    return [
        viewpoint.update(result, pipeline.frame_id, pipeline.origin, "view")
        for result in pipeline.run(batches)
    ]


@pytest.mark.parametrize("origin", [(0.0, 0.0), tuple(PLACE)])
def test_the_camera_finds_distant_traffic_in_the_first_frame_and_then_stays(origin):
    first, *later = aims(
        replace(batch, positions=batch.positions + PLACE, z=np.full(len(batch.ids), 42.0), origin=origin)
        for batch in intersection(20)
    )
    assert (first.parent, first.child, first.is_static) == ("map", "view", True)
    assert first.translation == pytest.approx((*(PLACE - origin), 42), abs=25)
    assert not any(later)


def test_the_camera_rides_with_the_vehicle():
    assert [(aim.parent, aim.translation) for aim in aims(drive(20)) if aim] == [("base_link", (0, 0, 0))]
