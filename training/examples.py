"""Runs simulated scenes through the real pipeline, and keeps the examples that it would have trained on."""

from collections.abc import Iterable

import numpy as np

from ihmmgp_ros.arrays import Records, join
from ihmmgp_ros.traffic import Parameters, Pipeline, TrackBatch
from ihmmgp_ros.traffic.paths.kinematics import STEPS
from ihmmgp_ros.traffic.paths.network import Outputs
from ihmmgp_ros.traffic.paths.situations import PARKED
from ihmmgp_ros.traffic.paths.trainer import Trainer
from training.roads import roads
from training.towns import town
from training.trackers import Tracker
from training.trajectories import STEP

_ROADS = ("roads", 90)
_ROUND = [
    *[("fixed", 1100), _ROADS, ("priority", 400), ("actuateds", 300), _ROADS, ("roundabout", 300)],
    *[("fixed", 500), _ROADS, ("fixeds", 1300), ("actuated", 700), _ROADS, ("motorway", 150)],
    *[("prioritys", 400), _ROADS, ("fixed", 250), ("allway_stops", 200), _ROADS, ("fixeds", 200)],
]
_FIRST_MINUTES = [("fixed", 130), ("actuated", 130), ("fixed", 130), ("fixeds", 250)]
_GIVING_WAY = [("priority", 800), ("priority", 800), ("fixed", 200)]
KINDS = [*_ROUND * 6, *_GIVING_WAY * 6, *_FIRST_MINUTES * 12, *[_ROADS] * 70]
"""Each scene's kind, and its longest duration in seconds."""
_WHOLE = 400  # s; a grid that lasts no longer is seen whole, and another from a vehicle
ONE_FIELD = Parameters(length_scale=1e4, noise_std=1e3, region=(-1e5, -1e5, 1e5, 1e5))
_MOST_EXAMPLES = 16_000  # of one scene
_WAITING = 0.35  # the chance that the example of one who stands is kept, against one who moves


class _Collector(Trainer):
    def __init__(self) -> None:
        super().__init__()
        self.examples: list[Records] = []

    def add(self, examples: Records) -> Outputs:
        self.examples.append(examples)
        return Outputs(*np.zeros((len(Outputs._fields), len(examples), 1, STEPS), np.float32))


def collect(batches: Iterable[TrackBatch], parameters: Parameters, most: int) -> Records:
    """Return the first examples of some batches. They do not depend on the network's weights."""
    pipeline, collector = Pipeline(parameters), _Collector()
    pipeline.with_paths, pipeline.learner.predictor.trainer = False, collector
    for _ in pipeline.run(batches):
        if sum(map(len, collector.examples)) > most:
            break
    pipeline.learner.predictor.end_episode()
    return join(*collector.examples)


def scene_examples(seed: int, number: int) -> Records:
    """Simulate one scene, and return a sample of its examples."""
    random, (kind, longest) = np.random.default_rng([seed, number]), KINDS[number % len(KINDS)]
    duration = round(longest * random.uniform(0.6, 1))
    is_whole = kind.endswith("s") and longest <= _WHOLE
    centres, reach = np.zeros(1), np.inf
    if kind == "roads":
        trajectories = roads(50, duration, random)
    else:
        trajectories, places = town(kind, duration, random)
        if not is_whole:
            centres = (
                _viewpoints(places, duration, random) if kind.endswith("s") else places.mean(keepdims=True)
            )
            reach = random.uniform(50, 100) * {"motorway": 4, "roundabout": 1.6, "priority": 1.6}.get(kind, 1)
    # Patterns are most of the cost. Without a signal, or in so short a time, one wide field does as well.
    parameters = Parameters() if kind.startswith(("fixed", "actuated")) and not is_whole else ONE_FIELD
    tracker = Tracker(random, is_sparse=is_whole and random.random() < 0.35)
    examples = collect(tracker.batches(trajectories, centres, reach), parameters, 3 * _MOST_EXAMPLES)
    # The choice rests on the inputs alone, or the confidences would be biased.
    chances = np.where((examples["speed"] > 0) | (examples["own"][:, PARKED] > 0), 1, _WAITING)
    return examples[
        random.random(len(examples)) < chances * _MOST_EXAMPLES / max(chances.sum(), _MOST_EXAMPLES)
    ]


def _viewpoints(places: np.ndarray, duration: float, random: np.random.Generator) -> np.ndarray:
    """Return where a vehicle is at each step, which goes round some junctions and waits a while at each."""
    tour = np.resize(places[np.argsort(np.angle(places - places.mean()))], round(duration / 10)).repeat(2)
    seconds = np.abs(np.diff(tour)) / 10 + random.uniform(0, 25, len(tour) - 1)
    return np.interp(np.arange(0, 1.3 * duration, STEP), np.r_[0, seconds.cumsum()], tour)
