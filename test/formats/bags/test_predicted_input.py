"""PredictedObjects as the tracks of a bag."""

import numpy as np
from support.bags import make, write_bag
from support.objects import autoware_message, predicted_message
from support.reading import assert_same, read

from ihmmgp_ros.formats.recording import open_recording


def record(path, **topics):
    messages = [
        (f"/{topic}", message_at(make, "autoware_perception_msgs", step / 10), step * 10**8)
        for step in range(1, 6)
        for topic, message_at in topics.items()
    ]
    return write_bag(path, messages)


def test_a_bag_with_only_predictions_gives_their_initial_states(tmp_path):
    rows, _ = read(record(tmp_path / "predicted", objects=predicted_message))
    assert_same(rows, read(record(tmp_path / "tracked", objects=autoware_message))[0])
    np.testing.assert_allclose(rows.vx[rows.is_vehicle], [-10] * 5)


def test_a_trackers_topic_is_preferred(tmp_path):
    with open_recording(
        record(tmp_path / "bag", objects=predicted_message, tracked=autoware_message)
    ) as recording:
        assert recording.topics == ("/tracked",)


def test_a_listener_hears_the_topic_that_is_also_read(tmp_path):
    heard = []
    with open_recording(record(tmp_path / "bag", objects=predicted_message)) as recording:
        recording.listen(
            ["autoware_perception_msgs/msg/PredictedObjects"], lambda *message: heard.append(message)
        )
        assert len(list(recording.batches())) == len(heard) == 5
