"""What the paths learn from scripted drivers."""

from copy import deepcopy
from dataclasses import asdict, replace
from functools import cache

import numpy as np
import pytest
from support.driving import (
    AT_5S,
    as_points,
    assert_about,
    batches_of,
    drive,
    first_path,
    left_turn,
    paths_of,
    platoon,
    straight,
    waits_then_goes,
    watch,
)
from support.learned import once
from support.saving import loaded, loaded_arrays, restarted, saved, saved_arrays, snippet_count

from ihmmgp_ros.errors import ModelFileError
from ihmmgp_ros.traffic import Parameters, Pipeline, Transform

UTM = 604_755.98 + 5_792_823.36j


def paths_after(tracks, **parameters):
    return watch(Pipeline(Parameters(**parameters)), batches_of(tracks))


def learned_part(pipeline):
    """What the model file holds of the paths, without the present."""
    arrays = saved_arrays(pipeline, "paths/")
    return {name: array for name, array in arrays.items() if "/samples/" not in name}


def test_with_nothing_learned_a_car_carries_on():
    path = first_path(paths_after([drive("me", 0, 3, straight)]))
    assert_about(path - path[0], 8 * np.arange(17) / 2)


def test_a_braking_car_stops_and_does_not_reverse():
    cars = [drive(turn, 25 * turn, 14, waits_then_goes(60), rate=2) for turn in range(6)]
    elsewhere = drive("me", 160, 3.5, lambda seconds: waits_then_goes(60)(seconds) + 500)
    path = first_path(paths_after([*cars, elsewhere]))
    assert (np.diff(path.real) >= 0).all()
    assert abs(path[-1] - 500) < 0.5


@pytest.mark.parametrize(
    ("rate", "frame_duration", "placed"),
    [
        (10, 0.5, lambda place: place),
        (2, 0.5, lambda place: place * np.exp(2j) + UTM),
        (25, 2.0, lambda place: place + UTM),
        (2, 0.2, lambda place: place),
    ],
)
def test_a_car_that_may_turn_gets_both_routes_and_not_their_average(rate, frame_duration, placed):
    ahead, left = (lambda seconds, route=route: placed(route(seconds)) for route in (straight, left_turn))
    own = paths_of(paths_after(platoon([ahead, ahead, left] * 4, rate=rate), frame_duration=frame_duration))
    end = 3 - 1 / rate + 8
    errors = abs(own.points[:, -1, None] - [ahead(end), left(np.array(end))])
    assert errors[0, 0] < 0.1 * 64
    assert errors[own.confidences > 0.05, 1].min() < 2.0
    along = np.linspace(0, 14, 300)
    assert (
        abs(own.points[own.confidences > 0.1, -1, None] - np.r_[ahead(along), left(along)]).min(axis=1).max()
        < 2
    )
    np.testing.assert_allclose(np.bincount(errors.argmin(axis=1), own.confidences), [2 / 3, 1 / 3], atol=0.15)


def circling(start, stop, turn_rate):
    """Three cars on a roundabout, north of the origin."""
    places = [lambda s, k=k: 35j + 15 * np.exp(1j * (turn_rate * s + 2 * k + start)) for k in range(3)]
    return [drive(f"{start} {k}", start, stop - start, place) for k, place in enumerate(places)]


@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.slow
def test_a_queued_car_starts_when_the_flow_is_about_to_change(noise):
    """Waits vary. Only a roundabout, whose flow turns round 4 s before each start, tells when one ends."""
    waits = [12, 25, 16, 30, 10, 21, 27, 18]
    arrivals = np.cumsum([0, *np.add(waits, 10)])
    starts = arrivals[:-1] + 4 + waits
    tracks = [
        drive(at, at, wait + 10, waits_then_goes(wait)) for at, wait in zip(arrivals, waits, strict=False)
    ]
    for at, start in zip(arrivals, starts, strict=False):
        tracks += circling(at, start - 4, 0.5) + circling(start - 4, start + 6, -0.5)
    batches, pipeline, name = batches_of(tracks, noise=noise), Pipeline(), str(arrivals[-2])
    still_red, nearly_green = 10 * starts[-1] - 100, 10 * starts[-1] - 15
    waiting = first_path(watch(pipeline, batches[:still_red]), name)
    leaving = first_path(watch(pipeline, batches[still_red:nearly_green]), name)
    assert waiting[AT_5S] == waiting[4]  # from there on, the noise in its position is gone
    assert abs(leaving[2] - leaving[0]) < 0.3
    assert abs(leaving[AT_5S]) == pytest.approx(3.4**2, rel=0.5)


