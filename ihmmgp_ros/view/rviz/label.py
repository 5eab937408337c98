"""The text label that RViz shows beside the traffic."""

import numpy as np

from ihmmgp_ros.arrays import Floats
from ihmmgp_ros.traffic.results import NO_PATTERN, Forecast, PatternState
from ihmmgp_ros.view.run.sequence import likeliest

TEXT_SIZE = 1.6
"""The height of a line, in units of the field's spacing."""
_HALF_ROOM = np.array([7.0, 2.5])  # that the label needs, in units of TEXT_SIZE
_NOVELTY_ALARM = 0.5


def describe(state: PatternState, forecast: Forecast) -> str:
    """Name the pattern, its age and what comes next, in ASCII, since RViz's font has little else."""
    if state.pattern_id == NO_PATTERN:
        return "No pattern yet"
    lines = [
        f"Pattern {state.pattern_id}, for {state.age:.0f} s",
        _next_pattern_text(state.pattern_id, forecast),
    ]
    if state.novelty > _NOVELTY_ALARM:
        lines.append("unusual traffic")
    return "\n".join(lines)


def label_position(traffic: Floats, spacing: float) -> Floats:
    """Return a position near the middle of (n, 2) traffic where the label covers the least of it."""
    half_size, step = _HALF_ROOM * TEXT_SIZE * spacing, 3 * spacing
    # On a coarse grid, so that the label stays put while the road fills in.
    centre = np.round(np.median(traffic, axis=0) / step) * step
    diagonals = np.array([(-1, 1), (1, 1), (-1, -1), (1, -1)])
    candidates = (centre + diagonals * (half_size + step * np.arange(1, 5)[:, None, None])).reshape(-1, 2)
    across, up = (np.abs(candidates[:, None, axis] - traffic[:, axis]) < half_size[axis] for axis in (0, 1))
    position: Floats = candidates[np.argmin((across & up).sum(axis=1))]
    return position


def _next_pattern_text(current_id: int, forecast: Forecast) -> str:
    """Name the first horizon at which another pattern is the likeliest."""
    for horizon, (pattern_id, chance) in sorted(zip(forecast.horizons, likeliest(forecast), strict=True)):
        if pattern_id != current_id:
            name = "new" if pattern_id == NO_PATTERN else pattern_id
            return f"next: {name} within {horizon:g} s ({chance:.0%})"
    return f"no change in {forecast.horizons.max():g} s"
