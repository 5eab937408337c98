"""The model on real and on independently simulated traffic."""

import copy
import functools

import numpy as np
import pandas as pd
import pytest
from model.scenes import ids, new_filter, run

from ihmmgp_ros.model import ExactFields, Upkeep

pytestmark = pytest.mark.slow

both_scenes = pytest.mark.parametrize("scene", ["dlr_ut", "sumo_fixed"])


def read_frames(folder):
    samples = pd.read_csv(folder / "tracks.csv.gz")
    means = samples.groupby([samples.t // 0.5, "id"])[["x", "y", "vx", "vy"]].mean()
    return [np.hsplit(frame.to_numpy(), 2) for _, frame in means.groupby(level=0)]


@functools.cache
def learned(folder):
    frames, model = read_frames(folder), new_filter(upkeep=Upkeep())
    half = len(frames) // 2
    early = run(model, frames[:half])
    halfway = model.to_arrays()
    return frames, early + run(model, frames[half:]), halfway


def test_sparse_and_exact_agree_on_real_frames(shared):
    frames, sparse, _ = learned(shared / "data" / "dlr_ut")
    exact = run(new_filter(ExactFields, upkeep=Upkeep()), frames[:400])
    assert np.mean(np.equal(ids(exact), ids(sparse[:400]))) >= 0.99
    assert len(set(ids(exact))) >= 4


@both_scenes
def test_upkeep_leaves_the_signal_stages_alone(shared, scene):
    frames, with_upkeep, _ = learned(shared / "data" / scene)
    assert ids(with_upkeep) == ids(run(new_filter(), frames))


@both_scenes
def test_ordinary_traffic_seldom_alarms(shared, scene):
    frames, assignments, _ = learned(shared / "data" / scene)
    scores = np.array([assignment.novelty for assignment in assignments[len(frames) // 2 :]])
    assert np.median(scores) < 0.15
    assert np.mean(scores > 0.5) < 0.03


@both_scenes
def test_a_frozen_model_tells_one_odd_vehicle_from_ordinary_traffic(shared, scene):
    frames, _, halfway = learned(shared / "data" / scene)
    model = new_filter()
    model.load_arrays(halfway)
    busy = [frame for frame in frames[len(frames) // 2 :: 4] if np.any(np.hypot(*frame[1].T) > 10)]

    def alarms(factor):
        changed = copy.deepcopy(busy)
        for _, values in changed:
            values[np.hypot(*values.T).argmax()] *= factor
        return np.mean([assignment.novelty > 0.5 for assignment in run(model, changed, learn=False)])

    ordinary, blocked, wrong_way = alarms(1), alarms(0), alarms(-1)
    assert ordinary < 0.15  # Some real cars do stop in a flowing lane.
    assert blocked > 0.5
    assert wrong_way > 0.85
