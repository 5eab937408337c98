"""What a planner needs of the paths: of every class, among others, and from a tracker that errs."""

from dataclasses import replace

import numpy as np
import pytest
from support.driving import (
    AT_5S,
    as_points,
    assert_about,
    batches_of,
    drive,
    left_turn,
    straight,
    waits_then_goes,
    watch,
    with_values,
)

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.traffic import Parameters, Pipeline, RoadUserClass, TrackBatch, Transform

VEHICLE, CYCLIST, PEDESTRIAN, OTHER = RoadUserClass


def answers_to(batches, pipeline=None):
    pipeline, answers = pipeline or Pipeline(), []
    for batch in batches:
        pipeline.push(batch, lambda latest: answers.append(latest.paths))
    return answers


def last_answer(batches):
    """Only the last 3 s are answered, and that is quicker."""
    pipeline, since_ns = Pipeline(), batches[-1].stamp_ns - 3 * 10**9
    watch(pipeline, [batch for batch in batches if batch.stamp_ns <= since_ns])
    return answers_to([batch for batch in batches if batch.stamp_ns > since_ns], pipeline)[-1]


def offsets_of(paths, name="me"):
    points = as_points(paths.positions[paths.track_ids == name])
    return points - points[:, :1]


def first_ends(answers):
    return np.array([offsets_of(paths)[0, AT_5S] for paths in answers if "me" in paths.track_ids])


def standing(name, place, duration=3):
    return drive(name, 0, duration, lambda seconds: place + 0j * seconds)


def test_on_a_road_never_seen_a_car_may_go_on_or_stop():
    ends = offsets_of(answers_to(batches_of([drive("me", 0, 3, straight)]))[-1])[:, AT_5S]
    assert_about(ends[0], 40)
    assert ends.real.min() < 22


@pytest.mark.slow
def test_a_road_user_with_one_future_gets_no_other():
    cars = [drive(turn, 3 * turn, 12, straight, rate=2) for turn in range(90)]
    answer = last_answer(batches_of([*cars, drive("me", 300, 3, straight, rate=2)]))
    assert_about(offsets_of(answer)[answer.confidences > 0.05, AT_5S], 40)


@pytest.mark.parametrize("source", ["motion", "yaw", "lane"])
def test_a_waiting_car_may_set_off_the_way_that_it_faces(source):
    def north(place):
        return lambda seconds: 1j * place(seconds)

    tracks = {
        "motion": [drive("me", 0, 8, north(waits_then_goes(60)))],
        "yaw": [standing("me", 0)],
        "lane": [drive("before", 0, 8, north(straight)), drive("me", 8, 3, lambda seconds: 0j * seconds)],
    }
    batches = with_values(batches_of(tracks[source]), yaw={"": np.pi / 2 if source == "yaw" else np.nan})
    offsets = offsets_of(answers_to(batches)[-1])
    assert abs(offsets[0]).max() < 0.5
    assert offsets[:, AT_5S].imag.max() > 5
    assert abs(offsets[:, 2].real).max() < 0.1


def test_a_parked_car_has_no_likely_path_that_leaves_and_in_the_end_no_other_at_all():
    passing = [drive(turn, 10 * turn, 8, straight, rate=2) for turn in range(19)]
    batches = batches_of([drive("me", 0, 190, lambda seconds: 8j + 0 * seconds, rate=2), *passing])
    answers = answers_to(with_values(batches, yaw={"": 0.0}))
    for paths in answers[16:]:
        assert abs(offsets_of(paths)[paths.confidences[paths.track_ids == "me"] >= 0.05, AT_5S]).max() < 1
    assert (len(offsets := offsets_of(answers[-1])), abs(offsets).max()) == (1, 0)


@pytest.mark.parametrize("yaw", [np.pi / 2, np.nan])
def test_a_car_in_a_queue_that_is_seen_for_the_first_time_may_follow_the_one_that_sets_off(yaw):
    """Nobody has driven where it stands, so it passes for parked."""
    leader = drive("leader", 0, 7, lambda seconds: 7j + 1j * np.maximum(seconds - 5, 0) ** 2)
    oncoming = drive("oncoming", 0, 7, lambda seconds: -1j * straight(seconds) - 3.5)
    batches = batches_of([standing("me", 0, 7), standing("behind", -7j, 7), leader, oncoming])
    paths = answers_to(with_values(batches, yaw={"oncoming": np.nan, "": yaw}))[-1]
    assert paths.confidences[paths.track_ids == "me"] @ (offsets_of(paths)[:, AT_5S].imag > 2) > 0.5


