"""The answer to each of Autoware's messages: is there always one, and how good is it?"""

import signal
import subprocess
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import psutil

from benchmarks.autoware import PREDICTED, TRACKED, ensure_autoware, tracked_objects
from benchmarks.measuring import at_hand, print_table, scene_folder
from benchmarks.node import ros_client
from ihmmgp_ros.arrays import as_points, make_records
from ihmmgp_ros.evaluation.collector import SAMPLE, later_positions
from ihmmgp_ros.formats.messages.cdr import stamp_of
from ihmmgp_ros.formats.recording import open_recording
from ihmmgp_ros.ros.rclpy_messages import message_class
from ihmmgp_ros.ros.wheels.message_build import ensure_messages
from ihmmgp_ros.traffic import Parameters, Paths, Pipeline, TrackBatch
from ihmmgp_ros.traffic.tracks import NANOSECONDS

AT_5S = 10
RATE = 5
TOPIC = "/ihmmgp/predicted_objects"
HORIZON = ("-p", "path_horizon:=15.0")


def spoiled(batches: Iterable[TrackBatch]) -> list[TrackBatch]:
    """Add 3 ms of jitter, lose 2% of the messages, stall for 1.2 s a minute, and change ids every 20 s."""
    random, kept = np.random.default_rng(0), []
    for batch in batches:
        if random.random() > 0.02 and batch.stamp_ns / NANOSECONDS % 60 < 58.8:
            ids = batch.ids.astype(int)
            ids = ids + 10_000 * ((batch.stamp_ns // 10**8 + 37 * ids) // 200)
            kept.append(replace(batch, stamp_ns=max(batch.stamp_ns + int(random.normal(0, 3e6)), 1), ids=ids))
    return kept


class RemoteNode:
    """The node, in a process and a namespace of its own.

    Attributes:
        answers: Those that have come, or one in `kept_every` of them.
        times_ns: By stamp, the system times at which each was published, and at which it came.
    """

    def __init__(self, client: Any, namespace: str, *ros_args: str, kept_every: int = 1) -> None:
        self.answers: list[bytes] = []
        self.times_ns: dict[int, tuple[int, int]] = {}
        self.tracks = client.create_publisher(message_class(TRACKED), f"{namespace}/tracks", 1000)
        self._client, self._topic, self._kept_every = client, namespace + TOPIC, kept_every
        client.create_subscription(message_class(PREDICTED), self._topic, self._take, 1000, raw=True)
        remaps = ("-r", f"__ns:={namespace}", "-r", f"/tracks:={namespace}/tracks")
        command = [sys.executable, "-m", "ihmmgp_ros", "node", "--ros-args", *HORIZON, *remaps, *ros_args]
        self.process = psutil.Popen(command, stderr=subprocess.DEVNULL)

    def wait_until_ready(self) -> None:
        """Return once it listens and offers answers, or has ended."""
        while self.process.poll() is None and not (
            self.tracks.get_subscription_count() and self._client.count_publishers(self._topic)
        ):
            time.sleep(0.1)
        time.sleep(2.0)

    def cpu(self) -> float:
        """Return its CPU seconds so far."""
        return float(sum(self.process.cpu_times()[:2]))

    def stop(self) -> None:
        """End it as Ctrl-C does."""
        self.process.send_signal(signal.SIGINT)
        self.process.wait()

    def _take(self, answer: bytes, info: dict[str, int]) -> None:
        self.times_ns[stamp_of(answer)] = info["source_timestamp"], time.time_ns()
        if len(self.times_ns) % self._kept_every == 0:
            self.answers.append(answer)


def spin_until(client: Any, due: float) -> None:
    """Take messages until this monotonic time."""
    import rclpy

    while (left := due - time.monotonic()) > 0:
        rclpy.spin_once(client, timeout_sec=left)


def play(batches: Sequence[TrackBatch]) -> list[bytes]:
    """Send the batches to a node, and return its answers."""
    from rclpy.serialization import serialize_message

    messages = [serialize_message(tracked_objects(batch)) for batch in batches]
    with ros_client() as client:
        node = RemoteNode(client, "/played")
        try:
            node.wait_until_ready()
            started = time.monotonic()
            for batch, message in zip(batches, messages, strict=True):
                spin_until(client, started + batch.stamp_ns / NANOSECONDS / RATE)
                node.tracks.publish(message)
            spin_until(client, time.monotonic() + 3.0)
            return node.answers
        finally:
            node.stop()


def error_at_5s(truth: Sequence[TrackBatch], guesses: Iterable[tuple[int, int, complex]]) -> float:
    """Return the mean error of (id, stamp, position 5 s on) over the second half."""
    ids = np.concatenate([batch.ids.astype(int) for batch in truth])
    stamps_ns = np.repeat([batch.stamp_ns for batch in truth], [len(batch.ids) for batch in truth])
    points = as_points(np.vstack([batch.positions for batch in truth]))
    own_ids, own_ns, ends = map(
        np.array, zip(*(each for each in guesses if each[1] > stamps_ns[-1] / 2), strict=True)
    )
    samples = make_records(SAMPLE, key=ids, stamp_ns=stamps_ns, position=points)
    starts = make_records(SAMPLE, key=own_ids % 10_000, stamp_ns=own_ns)
    later = later_positions(samples, starts, 1 + AT_5S, Parameters().patience)
    return float(np.nanmean(np.abs(later[:, AT_5S] - ends)))


def first_paths(paths: Paths) -> Iterator[tuple[int, int, complex]]:
    """Yield the guesses of `error_at_5s`."""
    rows = paths.modes == 0
    return zip(
        paths.track_ids[rows].astype(int),
        paths.stamps_ns[rows],
        as_points(paths.positions[rows, AT_5S]),
        strict=True,
    )


def completeness(name: str, truth: list[TrackBatch], batches: list[TrackBatch]) -> list[object]:
    """Return a row that compares the live answers with the messages and with the per-frame paths."""
    from ihmmgp_ros.formats.bags.typestore import known_types

    by_stamp, exact, guesses = {stamp_of(data): data for data in play(batches)}, 0, []
    for batch in (batch for batch in batches if batch.stamp_ns in by_stamp):
        objects = known_types().deserialize_cdr(by_stamp[batch.stamp_ns], PREDICTED).objects
        ids = [int.from_bytes(bytes(item.object_id.uuid), "big") for item in objects]
        exact += ids == batch.ids.astype(int).tolist()
        ends = (item.kinematics.predicted_paths[0].path[AT_5S].position for item in objects)
        guesses += [
            (number, batch.stamp_ns, complex(end.x, end.y)) for number, end in zip(ids, ends, strict=True)
        ]
    live = error_at_5s(truth, guesses)
    framed = error_at_5s(
        truth, (each for result in Pipeline().run(batches) for each in first_paths(result.paths))
    )
    return [
        name,
        f"{exact} of {len(batches)}",
        f"{live:.2f} m",
        f"{framed:.2f} m",
        f"{live / framed:.3f}",
    ]


def main() -> None:
    """Print the table."""
    ensure_messages()
    ensure_autoware()
    (scene,) = at_hand("dlr_ut")
    with open_recording(scene_folder(scene) / "tracks.csv.gz") as recording:
        truth = list(recording.batches())
    rows = [completeness("as it is", truth, truth), completeness("spoiled", truth, spoiled(truth))]
    header = [
        scene,
        "answered with exactly their objects",
        "error at 5 s",
        "of the per-frame paths",
        "ratio",
    ]
    print_table(f"TrackedObjects over DDS, at {RATE}x", header, rows)


if __name__ == "__main__":
    main()
