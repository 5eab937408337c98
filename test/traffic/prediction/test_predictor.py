from dataclasses import asdict, replace

import numpy as np
import pytest
from support.driving import AT_5S, Watcher, batches_of, drive, frames, left_turn, straight, waits_then_goes

from ihmmgp_ros.arrays import as_points, unnest
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.traffic import Parameters, Pipeline, Transform
from ihmmgp_ros.traffic.prediction import replay
from ihmmgp_ros.traffic.prediction.index import snippet_index as index_module

UTM = 604_755.98 + 5_792_823.36j


def platoon(routes, *, start=0, **options):
    """Cars 6 s apart, and one more called "me" that is 3 s short of the fork when the frames end."""
    cars = [
        drive(start + 6 * turn, start + 6 * turn, 12, route, **options) for turn, route in enumerate(routes)
    ]
    return [*cars, drive("me", start + 6 * len(routes) + 12, 3, routes[0], **options)]


def learned_part(watcher):
    return watcher.to_arrays(with_transient=False)


def test_with_nothing_learned_a_car_carries_on():
    path = Watcher().watch(frames([drive("me", 0, 3, straight)])).first_path("me")
    np.testing.assert_allclose(path, straight(2.9 + np.arange(17) / 2), atol=0.01)


def test_a_braking_car_stops_and_does_not_reverse():
    cars = [drive(turn, 20 * turn, 14, waits_then_goes(60)) for turn in range(6)]
    elsewhere = drive("me", 130, 3.5, lambda seconds: waits_then_goes(60)(seconds) + 500)
    path = Watcher().watch(frames([*cars, elsewhere])).first_path("me")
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
    seen = frames(platoon([ahead, ahead, left] * 4, rate=rate), duration=frame_duration)
    own = Watcher(frame_duration=frame_duration).watch(seen).paths_of("me")
    end = 3 - 1 / rate + 8
    errors = abs(own.positions[:, -1, None] - [ahead(end), left(np.array(end))])
    np.testing.assert_allclose(errors[:2].diagonal(), 0, atol=2.0)
    np.testing.assert_allclose(np.bincount(errors.argmin(axis=1), own.confidences), [2 / 3, 1 / 3], atol=0.15)


def test_paths_follow_a_change_of_the_road(monkeypatch):
    monkeypatch.setattr(index_module, "CAPACITY", 256)
    watcher = Watcher().watch(frames(platoon([straight] * 15)))
    path = watcher.watch(frames(platoon([left_turn] * 15, start=200))).first_path("me")
    assert abs(path[-1] - left_turn(np.array(10.9))) < 2.0


@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.slow
def test_a_queued_car_starts_when_the_flow_is_about_to_change(noise):
    """Waits vary, so only pattern 1, which comes 4 s before each start, tells when it ends."""
    waits = [12, 25, 16, 30, 10, 21, 27, 18]
    arrivals = np.cumsum([0, *np.add(waits, 10)])
    starts = arrivals[:-1] + 4 + waits
    cars = [
        drive(at, at, wait + 10, waits_then_goes(wait)) for at, wait in zip(arrivals, waits, strict=False)
    ]

    def pattern_at(seconds):
        return int(((starts - 4 < seconds) & (seconds <= starts + 6)).any())

    seen, watcher = frames(cars, noise=noise), Watcher()
    still_red, nearly_green = 2 * starts[-1] - 20, 2 * starts[-1] - 3
    waiting = watcher.watch(seen[:still_red], pattern_at).paths_of(str(arrivals[-2])).positions[0]
    leaving = watcher.watch(seen[still_red:nearly_green], pattern_at).paths_of(str(arrivals[-2])).positions[0]
    assert waiting[AT_5S] == waiting[4]  # from there on, the noise in its position is gone
    assert abs(leaving[2] - leaving[0]) < 0.3
    assert abs(leaving[AT_5S] - 3.4**2) < 3.0


@pytest.mark.parametrize("noise", [0.3, 1, 2])
def test_a_stopped_car_does_not_drift_however_its_track_jitters(noise):
    watcher = Watcher()
    for frame in frames([drive("me", 0, 40, waits_then_goes(60))], noise=noise):
        path = watcher.watch([frame]).paths_of("me").positions[0]
        if frame.end_ns > 6e9:
            assert (path[4:] == path[4]).all()
            assert abs(path[-1]) < 0.15 * noise  # single samples are off by up to 0.3 * noise


