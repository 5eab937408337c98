"""The tf tree, against the real tf2 and by its own rules, and the differencing of positions."""

import json
import math
import os
import subprocess
from dataclasses import astuple, replace
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from ihmmgp_ros.traffic import Transform
from ihmmgp_ros.traffic.intake.plausibility import velocities_from_positions
from ihmmgp_ros.traffic.intake.tree import MissingTransformError, TransformTree
from ihmmgp_ros.traffic.tracks import TrackSamples

SECOND = 10**9
SYSTEM_PYTHON = ["/usr/bin/python3", "-I"]


def tree_of(transforms):
    tree = TransformTree()
    assert all(map(tree.add, transforms))
    return tree


def random_case(random):
    """A forest of static and moving links, partly out of order and partly too old, and lookups in it."""
    transforms, frames = [], ["map", "island"]
    for child in map("frame_{}".format, range(8)):
        parent, is_static = (
            str(random.choice(frames[:1] * 3 + frames + frames[2:])),
            bool(random.random() < 0.4),
        )
        frames.append(child)
        stamps = 100 + random.uniform(0, 1) + np.arange(1 if is_static else 30) * 0.45
        for seconds in stamps:
            turn = Rotation.random(random_state=random.integers(2**31)).as_quat() * random.choice([-1, 1])
            shift = random.uniform(-1, 1, 3) * random.choice([2, 1e5])
            transforms.append(
                Transform(round(seconds * SECOND), parent, child, tuple(shift), tuple(turn), is_static)
            )
    transforms.sort(key=lambda each: each.stamp_ns + random.uniform(0, 0.9) * SECOND)
    stamps_ns = [*random.integers(102 * SECOND, 115 * SECOND, 40).tolist(), transforms[-20].stamp_ns]
    return transforms, [(*random.choice(frames, 2, replace=False).tolist(), stamp) for stamp in stamps_ns]


def late_case(random):
    """A third of the transforms come up to 8 s late, and one is too old to be kept."""
    transforms, lookups = random_case(random)
    transforms.sort(key=lambda each: each.stamp_ns + (random.random() < 0.3) * random.uniform(1, 8) * SECOND)
    moving = [each for each in transforms if not each.is_static]
    return transforms + [replace(each, stamp_ns=SECOND) for each in moving[:1]], lookups


def reparented_case(random):
    """For some seconds, each moving frame hangs from a root."""
    transforms, lookups = random_case(random)
    starts_ns = {each.child: random.uniform(103, 114) * SECOND for each in transforms}
    return [
        replace(each, parent="map") if 0 < each.stamp_ns - starts_ns[each.child] < 4 * SECOND else each
        for each in transforms
    ], lookups


def reversed_case(random):
    """One moving edge from a root is at first published the other way round."""
    transforms, lookups = random_case(random)
    child = next((each.child for each in transforms if each.parent == "map" and not each.is_static), "")
    return [
        replace(each, parent=child, child="map") if each.child == child and each.stamp_ns < 107e9 else each
        for each in transforms
    ], lookups


@pytest.mark.slow
@pytest.mark.parametrize("make_case", [random_case, late_case, reparented_case, reversed_case])
def test_lookups_agree_with_the_real_tf2(make_case):
    if not Path(SYSTEM_PYTHON[0]).exists() or subprocess.call([*SYSTEM_PYTHON, "-c", "import tf2_py"]):
        (pytest.fail if os.environ.get("IHMMGP_REQUIRE_TF2") else pytest.skip)("apt's python3-tf2 is absent")
    random = np.random.default_rng(0)
    cases = [make_case(random) for _ in range(25)]
    question = json.dumps([(list(map(astuple, transforms)), lookups) for transforms, lookups in cases])
    script = Path(__file__).with_name("real_tf2.py")
    theirs = json.loads(subprocess.check_output([*SYSTEM_PYTHON, script], input=question, text=True))

    for (transforms, lookups), answers in zip(cases, theirs, strict=True):
        tree = tree_of(transforms)
        for (source, target, stamp_ns), answer in zip(lookups, answers, strict=True):
            if answer is None:
                with pytest.raises(MissingTransformError):
                    tree.chain(source, target).pose_at(stamp_ns)
                continue
            pose = tree.chain(source, target).pose_at(stamp_ns)
            assert pose.translation == pytest.approx(answer[0], abs=1e-6)
            assert abs(np.dot(pose.rotation, answer[1])) == pytest.approx(1, abs=1e-12)
    refused = np.mean([answer is None for answers in theirs for answer in answers])
    assert 0.2 < refused < 0.6


