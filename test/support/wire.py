"""Checks the hand-made CDR against a library's own, given its factory, its encoder and its decoder."""

import numpy as np
from scipy.spatial.transform import Rotation
from support.messages import ns_of
from support.objects import random_objects

from ihmmgp_ros.formats.messages.autoware import read_objects
from ihmmgp_ros.formats.messages.cdr import Serialised
from ihmmgp_ros.publishing.path_messages import predicted_objects, predicted_paths
from ihmmgp_ros.traffic import LatestPaths, Paths


def random_paths(random, ids, starts):
    counts, points = random.integers(1, 7, len(ids)), random.integers(2, 62)
    rows = np.repeat(np.arange(len(ids)), counts)
    steps = random.normal(size=(len(rows), points, 2)) * (np.arange(points) > 0)[:, None]
    return Paths(
        track_ids=np.array(ids, str)[rows],
        stamps_ns=random.integers(2**60, size=len(rows)),
        modes=np.arange(len(rows)) - np.searchsorted(rows, rows),
        confidences=random.random(len(rows)),
        horizons=np.arange(points) / 2,
        positions=starts[rows, None] + steps.cumsum(axis=1),
        covariances=random.normal(size=(len(rows), points, 2, 2)),
        heights=random.normal(size=(len(rows), points)),
    )


def check_paths(decode, seed, ids, frame_id):
    random = np.random.default_rng(seed)
    paths = random_paths(random, ids, random.normal(size=(len(ids), 2)))
    message = decode(predicted_paths(paths, seed, frame_id, (5.0, -7.0)))
    assert (ns_of(message.header.stamp), message.header.frame_id, message.time_step) == (
        seed,
        frame_id,
        0.5,
    )
    assert [path.track_id for path in message.paths] == paths.track_ids.tolist()
    for row, path in enumerate(message.paths):
        assert (ns_of(path.stamp), path.mode) == (paths.stamps_ns[row], paths.modes[row])
        assert path.confidence == paths.confidences[row]
        np.testing.assert_equal(np.array([path.x, path.y]).T, paths.positions[row] - (5, -7))
        covariances = np.array([path.covariance_xx, path.covariance_xy, path.covariance_yy]).T
        np.testing.assert_equal(covariances, paths.covariances[row].reshape(-1, 4)[:, [0, 1, 3]])


def check_batch(batch, message, prefix):
    """Compare with the objects' own fields. PredictedObjects have the `prefix` "initial_"."""
    assert (batch.stamp_ns, batch.frame_id) == (ns_of(message.header.stamp), message.header.frame_id)
    assert batch.ids.tolist() == [bytes(item.object_id.uuid).hex() for item in message.objects]
    for row, item in enumerate(message.objects):
        pose = getattr(item.kinematics, f"{prefix}pose_with_covariance").pose
        linear = getattr(item.kinematics, f"{prefix}twist_with_covariance").twist.linear
        place, q = pose.position, pose.orientation
        assert (*batch.positions[row], batch.z[row]) == (place.x, place.y, place.z)
        velocity = Rotation.from_quat([q.x, q.y, q.z, q.w]).apply([linear.x, linear.y, linear.z])
        np.testing.assert_allclose([*batch.velocities[row], batch.vz[row]], velocity, atol=1e-9)
        if item.shape.type == 0:
            assert (batch.length[row], batch.width[row]) == (item.shape.dimensions.x, item.shape.dimensions.y)


def check_objects(make, encode, decode, package, seed, frame_id):
    random, type_name = np.random.default_rng(seed), f"{package}/msg/TrackedObjects"
    sent = random_objects(make, package, random, frame_id)
    for motion in (item.kinematics for item in sent.objects):
        if motion.orientation_availability != 2:  # or it may be turned round
            motion.twist_with_covariance.twist.linear.x = abs(motion.twist_with_covariance.twist.linear.x)
    tracked = read_objects(Serialised(type_name, encode(sent)))
    batch = tracked.batch("/tracks")
    check_batch(batch, sent, "")

    paths = random_paths(random, batch.ids, batch.positions)
    message = decode(
        predicted_objects(tracked, LatestPaths(batch.stamp_ns, frame_id, (0, 0), paths), frame_id)
    )
    assert message.header == sent.header
    rows = iter(range(len(paths.modes)))
    for ours, theirs in zip(message.objects, sent.objects, strict=True):
        for name in ("object_id", "existence_probability", "classification", "shape"):
            assert repr(getattr(ours, name)) == repr(getattr(theirs, name))
        for name in ("pose", "twist", "acceleration"):
            given = getattr(theirs.kinematics, f"{name}_with_covariance")
            assert repr(getattr(ours.kinematics, f"initial_{name}_with_covariance")) == repr(given)
        for path, row in zip(ours.kinematics.predicted_paths, rows, strict=False):
            assert path.path[0] == theirs.kinematics.pose_with_covariance.pose
            assert (ns_of(path.time_step), path.confidence) == (5e8, np.float32(paths.confidences[row]))
            np.testing.assert_allclose(
                [(pose.position.x, pose.position.y) for pose in path.path], paths.positions[row]
            )
            climbs = [pose.position.z - path.path[0].position.z for pose in path.path]
            np.testing.assert_allclose(climbs, paths.heights[row] - paths.heights[row, 0], atol=1e-12)
    assert next(rows, None) is None
