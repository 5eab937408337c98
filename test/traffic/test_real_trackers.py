"""The whole pipeline on the simulated intersection, through trackers that go wrong."""

from collections import Counter, defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytest
from support.learned import CYCLE, actuated_results, fixed_plan, fixed_plan_run, once
from support.saving import loaded, saved
from support.scenes import intersection

from benchmarks.ghosts import with_ghosts
from ihmmgp_ros.traffic import Parameters, Pipeline
from ihmmgp_ros.traffic.simulation import simulate

pytestmark = pytest.mark.slow

DURATION = 200
ALARM = 0.5


def with_more(batch, positions, velocities):
    return replace(
        batch,
        ids=[*batch.ids, *(f"extra {row}" for row in range(len(positions)))],
        positions=np.vstack([batch.positions, positions]),
        velocities=np.vstack([batch.velocities, velocities]),
    )


def parked(batches):
    places = np.column_stack([np.arange(20, 55, 5), np.full(7, 14)])
    return [with_more(batch, np.vstack([places, -places]), np.zeros((14, 2))) for batch in batches]


def short_ids(batches):
    return [replace(b, ids=[f"{i} {(int(i) + b.stamp_ns // 10**8) // 20}" for i in b.ids]) for b in batches]


def shuffled_ids(batches):
    return [replace(b, ids=np.roll(b.ids, b.stamp_ns // 10**9)) for b in batches]


def noisy(batches):
    noise = np.random.default_rng(0).normal
    return [
        replace(b, positions=noise(b.positions, 0.15), velocities=noise(b.velocities, 0.5)) for b in batches
    ]


FAULTS = {fault.__name__: fault for fault in (parked, with_ghosts, short_ids, shuffled_ids, noisy)}


class Learned(NamedTuple):
    accuracy: float  # the share of frames whose pattern mostly meets their stage
    patterns: int
    basis_size: int


@once
def learned(fault="none", algorithm="default"):
    pipeline, scene = Pipeline(Parameters(path_horizon=0, algorithm=algorithm)), simulate(DURATION, seed=3)
    results = pipeline.run(FAULTS.get(fault, tuple)(list(scene)[::2]))
    met = stages_by_pattern(results, scene).values()
    accuracy = sum(max(stages.values()) for stages in met) / (2 * DURATION)
    return Learned(accuracy, len(pipeline.filter.pattern_ids), pipeline.filter.fields.basis_size)


def stages_by_pattern(results, truth):
    met = defaultdict(Counter)
    for result in results:
        met[result.state.pattern_id][truth.stage_at(result.frame.end_ns - 250_000_000)] += 1
    return met


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_leaves_the_patterns_and_their_ground_as_they_were(fault):
    spoilt, clean = learned(fault), learned()
    assert spoilt.accuracy > clean.accuracy - 0.04
    assert abs(spoilt.patterns - clean.patterns) <= 1
    assert spoilt.basis_size < 1.1 * clean.basis_size


def test_patterns_follow_the_signal_sooner_than_the_papers():
    assert learned().accuracy > learned("none", "paper").accuracy + 0.03


def test_a_site_reports_a_fixed_cycle():
    saved_with = fixed_plan_run().results[len(fixed_plan().early) - 1]
    assert saved_with.sites[0].site.cycle == loaded(fixed_plan_run().model).sites[0].cycle
    assert fixed_plan_run().results[2 * 650].sites[0].site.cycle == pytest.approx(CYCLE, abs=1)


def test_an_actuated_signal_has_no_cycle():
    assert actuated_results()[-1].sites[0].site.cycle == 0


@once
def model_before_the_incident():
    pipeline = Pipeline(Parameters(path_horizon=0))
    list(pipeline.run(intersection(304)[:-100:5] + intersection(304)[-100:-40]))
    return saved(pipeline)


@pytest.mark.parametrize("speed", [-10.0, 0.0], ids=["wrong way", "blocked lane"])
def test_an_incident_on_the_way_out_is_confirmed_and_raises_the_alarm(speed):
    earlier, later = intersection(304)[:-40], intersection(304)[-40:]
    positions, velocities = (
        np.vstack([getattr(b, name) for b in earlier]) for name in ("positions", "velocities")
    )
    lane = np.median(positions[(positions[:, 0] > 30) & (velocities[:, 0] > 5), 1])
    incident = [with_more(b, [[55 + speed * row / 10, lane]], [[speed, 0]]) for row, b in enumerate(later)]

    def novelties(ending):
        pipeline = loaded(model_before_the_incident(), path_horizon=0)
        return [result.state.novelty for result in pipeline.run(ending)]

    assert max(novelties(later)) < ALARM < min(novelties(incident)[1:])


def test_through_traffic_and_its_left_turns_stay_apart():
    scene = simulate(300, seed=1, actuated=True)
    met = stages_by_pattern(Pipeline(Parameters(path_horizon=0)).run(list(scene)[::5]), scene)
    assert {stages.most_common(1)[0][0] for stages in met.values()} == {0, 1, 2, 3}
