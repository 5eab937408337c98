"""How late can an answer be? From sending a TrackedObjects over DDS, to its PredictedObjects.

The node has a process of its own and starts cold. A drive plays in real time, in which it founds and wakes
sites, and saves every 10 s. No message is left out. Each answer is timed until the node publishes it, by the
middleware's own stamp, and until a subscriber in this process has it.
"""

import time
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.answers import RemoteNode, spin_until
from benchmarks.autoware import PREDICTED, ensure_autoware, rebuilder, tracked_objects
from benchmarks.crowds import crowd_on_a_drive
from benchmarks.measuring import print_table
from benchmarks.node import ros_client
from ihmmgp_ros.formats.messages.transforms import TF_TOPIC, TF_TYPE, make_transforms
from ihmmgp_ros.formats.model_file import load_model
from ihmmgp_ros.ros.rclpy_messages import make_message, message_class
from ihmmgp_ros.ros.wheels.message_build import ensure_messages
from ihmmgp_ros.traffic import LatestPaths, Pipeline, TrackBatch, find_conflicts
from ihmmgp_ros.traffic.tracks import NANOSECONDS

DRIVES = (30, 15.0, 80), (500, 8.0, 80), (500, 15.0, 80)
"""Objects in a message, their `path_horizon`, and the seconds that they are played for."""
KEPT_ANSWERS = 9
"""To keep them all would take gigabytes, and the page faults would count as lateness."""


def play(batches: list[TrackBatch], horizon: float, model: Path) -> tuple[list[bytes], np.ndarray, float]:
    """Return a few answers, the (n, 2) ms until each was published and received, and the CPU seconds."""
    from rclpy.serialization import serialize_message

    messages = [serialize_message(tracked_objects(batch)) for batch in batches]
    poses = [serialize_message(make_transforms(make_message, batch.transforms)) for batch in batches]
    with ros_client() as client:
        tf = client.create_publisher(message_class(TF_TYPE), TF_TOPIC, 100)
        settings = "-p", f"path_horizon:={horizon}", "-p", f"model_path:={model}", "-p", "save_period:=10.0"
        node = RemoteNode(client, "/timed", *settings, kept_every=len(batches) // KEPT_ANSWERS)
        try:
            node.wait_until_ready()
            start_up, started, sent = node.cpu(), time.monotonic(), {}
            for batch, message, pose in zip(batches, messages, poses, strict=True):
                spin_until(client, started + batch.stamp_ns / NANOSECONDS)
                tf.publish(pose)
                sent[batch.stamp_ns] = time.time_ns()
                node.tracks.publish(message)
            spin_until(client, time.monotonic() + 2.0)
            cpu = node.cpu() - start_up
        finally:
            node.stop()
    taken_ns = np.array([np.subtract(ns, sent[stamp]) for stamp, ns in node.times_ns.items()])
    return node.answers, taken_ns / 1e6, cpu


def rclpy_time(answer: bytes) -> float:
    """Return the milliseconds that rclpy takes to build and serialise an answer from Python objects."""
    from rclpy.serialization import deserialize_message, serialize_message

    build = rebuilder(deserialize_message(answer, message_class(PREDICTED)))
    started = time.perf_counter()
    serialize_message(build())
    return 1e3 * (time.perf_counter() - started)


def rows(objects: int, horizon: float, seconds: float) -> Iterator[list[object]]:
    """Yield a drive's two rows."""
    batches = list(crowd_on_a_drive(objects, seconds))
    with TemporaryDirectory() as folder:
        answers, ours, cpu = play(batches, horizon, model := Path(folder, "model.npz"))
        visits = [site.visits for site in load_model(model).sites]
    theirs = np.median([rclpy_time(each) for each in answers])
    counts = (
        objects,
        horizon,
        f"{len(ours)} of {len(batches)}",
        len(visits),
        sum(visits),
        f"{cpu / seconds:.0%}",
    )
    for until, taken in zip(("published", "received"), ours.T, strict=True):
        times = (f"{each:.1f} ms" for each in (*np.percentile(taken, [50, 99, 100]), theirs))
        yield [*counts, until, int(np.sum(taken > 100)), *times, f"{taken.max() / theirs:.2f}"]


def in_python(objects: int, seconds: float) -> list[object]:
    """Return the median CPU time of an answer and of checking a plan against it, and a push's mean."""
    pipeline, times, ahead = Pipeline(), [], np.linspace(0, 6, 31)
    pipeline.with_paths = False

    def check(latest: LatestPaths) -> None:
        times[-1].append(time.process_time())
        find_conflicts(latest.paths, ahead, plan)
        times[-1].append(time.process_time())

    for batch in list(crowd_on_a_drive(objects, seconds)):
        (pose,) = batch.transforms  # the plan is to drive on
        plan = np.column_stack(
            [pose.translation[0] + 10 * ahead * (1 - 2 * pose.rotation[2] ** 2), 0 * ahead]
        )
        times.append([time.process_time()])
        pipeline.push(batch, check)
        times[-1].append(time.process_time())
    answers, checks, rest = 1e3 * np.diff(times).T
    figures = np.median(answers), np.median(checks), np.mean(answers + rest)
    return [objects, *(f"{each:.2f} ms" for each in figures), f"{figures[1] / figures[0]:.2f}"]


def main() -> None:
    """Print the tables."""
    with threadpool_limits(1):
        header = ["objects", "answer", "find_conflicts", "whole push", "find_conflicts / answer"]
        print_table("CPU time in Python", header, [in_python(30, 120), in_python(500, 20)])
    ensure_messages()
    ensure_autoware()
    counts = ["objects", "horizon, s", "answered", "sites", "visits", "of a core", "until", "over 100 ms"]
    times = ["median", "99th percentile", "maximum", "rclpy alone", "maximum / rclpy"]
    print_table("Time to answer", counts + times, (row for drive in DRIVES for row in rows(*drive)))


if __name__ == "__main__":
    main()
