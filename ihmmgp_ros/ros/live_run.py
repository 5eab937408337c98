"""Plays a bag to the node in another process, and receives the states that it publishes."""

import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray
from rclpy.executors import SingleThreadedExecutor

from ihmmgp_ros.errors import IhmmgpError
from ihmmgp_ros.formats.bags.reader import Bag
from ihmmgp_ros.formats.messages.factory import stamp_to_ns
from ihmmgp_ros.msg import PatternState
from ihmmgp_ros.ros.player import QUEUE_DEPTH, Player
from ihmmgp_ros.ros.standalone import open_node
from ihmmgp_ros.traffic.tracks import NANOSECONDS

_STATE_TOPIC = "/ihmmgp/state"
_TIMEOUT = 30.0
"""Seconds for the node to start, to answer or to exit."""
_LEAD_NS = 2 * NANOSECONDS
"""How far playback may run ahead of the node: a few frames, so that the node never waits for input."""


def live_states(bag: Bag, *, rate: float, count: int) -> Generator[Any, None, None]:
    """Yield the states of the node's first `count` frames, or fewer if it falls silent."""
    with open_node("ihmmgp_player") as listener, _node_process() as require_running:
        states: list[Any] = []
        listener.create_subscription(PatternState, _STATE_TOPIC, states.append, QUEUE_DEPTH)
        executor = SingleThreadedExecutor(context=listener.context)
        executor.add_node(listener)
        player = Player(listener, bag)

        # Discovery can be seconds late in one direction, but is ordered. So a diagnostics message proves
        # that the node knows of the subscription above.
        reports: list[Any] = []
        watch = listener.create_subscription(DiagnosticArray, "/diagnostics", reports.append, 1)
        deadline = time.monotonic() + _TIMEOUT
        while not (reports and listener.count_publishers(_STATE_TOPIC) and player.wait_for_subscribers(1.0)):
            require_running()
            executor.spin_once(timeout_sec=0.1)
            if time.monotonic() > deadline:
                raise IhmmgpError("the node cannot be reached; check that nothing blocks UDP on loopback")
        listener.destroy_subscription(watch)

        playing = play_in_step(player, rate, states)
        for index in range(count):
            deadline = time.monotonic() + _TIMEOUT
            while len(states) <= index:
                require_running()
                has_sent = next(playing, False)
                executor.spin_once(timeout_sec=0.0 if has_sent else 0.1)
                if has_sent:
                    deadline = time.monotonic() + _TIMEOUT
                elif time.monotonic() > deadline:
                    return
            yield states[index]


def play_in_step(player: Player, rate: float, states: Sequence[Any]) -> Iterator[bool]:
    """Play no faster than the node's `states` arrive, so that a slow node's queue never fills.

    Yields:
        Whether a message was sent. Between steps, the caller must receive the states.
    """
    start_ns = None
    for message in player.play(rate):
        start_ns = message.stamp_ns if start_ns is None else start_ns
        yield True
        while message.stamp_ns - (stamp_to_ns(states[-1].header.stamp) if states else start_ns) > _LEAD_NS:
            yield False


@contextmanager
def _node_process() -> Iterator[Callable[[], None]]:
    """Run `ihmmgp node` quietly. Yield a function that fails, and says why, once the node has exited."""
    with tempfile.TemporaryFile("w+") as log:
        command = [sys.executable, "-m", "ihmmgp_ros", "node", "--keep-backlog"]
        process = subprocess.Popen(command, stdout=log, stderr=log)

        def require_running() -> None:
            if process.poll() is not None:
                log.seek(0)
                last_line = log.read().strip().rpartition("\n")[2] or "it gave no reason"
                raise IhmmgpError(f"the node exited with status {process.returncode}: {last_line}")

        try:
            yield require_running
        finally:
            process.send_signal(signal.SIGINT)
            try:
                process.wait(_TIMEOUT)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()
