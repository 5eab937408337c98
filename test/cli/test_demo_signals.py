"""The lights that the demo's two scenes end with, against the simulator's."""

import numpy as np
import pytest

from ihmmgp_ros.traffic import Parameters, Pipeline
from ihmmgp_ros.traffic.simulation import simulate, simulate_drive

pytestmark = pytest.mark.slow


def second_half(simulation, is_in_view):
    """Return the lanes with a line, how many lines are false, and which cases are sure and truly green."""
    results = list(Pipeline(Parameters(path_horizon=0)).run(list(simulation)[::5]))
    lanes, cases = {}, []
    for result in results[len(results) // 2 :]:
        now_ns = result.frame.end_ns - 1
        for line, go in zip(result.signals.lines, result.signals.go, strict=True):
            gaps = np.linalg.norm(
                np.subtract([lane.position for lane in simulation.lanes], line.position), axis=1
            )
            lane = lanes[line.line_id] = simulation.lanes[gaps.argmin()] if gaps.min() < 4 else None
            if lane and is_in_view(lane, now_ns):
                cases.append((go >= 0.9, simulation.is_green(lane.stage, now_ns)))
    found = set(lanes.values()) - {None}
    return found, len(lanes) - len(found), *np.transpose(cases)


def test_the_intersections_lines_are_found_and_their_greens_are_true():
    lanes, false_lines, is_sure, is_green = second_half(simulate(600), lambda *_: True)
    assert len(lanes) >= 9
    assert false_lines <= 3
    assert is_sure[is_green].mean() >= 0.5
    assert is_green[is_sure].mean() >= 0.95


def test_the_drive_finds_most_lanes_and_shows_true_greens():
    drive = simulate_drive(600, red_wave=True, in_traffic=True)
    lanes, false_lines, is_sure, is_green = second_half(
        drive, lambda lane, now_ns: drive.stage_at(now_ns)[0] == lane.intersection
    )
    assert len(lanes) >= 36
    assert false_lines <= 3
    assert is_sure[is_green].mean() >= 0.25
    assert is_green[is_sure].mean() >= 0.9  # some are on amber
