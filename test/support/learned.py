"""Long scenes that many tests read. Each is learned once in a session, however many workers there are."""

import fcntl
import pickle
from dataclasses import dataclass, replace
from functools import cache, wraps

import numpy as np
from support.saving import saved

from ihmmgp_ros.traffic import Pipeline
from ihmmgp_ros.traffic.simulation import simulate

CYCLE = 91
"""Seconds, of the simulator's fixed plan."""

workers_folder = None
"""One that all the workers of pytest-xdist see, if there are any. conftest.py sets it."""


def once(function):
    """Cache a function's results, also between workers. No test may change them.

    They must pickle, so a pipeline goes as the bytes that `saved` gives.
    """

    @cache
    @wraps(function)
    def shared(*words):
        if workers_folder is None:
            return function(*words)
        name = "-".join(map(str, [function.__module__, function.__name__, *words]))
        with (workers_folder / name).open("a+b") as file:
            fcntl.flock(file, fcntl.LOCK_EX)  # the others wait for whoever comes first
            file.seek(0)
            if known := file.read():
                return pickle.loads(known)
            result = function(*words)
            file.write(pickle.dumps(result))
            return result

    return shared


@dataclass(frozen=True)
class Run:
    """The result of each frame of a scene, and the model file as it was at some time."""

    results: list
    model: bytes


class FixedPlan:
    """The simulated intersection at 2 Hz, which is a batch for each frame."""

    SAVED, END = 5 * CYCLE, 9 * CYCLE
    PATHS_FROM = 300

    def __init__(self):
        self.truth = simulate(self.END, seed=2)
        self.batches = list(self.truth)[::5]
        self.early, self.late = self.batches[: 2 * self.SAVED], self.batches[2 * self.SAVED :]


fixed_plan = cache(FixedPlan)


@once
def fixed_plan_run():
    """The model is saved between the early and the late batches."""
    scene, pipeline = fixed_plan(), Pipeline()
    pipeline.with_paths = False
    results = list(pipeline.run(scene.early[: 2 * scene.PATHS_FROM]))
    pipeline.with_paths = True
    results += pipeline.run(scene.early[2 * scene.PATHS_FROM :])
    model = saved(pipeline)
    return Run([*results, *pipeline.run(scene.late)], model)


@cache
def actuated():
    """Return the truth of an actuated signal, and its batches through a noisy tracker."""
    truth, noise = simulate(500, seed=5, actuated=True), np.random.default_rng(0).normal
    return truth, [
        replace(batch, positions=noise(batch.positions, 0.1), velocities=noise(batch.velocities, 0.2))
        for batch in truth
    ]


@once
def actuated_results():
    return list(Pipeline().run(actuated()[1]))
