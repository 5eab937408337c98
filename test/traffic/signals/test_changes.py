"""A learned junction whose traffic then tells little or misleads, or which is still far ahead."""

from dataclasses import replace

import numpy as np
import pytest
from support.driving import as_pairs, as_points
from support.learned import CYCLE, fixed_plan, fixed_plan_run
from support.saving import loaded, saved

from ihmmgp_ros.traffic import Parameters, Pipeline, TrackBatch, Transform

pytestmark = pytest.mark.slow

SURE, SECOND, DAY = 0.9, 10**9, 86_400
LEFT, THROUGH, KERB = fixed_plan().truth.lanes[:3]  # eastwards
OPPOSITE = fixed_plan().truth.lanes[4]


def resumed(**parameters):
    return loaded(fixed_plan_run().model, path_horizon=0, **parameters)


def row_of(lane, signals):
    rows = (
        row
        for row, line in enumerate(signals.lines)
        if line.position == pytest.approx(lane.position, abs=1.5)
    )
    return next(rows, None)


def go_of(lane, results):
    rows = [(each.signals.go, row_of(lane, each.signals)) for each in results]
    return np.array([np.nan if row is None else go[row] for go, row in rows])


def is_green(lane, results):
    return np.array([fixed_plan().truth.is_green(lane.stage, each.frame.end_ns - 1) for each in results])


def ids_from(lanes, batches):
    """Those of the vehicles that come by some lanes."""
    ids = set()
    for lane in lanes:
        for batch in batches:
            offsets = (as_points(batch.positions) - complex(*lane.position)) * np.exp(-1j * lane.heading)
            ids.update(batch.ids[(np.abs(offsets.imag) < 1) & (offsets.real < 1)])
    return list(ids)


def without(ids, batch):
    kept = ~np.isin(batch.ids, ids)
    return replace(
        batch, ids=batch.ids[kept], positions=batch.positions[kept], velocities=batch.velocities[kept]
    )


def with_vehicles(batch, lane, vehicles):
    """Each is its id, its metres past the lane's line, and its speed."""
    ids, distances, speeds = np.reshape(vehicles, (-1, 3)).T
    return replace(
        batch,
        ids=np.array([*batch.ids, *(f"added {each}" for each in ids)], str),
        positions=np.vstack([batch.positions, as_pairs(complex(*lane.position) + distances)]),
        velocities=np.vstack([batch.velocities, as_pairs(speeds + 0j)]),
    )


def halting(now, arrival, wait):
    """Return an eastward vehicle that brakes to its line, waits there and sets off, or none if it is far."""
    seconds = min(now - arrival, 0) + max(now - arrival - wait, 0)
    return [(arrival, seconds * abs(seconds), 2 * abs(seconds))] if abs(seconds) < 6 else []


def empty(seconds):
    return TrackBatch(round(seconds * SECOND), [], np.zeros((0, 2)), np.zeros((0, 2)), frame_id="map")


def test_an_empty_road_keeps_its_countdowns_but_is_never_sure_and_a_deserted_night_costs_nothing():
    pipeline, start = resumed(), fixed_plan().SAVED
    results = list(pipeline.run(map(empty, np.arange(start, start + 150, 0.5))))[30:]
    assert np.median(go_of(THROUGH, results)[is_green(THROUGH, results)]) > 0.7
    assert not any((each.signals.go >= SURE).any() for each in results)
    size = len(saved(pipeline))
    list(pipeline.run(map(empty, np.arange(start + 150, start + 400, 0.5))))
    assert len(saved(pipeline)) < size + 1000


def test_a_road_with_no_traffic_may_be_skipped_so_it_is_not_sure():
    plan = fixed_plan()
    side_road, batches = plan.truth.lanes[6:], plan.late[: 2 * CYCLE]
    ids = ids_from(side_road, batches)
    results = list(resumed().run(without(ids, each) for each in batches))
    assert (go_of(THROUGH, results) >= SURE).any()
    assert all(go_of(lane, results[20:]).max() < SURE for lane in side_road)


@pytest.mark.parametrize(("delay", "learn"), [(0, True), (45, True), (DAY, True), (DAY, False)])
def test_a_lane_gets_the_green_of_the_opposite_one_only_under_the_plan_that_it_was_seen_in(delay, learn):
    batches = fixed_plan().late[: 5 * CYCLE]
    ids = ids_from(fixed_plan().truth.lanes[3:6], batches)
    later = (replace(without(ids, each), stamp_ns=each.stamp_ns + delay * SECOND) for each in batches)
    results = list(resumed(learn=learn).run(later))[20:]
    assert (go_of(THROUGH, results) >= SURE).any()
    assert (go_of(OPPOSITE, results) >= SURE).any() == (not delay)


