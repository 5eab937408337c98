"""Paths at a stop line, once the signal is known."""

import numpy as np
import pandas as pd
import pytest
from support.driving import AT_5S, as_points
from support.learned import fixed_plan, fixed_plan_run

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def cases():
    """Each vehicle with a line ahead in its lane, and how far its paths go in 5 s."""
    rows = []
    for batch, result in zip(fixed_plan().batches, fixed_plan_run().results, strict=True):
        paths, signals = result.paths, result.signals
        if not paths:
            continue
        reaches = np.abs(as_points(paths.positions[:, AT_5S] - paths.positions[:, 0]))
        turns = np.exp([-1j * line.heading for line in signals.lines])
        offsets = (
            as_points([line.position for line in signals.lines]) - as_points(batch.positions)[:, None]
        ) * turns
        velocities = as_points(batch.velocities)[:, None] * turns
        is_ahead = (
            (offsets.real > -3) & (abs(offsets.imag) < 1.6) & (velocities.real >= 0.8 * abs(velocities))
        )
        for row, line in np.argwhere(is_ahead):
            own = reaches[paths.track_ids == batch.ids[row]]
            approach = max(offsets[row, line].real, 0), abs(velocities[row, line])
            light = signals.go[line], signals.until_go[line], signals.until_stop[line]
            rows.append((*approach, *light, own[0], own.min(), own.max()))
    columns = ["distance", "speed", "go", "until_go", "until_stop", "first", "shortest", "longest"]
    return pd.DataFrame(rows, columns=columns)


def test_a_car_at_a_red_line_waits_until_its_go(cases):
    heads = cases.query("distance < 2 and speed < 0.1 and go < 0.1")
    assert (heads.query("until_go > 6")["first"] < 1).mean() > 0.98
    assert (heads.query("until_go < 2")["first"] > 4).mean() > 0.9


def test_a_car_that_approaches_the_end_of_a_green_may_stop_or_pass(cases):
    approaching = cases.query("speed > 8 and 25 < distance < 45 and go > 0.5 and until_stop < 2")
    # The option zone: the car could stop by braking as usual, or be well past the line in 5 s.
    doubtful = approaching.query("speed**2 / (2 * distance) < 2.5 and 5 * speed > distance + 10")
    assert len(doubtful) > 20
    assert doubtful.eval("shortest < distance + 2").mean() > 0.8
    not_slowing = doubtful.query("speed > 12")
    assert len(not_slowing) > 5
    assert not_slowing.eval("longest > distance + 5").mean() > 0.8
