"""Random trackers, from exact to poor, which turn trajectories into batches."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

from ihmmgp_ros.traffic import RoadUserClass, TrackBatch
from training.trajectories import STEP, Trajectory

_SAMPLE = np.dtype(
    [
        ("step", "i8"),
        ("id", "i8"),
        ("point", "c16"),
        ("velocity", "c16"),
        ("class", "i8"),
        ("yaw", "f8"),
        ("length", "f8"),
    ]
)


class Tracker:
    """Draws its rate, its noise, how it gets velocities, what it reports, and how much it misses.

    A sparse one may miss most road users altogether.
    """

    def __init__(self, random: np.random.Generator, *, is_sparse: bool) -> None:
        self._random = random
        self._period = random.choice([1, 2, 5], p=[0.42, 0.33, 0.25])  # steps
        self._wander = random.choice([0, 0.01, 0.03, 0.08, 0.2, 0.5], p=[0.25, 0.2, 0.2, 0.15, 0.1, 0.1])  # m
        self._noise = random.choice([0, 0.01, 0.04, 0.1, 0.2], p=[0.4, 0.2, 0.15, 0.17, 0.08])  # m
        self._velocities = random.choice(
            ["own", "central", "backward", "lagging", "none"], p=[0.4, 0.2, 0.2, 0.1, 0.1]
        )
        self._has_boxes, self._has_labels = random.random(2) < [0.5, 0.75]
        self._seen = random.choice([0.6, 0.3]) if is_sparse else 1
        self._lifetime = random.choice([1e6, 400, 130], p=[0.55, 0.25, 0.2])  # steps until it is hidden

    def batches(
        self, trajectories: Sequence[Trajectory], centres: np.ndarray, reach: float
    ) -> Iterator[TrackBatch]:
        """Yield what it sees within reach of a centre, which is given for each step."""
        seen = [each for each in trajectories if self._random.random() < self._seen and len(each.points) > 20]
        samples = np.concatenate([self._samples(number, each) for number, each in enumerate(seen)])
        samples = samples[np.abs(samples["point"] - centres.take(samples["step"], mode="clip")) < reach]
        samples = samples[np.argsort(samples["step"], kind="stable")]
        for own in np.split(samples, np.flatnonzero(np.diff(samples["step"])) + 1):
            positions, velocities = (
                own[name].copy().view(float).reshape(-1, 2) for name in ("point", "velocity")
            )
            yield TrackBatch(
                round(own["step"][0] * STEP * 1e9),
                own["id"],
                positions,
                None if self._velocities == "none" else velocities,
                classes=own["class"],
                **({"yaw": own["yaw"], "length": own["length"]} if self._has_boxes else {}),
            )

    def _samples(self, number: int, trajectory: Trajectory) -> np.ndarray:
        random, truth = self._random, trajectory.points
        white = random.normal(size=(3, len(truth) + 30, 2)) @ [1, 1j]
        memory = random.uniform(0.7, 0.9)
        wander = lfilter([1], [1, -2 * memory, memory**2], white[0])[30:] * 2 * (1 - memory) ** 1.5
        scale = 0.5 if trajectory.kind == RoadUserClass.PEDESTRIAN else 1
        smooth = truth + scale * self._wander * wander
        points, velocities = smooth + scale * self._noise * white[1, 30:], np.gradient(smooth, STEP)
        if self._velocities == "own":
            velocities = np.gradient(truth, STEP) + scale * (
                2 * self._noise * white[2, 30:] + self._wander * wander
            )
        elif self._velocities == "backward":
            velocities[5:] = (points[5:] - points[:-5]) / (5 * STEP)
        elif self._velocities == "lagging":
            velocities = velocities[0] + lfilter([0.2], [1, -0.8], np.gradient(points, STEP) - velocities[0])

        moves = np.gradient(gaussian_filter1d(truth, 2), STEP)
        latest = np.maximum.accumulate((np.abs(moves) > 0.3) * np.arange(1, len(truth) + 1))
        samples, kind = np.zeros(len(truth), _SAMPLE), trajectory.kind
        samples["step"], samples["point"], samples["velocity"] = (
            trajectory.first + np.arange(len(truth)),
            points,
            velocities,
        )
        samples["class"] = kind if self._has_labels or kind == RoadUserClass.VEHICLE else RoadUserClass.OTHER
        samples["yaw"] = (
            np.nan
            if kind == RoadUserClass.OTHER
            else np.angle(np.r_[trajectory.heading, moves][latest]) + random.normal(0, 0.03)
        )
        samples["length"] = trajectory.length * random.normal(1, 0.1)
        # After it was hidden for a while, it has a new id.
        hidings = (random.random(len(truth)) < 1 / self._lifetime).cumsum()
        samples["id"] = 1000 * number + hidings
        is_hidden = hidings != np.r_[np.zeros(25), hidings][: len(truth)]
        return samples[~is_hidden & (samples["step"] % self._period == 0)]