@pytest.mark.parametrize("seconds", [4, 8, 12])
def test_a_green_may_end_at_any_moment_so_it_is_sure_for_only_4_s_after_the_last_vehicle(seconds):
    plan, end = fixed_plan(), 2 * seconds
    ids = ids_from(plan.truth.lanes[:6], plan.late[:50])
    batches = [*plan.late[:end], *(without(ids, each) for each in plan.late[end:50])]  # the others still wait
    results = list(resumed().run(batches))
    go = go_of(THROUGH, results)
    assert is_green(THROUGH, results).all()
    assert go[end - 1] >= SURE > go[end + 8 :].max()


@pytest.mark.parametrize("turn_waits", [True, False])
def test_an_empty_lane_is_sure_only_while_a_waiting_turn_rules_out_split_phasing(turn_waits):
    lanes, batches = fixed_plan().truth.lanes, fixed_plan().late[: 2 * CYCLE + 50]
    ids = ids_from(lanes[3:6] if turn_waits else [LEFT, *lanes[3:6]], batches)
    results = list(resumed().run(without(ids, each) for each in batches))[-50:]
    assert (go_of(THROUGH, results) >= SURE).any()
    assert (go_of(OPPOSITE, results) >= SURE).any() == turn_waits


def test_an_empty_lane_is_sure_by_the_next_if_their_turn_has_its_own_light():
    batches = fixed_plan().late[: 2 * CYCLE + 50]
    ids = ids_from([LEFT, KERB, *fixed_plan().truth.lanes[3:6]], batches)
    results = list(resumed().run(without(ids, each) for each in batches))[-50:]
    assert (go_of(KERB, results) >= SURE).any()
    assert go_of(LEFT, results).max() < SURE


def run_with(lane, halts):
    """Learn the junction, with only these arrivals and waits in one lane."""
    batches = fixed_plan().early
    ids = ids_from([lane], batches)
    added = ([car for halt in halts for car in halting(each.stamp_ns / SECOND, *halt)] for each in batches)
    batches = [
        with_vehicles(without(ids, each), lane, cars) for each, cars in zip(batches, added, strict=True)
    ]
    return list(Pipeline(Parameters(path_horizon=0)).run(batches))


def test_a_quiet_arrow_that_starts_with_its_neighbour_is_not_given_the_rest_of_that_green():
    results = run_with(LEFT, [(cycle * CYCLE - 29.5, 30) for cycle in range(1, 5)])
    ages = np.array([each.frame.end_ns / SECOND % CYCLE for each in results])
    go, is_late = go_of(LEFT, results), (ages > 10) & (ages < 25)
    assert is_green(THROUGH, results)[is_late].all()
    assert (go_of(THROUGH, results)[is_late] >= SURE).any()
    assert np.nanmax(go[is_late]) < SURE


def test_a_lane_that_turns_on_red_costs_the_others_nothing():
    results = run_with(KERB, [(arrival, 1.5) for arrival in range(10, 450, 9)])[-2 * CYCLE :]
    assert np.mean((go_of(THROUGH, results) > 0.5) == is_green(THROUGH, results)) > 0.9
    assert not (go_of(KERB, results) >= SURE)[~is_green(KERB, results)].any()


def test_a_bus_stop_is_no_signal():
    batches = []
    for now in np.arange(0, 400, 0.5):
        arrival = 10 + now // 50 * 50
        cars = [(-arrival, distance - 9, speed) for _, distance, speed in halting(now, arrival + 3, 18)]
        batches.append(with_vehicles(empty(now), KERB, halting(now, arrival, 20) + cars))
    assert not any(each.signals.lines for each in Pipeline(Parameters(path_horizon=0)).run(batches))


def approaching(seconds, distance):
    """Return the signals after a drive of 3 s towards the junction, which ends so far from its line."""
    x, y = THROUGH.position
    batches = [empty(seconds + step / 2) for step in range(-6, 0)]
    poses = (
        Transform.level(each.stamp_ns, "map", "base_link", x - distance - 7 * (5 - step), y, 0)
        for step, each in enumerate(batches)
    )
    *_, result = resumed().run(
        replace(each, transforms=[pose]) for each, pose in zip(batches, poses, strict=True)
    )
    assert not result.sites
    return result.signals


def test_a_known_light_is_counted_down_from_300_m_with_widening_ranges_and_never_sure():
    assert not approaching(6 * CYCLE, 310).lines
    widths = []
    for cycles, age in [(5, 50), (6, 10), (7, 50)]:
        signals = approaching(cycles * CYCLE + age, 290)
        row = row_of(THROUGH, signals)
        assert signals.ahead_id == signals.lines[row].line_id
        assert (np.abs(signals.go - 0.5) < SURE - 0.5).all()
        assert (signals.go[row] > 0.5) == (age < 25)
        earliest, latest = signals.until_go_ranges[row]
        assert earliest <= CYCLE - age <= latest < earliest + 15
        widths.append(latest - earliest)
    assert widths[2] > widths[0] + 1


def test_a_stale_phase_is_unknown():
    signals = approaching(DAY, 200)
    assert len(signals.lines) == 12
    assert np.isnan([signals.go, signals.until_go, signals.until_stop]).all()
