from dataclasses import replace

import numpy as np
import pytest
from support.driving import batches_of, drive, left_turn, straight, waits_then_goes

from ihmmgp_ros.traffic import Parameters, Pipeline

RATES = [2, 10, 25]
CHANGES = "changed or swapped ids"


def new_pipeline():
    return Pipeline(Parameters(path_horizon=0, learn=False))


def track(batches, pipeline=None):
    """Return the road users of each frame that has any, in order of id."""
    frames = [result.frame for result in (pipeline or new_pipeline()).run(batches)]
    return [frame.road_users for frame in frames if len(frame.road_users)]


def keys(frames):
    return np.concatenate([users["key"] for users in frames])


def lanes(count, duration=10, place=straight, rate=10):
    """Cars side by side."""
    return [
        drive(lane, 0, duration, lambda seconds, lane=lane: place(seconds) + 3.2j * lane, rate=rate)
        for lane in range(count)
    ]


@pytest.mark.parametrize("rate", RATES)
@pytest.mark.parametrize("place", [straight, left_turn, waits_then_goes(2)], ids=["on", "left", "waits"])
def test_a_road_user_outlives_its_ids(rate, place):
    batches = batches_of(lanes(1, place=place, rate=rate))
    renamed = [replace(batch, ids=[batch.stamp_ns // (2 * 10**9)]) for batch in batches]
    frames = track(renamed, pipeline := new_pipeline())
    assert (len(np.unique(keys(frames))), pipeline.set_aside[CHANGES]) == (1, 4)
    np.testing.assert_equal(frames[-1]["motion"], track(batches)[-1]["motion"])


@pytest.mark.parametrize("rate", RATES)
def test_neighbours_that_trade_ids_stay_who_they_are(rate):
    batches = batches_of(lanes(3, rate=rate))
    swapped = [replace(b, ids=b.ids[[1, 0, 2]]) if b.stamp_ns > 5e9 else b for b in batches]
    frames = track(swapped, pipeline := new_pipeline())
    lane_of = {
        (key, round(y / 3.2))
        for users in frames
        for key, y in zip(users["key"], users["position"].imag, strict=True)
    }
    assert (len(lane_of), len(np.unique(keys(frames))), pipeline.set_aside[CHANGES]) == (3, 3, 2)


def test_a_car_is_known_again_after_a_short_occlusion():
    after = drive("new", 6, 3, lambda seconds: straight(seconds + 6))
    assert len(np.unique(keys(track(batches_of([drive("old", 0, 5, straight), after]))))) == 1


@pytest.mark.parametrize(
    "other",
    [
        drive("a", 5, 2, lambda seconds: straight(seconds) + 60j),
        drive("b", 5, 2, lambda seconds: straight(seconds + 5) + 3.2j),
        drive("b", 5, 2, lambda seconds: straight(5 - seconds)),
        drive("b", 5, 2, lambda seconds: straight(seconds + 5), is_vehicle=False),
    ],
    ids=["far off under its id", "in the next lane", "oncoming", "no vehicle"],
)
def test_another_road_user_is_not_taken_for_one_that_has_gone(other):
    seen = keys(track(batches_of([drive("a", 0, 5, straight), other])))
    assert seen[0] != seen[-1]


@pytest.mark.parametrize("noise", [0.3, 1, 4])
def test_the_trackers_noise_is_measured(noise):
    standing = [drive(-row - 1, 0, 30, lambda seconds, y=row: 0 * seconds - 9j * (y + 1)) for row in range(8)]
    track(batches_of(lanes(8, 30) + standing, noise=noise), pipeline := new_pipeline())
    measured = pipeline.to_arrays()["tracker/topics/0/noise/levels"]
    assert measured[:2] == pytest.approx([0.2 * noise / np.sqrt(5)] * 2, rel=0.25)  # of five samples


@pytest.mark.parametrize("rate", RATES)
@pytest.mark.parametrize(("noise", "tolerance"), [(0, 0.15), (1, 0.6)])
def test_the_acceleration_is_estimated(rate, noise, tolerance):
    batches = batches_of(lanes(8, 28, waits_then_goes(20), rate), noise=noise)
    assert np.abs(track(batches)[-1]["motion"][:, 1] - 2).mean() < tolerance


def test_a_jittering_car_keeps_its_heading_and_stands():
    frames = track(batches_of(lanes(8, 60, waits_then_goes(60)), noise=2.5))
    assert np.mean([users["is_moving"] for users in frames[20:]]) < 0.01
    assert np.abs(np.angle(frames[-1]["heading"])).max() < np.radians(15)


def test_a_batch_that_is_dropped_leaves_no_trace():
    batches = batches_of(lanes(2))
    strays = [replace(batch, stamp_ns=10**12, positions=batch.positions + 1) for batch in batches]
    mixed = [each for pair in zip(batches, strays, strict=True) for each in pair][:-1]
    np.testing.assert_equal(track(mixed)[-1]["motion"], track(batches)[-1]["motion"])


def test_ghosts_do_not_add_up_to_a_track():
    ghosts = [drive(second, second, 0.2, lambda seconds: 0 * seconds + 0j) for second in range(5)]
    assert len(np.unique(keys(track(batches_of(ghosts))))) == 5


def test_a_velocity_that_flips_is_no_acceleration():
    batches = batches_of(lanes(1))
    batches[54] = replace(batches[54], velocities=-batches[54].velocities)  # the last of its frame
    assert max(abs(users["motion"][0, 1]) for users in track(batches)) < 0.1


def test_a_lone_topic_may_change_its_name():
    batches = [replace(b, topic="/old" if b.stamp_ns < 5e9 else "/new") for b in batches_of(lanes(1))]
    assert len(np.unique(keys(track(batches)))) == 1