@pytest.mark.parametrize("own_class", [PEDESTRIAN, OTHER])
def test_a_walker_who_sets_off_is_sent_no_faster_than_a_walk(own_class):
    def place(seconds):
        return 0.65 * (seconds - 2).clip(0, 1) ** 2 + 1.3 * np.maximum(seconds - 3, 0) + 0j

    ends = first_ends(
        answers_to(with_values(batches_of([drive("me", 0, 6, place)]), classes={"": own_class}))
    )
    assert abs(ends).max() < 1.2 * 6.5
    assert_about(ends[-1], 6.5)


def test_a_slow_walker_walks_on_and_may_stop():
    batches = with_values(batches_of([drive("me", 0, 5, lambda t: 0.45j * t)]), classes={"": PEDESTRIAN})
    ends = offsets_of(answers_to(batches)[-1])[:, AT_5S] / 1j
    assert_about(ends[0], 2.25)
    assert ends.real.min() < 1


def test_cyclists_learn_their_own_routes():
    def slowly(place):
        return lambda seconds: place(seconds / 2 + 3)

    cyclists = [drive(f"c{turn}", 12 * turn, 20, slowly(left_turn), rate=2) for turn in range(5)]
    batches = batches_of([*cyclists, drive("me", 80, 4, slowly(straight), rate=2)])
    for own_class, turns in ((CYCLIST, True), (VEHICLE, False)):
        answer = last_answer(with_values(batches, classes={"": CYCLIST, "me": own_class}))
        assert (offsets_of(answer)[0, -1].imag > 5) == turns


def test_an_unknown_class_is_refused():
    with pytest.raises(InputError, match="RoadUserClass"):
        TrackBatch(0, ["a"], [[0, 0]], classes=[7])


@pytest.mark.parametrize(
    ("own_class", "length", "ahead"), [(VEHICLE, np.nan, 30), (VEHICLE, 18, 55), (PEDESTRIAN, np.nan, 30)]
)
def test_the_first_path_stops_behind_whoever_stands_in_its_way_and_another_does_not(own_class, length, ahead):
    tracks = [drive("me", 0, 3, lambda seconds: 12 * (seconds - 2.9) + 0j), standing("other", ahead + 0.3j)]
    batches = with_values(
        batches_of(tracks), classes={"": VEHICLE, "other": own_class}, length={"": 4, "other": length}
    )
    offsets = offsets_of(answers_to(batches)[-1])
    bumper = ahead - 2 - np.nan_to_num(length, nan=4.5 if own_class == VEHICLE else 0.5) / 2
    assert bumper - 8 < offsets[0, -1].real < bumper
    assert np.diff(offsets[0].real, 2).min() > -5 * 0.5**2
    assert offsets[1:, -1].real.max() > ahead + 10


def test_cars_that_stop_for_an_obstacle_queue_behind_each_other():
    cars = [drive(row, 0, 3, lambda seconds, row=row: straight(seconds) - 12 * row) for row in range(3)]
    paths = answers_to(batches_of([*cars, standing("obstacle", 0)]))[-1]
    *queue, obstacle = paths.positions[paths.modes == 0, -1, 0]
    gaps = -np.diff([obstacle, *queue])
    assert (obstacle, gaps.min() > 5, gaps.max() < 12) == (0, True, True)


def test_a_car_in_the_next_lane_is_in_nobodys_way():
    tracks = [drive("me", 0, 3, straight), standing("other", 3j)]
    assert first_ends(answers_to(batches_of(tracks)))[-1].real > 24.8 + 4.5  # past it


def test_the_first_path_follows_a_slower_car():
    tracks = [drive("me", 0, 3, straight), drive("other", 0, 3, lambda seconds: 4 * seconds - 20 + 0j)]
    paths = answers_to(batches_of(tracks))[-1]
    own, other = paths.positions[paths.modes == 0, :, 0]
    assert (other - own).min() > 4.5
    assert (other - own)[-1] < 25


@pytest.mark.parametrize("speed", [0, 8])
def test_the_ego_counts_as_a_car_ahead(speed):
    me, ahead = (
        drive("me", 0, 3, straight),
        drive("ahead", 0, 3, lambda seconds: speed * (seconds - 2.9) + 0j),
    )
    with_ego = [
        replace(
            batch, frame_id="map", transforms=[Transform.level(batch.stamp_ns, "map", "base_link", x, 0, 0)]
        )
        for batch, x in zip(batches_of([me]), ahead.positions[:, 0], strict=True)
    ]
    end, behind_car = (first_ends(answers_to(each))[-1] for each in (with_ego, batches_of([me, ahead])))
    assert end == pytest.approx(behind_car, abs=1.5)
    assert end.real < 24.8 + 5 * speed - 4.5  # its rear bumper
    assert end == pytest.approx(40, abs=1.5) if speed else end.real > 24.8 - 4.5 - 3  # a usual gap


