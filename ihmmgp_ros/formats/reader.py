"""What the readers of tables and of bags give: a `Recording`, and its summary."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from ihmmgp_ros.arrays import EvenSample, Floats, Points, as_points
from ihmmgp_ros.formats.read_options import ReadOptions
from ihmmgp_ros.traffic.intake.plausibility import MAX_COORDINATE, velocities_from_positions
from ihmmgp_ros.traffic.tracks import DEFAULT_FRAME_ID, NANOSECONDS, TrackBatch, TrackSamples

Listener = Callable[[str, bytes, int], None]
"""Takes a message's topic, its CDR, and the time of its recording in nanoseconds."""

ENOUGH_SAMPLES = 50_000
"""How many samples are used to estimate rates and speeds. Counts and times use all of them."""

_RUN = 64  # consecutive batches are subsampled together, which preserves the tracks' time steps


class Recording(Protocol):
    """Tracks that can be read any number of times.

    Attributes:
        path: As the user gave it.
        options: How it is read.
        topics: The track topics in use. Each batch names one of them.
        batch_count: For showing progress. A bag may yield fewer: it counts all of its topics' messages.
        dropped: Rows or messages left out, by cause. For a bag, complete once it has been read through.
            A bag's samples are left to the pipeline to check.
        projection: The map projection, such as "EPSG:32632", if the positions came from degrees.
    """

    path: Path
    options: ReadOptions
    topics: tuple[str, ...]
    batch_count: int
    dropped: Counter[str]
    projection: str

    def batches(self) -> Iterator[TrackBatch]:
        """Yield a table's instants in the order of time, or a bag's messages in the order of recording."""
        return (batch for batch, _, _ in self.messages())

    def messages(self) -> Iterator[tuple[TrackBatch, str | None, Any]]:
        """Yield each batch with its message's type name and the message. A table has None for both."""

    def listen(self, type_names: Collection[str], listener: Listener) -> list[str]:  # noqa: ARG002
        """Have `messages` also pass on those of some other types, as it meets them. Return their topics."""
        return []

    def overview(self) -> Overview | None:
        """Return a table's summary, or None for a bag, which would have to be read in full."""
        return None


@dataclass(frozen=True)
class Motion:
    """Motion statistics of some tracks. A value that cannot be estimated is NaN.

    Attributes:
        step: The median time between a track's samples, in seconds.
        speeds: The quartiles of the moving samples' speed, from their positions. 0 if nothing moves.
        stated_speed: The median speed of the moving samples, from the input's own velocities.
        speed_ratio: The stated speed over the speed from positions, if the directions agree.
        repeats: The share of samples that put an id in a second place at one time.
    """

    step: float
    speeds: tuple[float, float, float]
    stated_speed: float
    speed_ratio: float
    repeats: float

    @staticmethod
    def of(samples: TrackSamples, *, has_velocities: bool) -> Motion:
        """Measure samples that are ordered by track and then time."""
        is_same = samples.ids[1:] == samples.ids[:-1]
        steps = np.diff(samples.stamps_ns) / NANOSECONDS
        is_repeat = np.r_[False, is_same & (steps == 0)][: len(samples)]
        is_elsewhere = np.diff(as_points(samples.positions), prepend=0) != 0
        unique = samples[~is_repeat]
        actual, stated = as_points(velocities_from_positions(unique)), as_points(unique.velocities)
        return Motion(
            step=_median(steps[is_same & (steps > 0)]),
            speeds=_quartiles(actual),
            stated_speed=_quartiles(stated)[1] if has_velocities else math.nan,
            speed_ratio=_speed_ratio(stated, actual),
            repeats=float(np.sum(is_repeat & is_elsewhere) / max(len(samples), 1)),
        )

    @property
    def usual_speed(self) -> float:
        """The stated speed if there is one, since it is also valid in a moving frame."""
        return self.stated_speed if self.stated_speed > 0 else self.speeds[1]


@dataclass(frozen=True)
class Overview:
    """A summary of a recording as it was read, before tf and track validation.

    Attributes:
        vehicles: The number of motor vehicles.
        others: The number of other road users.
        duration: Seconds from the first sample to the last.
        corners: (2, 2) the least and the greatest x and y.
        motion: The statistics of the vehicles, or of all road users if there are no vehicles.
        where: The coordinate frame or the projection, if there is any.
        is_outside_tf: Whether tf shows that something moves, but never names the tracks' coordinate frame.
    """

    vehicles: int
    others: int
    duration: float
    corners: Floats
    motion: Motion
    where: str
    is_table: bool = False
    is_outside_tf: bool = False

    def __str__(self) -> str:
        motion = self.motion
        who = _counted(self.vehicles, "vehicle")
        who += f" and {_counted(self.others, 'other road user')}" * bool(self.others)
        rate = f" at {_rounded(1 / motion.step)} Hz" if motion.step > 0 else ""
        width, height = map(_rounded, np.ptp(self.corners, axis=0))
        where = f" in {self.where}" * bool(self.where)
        speed = f", usually at {_rounded(motion.usual_speed)} m/s" if motion.usual_speed > 0 else ""
        return f"{who}: {_rounded(self.duration)} s{rate}, over {width} by {height} m{where}{speed}"


