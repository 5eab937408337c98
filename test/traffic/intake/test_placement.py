"""Tracks in a moving frame, as the pipeline brings them into a fixed one."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.traffic import Parameters, Pipeline, TrackBatch, Transform

STARTS = np.array([[30.0, 5, 1], [10, -8, 1], [-20, 3, 1]])
VELOCITIES = np.array([[-6.0, 0, 0], [0, 0, 0], [3, 4, 0]])
TICKS = np.arange(1, 41) / 10
MOUNT = Rotation.from_euler("xyz", [0.3, -0.4, 2.0]), np.array([1.5, 0.2, 1.9])


def vehicle(seconds):
    """The rotation and position of base_link, on a circle of 40 m at 10 m/s."""
    yaw = seconds / 4
    return Rotation.from_euler("z", yaw), 40 * np.array([np.sin(yaw), 1 - np.cos(yaw), 0])


def transform(seconds, parent, child, pose, **options):
    return Transform(round(seconds * 1e9), parent, child, tuple(pose[1]), tuple(pose[0].as_quat()), **options)


def tf(start, stop):
    """At 50 Hz, and never at a track's stamp."""
    moving = [transform(t, "map", "base_link", vehicle(t)) for t in np.arange(start + 0.007, stop, 0.02)]
    return [transform(0, "base_link", "lidar", MOUNT, is_static=True), *moving]


def in_lidar(seconds):
    turn, shift = vehicle(seconds)
    return MOUNT[0].inv().apply(turn.inv().apply(STARTS + VELOCITIES * seconds - shift) - MOUNT[1])


def seen(seconds, *, relative=False, **changes):
    points = in_lidar(seconds)
    velocities = (vehicle(seconds)[0] * MOUNT[0]).inv().apply(VELOCITIES)
    if relative:
        velocities = (in_lidar(seconds + 1e-4) - in_lidar(seconds - 1e-4)) / 2e-4
    batch = TrackBatch(round(seconds * 1e9), list("abc"), points[:, :2], velocities[:, :2], frame_id="lidar")
    return replace(batch, z=points[:, 2], vz=velocities[:, 2], **changes)


def in_map(seconds, **changes):
    points = STARTS + VELOCITIES * seconds
    batch = TrackBatch(round(seconds * 1e9), list("abc"), points[:, :2], VELOCITIES[:, :2], frame_id="map")
    return replace(batch, z=points[:, 2], **changes)


def run(batches, transforms, *, delay=0.0, **parameters):
    """Deliver both by their stamps, with tf `delay` seconds late. Return the pipeline and its frames."""
    pipeline, results = Pipeline(Parameters(path_horizon=0, **parameters)), []
    for item in sorted(
        [*transforms, *batches], key=lambda it: it.stamp_ns + isinstance(it, Transform) * delay * 1e9
    ):
        results += pipeline.push_transforms([item]) if isinstance(item, Transform) else pipeline.push(item)
    return pipeline, [result.frame for result in results + pipeline.flush()]


def assert_true(frames, velocity_tolerance=1e-3):
    for frame in frames:
        samples, rows = frame.samples, frame.track_rows % 3
        expected = (STARTS[rows] + VELOCITIES[rows] * samples.stamps_ns[:, None] / 1e9)[:, :2]
        np.testing.assert_allclose(samples.positions, expected, atol=1e-3)
        np.testing.assert_allclose(samples.velocities, VELOCITIES[rows, :2], atol=velocity_tolerance)
        np.testing.assert_allclose(frame.heights, 1, atol=1e-3)


