from dataclasses import replace

import numpy as np
import pytest
from support.driving import batches_of, drive, left_turn, new_tracker, straight, waits_then_goes

RATES = [2, 10, 25]


def track(batches):
    tracker = new_tracker()
    return [tracker.update(batch).update for batch in batches]


def keys(updates):
    return np.array([each.users["key"] for each in updates])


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
    updates = track(renamed)
    assert len(np.unique(keys(updates))) == 1
    assert sum(each.id_changes for each in updates) == 4
    np.testing.assert_equal(updates[-1].users["motion"], track(batches)[-1].users["motion"])


@pytest.mark.parametrize("rate", RATES)
def test_neighbours_that_trade_ids_stay_who_they_are(rate):
    batches = batches_of(lanes(3, rate=rate))
    swapped = [replace(b, ids=b.ids[[1, 0, 2]]) if b.stamp_ns > 5e9 else b for b in batches]
    updates = track(swapped)
    assert (keys(updates) == keys(updates)[0]).all()
    assert sum(each.id_changes for each in updates) == 2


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
    measured = track(batches_of(lanes(8, 30) + standing, noise=noise))[-1].table.noise
    of_five_samples = 0.2 * noise / np.sqrt(5)
    assert (measured.standing, measured.moving) == pytest.approx((of_five_samples,) * 2, rel=0.25)


@pytest.mark.parametrize("rate", RATES)
@pytest.mark.parametrize(("noise", "tolerance"), [(0, 0.15), (1, 0.6)])
def test_the_acceleration_is_estimated(rate, noise, tolerance):
    batches = batches_of(lanes(8, 28, waits_then_goes(20), rate), noise=noise)
    assert np.abs(track(batches)[-1].users["motion"][:, 1] - 2).mean() < tolerance


def test_a_jittering_car_keeps_its_heading_and_stands():
    updates = track(batches_of(lanes(8, 60, waits_then_goes(60)), noise=2.5))
    assert np.mean([each.users["is_moving"] for each in updates[100:]]) < 0.01
    assert np.abs(np.angle(updates[-1].users["heading"])).max() < np.radians(15)


def test_a_preview_leaves_no_trace():
    batches, tracker = batches_of(lanes(2)), new_tracker()
    for batch in batches:
        tracker.preview(replace(batch, positions=batch.positions + 1))
        updates = tracker.update(batch).update
    np.testing.assert_equal(updates.users["motion"], track(batches)[-1].users["motion"])


def test_ghosts_do_not_add_up_to_a_track():
    ghosts = [drive(second, second, 0.2, lambda seconds: 0 * seconds + 0j) for second in range(5)]
    assert len(np.unique(keys(track(batches_of(ghosts))))) == 5


def test_a_velocity_that_flips_is_no_acceleration():
    batches = batches_of(lanes(1))
    batches[50] = replace(batches[50], velocities=-batches[50].velocities)
    assert max(abs(each.users["motion"][0, 1]) for each in track(batches)) < 0.1


def test_a_lone_topic_may_change_its_name():
    batches = [replace(b, topic="/old" if b.stamp_ns < 5e9 else "/new") for b in batches_of(lanes(1))]
    assert len(np.unique(keys(track(batches)))) == 1