class OverviewBuilder:
    """Builds an `Overview` from a stream of batches, of which it keeps only a subsample."""

    def __init__(self) -> None:
        self._vehicles: set[str] = set()
        self._everyone: set[str] = set()
        self._stamps_ns: tuple[float, float] = (math.inf, -math.inf)
        self._corners = np.array([[math.inf] * 2, [-math.inf] * 2])
        self._sample = EvenSample[TrackSamples](ENOUGH_SAMPLES, _RUN)
        self._has_velocities = False
        self._frame_id = ""
        self._tf_frames = {"", DEFAULT_FRAME_ID}  # neither needs a transform
        self._has_moving_tf = False

    def add(self, batch: TrackBatch) -> None:
        """Take the next batch."""
        for each in batch.transforms:
            self._tf_frames.update((each.parent.lstrip("/"), each.child.lstrip("/")))
            self._has_moving_tf |= not each.is_static
        samples = _samples_of(batch)
        if not len(samples):
            return
        points = np.vstack([samples.positions, self._corners]) if self._everyone else samples.positions
        self._everyone.update(samples.ids.tolist())
        self._vehicles.update(samples.ids[samples.is_vehicle].tolist())
        self._stamps_ns = min(self._stamps_ns[0], batch.stamp_ns), max(self._stamps_ns[1], batch.stamp_ns)
        self._corners = np.array([points.min(axis=0), points.max(axis=0)])
        self._has_velocities |= batch.velocities is not None
        self._frame_id = self._frame_id or batch.frame_id
        self._sample.add(samples, len(samples))

    def overview(self, projection: str) -> Overview | None:
        """Return the overview of the batches so far, or None if none had a track."""
        if not self._everyone:
            return None
        samples = TrackSamples.concatenate(list(self._sample))
        samples = samples[samples.is_vehicle] if samples.is_vehicle.any() else samples
        ordered = samples[np.lexsort((samples.stamps_ns, samples.ids))]
        return Overview(
            vehicles=len(self._vehicles),
            others=len(self._everyone - self._vehicles),
            duration=(self._stamps_ns[1] - self._stamps_ns[0]) / NANOSECONDS,
            corners=self._corners,
            motion=Motion.of(ordered, has_velocities=self._has_velocities),
            where=projection or self._frame_id,
            is_outside_tf=self._has_moving_tf and self._frame_id.lstrip("/") not in self._tf_frames,
        )


def _samples_of(batch: TrackBatch) -> TrackSamples:
    """Return the samples that have a plausible position, with the topic prefixed to each id."""
    count = len(batch.ids)
    samples = TrackSamples(
        np.full(count, batch.stamp_ns),
        np.array([f"{batch.topic}:{track}" for track in batch.ids.tolist()], dtype=str),
        batch.positions,
        np.zeros((count, 2)) if batch.velocities is None else batch.velocities,
        np.ones(count, bool) if batch.is_vehicle is None else batch.is_vehicle,
    )
    return samples[np.abs(batch.positions).max(axis=1) <= MAX_COORDINATE]


def _quartiles(velocities: Points) -> tuple[float, float, float]:
    """Return the speed quartiles of the samples with at least a tenth of the top speed, in any unit."""
    speeds = np.abs(velocities[np.isfinite(velocities)])
    if not speeds.any():
        return (0.0,) * 3 if len(speeds) else (math.nan,) * 3
    fastest = np.percentile(speeds[speeds > 0], 95)
    lower, median, upper = np.percentile(speeds[speeds >= fastest / 10], [25, 50, 75]).tolist()
    return lower, median, upper


def _speed_ratio(stated: Points, actual: Points) -> float:
    moves = (np.abs(stated) >= _quartiles(stated)[1]) & np.isfinite(actual * stated) & (actual * stated != 0)
    ratios = stated[moves] / actual[moves]
    return _median(np.abs(ratios)) if _median(np.cos(np.angle(ratios))) > 0.9 else math.nan


def _median(values: Floats) -> float:
    return float(np.median(values)) if len(values) else math.nan


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + "s" * (count != 1)


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
