"""Bags whose tracks are another predictor's PredictedObjects."""

import numpy as np
import pytest
from support.bags import make, recorded, write_bag
from support.messages import CLOUD, ns_of
from support.objects import autoware_message, predicted_message

from ihmmgp_ros.cli.main import main

PACKAGE = "autoware_perception_msgs"


def record(path, ticks, frame_id="map", *, with_tracks=False):
    messages = [("/lidar", make(CLOUD, width=1, height=1), 0)]
    for tick in range(ticks):
        messages.append(("/objects", predicted_message(make, PACKAGE, tick / 5, frame_id), tick * 2 * 10**8))
        if with_tracks:
            messages.append(("/tracked", autoware_message(make, PACKAGE, tick / 5), tick * 2 * 10**8))
    return str(write_bag(path, messages))


@pytest.mark.parametrize(
    ("frame_id", "options", "is_added"),
    [("map", [], True), ("base_link", [], False), ("map", ["-p", "path_horizon=0"], False)],
)
def test_fit_records_each_prediction_once_with_its_own_paths(tmp_path, frame_id, options, is_added):
    bag = record(tmp_path / "bag", 10, frame_id)
    outputs = f"--out={tmp_path / 'out'}", f"--record={tmp_path / 'run'}", "--no-report"
    assert main(["fit", bag, *outputs, *options]) == 0
    topics = recorded(tmp_path / "run")
    stamps_ns = [ns_of(each.header.stamp) for each in topics["/ihmmgp/predicted_objects"]]
    np.testing.assert_equal(stamps_ns, np.arange(10) * 2 * 10**8)
    for ours, theirs in zip(topics["/ihmmgp/predicted_objects"], topics["/objects"], strict=True):
        first, *added = ours.objects[0].kinematics.predicted_paths
        assert ([first], bool(added)) == (theirs.objects[0].kinematics.predicted_paths, is_added)


@pytest.mark.parametrize(("with_tracks", "topic"), [(True, "/tracked"), (False, "/objects")])
def test_evaluate_prefers_a_trackers_topic_and_scores_the_predictor_either_way(
    tmp_path, capsys, caplog, with_tracks, topic
):
    bag = record(tmp_path / "bag", 60, with_tracks=with_tracks)
    assert main(["evaluate", bag, f"--out={tmp_path / 'out'}", "--no-report"]) == 0
    assert f"the only track topic, {topic}" in caplog.text
    assert "/objects" in capsys.readouterr().out
