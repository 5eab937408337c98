"""The live node on dlr_ut, over real DDS: completeness, time per frame and memory."""

import gc
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil
from threadpoolctl import threadpool_limits

from benchmarks.measuring import at_hand, ihmmgp, print_table, scene_folder
from ihmmgp_ros.formats.messages.point_cloud import make_cloud
from ihmmgp_ros.formats.recording import open_recording
from ihmmgp_ros.publishing.topics import ANSWER_TOPICS, TOPIC_TYPES
from ihmmgp_ros.ros.loopback import loopback_environment
from ihmmgp_ros.ros.rclpy_messages import make_message, message_class
from ihmmgp_ros.ros.wheels.message_build import ensure_messages
from ihmmgp_ros.traffic import Parameters, TrackBatch
from ihmmgp_ros.traffic.tracks import to_nanoseconds

RATE = 20
LAPS = 4
FRAME_NS = to_nanoseconds(Parameters().frame_duration)


@contextmanager
def ros_client(*ros_args: str) -> Iterator[Any]:
    """Yield a node of the benchmark's own, in a fresh domain on loopback."""
    import rclpy

    os.environ.update(loopback_environment())
    rclpy.init(args=["--ros-args", "--log-level", "warn", *ros_args])
    try:
        yield rclpy.create_node("benchmark")
    finally:
        rclpy.shutdown()


def replay_to_a_node(table: Path, folder: Path) -> list[object]:
    """Convert, replay to the node in another process, and compare its states with those of `fit`."""
    import rclpy

    ihmmgp("convert", table, folder / "bag")
    ihmmgp("fit", folder / "bag", "--out", folder / "fit", "--no-report", "-p", "path_horizon=0")
    expected = pd.read_csv(folder / "fit/states.csv").pattern_id.tolist()

    with ros_client() as client:
        states: list[Any] = []
        client.create_subscription(message_class(TOPIC_TYPES["state"]), "/ihmmgp/state", states.append, 5000)
        node = psutil.Popen([sys.executable, "-m", "ihmmgp_ros", "node"], stderr=subprocess.DEVNULL)
        try:
            while node.poll() is None and not client.count_publishers("/ihmmgp/state"):
                time.sleep(0.1)
            start_up = sum(node.cpu_times()[:2])
            ihmmgp("replay", folder / "bag", "--rate", RATE)
            cpu = sum(node.cpu_times()[:2]) - start_up
            deadline = time.monotonic() + 30
            while len(states) < len(expected) and time.monotonic() < deadline:
                rclpy.spin_once(client, timeout_sec=0.1)
            status = Path(f"/proc/{node.pid}/status").read_text()
        finally:
            node.send_signal(signal.SIGINT)
            node.wait()

    same = sum(state.pattern_id == wanted for state, wanted in zip(states, expected, strict=False))
    peak_mb = int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return [f"{len(states)} of {len(expected)}", same, f"{1e3 * cpu / len(expected):.1f}", f"{peak_mb:.0f}"]


def frame_times(
    batches: Sequence[TrackBatch], topics: Sequence[str], *ros_args: str, laps: int = 1
) -> np.ndarray:
    """Return (laps, frames, 2) milliseconds: in rclpy's executor, and from decoding to publishing."""
    from rclpy.executors import SingleThreadedExecutor

    from ihmmgp_ros.ros.node.ihmmgp_node import IhmmgpNode

    frames = batches[-1].stamp_ns // FRAME_NS + 1
    seconds = np.zeros((laps, frames, 2))
    with ros_client(*ros_args) as client, threadpool_limits(1):
        node, executor = IhmmgpNode(), SingleThreadedExecutor()
        executor.add_node(node)
        for topic in topics:
            client.create_subscription(message_class(TOPIC_TYPES[topic]), f"/ihmmgp/{topic}", print, 1)
        publisher = client.create_publisher(message_class("sensor_msgs/msg/PointCloud2"), "/tracks", 10)
        while not publisher.get_subscription_count():
            executor.spin_once(timeout_sec=0.1)

        gc.freeze()  # as the node's own process does
        for lap in range(laps):
            for batch in batches:
                ids = batch.ids.astype(int) + lap * 100_000
                again = replace(batch, stamp_ns=batch.stamp_ns + lap * frames * FRAME_NS, ids=ids)
                publisher.publish(make_cloud(make_message, again))
                started = time.perf_counter()
                executor.spin_once(timeout_sec=0.1)
                received = time.perf_counter()
                node.work()
                seconds[lap, batch.stamp_ns // FRAME_NS] += received - started, time.perf_counter() - received
    return 1e3 * seconds


def spread(milliseconds: np.ndarray) -> str:
    """Return the cell with the median and the 99th percentile."""
    return "{:.1f} and {:.1f}".format(*np.percentile(milliseconds, [50, 99]))


def speed_up(milliseconds: np.ndarray) -> int:
    """Return how many times longer the frames lasted than they took."""
    return round(len(milliseconds) * FRAME_NS / 1e6 / milliseconds.sum())


def main() -> None:
    """Print the tables."""
    ensure_messages()
    (scene,) = at_hand("dlr_ut")
    table = scene_folder(scene) / "tracks.csv.gz"
    with tempfile.TemporaryDirectory() as folder:
        header = ["states received", "same pattern as `fit`", "CPU per frame, ms", "peak memory, MB"]
        print_table(f"A replay of {scene} at {RATE}x", header, [replay_to_a_node(table, Path(folder))])

    with open_recording(table) as recording:
        batches = list(recording.batches())
    states = ["state", "next_state"]
    per_frame = [topic for topic in TOPIC_TYPES if topic not in ANSWER_TOPICS]
    everything = frame_times(batches, per_frame, laps=LAPS)
    runs = {
        "states, with `path_horizon` 0": frame_times(batches, states, "-p", "path_horizon:=0")[0],
        "states": frame_times(batches, states)[0],
        "states and `~/latest_paths`": frame_times(batches, [*states, "latest_paths"])[0],
        "all per-frame topics but markers": frame_times(batches, [t for t in per_frame if t != "markers"])[0],
        "all per-frame topics": everything[0],
        "those, lap 2": everything[1],
        f"those, lap {LAPS}": everything[-1],
    }
    header = ["subscribed", "the node, ms", "with rclpy's executor, ms", "times faster than the traffic"]
    rows = [[name, spread(ms[:, 1]), spread(ms.sum(axis=1)), speed_up(ms)] for name, ms in runs.items()]
    print_table(f"Time per frame on {scene}: median and 99th percentile", header, rows)


if __name__ == "__main__":
    main()
