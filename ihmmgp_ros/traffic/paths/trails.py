"""The last seconds of every track."""

import numpy as np

from ihmmgp_ros.arrays import Bools, Ints, NamedArrays, Points, as_points
from ihmmgp_ros.traffic.frames import Frame, Jump
from ihmmgp_ros.traffic.intake.plausibility import MAX_SPEED
from ihmmgp_ros.traffic.paths.kinematics import TIMES
from ihmmgp_ros.traffic.structured_arrays import Records, from_columns, join, make_records, to_columns
from ihmmgp_ros.traffic.tracks import NANOSECONDS, SAMPLE, to_nanoseconds

_LEAST_NOISE = 0.01  # m/s
_MOST_IN_WINDOW = 32
_MOMENTS = np.append(0.0, TIMES)
_SMOOTHING = np.array([-0.1, 0.0, 0.1])  # s; a mean over these keeps the tracker's noise out of the truth


class Trails:
    """The samples of the last `span` seconds.

    Attributes:
        start_ns: Nothing older is kept.
        noise: The standard deviation of the tracker's velocities on each axis, in m/s.
    """

    def __init__(self, span: float) -> None:
        self._span_ns = to_nanoseconds(span)
        self._samples: Records = np.zeros(0, SAMPLE)  # ordered by key and then time
        self.start_ns = 0
        self.noise = _LEAST_NOISE

    @property
    def jitter(self) -> float:
        """The speed below which this tracker cannot tell moving from standing."""
        return 2.5 * self.noise

    def add(self, new: Records, end_ns: int, noise: float | None = None) -> None:
        """Take in later samples, and drop the stale ones. Unless `noise` is given, it is measured."""
        self.start_ns = end_ns - self._span_ns
        stamps_ns = self._samples["stamp_ns"]
        samples = join(self._samples.compress((stamps_ns >= self.start_ns) & (stamps_ns < end_ns)), new)
        self._samples = samples.take(np.argsort(samples["key"], kind="stable"))
        self.noise = noise or max(_velocity_noise(self._samples), _LEAST_NOISE)

    def derive_velocities(self, keys: Ints, window_ns: int) -> None:
        """Give the latest sample of each of these tracks the velocity that its positions show."""
        (firsts, lasts), samples = self._bounds(keys), self._samples
        recent, _ = self.latest(keys, _MOST_IN_WINDOW)
        within = (recent["stamp_ns"] >= recent["stamp_ns"][:, :1] - window_ns).sum(axis=1)
        starts = np.maximum(lasts - np.maximum(within - 1, 1), firsts)
        seconds = np.maximum(samples["stamp_ns"][lasts] - samples["stamp_ns"][starts], 1) / NANOSECONDS
        velocities = (samples["position"][lasts] - samples["position"][starts]) / seconds
        velocities[np.abs(velocities) > MAX_SPEED] = 0
        # A track's first sample had none to go by.
        samples["velocity"][lasts] = samples["velocity"][np.where(lasts == firsts + 1, firsts, lasts)] = (
            velocities
        )

    def follow(self, jump: Jump) -> None:
        """Move every sample with the localisation."""
        self._samples["position"] = jump.turn * self._samples["position"] + jump.shift
        self._samples["velocity"] *= jump.turn

    def latest(self, keys: Ints, count: int) -> tuple[Records, Bools]:
        """Return (n, count) samples, newest first, and which of them are real rather than padding."""
        firsts, lasts = self._bounds(keys)
        rows = lasts[:, None] - np.arange(count)
        return self._samples.take(np.maximum(rows, firsts[:, None])), rows >= firsts[:, None]

    def after(self, keys: Ints, stamps_ns: Ints) -> tuple[Points, Points, Bools]:
        """Return (n, 1 + STEPS) positions and velocities from the (n,) stamps on, and which were seen.

        A track that ended carries on at its last velocity. Were it left out instead, only the vehicles that
        are slow to leave the scene would be learned from.
        """
        firsts, lasts = self._bounds(keys)
        all_keys, all_stamps = self._samples["key"], self._samples["stamp_ns"]
        # On this clock the tracks follow one another, so one interpolation serves them all.
        ranks = np.cumsum(np.diff(all_keys, prepend=all_keys[0]) != 0)
        clock = (all_stamps - all_stamps.min() + 2 * self._span_ns * ranks) / NANOSECONDS
        moments = clock[lasts, None] + (stamps_ns - all_stamps[lasts])[:, None] / NANOSECONDS + _MOMENTS
        around = moments[..., None] + _SMOOTHING
        within = around.clip(clock[firsts, None, None], clock[lasts, None, None])
        velocities = np.interp(within, clock, self._samples["velocity"])
        positions = np.interp(within, clock, self._samples["position"]) + (around - within) * velocities
        return positions.mean(axis=2), velocities.mean(axis=2), moments <= clock[lasts, None] + 1e-6

    def _bounds(self, keys: Ints) -> tuple[Ints, Ints]:
        all_keys = self._samples["key"]
        return np.searchsorted(all_keys, keys), np.searchsorted(all_keys, keys, side="right") - 1

    def to_arrays(self) -> NamedArrays:
        """Copy the samples out."""
        return to_columns(self._samples)

    def load_arrays(self, arrays: NamedArrays) -> None:
        """Take back what `to_arrays` gave."""
        self._samples = from_columns(SAMPLE, arrays)


def frame_samples(frame: Frame, keys: Ints) -> Records:
    """Return the samples of a frame whose tracks have these (n,) keys."""
    return make_records(
        SAMPLE,
        key=keys[frame.track_rows],
        stamp_ns=frame.samples.stamps_ns,
        position=as_points(frame.samples.positions),
        velocity=as_points(frame.samples.velocities),
    )


def _velocity_noise(samples: Records) -> float:
    """Estimate it from second differences, in which real motion cancels."""
    keys, velocities = samples["key"], samples["velocity"]
    differences = velocities[:-2] - 2 * velocities[1:-1] + velocities[2:]
    # Some trackers give a standing track exactly no velocity, which says nothing of their noise.
    roughness = np.abs(differences[(keys[:-2] == keys[2:]) & (velocities[2:] != 0)])
    if not len(roughness):
        return 0.0
    middle = len(roughness) // 2
    median_per_std = np.sqrt(12 * np.log(2))  # of a Rayleigh distribution, with 6 variances on each axis
    return float(np.partition(roughness, middle)[middle] / median_per_std)
