"""Plays a bag to the node in another process, and listens to what it answers."""

import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray
from rclpy.executors import SingleThreadedExecutor

from ihmmgp_ros.errors import IhmmgpError
from ihmmgp_ros.formats.bags.reader import Bag
from ihmmgp_ros.msg import PatternState
from ihmmgp_ros.ros.player import QUEUE_DEPTH, Player
from ihmmgp_ros.ros.standalone import open_node

_STATE_TOPIC = "/ihmmgp/state"
_PATIENCE = 30.0
"""Seconds for the node to start, to answer or to exit."""


def live_states(bag: Bag, *, rate: float, count: int) -> Generator[Any, None, None]:
    """Yield the node's first `count` states, or fewer if it falls silent before that."""
    with open_node("ihmmgp_player") as listener, _node_process() as require_running:
        received: list[Any] = []
        listener.create_subscription(PatternState, _STATE_TOPIC, received.append, QUEUE_DEPTH)
        executor = SingleThreadedExecutor(context=listener.context)
        executor.add_node(listener)
        player = Player(listener, bag)

        # Discovery can be seconds late in one direction. It keeps its order, so a report proves
        # that the node knows of the subscription above.
        reports: list[Any] = []
        watch = listener.create_subscription(DiagnosticArray, "/diagnostics", reports.append, 1)
        deadline = time.monotonic() + _PATIENCE
        while not (reports and listener.count_publishers(_STATE_TOPIC) and player.wait_for_subscribers(1.0)):
            require_running()
            executor.spin_once(timeout_sec=0.1)
            if time.monotonic() > deadline:
                raise IhmmgpError("the node cannot be reached; check that nothing blocks UDP on loopback")
        listener.destroy_subscription(watch)

        playing = player.play(rate)
        while count:
            require_running()
            is_playing = next(playing, None) is not None
            executor.spin_once(timeout_sec=0.0 if is_playing else 0.1)
            if is_playing or received:
                deadline = time.monotonic() + _PATIENCE
            elif time.monotonic() > deadline:
                return
            if received:
                count -= 1
                yield received.pop(0)


@contextmanager
def _node_process() -> Iterator[Callable[[], None]]:
    """Run `ihmmgp node` quietly. Yield a function that fails, and says why, once the node has exited."""
    with tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen([sys.executable, "-m", "ihmmgp_ros", "node"], stdout=log, stderr=log)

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
                process.wait(_PATIENCE)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()
