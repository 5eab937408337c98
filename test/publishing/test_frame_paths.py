"""What goes out on ~/paths."""

import numpy as np
from support.bags import track_messages
from support.commands import published
from support.messages import ns_of
from support.scenes import stream


def test_a_frames_paths_say_that_the_road_is_clear_only_if_the_tracker_did():
    nobody = {"ids": [], "positions": np.empty((0, 2)), "velocities": np.empty((0, 2))}
    batches = stream(0, 1) + stream(2.2, 2.5) + stream(2.5, 3, **nobody) + stream(3.5, 4, **nobody)
    (messages,) = published(track_messages(batches), "/ihmmgp/paths")
    assert [ns_of(message.header.stamp) / 5e8 for message in messages] == [1, 2, 3, 4, 5, 6, 7, 8]
    assert [bool(message.paths) for message in messages] == [True] * 5 + [False] * 3
    assert max(ns_of(path.stamp) for path in messages[3].paths) == 900_000_000
