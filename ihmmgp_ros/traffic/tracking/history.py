"""The last seconds of every road user."""

import numpy as np

from ihmmgp_ros.arrays import Bools, Ints, NamedArrays, Points, as_points
from ihmmgp_ros.records import Records, from_columns, join, make_records, to_columns
from ihmmgp_ros.traffic.frames import Frame, Jump
from ihmmgp_ros.traffic.prediction.kinematics import TIMES
from ihmmgp_ros.traffic.tracks import NANOSECONDS, SAMPLE, to_nanoseconds

_MOMENTS = np.append(0.0, TIMES)
_SMOOTHING = np.array([-0.1, 0.0, 0.1])  # s; a mean over these keeps the tracker's noise out of the truth


class Trails:
    """The samples of the last `span` seconds."""

    def __init__(self, span: float) -> None:
        self._span_ns = to_nanoseconds(span)
        self._samples: Records = np.zeros(0, SAMPLE)  # ordered by key and then time

    def add(self, frame: Frame) -> None:
        """Take in a frame's samples, and drop the stale ones."""
        new = make_records(
            SAMPLE,
            key=frame.sample_keys,
            stamp_ns=frame.samples.stamps_ns,
            position=as_points(frame.samples.positions),
            velocity=as_points(frame.samples.velocities),
        )
        kept = self._samples.compress(self._samples["stamp_ns"] >= frame.end_ns - self._span_ns)
        samples = join(kept, new.take(np.argsort(new["stamp_ns"], kind="stable")))
        self._samples = samples.take(np.argsort(samples["key"], kind="stable"))

    def follow(self, jump: Jump) -> None:
        """Move every sample with the localisation."""
        self._samples["position"] = jump.turn * self._samples["position"] + jump.shift
        self._samples["velocity"] *= jump.turn

    def after(self, keys: Ints, stamps_ns: Ints) -> tuple[Points, Points, Bools]:
        """Return (n, 1 + STEPS) positions and velocities from the (n,) stamps on, and which were seen.

        A track that ended carries on at its last velocity. Were it left out instead, only the vehicles that
        are slow to leave the scene would be learned from.
        """
        all_keys, all_stamps = self._samples["key"], self._samples["stamp_ns"]
        firsts, lasts = np.searchsorted(all_keys, keys), np.searchsorted(all_keys, keys, side="right") - 1
        # On this clock the tracks follow one another, so one interpolation serves them all.
        ranks = np.cumsum(np.r_[False, all_keys[1:] != all_keys[:-1]])
        clock = (all_stamps - all_stamps.min() + 2 * self._span_ns * ranks) / NANOSECONDS
        moments = clock[lasts, None] + (stamps_ns - all_stamps[lasts])[:, None] / NANOSECONDS + _MOMENTS
        around = moments[..., None] + _SMOOTHING
        within = around.clip(clock[firsts, None, None], clock[lasts, None, None])
        velocities = np.interp(within, clock, self._samples["velocity"])
        positions = np.interp(within, clock, self._samples["position"]) + (around - within) * velocities
        return positions.mean(axis=2), velocities.mean(axis=2), moments <= clock[lasts, None] + 1e-6

    def to_arrays(self) -> NamedArrays:
        """Copy the samples out."""
        return to_columns(self._samples)

    def load_arrays(self, arrays: NamedArrays) -> None:
        """Take back what `to_arrays` gave."""
        self._samples = from_columns(SAMPLE, arrays)
