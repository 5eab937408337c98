import itertools
import tracemalloc
from collections import defaultdict

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from support.scenes import in_map

from ihmmgp_ros.errors import ParameterError
from ihmmgp_ros.traffic import Parameters, Pipeline
from ihmmgp_ros.traffic.simulation import STAGE_NAMES, simulate, simulate_drive

SECOND = 10**9
SCENES = {
    "fixed": {},
    "actuated": {"actuated": True, "seed": 1},
    "light": {"actuated": True, "demand": 0.3, "seed": 2},
    "jammed": {"demand": 3.0, "seed": 3},
}


@pytest.fixture(scope="module", params=SCENES)
def scene(request):
    simulation = simulate(400, **SCENES[request.param])
    batches = list(simulation)
    return simulation, batches, tracks_of(batches)


def tracks_of(batches):
    """Rows of (t, x, y, vx, vy) for each car."""
    rows = defaultdict(list)
    for batch in batches:
        motions = np.hstack([batch.positions, batch.velocities]).tolist()
        for track_id, motion in zip(batch.ids.tolist(), motions, strict=True):
            rows[track_id].append([batch.stamp_ns / SECOND, *motion])
    return [np.array(track) for track in rows.values() if len(track) > 1]


def stage_runs(simulation):
    stages = [simulation.stage_at(batch.stamp_ns) for batch in simulation]
    return [(stage, len(list(run)) / 10) for stage, run in itertools.groupby(stages)]