@pytest.mark.parametrize("noise", [0.3, 1, 2])
def test_a_stopped_car_does_not_drift_however_its_track_jitters(noise):
    results = list(Pipeline().run(batches_of([drive("me", 0, 40, waits_then_goes(60))], noise=noise)))
    ends = abs(np.array([first_path(result.paths)[AT_5S] for result in results[12:]]))
    assert np.median(ends) < 0.05 * noise  # single samples are off by up to 0.3 * noise
    assert ends.max() < 1


def test_pedestrians_and_cars_outside_the_region_do_not_take_the_turn_of_the_traffic():
    others = [
        drive("pedestrian", 42, 3, straight, rate=2, is_vehicle=False),
        drive("outside", 42, 3, lambda seconds: straight(seconds) - 3j, rate=2),
    ]
    paths = paths_after(platoon([left_turn] * 6) + others, region=(-99, -2, 99, 99))
    assert first_path(paths)[-1].imag > 20
    for track in others:
        path = first_path(paths, track.ids[0])
        assert_about(path[-1] - path[0], 8 * as_points(track.velocities[-1]))


def test_a_car_against_the_flow_does_not_take_the_turn_of_the_flow():
    wrong_way = drive("wrong way", 42, 3, lambda seconds: -straight(seconds) - 40, rate=2)
    path = first_path(paths_after([*platoon([left_turn] * 6), wrong_way]), "wrong way")
    assert_about(path[-1] - path[0], -64)


@pytest.mark.parametrize(("corner", "learns"), [(200, False), (-200, True)])
def test_only_road_users_in_the_region_are_learned_from(corner, learns):
    tracks = [drive("pedestrian", 0, 12, straight, is_vehicle=False), drive("car", 0, 12, left_turn)]
    watch(pipeline := Pipeline(Parameters(region=(corner, corner, 300, 300))), batches_of(tracks))
    assert bool(snippet_count(pipeline)) == learns


def test_an_id_that_jumps_to_another_car_gives_no_path_that_jumps():
    def jumping(seconds):
        return straight(seconds) + 60j * (seconds > 6.05)

    path = first_path(paths_after(platoon([jumping] * 6, rate=10)))
    assert_about(path[-1] - path[0], 64)


