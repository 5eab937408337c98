"""The whole pipeline on the simulated intersection, through trackers that go wrong."""

from collections import Counter, defaultdict
from dataclasses import replace
from functools import cache
from itertools import islice

import numpy as np
import pytest
from support.scenes import intersection

from benchmarks.ghosts import with_ghosts
from ihmmgp_ros.traffic import Parameters, Pipeline
from ihmmgp_ros.traffic.simulation import simulate

pytestmark = pytest.mark.slow

DURATION = 300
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


@cache
def learned(fault=tuple, algorithm="default"):
    pipeline = Pipeline(Parameters(path_horizon=0, algorithm=algorithm))
    return pipeline, np.array([r.state.pattern_id for r in pipeline.run(fault(intersection(DURATION)))])


def accuracy(patterns):
    """The share of frames whose pattern mostly meets their stage."""
    scene = simulate(DURATION, seed=3)
    list(scene)
    stages = np.array([scene.stage_at(int((frame + 0.5) * 5e8)) for frame in range(len(patterns))])
    return sum(np.bincount(stages[patterns == i]).max() for i in set(patterns.tolist())) / len(patterns)


@pytest.mark.parametrize("fault", [parked, with_ghosts, short_ids, shuffled_ids, noisy])
def test_a_fault_leaves_the_patterns_and_their_ground_as_they_were(fault):
    (clean, clean_patterns), (spoilt, patterns) = learned(), learned(fault)
    assert accuracy(patterns) > accuracy(clean_patterns) - 0.04
    assert abs(len(spoilt.filter.pattern_ids) - len(clean.filter.pattern_ids)) <= 1
    assert spoilt.filter.fields.basis_size < 1.1 * clean.filter.fields.basis_size


def test_patterns_follow_the_signal_sooner_than_the_papers():
    assert accuracy(learned()[1]) > accuracy(learned(algorithm="paper")[1]) + 0.03


@pytest.mark.parametrize(("actuated", "cycle"), [(False, 91), (True, 0)])
def test_a_site_reports_a_fixed_cycle_alone(actuated, cycle):
    pipeline = Pipeline(Parameters(path_horizon=0))
    *_, last = pipeline.run(islice(simulate(650, seed=1, actuated=actuated), 0, None, 2))
    assert last.sites[0].site.cycle == pipeline.sites[0].cycle == pytest.approx(cycle, abs=1)


@pytest.mark.parametrize("speed", [-10.0, 0.0], ids=["wrong way", "blocked lane"])
def test_an_incident_on_the_way_out_is_confirmed_and_raises_the_alarm(speed):
    batches = intersection(DURATION + 4)
    earlier, later = batches[:-40], batches[-40:]
    positions, velocities = (
        np.vstack([getattr(b, name) for b in earlier]) for name in ("positions", "velocities")
    )
    lane = np.median(positions[(positions[:, 0] > 30) & (velocities[:, 0] > 5), 1])
    incident = [with_more(b, [[55 + speed * row / 10, lane]], [[speed, 0]]) for row, b in enumerate(later)]

    def novelties(ending):
        pipeline = Pipeline(Parameters(path_horizon=0))
        pipeline.load_arrays(learned()[0].to_arrays())
        return [result.state.novelty for result in pipeline.run(ending)]

    assert max(novelties(later)) < ALARM < min(novelties(incident)[1:])


def test_through_traffic_and_its_left_turns_stay_apart():
    scene, met = simulate(DURATION, seed=1, actuated=True), defaultdict(Counter)
    for result in Pipeline(Parameters(path_horizon=0)).run(scene):
        met[result.state.pattern_id][scene.stage_at(result.frame.end_ns - 250_000_000)] += 1
    assert {stages.most_common(1)[0][0] for stages in met.values()} == {0, 1, 2, 3}
