"""A sensor that goes wrong: what is learned, what is removed, and what is said."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from support.driving import as_pairs, batches_of, drive, straight
from support.learned import fixed_plan, fixed_plan_run
from support.saving import loaded, restarted
from support.scenes import intersection

from benchmarks.faults import Trial, between, during, knocked, mislocalised, with_moving_ghosts, with_noise
from ihmmgp_ros.traffic import Parameters, Pipeline, TrackBatch, Transform

pytestmark = pytest.mark.slow


def new_trial(**parameters):
    return Trial(Pipeline(Parameters(**{"path_horizon": 0} | parameters)))


def road(duration, place=straight):
    return batches_of([drive(start, start, 12, place, rate=2) for start in range(duration)])


def test_a_flood_of_ghosts_founds_no_site_and_is_reported_while_it_lasts():
    batches = list(during(intersection(150)[::5], 30, 60, with_moving_ghosts))
    trial = new_trial().run(between(batches, 0, 45))
    resumed = restarted(trial.pipeline, path_horizon=0)
    assert "check the sensor" in resumed.warnings()["ghosts"]
    frames = [result.frame for result in resumed.run(between(batches, 45, 60))]
    is_ghost = np.char.startswith(np.concatenate([frame.track_ids for frame in frames]), "ghost")
    is_observed = np.concatenate([frame.observed for frame in frames])
    assert is_observed[is_ghost].mean() < 0.01
    assert is_observed[~is_ghost].mean() > 0.7

    trial.run(between(batches, 45, 150))
    assert (list(trial.warned), trial.pipeline.is_divided) == (["ghosts"], False)
    assert 30 < trial.warned["ghosts"][0] < 36
    assert 60 < trial.warned["ghosts"][-1] < 130


@pytest.mark.parametrize(("duration", "sites"), [(4, 1), (7, 2)])
def test_only_tracks_that_last_found_a_site(duration, sites):
    def grid(centre, start, duration):
        return [
            drive(
                f"{centre} {axis} {lane}",
                start,
                duration,
                lambda s, z=axis, y=lane: centre + z * (8 * s - 22 + y),
                rate=2,
            )
            for axis in (1, 1j)
            for lane in (0j, 4j)
        ]

    assert len(new_trial().run(batches_of(grid(0, 0, 20) + grid(200, 8, duration))).pipeline.sites) == sites


@pytest.mark.parametrize("turn", [1, -1], ids=["one way", "both ways"])
def test_a_narrow_view_of_a_road_is_no_flood(turn):
    tracks = [drive(k, k, 3, lambda s, k=k: turn**k * (30 * s - 45) + 0j, rate=2) for k in range(40)]
    assert not new_trial().run(batches_of(tracks)).warned


def test_oncoming_traffic_on_a_new_fast_road_is_no_flood():
    tracks = [
        drive(k, k / 2, 3, lambda s, k=k: 15 * k + 90 - 30 * s + 4j * (k % 7), rate=2) for k in range(80)
    ]
    batches = [
        replace(
            b,
            frame_id="map",
            transforms=[Transform.level(b.stamp_ns, "map", "base_link", b.stamp_ns * 3e-8, -5, 0)],
        )
        for b in batches_of(tracks)
    ]
    assert not new_trial().run(batches).warned


def test_traffic_off_the_lanes_is_reported_until_it_is_learned():
    trial = new_trial().run(during(road(220), 100, np.inf, partial(knocked, shift=3j)))
    assert list(trial.warned) == ["lanes"]
    assert 100 < trial.warned["lanes"][0] < trial.warned["lanes"][-1] < 200


def test_path_errors_far_above_their_usual_level_are_reported():
    start = fixed_plan().SAVED + 10
    batches = during(fixed_plan().late[:140], start, np.inf, partial(with_noise, std=3))
    trial = Trial(loaded(fixed_plan_run().model)).run(batches)
    assert start < trial.warned["errors"][0] < start + 20


def lap(number, *, has_cross_traffic=True, centre=0j):
    """A vehicle drives east through a junction in 15 s, behind two others. Laps are 3 minutes apart."""
    axes = (1, 1j) if has_cross_traffic else (1,)
    lanes = np.array([(axis, axis * offset) for axis in axes for offset in (0j, 4j)])
    for tick in range(30):
        stamp_ns, along = (360 * number + tick) * 5 * 10**8, 4.0 * tick - 50
        yield TrackBatch(
            stamp_ns,
            10 * number + np.arange(len(lanes)),
            as_pairs(centre + lanes[:, 0] * along + lanes[:, 1]),
            as_pairs(8 * lanes[:, 0]),
            frame_id="map",
            transforms=[
                Transform.level(stamp_ns, "map", "base_link", centre.real + along - 10, centre.imag, 0)
            ],
        )


def centres_after(trial, laps):
    for batches in laps:
        trial.run(batches)
    return [round(site.centre[0], -1) for site in trial.pipeline.sites]


def test_a_phantom_site_goes_for_good_and_one_that_is_not_revisited_stays():
    trial = new_trial()
    assert centres_after(trial, [lap(0, centre=900), lap(1), mislocalised(lap(2), -70)]) == [900, 0, -70]
    assert centres_after(trial, map(lap, range(3, 6))) == [900, 0, -70]
    assert centres_after(Trial(restarted(trial.pipeline, path_horizon=0)), map(lap, range(6, 11))) == [900, 0]


@pytest.mark.parametrize(("offset", "subjects"), [(70, ["localisation"]), (2, [])])
def test_a_large_jump_of_the_localisation_is_reported_for_a_while(offset, subjects):
    trial = new_trial().run(during(lap(0), 8, np.inf, partial(mislocalised, offset=offset * 1j)))
    assert list(trial.warned) == subjects
    centres_after(trial, map(lap, range(1, 5)))
    assert not trial.pipeline.warnings()


def test_a_site_outlasts_as_many_passes_without_cross_traffic_as_it_had_with():
    trial = new_trial()
    centres_after(trial, (lap(number, has_cross_traffic=number < 9) for number in range(16)))
    assert [site.visits for site in trial.pipeline.sites] == [16]
    assert centres_after(trial, (lap(number, has_cross_traffic=False) for number in range(16, 21))) == []


def test_a_listed_site_needs_no_cross_traffic():
    laps = (lap(number, has_cross_traffic=False) for number in range(8))
    assert centres_after(new_trial(sites=(0, 0)), laps) == [0]
