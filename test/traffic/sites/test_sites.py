"""Finding intersections, and keeping what is learned at each apart."""

from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter
from support.driving import as_pairs, as_points
from support.learned import Run, once
from support.saving import loaded, saved
from support.scenes import RING, batch_at, drive, in_map, intersection, stream, tidal_flow, town

from ihmmgp_ros.errors import InputError, ParameterError
from ihmmgp_ros.traffic import Parameters, Pipeline, TrackBatch, Transform
from ihmmgp_ros.traffic.simulation import simulate

pytestmark = pytest.mark.slow


def run(batches, **parameters):
    pipeline = Pipeline(Parameters(path_horizon=0, **parameters))
    return pipeline, list(pipeline.run(batches))


def assert_sites_at(pipeline, centres):
    distances = np.abs(
        as_points(np.array([site.centre for site in pipeline.sites]))[:, None] - as_points(np.array(centres))
    )
    assert sorted(distances.argmin(axis=1)) == list(range(len(centres)))
    assert distances.min(axis=1).max() < 10


def visit(centre, start, stop, heading=1, rate=2):
    """A vehicle that has just driven up, and watches the simulated intersection there."""
    yaw, at = float(np.angle(heading)), centre - 20 * heading
    return [
        replace(
            batch,
            positions=batch.positions + as_pairs(np.array(centre)),
            transforms=[
                Transform.level(batch.stamp_ns, "map", "base_link", at.real + row / rate / 10, at.imag, yaw)
            ],
        )
        for row, batch in enumerate(intersection(400)[10 * start : 10 * stop : 10 // rate])
    ]


@once
def driven():
    pipeline, results = run(drive(400)[::2])
    assert not pipeline.warnings()
    return Run(results, saved(pipeline))


@pytest.fixture
def laps():
    return driven()


def test_a_drive_finds_its_intersections_and_gives_each_its_own_patterns(laps):
    pipeline = loaded(laps.model)
    assert_sites_at(pipeline, RING)
    pattern_ids = [pattern_id for site in pipeline.sites for pattern_id in site.pattern_ids]
    assert len(set(pattern_ids)) == len(pattern_ids) > len(RING)
    for site in pipeline.sites:
        assert pipeline.site_filter(site.site_id).pattern_ids.tolist() == site.pattern_ids.tolist()
        assert np.abs(as_points(pipeline.field(site.pattern_ids[0]).positions - site.centre)).max() < 65
    with pytest.raises(InputError, match="no site 99"):
        pipeline.site_filter(99)


def test_the_current_site_is_the_one_at_or_ahead_of_the_vehicle(laps):
    offsets = defaultdict(list)
    for result, batch in zip(laps.results[-300:], drive(400)[4::5][-300:], strict=True):
        (x, y, _), (_, _, z, w) = batch.transforms[0].translation, batch.transforms[0].rotation
        nearest = min(as_points(RING - (x, y)), key=abs) / complex(w, z) ** 2
        offsets[result.site_id >= 0].append(nearest.real)
        assert (result.site_id >= 0) == (result.state.pattern_id >= 0)
        if result.site_id >= 0:
            assert [seen.state for seen in result.sites if seen.site.site_id == result.site_id] == [
                result.state
            ]
    assert -60 < min(offsets[True]) < -40
    assert max(offsets[True]) > 70
    assert min(np.abs(offsets[False])) > 40


def test_a_sensors_frame_gives_the_patterns_of_the_maps(laps):
    _, results = run(map(in_map, drive(400)[:1500:2]))
    assert len({result.site_id for result in results}) > 2
    assert [(r.site_id, r.state.pattern_id) for r in results] == [
        (r.site_id, r.state.pattern_id) for r in laps.results[:300]
    ]


def test_a_new_site_has_learned_from_what_was_seen_before_its_founding(laps):
    firsts = {}
    for result in laps.results[2:]:
        for seen in result.sites:
            firsts.setdefault(seen.site.site_id, seen)
    assert all(seen.site.watched > 5 and not seen.starts_visit for seen in firsts.values())


def test_a_site_is_known_again_from_any_direction_and_no_transition_spans_the_absence():
    batches = visit(0j, 0, 140) + visit(900j, 140, 210) + visit(0j, 210, 211, heading=-1j)
    pipeline = Pipeline(Parameters(path_horizon=0))
    results = [result for batch in batches[:-2] for result in pipeline.push(batch)]
    home = results[270].site_id
    before = pipeline.site_filter(home).to_arrays()
    _, back, after = pipeline.run(batches[-2:])
    assert (back.site_id, back.sites[0].starts_visit, back.state.age) == (home, True, 0.5)
    assert back.state.pattern_id in results[270].sites[0].site.pattern_ids
    assert (after.sites[0].starts_visit, after.sites[0].site.visits) == (False, 2)
    name = "transitions/counts"
    assert pipeline.site_filter(home).to_arrays()[name].sum() == before[name].sum() + 1


def test_a_town_with_no_vehicle_has_a_site_at_each_crossing_and_a_steady_current_one():
    centres = [(0, 0), (130, 0), (0, 140), (130, 140)]
    pipeline, results = run(town(centres, 200))
    assert_sites_at(pipeline, centres)
    assert all(len(result.sites) == 4 for result in results[200:])
    assert np.count_nonzero(np.diff([result.site_id for result in results[200:]])) <= 1

    for row, centre in enumerate(centres):
        truth, met = simulate(200 + 20 * row, seed=row), defaultdict(Counter)
        list(truth)
        for result in results[200:]:
            seen = min(result.sites, key=lambda seen: np.hypot(*np.subtract(seen.site.centre, centre)))
            met[seen.state.pattern_id][truth.stage_at(result.frame.end_ns - 1 + 20 * row * 10**9)] += 1
        assert sum(max(stages.values()) for stages in met.values()) > 0.7 * 200


def test_one_intersection_stays_one_site_that_sees_everything():
    pipeline, results = run(intersection(150)[::5])
    assert_sites_at(pipeline, [(0, 0)])
    assert not pipeline.is_divided
    assert all((r.site_id, r.state.vehicles) == (0, r.frame.observed.sum()) for r in results)


def test_a_crawling_queue_whose_boxes_wander_is_no_junction():
    seconds, cars = np.arange(600)[:, None] / 10, np.arange(12)
    wander = lfilter([1], [1, -1.6, 0.64], np.random.default_rng(0).normal(size=(600, 12, 2)), axis=0)
    positions = as_pairs(7 * cars + seconds + 0j) + 0.5 * wander / wander.std()
    queue = zip(positions, np.gradient(positions, 0.1, axis=0), strict=True)
    batches = (
        replace(
            batch,
            ids=[*batch.ids, *(f"queued {car}" for car in cars)],
            positions=np.vstack([batch.positions, places + 100]),
            velocities=np.vstack([batch.velocities, velocities]),
        )
        for batch, (places, velocities) in zip(intersection(150), queue, strict=False)
    )
    assert len(run(batches)[0].sites) == 1


@pytest.mark.parametrize("parameters", [{"algorithm": "paper"}, {"region": (-500, -500, 500, 500)}], ids=str)
def test_a_region_or_the_papers_algorithm_means_one_site(parameters):
    pipeline, results = run(drive(400)[:300], **parameters)
    assert {result.site_id for result in results} == {site.site_id for site in pipeline.sites} == {0}
    with pytest.raises(ParameterError, match="one site"):
        Parameters(sites=(0, 0), **parameters)


def test_a_listed_site_needs_no_crossing_and_keeps_its_centre():
    far = [replace(batch, positions=batch.positions + 500) for batch in stream(20, 22)]
    pipeline, results = run(tidal_flow(0, 20) + far, sites=(3, 4))
    assert [(site.centre, site.pattern_ids.tolist()) for site in pipeline.sites] == [((3, 4), [0, 1])]
    assert (results[0].state.vehicles, results[-1].state.vehicles) == (8, 0)


def test_at_the_cap_a_rarely_seen_site_retires_and_no_id_comes_back():
    later = visit(900j, 180, 240, rate=10) + visit(1800j, 240, 310, rate=10)
    pipeline, results = run(visit(0j, 0, 180) + later, max_sites=2)
    assert_sites_at(pipeline, [(0, 0), (0, 1800)])
    retired = results[470].sites[0].site
    assert pipeline.sites[1].site_id > retired.site_id
    assert pipeline.sites[1].pattern_ids.min() > retired.pattern_ids.max()
    assert "max_sites (2) is reached" in pipeline.warnings()["sites"]


def test_a_frozen_model_founds_no_site():
    pipeline, _ = run(visit(0j, 0, 100))
    pipeline.learn = False
    results = list(pipeline.run(visit(900j, 100, 200) + visit(0j, 200, 205)))
    assert len(pipeline.sites) == 1
    assert (results[100].state.pattern_id, results[-1].site_id) == (-1, pipeline.sites[0].site_id)


def test_an_established_site_outlasts_a_quiet_night():
    centres = [(0, 0), (130, 0)]
    pipeline, _ = run(town(centres, 330)[::10], frame_duration=2)
    evening = [site.site_id for site in pipeline.sites]
    list(pipeline.run(map(batch_at, range(330, 1100, 2))))
    assert [site.site_id for site in pipeline.sites] == evening
    assert_sites_at(pipeline, centres)


def test_a_half_life_forgets_where_traffic_no_longer_goes():
    places = [(0, 0)] + [(40, 0)] * 20
    batches = [TrackBatch(row * 5 * 10**8, [x], [(x, y)], [(0, 0)]) for row, (x, y) in enumerate(places)]
    assert run(batches)[0].field().positions == pytest.approx(np.array([[0, 0], [40, 0]]))
    assert run(batches, half_life=1.0)[0].field().positions == pytest.approx(np.array([[40, 0]]))
