"""What the comparisons on simulated and on real traffic share."""

import time
from collections.abc import Callable

from benchmarks.eight_fields import Frames, run_filter
from ihmmgp_ros.arrays import Ints
from ihmmgp_ros.model import PatternFilter

Methods = dict[tuple[str, str], Callable[[Frames], Ints]]
"""By name and by what it sees, a function from frames to their patterns."""

PAST, ALL = "the past", "all frames"
SWEEPS = 10
"""Of DP-GP. The paper gives it 3."""
STATE_COUNTS = range(2, 13, 2)
"""Those that the HMM's BIC chooses from."""


def online(model: PatternFilter) -> Callable[[Frames], Ints]:
    """Return a filter as a method, to be used once."""
    return lambda frames: run_filter(model, frames).patterns


def timed(method: Callable[[Frames], Ints], frames: Frames) -> tuple[Ints, float]:
    """Return a method's patterns, and the CPU seconds that it took."""
    started = time.process_time()
    return method(frames), time.process_time() - started