@pytest.mark.parametrize("delay", [-3, 0, 0.38, 0.9])
def test_a_tilted_sensor_on_a_turning_vehicle_gives_the_tracks_of_the_map(delay):
    pipeline, frames = run(map(seen, TICKS), tf(0, 5), delay=delay)
    assert (pipeline.frame_id, pipeline.dropped, pipeline.warnings()) == ("map", {}, {})
    # Until tf is first heard, the lidar passes for a fixed frame. Frames that close before that are lost.
    frames = frames[-9 + (delay > 0.4) * 2 :]
    assert sum(len(frame.samples) for frame in frames) == 3 * (31 if delay > 0.4 else 40)
    assert_true(frames)
    assert frames[-1].ego.position == pytest.approx(complex(*vehicle(4)[1][:2]), abs=1e-3)


@pytest.mark.parametrize("source", ["relative", "positions"])
def test_the_vehicles_own_motion_is_taken_out_of_velocities(source):
    _, frames = run([seen(t, relative=True) for t in TICKS], tf(0, 5), delay=-0.1, velocity_source=source)
    assert_true(frames, velocity_tolerance=0.02)


def test_relative_velocities_that_pass_for_true_ones_are_noticed():
    pipeline, _ = run([seen(t / 10, relative=True) for t in range(1, 100)], tf(0, 11), delay=-0.1)
    assert "relative" in pipeline.warnings()["velocity"]


def test_topics_in_different_frames_merge():
    batches = [seen(t, topic="/lidar") for t in TICKS] + [in_map(t, topic="/pole") for t in TICKS]
    _, frames = run(batches, tf(0, 5), delay=-0.1, input_topics=["/lidar", "/pole"])
    assert [len(frame.track_ids) for frame in frames] == [6] * 9
    assert_true(frames)


def test_a_missing_transform_is_counted_with_both_frames_and_never_guessed():
    pipeline, frames = run(map(seen, TICKS), tf(0, 2.05))
    assert pipeline.dropped == {"no transform from lidar to map": 3 * 20}
    assert "map -> base_link is known from 0.007 to 2.047 s" in pipeline.warnings()["transform"]
    assert sum(len(frame.samples) for frame in frames) == 3 * 20


def test_the_wait_for_tf_is_bounded():
    pipeline, _ = run(map(seen, TICKS), tf(0, 5), delay=0.55, max_wait=0.3, fixed_frame="map")
    assert pipeline.dropped["no transform from lidar to map"] >= 3 * 35


@pytest.mark.parametrize("delay", [-0.1, 0.02, 0.38, 0.85])
def test_while_tf_is_out_only_the_first_answers_wait_and_then_it_is_waited_for_again(delay):
    pipeline, waits, frame_ids = Pipeline(Parameters(fixed_frame="map", path_horizon=1)), {}, {}

    def reply(latest):
        tick = round(latest.stamp_ns / 1e8)
        waits[tick], frame_ids[tick] = (arrival(item) - latest.stamp_ns) / 1e9, latest.frame_id

    def arrival(item):
        return item.stamp_ns + isinstance(item, Transform) * delay * 1e9

    for item in sorted([*tf(0, 1.05), *tf(4, 8), *(seen(t / 10) for t in range(1, 70))], key=arrival):
        pipeline.push_transforms([item]) if isinstance(item, Transform) else pipeline.push(item, reply)
    assert list(waits) == list(range(1, 70))
    assert waits[11] == pytest.approx(1.1)
    assert {(waits[tick], frame_ids[tick]) for tick in range(22, 39)} == {(0, "lidar")}
    assert {frame_ids[tick] for tick in range(50, 70)} == {"map"}
    assert pipeline.warnings() == {}