def test_paths_follow_the_slope_of_the_road():
    batches = [replace(b, z=50 + 0.1 * b.positions[:, 0]) for b in batches_of([drive("me", 0, 3, straight)])]
    paths = answers_to(batches)[-1]
    np.testing.assert_allclose(paths.heights[0], 50 + 0.1 * paths.positions[0, :, 0], atol=0.05)


def test_a_lane_change_ends_near_a_lane():
    def place(seconds):
        return 15 * seconds + 1.75j * (1 - np.cos(np.pi * (seconds - 3).clip(0, 3) / 3))

    batches = batches_of(
        [drive("me", 0, 8, place), drive("ahead", 0, 8, lambda seconds: 15 * seconds + 60 + 0j)]
    )
    sides = [paths.positions[paths.track_ids == "me"][0, AT_5S, 1] for paths in answers_to(batches)]
    # As it begins, it may be taken for a bend for some tenths of a second.
    assert np.mean(np.abs(np.subtract(sides, 1.75)) < 3.5) > 0.94


@pytest.mark.parametrize("rate", [2, 10, 25])
@pytest.mark.parametrize(("factor", "since"), [(0, 0), (-1, 3)], ids=["zero", "reversed"])
def test_a_velocity_that_the_positions_contradict_is_replaced_for_that_track_alone(rate, factor, since):
    lanes = {"me": 0, "other": 4j, "third": 8j}
    batches = batches_of(
        [drive(name, 0, 6, lambda t, y=y: straight(t) + y, rate=rate) for name, y in lanes.items()]
    )
    spoilt = [batch for batch in batches if batch.stamp_ns >= since * 1e9]
    for batch in spoilt:
        batch.velocities[0] *= factor
    pipeline = Pipeline()
    assert_about(first_ends(answers_to(batches, pipeline))[2 * rate :], 40)
    (last,) = pipeline.flush()
    np.testing.assert_allclose(as_points(last.frame.velocities), 8, atol=0.1)
    assert len(spoilt) - rate <= pipeline.set_aside["velocities that the positions contradict"] <= len(spoilt)
    assert "velocity" in pipeline.warnings() or len(spoilt) < 22


@pytest.mark.parametrize("speed", [0, 7])
def test_a_standing_car_whose_box_jumps_stays_where_it_is(speed):
    batches = batches_of([standing("me", 0, 6)], noise=0.1)
    for row, batch in enumerate(batches[30:]):
        batch.positions[:, 0] += 3
        batch.velocities[:, 0] += speed * (row < 2)
    assert abs(first_ends(answers_to(batches))).max() < 0.3


def test_noise_and_hard_braking_replace_no_velocity():
    def place(lane):
        return lambda seconds: 4j * lane - 4 * np.maximum(2 + lane / 5 - seconds, 0) ** 2

    pipeline = Pipeline(Parameters(path_horizon=0))
    list(pipeline.run(batches_of([drive(lane, 0, 10, place(lane)) for lane in range(10)], noise=2)))
    assert "velocities that the positions contradict" not in pipeline.set_aside


def test_a_yaw_is_turned_into_the_fixed_frame():
    still = batches_of([standing("me", 9)])
    batches = [
        replace(
            b,
            frame_id="lidar",
            transforms=[Transform.level(b.stamp_ns, "map", "lidar", 5, 0, 1.0)],
            yaw=[0.5],
        )
        for b in still
    ]
    paths, in_map = (answers_to(each)[-1] for each in (batches, with_values(still, yaw={"": 1.5})))
    np.testing.assert_allclose(paths.yaws, 1.5, atol=1e-6)
    np.testing.assert_allclose(offsets_of(paths), offsets_of(in_map), atol=0.01)
    assert abs(offsets_of(paths)[:, AT_5S]).max() > 5


def test_noise_that_seems_to_move_a_waiting_car_does_not_turn_it_round():
    batches = with_values(batches_of([standing("me", 9, duration=8)], noise=1), yaw={"": 0.0})
    batches[40:43] = [replace(each, velocities=[[-1.2, 0]]) for each in batches[40:43]]
    answers = answers_to(batches)
    assert abs(answers[42].yaws[0]) > 2
    assert answers[-1].yaws[0] == 0
