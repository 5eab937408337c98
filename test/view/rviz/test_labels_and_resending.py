"""What a recorded bag cannot show of the markers."""

from dataclasses import replace

import numpy as np
import pytest
from support.bags import known_types
from support.scenes import stream, tidal_flow

from ihmmgp_ros.formats.messages.factory import RosbagsFactory
from ihmmgp_ros.publishing.topics import OutputTopics
from ihmmgp_ros.traffic import Forecast, Pipeline
from ihmmgp_ros.view.colours import distinct_colour
from ihmmgp_ros.view.rviz.markers import describe

MAKE = RosbagsFactory(known_types())


@pytest.mark.parametrize(
    ("at_20_s", "at_5_s", "novelty", "words"),
    [
        ((0.1, 0.9, 0.0), (0.3, 0.7, 0.0), 0.0, "next: 7 within 5 s (70%)"),
        ((0.1, 0.9, 0.0), (0.7, 0.3, 0.0), 0.0, "next: 7 within 20 s (90%)"),
        ((0.1, 0.1, 0.8), (0.7, 0.3, 0.0), 0.0, "next: new within 20 s (80%)"),
        ((0.9, 0.1, 0.0), (0.9, 0.1, 0.0), 0.9, "no change in 20 s\nunusual traffic"),
    ],
)
def test_the_label_names_the_first_change_that_is_forecast(at_20_s, at_5_s, novelty, words):
    *_, result = Pipeline().run(stream(0, 3))
    rows = np.array([at_20_s, at_5_s])
    forecast = Forecast(np.array([20.0, 5.0]), np.array([0, 7]), rows[:, :2], rows[:, 2])
    assert describe(replace(result.state, novelty=novelty), forecast) == f"Pattern 0, for 3 s\n{words}"


def with_markers(batches, *, with_paths=True):
    """Yield each frame's result and MarkerArray."""
    pipeline = Pipeline()
    pipeline.with_paths = with_paths
    topics = OutputTopics(MAKE, pipeline)
    for result in pipeline.run(batches):
        ((_, markers),) = topics.field_and_markers(result, {"markers"})
        yield result, markers


def added(frames):
    return {marker.ns for _, array in frames for marker in array.markers if marker.action == marker.ADD}


def test_a_label_has_its_patterns_colour():
    for result, array in with_markers(tidal_flow(4, 6)):
        (tint,) = (marker.color for marker in array.markers if marker.ns == "label")
        assert (tint.r, tint.g, tint.b) == distinct_colour(result.state.pattern_id)


def test_a_frame_without_paths_draws_none():
    assert added(with_markers(stream(0, 3), with_paths=False)) == {"road", "field", "vehicles", "label"}


def test_everything_is_sent_again_when_time_runs_backwards():
    frames = list(with_markers(stream(100, 105) + stream(0, 5)))
    assert added(frames[10:]) == {"road", "field", "paths", "vehicles", "label"}


def test_a_message_is_never_changed_once_made():
    kept = [(array, repr(array)) for _, array in with_markers(tidal_flow(0, 7))]
    assert all(repr(array) == text for array, text in kept)
    assert MAKE("visualization_msgs/msg/Marker").points == []
