"""Which tracks are confirmed, on a road along the x axis."""

from dataclasses import replace

import numpy as np
import pytest
from support.driving import batches_of, drive, straight, waits_then_goes

from ihmmgp_ros.traffic import Parameters, Pipeline

CONFIRMED, TENTATIVE, PARKED = range(3)
"""As in a frame's `statuses`."""


def stands_at(place):
    return lambda seconds: 0 * seconds + complex(place)


def traffic(duration, rate=10):
    return [drive(f"car {start}", start, 12, straight, rate=rate) for start in range(0, duration, 4)]


def frames_of(tracks, *, noise=0.0, **parameters):
    results = Pipeline(Parameters(path_horizon=0, **parameters)).run(batches_of(tracks, noise=noise))
    return [result.frame for result in results]


def statuses_in(frames, name):
    return [status for frame in frames for status in frame.statuses[frame.track_ids == name].tolist()]


def statuses_on(name, tracks, **options):
    """Return them frame by frame."""
    return statuses_in(frames_of(tracks, **options), name)


@pytest.mark.parametrize("rate", [2, 10, 25])
def test_a_ghost_is_never_confirmed_and_a_new_car_soon_is(rate):
    ghost = drive("ghost", 10, 3 / rate, lambda seconds: 20j + 4 * seconds, rate=rate)
    frames = frames_of(
        [*traffic(20, rate), ghost, drive("other", 10, 5, lambda s: straight(s) - 30j, rate=rate)]
    )
    assert set(statuses_in(frames, "ghost")) == {TENTATIVE}
    assert set(statuses_in(frames, "car 12")[1:]) == {CONFIRMED}
    assert set(statuses_in(frames, "other")[3:]) == {CONFIRMED}


@pytest.mark.parametrize("noise", [0, 2.5])
@pytest.mark.parametrize(("start", "duration"), [(0, 30), (15, 4)], ids=["all along", "passed for seconds"])
def test_a_car_beside_the_road_is_never_confirmed(start, duration, noise):
    tracks = [*traffic(20), drive("parked", start, duration, stands_at(3.5j))]
    statuses = statuses_on("parked", tracks, noise=noise)
    assert CONFIRMED not in statuses[1:]
    assert statuses[-1] == PARKED


def test_a_car_that_is_first_seen_waiting_in_a_lane_is_confirmed():
    assert set(statuses_on("waits", [*traffic(12), drive("waits", 22, 60, stands_at(0))])[1:]) == {CONFIRMED}


@pytest.mark.slow
def test_a_car_that_pulls_over_is_parked_until_it_leaves():
    def pulls_over(seconds):
        return waits_then_goes(50)(seconds) + 3j * np.clip(seconds / 4, 0, 1)

    statuses = statuses_on("parks", [*traffic(220, 2), drive("parks", 162, 60, pulls_over)])
    assert [statuses[2 * second] for second in (10, 30, 50, 58)] == [
        CONFIRMED,
        PARKED,
        PARKED,
        CONFIRMED,
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("place", "status"),
    [
        (lambda seconds: straight(seconds) + 3.2j, PARKED),
        (lambda seconds: 3.2j - straight(seconds), CONFIRMED),
        (lambda seconds: 1j * straight(seconds) + 4, CONFIRMED),
        (lambda seconds: waits_then_goes(9)(seconds) - 6, CONFIRMED),
    ],
    ids=["overtakes", "oncoming", "crosses", "joins the queue"],
)
def test_after_a_long_wait_in_a_lane_a_car_is_parked_only_once_another_gets_by(place, status):
    waits = drive("waits", 20, 210, waits_then_goes(210), rate=2)
    others = [drive(start, start, 12, place, rate=2) for start in (100, 210)]
    statuses = statuses_on("waits", [*traffic(12, 2), waits, *others])
    assert set(statuses[1 : 2 * 190]) == {CONFIRMED}
    assert statuses[-1] == status


