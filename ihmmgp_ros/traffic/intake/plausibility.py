"""Filters out impossible samples, and checks velocities against the motion of the positions."""

from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ihmmgp_ros.arrays import Floats, Ints
from ihmmgp_ros.traffic.tracks import NANOSECONDS, TrackSamples

MAX_SPEED = 150.0
"""m/s. Faster than anything on a road."""
MAX_COORDINATE = 1e8
"""m. Beyond any map projection of the Earth."""
MAX_TRACKS = 2000
"""Road users in one message or frame. A jammed intersection holds a few hundred."""

WINDOW = 0.5
"""s. Long enough to average out a tracker's jitter, short enough to follow braking."""

_MOVING_SPEED = 3.0  # m/s; below it, jitter hides the direction
_TOLERATED_ERROR = 0.4  # of the speed; the nearest wrong unit, knots, is off by 0.49
_TOLERATED_SHARE = 0.3  # one flipped axis shows in about half of the traffic
_LEAST_EVIDENCE = 30  # moving samples


def plausible_rows(
    stamps_ns: Ints, ids: NDArray[Any], positions: Floats, velocities: Floats | None, dropped: Counter[str]
) -> Ints:
    """Return the usable rows, ordered by id and then time, and add the others to `dropped` by cause.

    Of rows that repeat an (id, time), the first usable one stays.
    """
    farthest = np.maximum(np.abs(positions[:, 0]), np.abs(positions[:, 1]))
    with np.errstate(over="ignore"):
        speeds = np.zeros(len(ids)) if velocities is None else np.hypot(velocities[:, 0], velocities[:, 1])
    usable = (farthest <= MAX_COORDINATE) & (speeds <= MAX_SPEED)
    if not usable.all():
        finite = np.isfinite(farthest) & np.isfinite(speeds)
        too_far = finite & (farthest > MAX_COORDINATE)
        dropped += Counter(
            {
                "not finite": int(np.sum(~finite)),
                "impossible position": int(np.sum(too_far)),
                "impossible speed": int(np.sum(finite & ~too_far & ~usable)),
            }
        )

    rows = np.flatnonzero(usable)
    rows = rows[np.lexsort((stamps_ns[rows], ids[rows]))]
    sorted_ids, sorted_stamps = ids[rows], stamps_ns[rows]
    repeats = (sorted_ids[1:] == sorted_ids[:-1]) & (sorted_stamps[1:] == sorted_stamps[:-1])
    if repeats.any():
        dropped["repeated id and time"] += int(repeats.sum())
        return rows[np.r_[True, ~repeats]]
    return rows


def describe_drops(dropped: Counter[str]) -> str:
    """List the counts in one line, such as "12 not finite, 3 impossible speed"."""
    return ", ".join(f"{count:,} {cause}" for cause, count in dropped.most_common())


def velocities_from_positions(samples: TrackSamples) -> Floats:
    """Return (m, 2) velocities for samples that are ordered by track and then time.

    Each is the mean over the `WINDOW` up to that sample; a track's first sample looks ahead instead.
    A track with a single sample gets NaN.
    """
    if not len(samples):
        return np.empty((0, 2))
    seconds = (samples.stamps_ns - samples.stamps_ns.min()) / NANOSECONDS
    is_first = np.r_[True, samples.ids[1:] != samples.ids[:-1]]
    has_next = np.r_[~is_first[1:], False]
    # On this clock, tracks follow one another more than a window apart, so one search serves them all.
    steps = np.where(is_first, 2 * WINDOW, np.minimum(np.diff(seconds, prepend=0.0), 2 * WINDOW))
    clock = np.cumsum(steps)
    rows = np.arange(len(samples))
    starts = np.minimum(np.searchsorted(clock, clock - WINDOW * 1.001), rows - ~is_first)
    ends = rows + (is_first & has_next)
    with np.errstate(invalid="ignore", divide="ignore"):
        moved = samples.positions[ends] - samples.positions[starts]
        velocities: Floats = moved / (seconds[ends] - seconds[starts])[:, None]
    return velocities


def velocity_warning(samples: TrackSamples) -> str | None:
    """Say how the velocities disagree with the positions, if they do. The order is by track, then time."""
    actual = velocities_from_positions(samples) @ np.array([1, 1j])
    stated = samples.velocities @ np.array([1, 1j])
    speeds = np.maximum(np.abs(actual), np.abs(stated))
    moving = speeds > _MOVING_SPEED
    wrong = moving & (np.abs(actual - stated) > _TOLERATED_ERROR * speeds)
    if moving.sum() < _LEAST_EVIDENCE or wrong.sum() <= _TOLERATED_SHARE * moving.sum():
        return None

    return (
        f"velocities disagree with the motion of the positions in {wrong.sum() / moving.sum():.0%} of moving "
        f"samples ({_symptom(stated[wrong], actual[wrong])}); set velocity_source to positions, "
        "or to relative if a moving sensor measures them against itself"
    )


def _symptom(stated: NDArray[np.complex128], actual: NDArray[np.complex128]) -> str:
    """Guess the fault from velocities as complex numbers, whose ratio is a scale and a turn."""
    if np.median(np.abs(actual)) < 0.01 * np.median(np.abs(stated)):
        return "the positions do not move"
    ratios = stated[actual != 0] / actual[actual != 0]
    scale, turn = np.median(np.abs(ratios)), np.median(np.abs(np.angle(ratios, deg=True)))
    if scale < 0.01:
        return "they are zero"
    if turn > 160:
        return "they point backwards: a wrong sign?"
    if turn > 20:
        return f"they point about {turn:.0f} degrees off: another coordinate frame?"
    return f"they are about {scale:.2g} times as large: another unit?"
