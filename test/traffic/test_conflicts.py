"""`find_conflicts`, on paths whose answer is known, and on a pipeline's own."""

from dataclasses import replace

import numpy as np
import pytest
from support.driving import as_pairs, batches_of, drive, with_values

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.traffic import Paths, Pipeline, TrackBatch, Transform, find_conflicts

HORIZONS = np.arange(17) / 2
TIMES = np.arange(7.0)
EAST = as_pairs(10 * TIMES - 30 + 0j)
"""A plan at 10 m/s, through the origin after 3 s."""


def paths(*routes, std=0.01, size=(4.5, 1.8), yaw=np.nan, confidences=None):
    """One track's paths, each a function of the horizons."""
    count, points = len(routes), np.array([route(HORIZONS) + 0j for route in routes])
    covariances = np.tile(std**2 * np.eye(2), (count, 17, 1, 1))
    own = np.full(count, "it"), np.zeros(count, int), np.arange(count), np.array(confidences or [1.0])
    sizes = np.tile(size, (count, 1))
    return Paths(*own, HORIZONS, as_pairs(points), covariances, yaws=np.full(count, yaw), sizes=sizes)


def crossing(seconds, speed=10):
    return lambda horizons: 1j * speed * (horizons - seconds)


def standing(place):
    return lambda horizons: place + 0 * horizons


def probability(given, times=TIMES, positions=EAST, **options):
    return find_conflicts(given, times, positions, **options).probabilities.sum()


@pytest.mark.parametrize(
    ("gap", "margin", "is_clear"), [(0, 0, False), (1, 0, True), (2, 1.5, False), (2.4, 1.5, True)]
)
@pytest.mark.parametrize("side", [-1, 1])
def test_the_margin_counts_from_the_last_touch_of_one_to_the_first_of_the_other(gap, margin, is_clear, side):
    """At 10 m/s, the two cars cover the crossing for 0.64 s between them."""
    found = find_conflicts(paths(crossing(3 + side * gap)), TIMES, EAST, margin=margin)
    assert (found.is_clear, list(found.track_ids)) == (is_clear, [] if is_clear else ["it"])
    assert np.abs(found.positions).max(initial=0) < 4.5
    np.testing.assert_allclose(found.times, 3, atol=0.45)


def test_a_fast_car_or_a_fast_plan_cannot_slip_between_two_points():
    for offset in np.linspace(0, 0.5, 6):
        assert probability(paths(crossing(3 + offset, 50)), TIMES + offset, margin=0) > 0.99
        assert probability(paths(standing(20 * offset), size=(0.4, 0.4)), positions=5 * EAST, margin=0) > 0.99


@pytest.mark.parametrize(
    ("size", "yaw", "width", "expected"),
    [
        ((4.5, 1.8), 0, 1.9, 0),
        ((4.5, 1.8), np.pi / 2, 1.9, 1),
        ((12, 2.5), 0.3, 1.9, 1),
        ((4.5, 1.8), 0, 4, 1),
    ],
)
def test_sizes_and_headings_decide_whether_a_parked_vehicle_is_in_the_way(size, yaw, width, expected):
    assert probability(paths(standing(2.6j), size=size, yaw=yaw), width=width) == pytest.approx(
        expected, abs=0.01
    )


def test_a_follower_is_no_conflict_but_a_slow_leader_an_oncoming_car_and_one_that_cuts_in_are():
    assert probability(paths(lambda t: 12 * t - 38)) == 0
    assert probability(paths(lambda t: 10 * t - 30)) == 0  # the vehicle itself, as a pole sees it
    for route in (
        lambda t: 5 * t - 20,
        lambda t: 30 - 10 * t,
        lambda t: 11 * t - 34 + 1j * (3.5 - t).clip(0),
    ):
        assert probability(paths(route)) > 0.99
    assert (
        probability(paths(standing(-38), yaw=0), positions=EAST[0] - (EAST - EAST[0]) / 3) > 0.99
    )  # reversing


@pytest.mark.parametrize(
    ("own", "other", "expected"),
    [(40, 48.5, 0), (40, 31.5, 0), (40, 41, 1), (40, 46, 1), (None, 48.5, 1), (8.5, 0, 1), (40, 1, 1)],
    ids=["bridge", "underpass", "level", "hill", "plan unknown", "car unknown", "another datum"],
)
def test_only_a_car_that_is_surely_on_another_level_is_no_conflict(own, other, expected):
    given = replace(paths(crossing(3)), heights=np.full((1, 17), other))
    assert probability(given, heights=own) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(
    ("now", "climb"), [(49, -3), (41, 4), (41, -4), (49, -6)], ids=["ramp", "up", "down", "through the level"]
)
def test_a_car_that_is_on_the_plans_level_anywhere_on_its_way_is_a_conflict(now, climb):
    """A path carries its slope on, which may be a tracker's noise or the end of a hill."""
    given = replace(paths(crossing(3, 25)), heights=now + climb * HORIZONS[None])
    assert probability(given, heights=np.full(7, 40)) > 0.99


def test_a_follower_round_a_bend_is_no_conflict():
    def bend(way):
        return 25 * np.exp(1j * way / 25)

    assert probability(paths(lambda t: bend(10 * t - 12)), positions=as_pairs(bend(10 * TIMES))) == 0


