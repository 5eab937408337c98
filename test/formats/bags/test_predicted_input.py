"""PredictedObjects as the tracks of a bag."""

import numpy as np
from support.objects import autoware_message, predicted_message
from support.reading import assert_same, read

from ihmmgp_ros.formats.bags.writer import BagWriter
from ihmmgp_ros.formats.messages.autoware import PREDICTED_TYPES
from ihmmgp_ros.formats.recording import open_recording


def record(path, **topics):
    with BagWriter(path) as bag:
        for step in range(1, 6):
            for topic, message_at in topics.items():
                message = message_at(bag.make, "autoware_perception_msgs", step / 10)
                bag.write(f"/{topic}", message, step * 10**8)
    return path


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
        recording.listen(PREDICTED_TYPES, lambda *message: heard.append(message))
        assert len(list(recording.batches())) == len(heard) == 5
