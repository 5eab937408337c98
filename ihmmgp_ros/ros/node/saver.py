"""Saves the model on another thread, so that a slow disk does not hold up frames."""

import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from ihmmgp_ros.formats.model_file import take_snapshot, write_snapshot
from ihmmgp_ros.traffic.pipeline import Pipeline


class Saver:
    """Keeps the file at `path` up to date. `poll` must be called regularly.

    Attributes:
        path: The model file.
        is_stale: Whether something was learned that the file lacks. The owner sets it.
        failure: Why the latest save failed; empty if it did not.
    """

    def __init__(self, path: Path, period: float) -> None:
        self.path = path
        self.is_stale = False
        self.failure = ""
        self._period = period
        self._due = time.monotonic() + period
        self._thread = ThreadPoolExecutor(max_workers=1)
        self._saving: Future[None] | None = None
        self._requests: list[Callable[[str], None]] = []
        self._being_served: list[Callable[[str], None]] = []

    def request(self, on_done: Callable[[str], None]) -> None:
        """Save as soon as possible. A later `poll` calls `on_done` with the `failure`."""
        self._requests.append(on_done)

    def poll(self, pipeline: Pipeline) -> None:
        """Note how a save has ended, and start one that is requested or due."""
        if self._saving is not None and self._saving.done():
            self._finish()
        is_due = self.is_stale and self._period and time.monotonic() >= self._due
        if self._saving is None and (self._requests or is_due):
            self._start(pipeline)

    def close(self, pipeline: Pipeline) -> None:
        """Save what the file still lacks, and wait for it."""
        self._finish()
        if self.is_stale:
            self._start(pipeline)
            self._finish()
        self._thread.shutdown()

    def _start(self, pipeline: Pipeline) -> None:
        self.is_stale, self._due = False, time.monotonic() + self._period
        self._being_served, self._requests = self._requests, []
        self._saving = self._thread.submit(write_snapshot, take_snapshot(pipeline), self.path)

    def _finish(self) -> None:
        if self._saving is None:
            return
        error = self._saving.exception()
        self._saving, self.failure = None, str(error or "")
        self.is_stale |= error is not None
        for on_done in self._being_served:
            on_done(self.failure)