@pytest.mark.slow
def test_a_frame_may_hold_no_track_or_two_thousand():
    crowd = [
        drive(n, 0, 11, lambda t, n=n: straight(t) + n // 40 * 7 + n % 40 * 3j, rate=2) for n in range(2000)
    ]
    pipeline = Pipeline(Parameters(length_scale=1e4, noise_std=1e3))  # one pattern, which costs little
    assert len(set(watch(pipeline, batches_of(crowd)).track_ids)) == 2000
    empty, *_ = pipeline.run(batches_of([drive("last", 12, 0.1, straight)]))
    assert empty.paths.positions.shape == (0, 17, 2)


def test_beyond_eight_seconds_a_path_takes_the_turn_that_traffic_takes():
    def late_turn(seconds):
        return left_turn(seconds - 7)

    cars = [drive(turn, 6 * turn, 25, late_turn, rate=2) for turn in range(5)]
    *earlier, now = batches_of([*cars, drive("me", 60, 3.2, late_turn)])
    pipeline, answers = Pipeline(Parameters(path_horizon=15)), []
    watch(pipeline, earlier[:-31])
    results = [result for batch in earlier[-31:] for result in pipeline.push(batch)]
    results += pipeline.push(now, answers.append) + pipeline.flush()
    for paths, start in ((results[-2].paths, 2.9), (answers[0].paths, 3.1)):
        path, true = as_points(paths.positions[0]), late_turn(start + paths.horizons)
        assert_about(path - path[0], true - true[0])
        assert np.abs(path[:, None] - late_turn(np.linspace(0, 25, 999))).min(axis=1).max() < 2.5


def test_jumps_of_the_localisation_bend_no_path_and_no_snippet():
    pipeline, results = Pipeline(), []
    for batch in batches_of(platoon([straight] * 3, rate=10)):
        shift = 2.0 * (batch.stamp_ns // 2_300_000_000 % 2)
        poses = [
            Transform.level(batch.stamp_ns, "map", "odom", 0, shift, 0),
            Transform.level(batch.stamp_ns, "odom", "base_link", 0, 0, 0),
        ]
        results += pipeline.push(replace(batch, frame_id="base_link", transforms=poses))
    snippets = np.concatenate([*saved_arrays(pipeline, "paths/tiles/").values()])
    assert len(snippets) > 50
    np.testing.assert_allclose(snippets["directions"], 1, atol=1e-3)
    for result in results:
        np.testing.assert_allclose(
            np.ptp(result.paths.positions[result.paths.modes == 0, :, 1], axis=1), 0, atol=0.5
        )


@cache
def fork(noise=0):
    return batches_of(platoon([straight, straight, left_turn] * 2, rate=10), noise=noise)


@once
def fork_model():
    """It has seen all but the last frame."""
    watch(pipeline := Pipeline(), fork()[:-5])
    return saved(pipeline)


def test_a_copy_of_a_pipeline_learns_as_the_original_does():
    batches = batches_of([drive(turn, turn, 12, left_turn, rate=2) for turn in range(30)])
    paths = [asdict(watch(each, batches)) for each in (Pipeline(), deepcopy(Pipeline()))]
    np.testing.assert_equal(*paths)


def test_saving_and_loading_changes_no_path():
    watch(unbroken := Pipeline(), fork(noise=1)[:305])
    resumed = restarted(unbroken)
    np.testing.assert_equal(
        *([asdict(r.paths) for r in each.run(fork(noise=1)[305:])] for each in (unbroken, resumed))
    )


@pytest.mark.parametrize(("horizon", "points"), [(0.5, 2), (3.2, 7), (30.0, 61)])
def test_a_model_serves_another_horizon(horizon, points):
    usual, other = (
        paths_of(watch(loaded(fork_model(), path_horizon=each), fork()[-5:])).points
        for each in (8.0, horizon)
    )
    assert other.shape == (len(usual), points)
    np.testing.assert_allclose(other[0, :17], usual[0, :points], atol=1e-6)
    np.testing.assert_allclose(other[:, :11], usual[:, :points][:, :11], atol=1e-6)
    np.testing.assert_allclose(abs(np.diff(other[:2, 16:])), 4.0, atol=0.5)


def test_a_sample_whose_outcome_passed_while_paths_were_off_is_not_learned_from():
    watch(pipeline := Pipeline(), fork()[:150])
    count = snippet_count(pipeline)
    watch(pipeline := restarted(pipeline, path_horizon=0), fork()[150:300])
    watch(pipeline := restarted(pipeline), fork()[300:350])
    assert snippet_count(pipeline) == count > 0


def test_the_samples_of_an_episode_that_has_ended_are_learned_from():
    watch(pipeline := Pipeline(), batches_of([drive("first", 0, 6, straight)]))
    assert snippet_count(pipeline) == 0
    watch(pipeline, batches_of([drive("second", 60, 3, straight)]))
    assert snippet_count(pipeline) == 10  # all with 1 s to follow


def test_a_frozen_model_learns_no_paths_and_still_predicts():
    pipeline = loaded(fork_model(), learn=False)
    before = learned_part(pipeline)
    ends = paths_of(watch(pipeline, fork())).points[:, -1]
    assert (ends.imag.max() > 20, ends.real.max() > 30) == (True, True)  # both routes
    np.testing.assert_equal(learned_part(pipeline), before)


@pytest.mark.slow
def test_any_damage_to_what_was_learned_is_refused():
    pipeline = loaded(fork_model())
    arrays = saved_arrays(pipeline)
    for name, array in learned_part(pipeline).items():
        for damaged in (array[None], np.full(array.shape, np.nan)):
            if not any(word in name for word in ("examples", "replays_due", "optimiser")):  # for training
                with pytest.raises(ModelFileError, match="saved"):
                    loaded_arrays(arrays | {name: damaged})


def turns_left(name, tracks):
    """Return whether a track's first path does, in each answer."""
    pipeline, answers, batches = Pipeline(), [], batches_of(tracks)
    watch(pipeline, [batch for batch in batches if batch.stamp_ns < 35e9])
    for batch in (batch for batch in batches if 35e9 <= batch.stamp_ns < 38e9):
        pipeline.push(batch, answers.append)
    own = [answer.paths.positions[answer.paths.track_ids == name] for answer in answers]
    return [bool(paths[0, -1, 1] > 10) for paths in own if len(paths)]


@pytest.mark.parametrize("rate", [2, 10])
def test_a_newcomer_takes_the_turn_of_the_traffic_from_its_first_answer_on(rate):
    cars = [drive(turn, 6 * turn, 12, left_turn, rate=rate) for turn in range(6)]
    newcomer = drive("me", 37, 1, lambda seconds: left_turn(seconds + 3), rate=rate)
    assert turns_left("me", [*cars, newcomer]) == [True] * rate