def test_pedestrians_and_cars_outside_the_region_do_not_take_the_turn_of_the_traffic():
    others = [
        drive("pedestrian", 48, 3, straight, is_vehicle=False),
        drive("outside", 48, 3, lambda seconds: straight(seconds) - 3j),
    ]
    watcher = Watcher(region=(-99, -2, 99, 99)).watch(frames(platoon([left_turn] * 6) + others))
    assert watcher.paths_of("me").positions[0, -1].imag > 20
    for track in others:
        path = watcher.first_path(track.ids[0])
        assert abs(path[-1] - as_points(track.positions[-1] + 8 * track.velocities[-1])) < 1.0


def test_a_car_against_the_flow_does_not_take_the_turn_of_the_flow():
    wrong_way = drive("wrong way", 48, 3, lambda seconds: -straight(seconds) - 40)
    path = Watcher().watch(frames([*platoon([left_turn] * 6), wrong_way])).first_path("wrong way")
    assert abs(path[-1] + straight(10.9) + 40) < 1.0


def test_only_road_users_in_the_region_are_learned_from():
    tracks = [drive("pedestrian", 0, 20, straight, is_vehicle=False), drive("car", 0, 20, left_turn)]
    assert Watcher(region=(200, 200, 300, 300)).watch(frames(tracks)).snippet_count() == 0


def test_an_id_that_jumps_to_another_car_gives_no_path_that_jumps():
    def jumping(seconds):
        return straight(seconds) + 60j * (seconds > 6.05)

    path = Watcher().watch(frames(platoon([jumping] * 6))).first_path("me")
    assert abs(path[-1] - straight(10.9)) < 1.0