@pytest.mark.slow
def test_nobody_waits_for_over_a_quarter_of_an_hour():
    stays = drive("stays", 20, 920, waits_then_goes(920), rate=0.5)
    statuses = statuses_on("stays", [*traffic(12, 2), stays], frame_duration=2)
    assert (statuses[440], statuses[-1]) == (CONFIRMED, PARKED)


@pytest.mark.parametrize("rate", [1, 1.5, 10])
def test_a_standing_car_is_in_the_way_in_every_answer_to_a_slow_tracker(rate):
    tracks = [drive("waits", 22, 14, stands_at(0), rate=rate), drive("me", 30, 5, straight, rate=rate)]
    pipeline, answers = Pipeline(), []
    pipeline.with_paths = False
    for batch in batches_of(traffic(12, rate) + tracks):
        pipeline.push(batch, (lambda latest: answers.append(latest.paths)) if "me" in batch.ids else None)
    firsts = [
        {name: each.positions[each.track_ids == name][0, :, 0] for name in ("me", "waits")}
        for each in answers
    ]
    assert min((each["waits"] - each["me"]).min() for each in firsts) > 4.5


@pytest.mark.parametrize(
    ("other", "count"),
    [
        (lambda seconds: straight(seconds) + 1 + 0.7j, 1),
        (lambda seconds: straight(seconds) + 3.2j, 2),
        (lambda seconds: straight(seconds) - 6, 2),
        (lambda seconds: 1j * straight(seconds), 2),
    ],
    ids=["the same", "beside it", "behind it", "across it"],
)
def test_a_car_that_two_topics_report_counts_once_and_gets_paths_under_both_ids(other, count):
    first = batches_of([drive("car", 0, 10, straight)])
    second = batches_of([drive("car", 0.25, 10, lambda seconds: other(seconds + 0.25), rate=2)])
    batches = [replace(b, topic="/a") for b in first] + [replace(b, topic="/b") for b in second]
    batches.sort(key=lambda batch: batch.stamp_ns)
    results = list(Pipeline(Parameters(input_topics=["/a", "/b"])).run(batches))
    assert {result.state.vehicles for result in results} == {count}
    assert set(results[-1].paths.track_ids) == {"/a:car", "/b:car"}


def test_where_nobody_drives_nobody_is_parked():
    assert set(statuses_on("toy", [drive("toy", 0, 10, lambda seconds: 0.1 * seconds + 0j)])) == {CONFIRMED}


def test_detections_without_a_tracker_are_confirmed():
    places = np.random.default_rng(0).uniform(-200, 200, (100, 1, 2))
    batches = batches_of([drive("", 0, 10, straight)])
    bare = [replace(b, ids=[row], positions=places[row]) for row, b in enumerate(batches)]
    assert {result.state.vehicles for result in Pipeline().run(bare)} == {5}


def test_what_is_set_aside_is_counted_and_still_gets_paths_under_its_own_id():
    tracks = [
        drive("first", 0, 3, straight),
        drive("second", 3, 3, lambda seconds: straight(seconds + 3)),
        drive("parked", 1, 5, stands_at(30j)),
        drive("ghost", 4, 0.2, stands_at(-30j)),
    ]
    pipeline, batches, answers = Pipeline(), batches_of(tracks), []
    results = [result for batch in batches for result in pipeline.push(batch, answers.append)]
    results += pipeline.flush()
    assert {result.state.vehicles for result in results} == {1}
    assert pipeline.set_aside == {
        "samples of parked vehicles": 35,
        "samples of ghosts and new tracks": 15 + 2,
        "changed or swapped ids": 1,
    }
    assert set(results[8].paths.track_ids) == {"second", "parked", "ghost"}
    for batch, answer in zip(batches, answers, strict=True):
        assert answer.paths.track_ids[answer.paths.modes == 0].tolist() == batch.ids.tolist()


def test_the_papers_algorithm_takes_every_track_as_given():
    tracks = [drive("car", 0, 5, straight), drive("parked", 0, 5, stands_at(30j))]
    pipeline = Pipeline(Parameters(algorithm="paper"))
    assert {result.state.vehicles for result in pipeline.run(batches_of(tracks))} == {2}