@pytest.mark.parametrize("transforms", [[], tf(0, 5)], ids=["absent", "always too late"])
def test_tf_that_cannot_come_in_time_is_waited_for_once(transforms):
    pipeline, answers = Pipeline(Parameters(fixed_frame="map", path_horizon=1)), []
    for tick in range(1, 40):
        pipeline.push_transforms([each for each in transforms if each.stamp_ns // 10**8 == tick - 16])
        pipeline.push(seen(tick / 10), answers.append)
        assert len(answers) == (tick if tick > 11 else 0)


def test_a_transform_that_comes_seconds_late_costs_no_track():
    pipeline = Pipeline(Parameters(path_horizon=0))
    pipeline.push_transforms([*tf(0, 5), *tf(2, 2.1)])
    assert_true([result.frame for result in pipeline.run(map(seen, TICKS))])
    assert pipeline.dropped == {}


@pytest.mark.parametrize("lead", [0.03, -0.05], ids=["tf first", "tracks first"])
def test_a_simulator_that_restarts_within_seconds_is_placed_by_its_new_poses(lead):
    pipeline = Pipeline(Parameters(path_horizon=0, fixed_frame="map"))
    for t in TICKS:
        pipeline.push(seen(t, transforms=[after_a_jump(each, 0) for each in tf(t - 0.1, t + 0.03)]))
    pipeline.flush()
    pipeline.push(seen(0.0, transforms=tf(-0.1, lead) if lead > 0 else ()))
    frames = [
        result.frame for result in pipeline.run(seen(t, transforms=tf(t - 0.2, t + lead)) for t in TICKS[:-1])
    ]
    assert len(frames) == 8
    assert_true(frames)


def test_a_looped_bag_starts_an_episode_and_loses_nothing():
    pipeline = Pipeline(Parameters(path_horizon=0))
    lap = [seen(t, transforms=tf(t - 0.1, t + 0.03)) for t in TICKS]
    frames = [result.frame for result in pipeline.run(lap * 3)]
    assert ([frame.starts_episode for frame in frames], pipeline.dropped) == (([True] + [False] * 8) * 3, {})
    assert_true(frames)


def test_a_sensor_on_a_static_mount_keeps_its_own_frame():
    pipeline, _ = run(
        [in_map(t, frame_id="pole") for t in TICKS], [Transform(0, "map", "pole", is_static=True)]
    )
    assert (pipeline.frame_id, pipeline.warnings(), pipeline.is_divided) == ("pole", {}, False)


def test_fixed_frame_chooses_the_frame():
    odom = Transform(0, "map", "odom", (100.0, 0.0, 0.0), is_static=True)
    pipeline, frames = run(map(in_map, TICKS), [odom], fixed_frame="odom")
    assert (pipeline.frame_id, frames[-1].positions[1].tolist()) == ("odom", [-90, -8])


def test_a_base_link_that_stands_still_is_learned_in_and_another_frame_is_refused():
    pipeline, _ = run([in_map(t, frame_id="base_link") for t in TICKS], [])
    assert (pipeline.warnings(), pipeline.sites[0].watched) == ({}, 4.5)
    with pytest.raises(InputError, match="publish tf between them"):
        pipeline.push(in_map(5))


def after_a_jump(item, seconds=2.25):
    """From then on, the localisation says that everything is 3 m further north."""
    if item.stamp_ns < round(seconds * 1e9) or getattr(item, "is_static", False):
        return item
    if isinstance(item, Transform):
        return replace(item, translation=tuple(np.add(item.translation, (0, 3, 0))))
    return replace(item, positions=item.positions + np.array([0, 3]))


@pytest.mark.parametrize("tracks", ["in the sensor's frame", "relative", "in the map"])
def test_a_jump_of_the_localisation_is_not_motion(tracks):
    batches = [after_a_jump(in_map(t)) if tracks == "in the map" else seen(t, relative=True) for t in TICKS]
    source = "relative" if tracks == "relative" else "positions"
    _, frames = run(batches, map(after_a_jump, tf(0, 5)), delay=-0.1, velocity_source=source)
    assert [jump.shift for frame in frames for jump in frame.jumps] == [pytest.approx(3j, abs=0.01)]
    for frame in frames:
        np.testing.assert_allclose(frame.velocities, VELOCITIES[:, :2], atol=0.05)


def test_a_vehicle_that_is_moved_in_a_simulator_leaves_the_tracks_alone():
    _, frames = run(map(in_map, TICKS), map(after_a_jump, tf(0, 5)), delay=-0.1, velocity_source="positions")
    assert_true(frames)