def test_a_plan_that_stands_needs_its_yaw_to_tell_a_follower_and_the_next_lane():
    stays = np.zeros((7, 2))
    for route in (lambda t: 3 * t - 15, lambda t: 10 * t - 20 + 3j):
        assert probability(paths(route), positions=stays) > 0.99
        assert probability(paths(route), positions=stays, yaw=0) == 0


def test_the_probability_is_the_confidence_of_the_paths_that_conflict_and_the_threshold_is_on_it():
    given = paths(standing(-20j), crossing(3, 20 / 3), crossing(7.9, 2.5), confidences=[0.6, 0.3, 0.1])
    assert probability(given) == pytest.approx(0.3)
    assert [find_conflicts(given, TIMES, EAST, threshold=each).is_clear for each in (0.29, 0.31)] == [
        False,
        True,
    ]


def test_the_probability_is_that_of_errors_drawn_from_the_ellipses():
    errors = np.random.default_rng(0).laplace(0, 8 / np.sqrt(2), 4000)
    for seconds in (1, 3, 5.5, 6.5):
        given = paths(crossing(seconds))
        given.covariances[..., 1, 1] = 8**2
        share = np.mean(np.abs(seconds + errors / 10 - 3) < 1.5 + 0.64)
        assert probability(given) == pytest.approx(share, abs=0.07)


def test_the_answer_is_the_same_in_any_map():
    def moved(pairs):
        return as_pairs((pairs @ (1, 1j)) * np.exp(2j) + (6e5 + 5e6j))

    given = paths(crossing(5), std=3)
    there = probability(replace(given, positions=moved(given.positions)), positions=moved(EAST))
    assert 0.1 < there == pytest.approx(probability(given), abs=0.01)


def test_paths_without_sizes_are_cars_and_a_road_user_that_has_no_place_is_never_clear():
    assert probability(replace(paths(crossing(3)), sizes=None, yaws=None)) > 0.99
    assert not find_conflicts(paths(standing(np.nan)), TIMES, EAST).is_clear


def test_a_plan_is_checked_from_the_stamp_to_the_end_of_the_paths():
    times = np.arange(-5.0, 20)
    found = find_conflicts(paths(standing(-50), yaw=1), times, as_pairs(10 * times - 30 + 0j))
    assert (found.is_clear, found.horizon) == (True, 8)


@pytest.mark.parametrize(
    ("times", "positions", "options", "cause"),
    [
        ([], np.zeros((0, 2)), {}, "two or more"),
        (TIMES, EAST[1:], {}, "x and y at each"),
        (TIMES, "east", {}, "must be numbers"),
        (TIMES, EAST, {"heights": [1, 2]}, "as many of each"),
        (0 * TIMES, EAST, {}, "must rise"),
        (TIMES, EAST * [1, np.nan], {}, "not finite"),
        (TIMES - 6, EAST, {}, "tracks' clock"),
        (TIMES + 1.7e9, EAST, {}, "tracks' clock"),
        (TIMES, EAST, {"margin": np.nan}, "margin"),
        (TIMES, EAST, {"width": -1}, "width"),
    ],
)
def test_a_bad_plan_is_refused(times, positions, options, cause):
    with pytest.raises(InputError, match=cause):
        find_conflicts(paths(standing(500)), times, positions, **options)


def test_a_pipelines_answer_names_the_crossing_car_and_the_truck_but_not_what_can_be_driven_over():
    routes = {"crosses": lambda t: 10j * (t - 5), "gone": lambda t: -10j * t - 20j, "flat": standing(10 + 0j)}
    routes |= {"follows": lambda t: 10 * t - 60 + 0j, "truck": standing(20 + 6j), "car": standing(-10 + 6j)}
    batches = with_values(
        batches_of([drive(name, 0, 2.1, route) for name, route in routes.items()]),
        length={"truck": 14, "": 4.5},
        yaw={"truck": np.pi / 2, "car": np.pi / 2, "": np.nan},
        is_solid={"flat": False, "": True},
    )
    pipeline, answers = Pipeline(), []
    for batch in [*batches, TrackBatch(22 * 10**8, [], np.zeros((0, 2)))]:
        pipeline.push(batch, answers.append)
    found = find_conflicts(answers[-2].paths, TIMES, EAST)
    assert set(found.track_ids[found.probabilities > 0.5]) == {"crosses", "truck"}
    assert not {"follows", "gone", "flat"} & set(found.track_ids)
    assert find_conflicts(answers[-1].paths, TIMES, EAST).is_clear


@pytest.mark.parametrize("yaw", [0.0, np.nan])
def test_a_street_of_parked_cars_holds_up_no_plan(yaw):
    places = [6.5 * row + side for row in range(16) for side in (-3j, 6.5j)]
    pipeline, verdicts = Pipeline(), []
    for tick in range(80):
        seen = [row for row, place in enumerate(places) if abs(place - (tick - 60)) < 60]
        batch = TrackBatch(
            tick * 10**8,
            [*seen, "ahead"],
            as_pairs(np.array([*np.take(places, seen), tick - 20])),
            [(0, 0)] * len(seen) + [(10, 0)],
            frame_id="map",
            yaw=np.full(len(seen) + 1, yaw),
            transforms=[Transform.level(tick * 10**8, "map", "base_link", tick - 60, 0, 0)],
        )
        plan = as_pairs(tick - 60 + 10 * TIMES + 0j)
        pipeline.push(
            batch, lambda latest, plan=plan: verdicts.append(find_conflicts(latest.paths, TIMES, plan))
        )
    assert np.mean([each.is_clear for each in verdicts]) > 0.95
