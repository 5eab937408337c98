"""A real junction, and SUMO's junctions that have no signal or an odd one."""

import numpy as np
import pytest

pytest.importorskip("sumo")

from benchmarks.signals import estimate, measure
from benchmarks.sumo_scenes import write_scene

pytestmark = pytest.mark.slow

SURE = 0.9


def test_the_real_junction_meets_its_targets(shared):
    scores = measure(shared / "data/dlr_ut")
    assert scores["lanes_found"] >= 0.88
    assert scores["false_lines"] <= 2
    assert scores["accuracy"] >= 0.85
    assert scores["sure_go"] >= 0.45  # its greens have long gaps, in which none is sure
    assert scores["false_go"] <= 0.05
    assert scores["longest_false"] <= 3
    assert scores["wait_error"] <= 4.5


@pytest.mark.parametrize("name", ["all_way_stop", "give_way_busy", "roundabout", "jam"])
def test_a_junction_with_no_signal_gets_no_line(tmp_path, name):
    frames, lines = estimate(write_scene(name, tmp_path, duration=480))
    assert not lines
    assert not any(frame.signals.lines for frame in frames)


def test_a_dead_signal_is_noticed_within_two_cycles(tmp_path):
    frames, _ = estimate(write_scene("dead_signal", tmp_path, duration=800))
    died, cycle = 400, 77
    assert any((frame.signals.go >= SURE).any() for frame in frames if frame.end_ns < died * 1e9)
    later = np.concatenate([frame.signals.go for frame in frames if frame.end_ns > (died + 2 * cycle) * 1e9])
    assert len(later)
    assert np.isnan(later).all()


@pytest.mark.parametrize("name", ["changed_plan", "right_on_red", "runners"])
def test_neither_a_changed_plan_nor_driving_on_red_gives_a_false_go(tmp_path, name):
    scores = measure(write_scene(name, tmp_path, duration=900))
    assert scores["false_go"] <= 0.01
    assert scores["longest_false"] <= 3
    assert scores["sure_go"] > 0.25