@pytest.mark.slow
def test_a_frame_may_hold_no_track_or_two_thousand():
    crowd = [
        drive(n, 0, 11, lambda t, n=n: straight(t) + n // 40 * 7 + n % 40 * 3j, rate=2) for n in range(2000)
    ]
    watcher = Watcher().watch(frames(crowd))
    assert len(set(watcher.predict().track_ids)) == 2000
    empty = frames([drive("first", 10.5, 0.1, straight), drive("last", 12, 0.1, straight)])[1]
    assert watcher.watch([empty]).predict().positions.shape == (0, 17, 2)


def test_ever_new_ids_and_patterns_fill_a_bounded_memory(monkeypatch):
    monkeypatch.setattr(index_module, "CAPACITY", 256)
    monkeypatch.setattr(replay, "KEPT_EXAMPLES", 100)
    seen, watcher = frames([drive(turn, 3 * turn, 6, straight) for turn in range(70)]), Watcher()
    sizes = []
    for part in (seen[:180], seen[180:360]):
        assert 192 <= watcher.watch(part, round).snippet_count() <= 256
        sizes.append(sum(array.nbytes for name, array in watcher.to_arrays().items() if "tiles" not in name))
    assert sizes[0] == sizes[1]


def test_new_places_do_not_push_out_one_that_was_visited_twice(monkeypatch):
    monkeypatch.setattr(index_module, "CAPACITY", 1000)
    watcher = Watcher().watch(frames(platoon([left_turn] * 4, start=-86_400)))
    watcher.watch(frames(platoon([left_turn] * 4)))
    watcher.end_episode()
    before = unnest("tiles", watcher.to_arrays())
    watcher.watch(frames([drive(n, 100 + n, 12, lambda t: straight(t) + 5000) for n in range(200)]))
    after = unnest("tiles", watcher.to_arrays())
    np.testing.assert_equal({name: after[name] for name in before}, before)
    path = watcher.watch(frames([drive("me", 900, 3, straight)])).first_path("me")
    assert path[-1].imag > 20


def test_beyond_eight_seconds_a_path_takes_the_turn_that_traffic_takes():
    def late_turn(seconds):
        return left_turn(seconds - 7)

    cars = [drive(turn, 6 * turn, 25, late_turn) for turn in range(5)]
    *earlier, now = batches_of([*cars, drive("me", 60, 3.2, late_turn)])
    pipeline, answers = Pipeline(Parameters(path_horizon=15)), []
    results = [result for batch in earlier for result in pipeline.push(batch)]
    results += pipeline.push(now, answers.append) + pipeline.flush()
    for paths, start in ((results[-2].paths, 2.9), (answers[0].paths, 3.1)):
        assert np.abs(as_points(paths.positions[0]) - late_turn(start + paths.horizons)).max() < 2.5


def test_jumps_of_the_localisation_bend_no_path_and_no_snippet():
    pipeline, results = Pipeline(), []
    for batch in batches_of(platoon([straight] * 3)):
        shift = 2.0 * (batch.stamp_ns // 2_300_000_000 % 2)
        poses = [
            Transform.level(batch.stamp_ns, "map", "odom", 0, shift, 0),
            Transform.level(batch.stamp_ns, "odom", "base_link", 0, 0, 0),
        ]
        results += pipeline.push(replace(batch, frame_id="base_link", transforms=poses))
    snippets = pipeline.learner.predictor.index.snippets()
    assert len(snippets) > 50
    np.testing.assert_allclose(snippets["directions"], 1, atol=1e-3)
    for result in results:
        np.testing.assert_allclose(
            np.ptp(result.paths.positions[result.paths.modes == 0, :, 1], axis=1), 0, atol=0.05
        )


@pytest.fixture(scope="module")
def fork():
    return frames(platoon([straight, left_turn] * 3), noise=1)


def test_saving_and_loading_changes_no_path(fork):
    unbroken, resumed = Watcher().watch(fork[:61]), Watcher()
    resumed.carry_on_from(unbroken)
    for frame in fork[61:]:
        np.testing.assert_equal(*(asdict(each.watch([frame]).predict()) for each in (unbroken, resumed)))


@pytest.mark.parametrize(("horizon", "points"), [(0.5, 2), (3.2, 7), (30.0, 61)])
def test_a_model_serves_another_horizon(fork, horizon, points):
    saved, resumed = Watcher().watch(fork[:-1]), Watcher(path_horizon=horizon)
    resumed.carry_on_from(saved)
    usual, other = (each.watch(fork[-1:]).paths_of("me") for each in (saved, resumed))
    assert other.positions.shape == (len(usual.positions), points)
    np.testing.assert_allclose(other.positions[0, :17], usual.positions[0, :points], atol=1e-6)
    np.testing.assert_allclose(other.positions[:, :11], usual.positions[:, :points][:, :11], atol=1e-6)
    np.testing.assert_allclose(abs(np.diff(other.positions[:2, 16:])), 4.0, atol=0.5)


def test_a_sample_whose_outcome_passed_while_paths_were_off_is_not_learned_from(fork):
    watcher = Watcher().watch(fork[:30])
    count = watcher.snippet_count()
    for frame in fork[30:60]:
        watcher.tracks.add(frame)
    assert watcher.watch(fork[60:70]).snippet_count() == count


def test_the_samples_of_an_episode_that_has_ended_are_learned_from():
    watcher = Watcher().watch(frames([drive("first", 0, 6, straight)]))
    assert watcher.snippet_count() == 0
    assert (
        watcher.watch(frames([drive("second", 0, 1, straight)])).snippet_count() == 10
    )  # all with 1 s to follow


def test_a_frozen_predictor_learns_nothing_and_still_predicts(fork):
    watcher = Watcher().watch(fork)
    before = learned_part(watcher)
    ends = watcher.watch(fork, learn=False).paths_of("me").positions[:, -1]
    assert (ends[:2].imag.max() > 20, ends[:2].real.max() > 30) == (True, True)  # both routes
    np.testing.assert_equal(learned_part(watcher), before)


def test_any_damage_to_what_was_learned_is_refused(fork):
    arrays = learned_part(Watcher().watch(fork))
    for name, array in arrays.items():
        for damaged in (array[None], np.full(array.shape, np.nan)):
            with pytest.raises(InputError, match="saved"):
                Watcher().load_arrays(arrays | {name: damaged}, with_transient=False)


def turns_left(name, tracks):
    """Return whether a track's first path does, in each answer."""
    pipeline, answers = Pipeline(), []
    for batch in batches_of(tracks):
        pipeline.push(batch, answers.append)
    own = [answer.paths.positions[answer.paths.track_ids == name] for answer in answers]
    return [bool(paths[0, -1, 1] > 10) for paths in own if len(paths)]


@pytest.mark.parametrize(("rate", "first"), [(10, False), (2, True)])
def test_a_newcomer_waits_for_its_search_only_if_the_next_message_is_near(rate, first):
    cars = [drive(turn, 6 * turn, 12, left_turn, rate=rate) for turn in range(6)]
    newcomer = drive("me", 37, 1, lambda seconds: left_turn(seconds + 3), rate=rate)
    turns = turns_left("me", [*cars, newcomer])
    assert turns[0] == first
    assert all(turns[2:])  # its first message closes a frame, which renews all plans