def test_batches_come_at_ten_hertz_from_the_start_given():
    stamps = [batch.stamp_ns for batch in simulate(1.2, start_ns=7 * SECOND)]
    assert stamps == [7 * SECOND + i * SECOND // 10 for i in range(12)]


def test_the_seed_decides_the_traffic():
    first, again, other = (list(simulate(20, seed=seed))[-1].positions.tolist() for seed in (4, 4, 5))
    assert first == again != other


@pytest.mark.slow
def test_cars_never_touch(scene):
    for batch in scene[1]:
        # Two discs cover a car. One that stands is in a queue, and so lies along its arm.
        arms = np.where(np.abs(batch.positions) > 15, 1.0, 0.0)
        speeds = np.linalg.norm(batch.velocities, axis=1, keepdims=True)
        axes = np.where(speeds > 0, batch.velocities / np.maximum(speeds, 1e-300), arms)
        discs = np.concatenate([batch.positions + 1.2 * axes, batch.positions - 1.2 * axes])
        owners = np.tile(np.arange(len(batch.ids)), 2)
        distances = cdist(discs, discs)
        assert np.all(distances[owners[:, None] != owners] > 2.6)


@pytest.mark.slow
def test_motion_is_smooth_and_agrees_with_the_velocities(scene):
    for track in scene[2]:
        steps = np.diff(track, axis=0)
        np.testing.assert_allclose(steps[:, 0], 0.1)
        np.testing.assert_allclose(steps[:, 1:3] / 0.1, (track[1:, 3:] + track[:-1, 3:]) / 2, atol=0.1)
        assert np.linalg.norm(steps[:, 3:], axis=1).max() / 0.1 < 5.0
        assert np.linalg.norm(track[:, 3:], axis=1).max() < 15.0


@pytest.mark.slow
def test_cars_enter_only_in_their_own_stage(scene):
    simulation, _, tracks = scene
    movements = set()
    for track in tracks:
        inside = np.abs(track[:, 1:3]).max(axis=1) < 15
        if inside[0] or inside[-1] or not inside.any():
            continue
        t, _, _, vx, vy = track[inside.argmax()]
        turn = round(np.angle(complex(*track[-1, 3:]) / complex(vx, vy)) / (np.pi / 2))
        axis = "east-west" if abs(vx) > abs(vy) else "north-south"
        stage = STAGE_NAMES[simulation.stage_at(round(t * SECOND))]
        assert stage == f"{axis} {'left' if turn == 1 else 'through'}"
        movements.add((axis, turn))
    assert len(movements) == 6


def test_queues_form_at_red():
    standing = [np.sum(np.linalg.norm(batch.velocities, axis=1) < 0.1) for batch in simulate(200)]
    assert np.median(standing) >= 8


def test_the_fixed_plan_repeats():
    assert stage_runs(simulate(182)) == [(0, 31), (1, 17), (2, 26), (3, 17)] * 2


def test_an_actuated_signal_varies_its_stages_and_skips_idle_ones():
    runs = stage_runs(simulate(900, actuated=True, demand=0.3))
    assert len({duration for stage, duration in runs if stage == 0}) > 3
    assert any((after - before) % 4 > 1 for (before, _), (after, _) in itertools.pairwise(runs))


def test_no_demand_gives_empty_batches():
    assert {batch.positions.shape for batch in simulate(2, demand=0)} == {(0, 2)}


@pytest.mark.slow
def test_memory_stays_flat():
    simulation = simulate(1e9)
    tracemalloc.start()
    sizes = []
    for _ in range(2):
        for _ in itertools.islice(simulation, 3000):
            pass
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[1] - sizes[0] < 20_000


def test_a_time_before_the_run_has_no_stage():
    simulation = simulate(1, start_ns=SECOND)
    next(simulation)
    with pytest.raises(ValueError, match="nothing has been simulated"):
        simulation.stage_at(0)


@pytest.mark.parametrize(("duration", "demand"), [(-1, 1), (np.nan, 1), (np.inf, 1), (1, -1)])
def test_impossible_settings_are_refused(duration, demand):
    with pytest.raises(ParameterError, match="must be a finite number"):
        simulate(duration, demand=demand)


@pytest.mark.parametrize(("in_traffic", "aside"), [(False, 10.5), (True, 7.0)])
def test_a_drive_is_smooth_closes_its_ring_and_passes_every_intersection(in_traffic, aside):
    batches = list(drive := simulate_drive(400, intersections=3, in_traffic=in_traffic))
    poses = [batch.transforms[0] for batch in batches]
    if in_traffic:
        assert not any((np.abs(batch.positions) < (4.5, 1.8)).all(axis=1).any() for batch in batches)
    points = np.array([complex(*pose.translation[:2]) for pose in poses])
    steps, headings = np.diff(points), np.array([complex(*pose.rotation[:1:-1]) ** 2 for pose in poses])
    assert np.abs(steps).sum() > 3 * 300
    assert np.abs(np.diff(steps)).max() < 0.06
    assert np.abs((steps / headings[1:]).imag).max() < 0.02
    assert np.abs(points[:, None] - drive.centres @ (1, 1j)).min(axis=0) == pytest.approx(aside, abs=0.1)
    assert {drive.stage_at(pose.stamp_ns)[0] for pose in poses} == {0, 1, 2}


@pytest.mark.parametrize("seed", [0, 2])  # with random offsets, both miss an intersection in every lap
@pytest.mark.slow
def test_one_lap_of_a_red_wave_finds_every_site(seed):
    drive, pipeline = simulate_drive(250, seed=seed, red_wave=True), Pipeline(Parameters(path_horizon=0))
    list(pipeline.run(itertools.islice(drive, 0, None, 5)))
    distances = np.linalg.norm(drive.centres[:, None] - [site.centre for site in pipeline.sites], axis=2)
    assert distances.shape == (4, 4)
    assert distances.min(axis=1).max() < 10


@pytest.mark.parametrize("make", [simulate, simulate_drive])
def test_cars_wait_at_the_true_lanes_and_start_only_at_their_green(make):
    simulation, waiting, waits = make(200), {}, []
    places = np.array([complex(*lane.position) for lane in simulation.lanes])
    for batch in map(in_map, simulation) if make is simulate_drive else simulation:
        distances = np.abs((batch.positions @ (1, 1j))[:, None] - places)
        for row, column in np.argwhere(distances < 0.2):
            lane, velocity = simulation.lanes[column], batch.velocities[row] @ (1, 1j)
            if abs(velocity) < 0.01 and not simulation.is_green(lane.stage, batch.stamp_ns):
                waiting[batch.ids[row]] = lane
            elif abs(velocity) > 0.3 and waiting.pop(batch.ids[row], None):
                assert velocity / abs(velocity) == pytest.approx(np.exp(1j * lane.heading))
                assert simulation.is_green(lane.stage, batch.stamp_ns)
                assert not simulation.is_green(lane.stage, batch.stamp_ns - 2 * SECOND)
                waits.append(lane)
    assert {lane.stage for lane in waits} == {0, 1, 2, 3}


def test_amber_is_not_green():
    list(simulation := simulate(91))
    greens = [sum(simulation.is_green(stage, second * SECOND) for second in range(91)) for stage in range(4)]
    assert greens == [25, 11, 20, 11]