def test_a_loop_of_the_bag_clears_moving_links_and_keeps_static_ones():
    mount = Transform(0, "base_link", "lidar", (1.0, 0.0, 2.0), is_static=True)
    laps = [
        Transform.level(t * SECOND, "map", "base_link", x, 0, 0)
        for t, x in ((50, 9), (51, 9), (1, 0), (2, 4))
    ]
    chain = tree_of([mount, *laps]).chain("lidar", "map")
    assert chain.pose_at(3 * SECOND // 2).translation == (3, 0, 2)
    with pytest.raises(MissingTransformError, match=r"map -> base_link is known from 1\.000 to 2\.000 s"):
        chain.pose_at(50 * SECOND)


@pytest.mark.parametrize(
    "change",
    [
        {"rotation": (0.0, 0.0, 0.0, 0.0)},
        {"rotation": (0.0, 0.0, math.nan, 1.0)},
        {"translation": (math.inf, 0.0, 0.0)},
        {"child": ""},
        {"child": "base_link"},
    ],
    ids=str,
)
def test_an_impossible_transform_is_refused(change):
    tree = tree_of([Transform(0, "map", "base_link")])
    assert not tree.add(replace(Transform(0, "base_link", "lidar"), **change))
    assert len(tree) == 1


@pytest.mark.parametrize("is_static", [False, True])
def test_an_edge_that_was_once_published_the_other_way_round_gives_way(is_static):
    reverse = Transform(0, "base_link", "map", is_static=is_static)
    tree = tree_of([reverse, *(Transform.level(t * SECOND, "map", "base_link", t, 0, 0) for t in (1, 2, 3))])
    assert tree.chain("base_link", "map").pose_at(2 * SECOND).translation == (2, 0, 0)
    assert (tree.steady_frame("base_link"), tree.steady_frame("map")) == ("map", "map")


def test_an_edge_that_is_published_both_ways_keeps_its_first_root():
    tree = TransformTree()
    for tick in range(40):
        tree.add(Transform(tick * SECOND // 10, *("map", "base_link")[:: -1 if tick % 2 else 1]))
        assert (tree.steady_frame("base_link"), tree.steady_frame("map")) == ("map", "map")


def test_a_change_of_parent_is_neither_a_jump_nor_motion():
    moving = [
        Transform.level(
            t * SECOND, *(("map", "base_link", t) if t < 5 else ("odom", "base_link", t - 90)), 0, 0
        )
        for t in range(9)
    ]
    tree = tree_of([Transform(0, "map", "odom", (90.0, 0.0, 0.0), is_static=True), *moving])
    chain = tree.chain("base_link", "map")
    for t in range(1, 9):
        assert chain.jump_between((t - 1) * SECOND, t * SECOND) is None
        assert chain.pose_after(t * SECOND, 0.5).translation == pytest.approx((t + 0.5, 0, 0))


def test_a_frame_is_steady_unless_a_moving_link_carries_it():
    static = [Transform(0, *frames, is_static=True) for frames in (("map", "pole"), ("/base_link", "/lidar"))]
    tree = tree_of([*static, Transform(0, "map", "odom"), Transform(0, "odom", "base_link")])
    steady = [tree.steady_frame(frame) for frame in ("pole", "lidar", "odom", "map", "unknown")]
    assert steady == ["pole", "map", "map", "map", "unknown"]


def test_a_frame_for_every_object_does_not_fill_the_memory():
    assert len(tree_of(Transform(n * SECOND, "map", f"object_{n}") for n in range(2000))) <= 256


def test_each_track_is_differenced_on_its_own():
    stamps_ns, positions = (
        np.array([0, 2, 4, 8, 4, 0, 30]) * 10**8,
        np.outer([0, 1, 4, 10, 7, 0, -6], [1.0, 0]),
    )
    samples = TrackSamples(stamps_ns, np.array(list("aaaabcc")), positions, 0 * positions, np.ones(7, bool))
    np.testing.assert_allclose(velocities_from_positions(samples)[:, 0], [5, 5, 10, 15, np.nan, -2, -2])
