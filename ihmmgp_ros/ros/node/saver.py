"""Saves the model on another thread, so that a slow disk does not hold up frames."""

import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from ihmmgp_ros.formats.model_file import ModelFileError, take_snapshot
from ihmmgp_ros.formats.models.lock import ModelInUseError
from ihmmgp_ros.formats.models.store import ModelStore
from ihmmgp_ros.traffic.pipeline import Pipeline

OnDone = Callable[[Future[Path]], object]
"""Takes a write that has ended: where it went, or why it failed."""


class Saver:
    """Keeps the model file up to date. `poll` must be called regularly.

    Attributes:
        custody: Of the file.
        is_stale: Whether something was learned that the file lacks. The owner sets it.
        failure: Why the latest save failed, or the first one will; empty if all is well.
    """

    def __init__(self, custody: ModelStore, period: float) -> None:
        self.custody = custody
        self.is_stale = False
        self.failure = ""
        self._period = period
        self._due = time.monotonic() + period
        self._thread = ThreadPoolExecutor(max_workers=1)
        self._writes: deque[tuple[Future[Path], list[OnDone]]] = deque()
        self._requests: list[OnDone] = []

    @property
    def is_settled(self) -> bool:
        """Whether all that was learned is on disk."""
        return not (self.is_stale or self._writes or self._requests)

    def claim(self) -> None:
        """Get ready to save, unless another node has the file. Any other obstacle may yet go away."""
        if self._writes:  # so it has never let go
            return
        try:
            self.custody.claim()
            self.failure = self.failure if self.is_stale else ""
        except ModelInUseError:
            raise
        except ModelFileError as error:
            self.failure = str(error)

    def request(self, on_done: OnDone = lambda _: None) -> None:
        """Save as soon as possible. A later `poll` calls `on_done`."""
        self._requests.append(on_done)

    def archive(self, pipeline: Pipeline, on_done: OnDone) -> None:
        """Write the model to a file that no save replaces. A later `poll` calls `on_done`."""
        self._writes.append((self._thread.submit(self.custody.archive, take_snapshot(pipeline)), [on_done]))

    def abandon(self) -> None:
        """Give up saving what a frozen model had learned, since it has been archived and reset."""
        while self._writes:
            self._finish()
        self.is_stale, self._requests = False, []
        self.custody.is_outdated = True

    def poll(self, pipeline: Pipeline) -> None:
        """Note how writes have ended, and start a save that is requested or due."""
        while self._writes and self._writes[0][0].done():
            self._finish()
        is_due = self.is_stale and self._period and time.monotonic() >= self._due
        if not self._writes and (self._requests or is_due):
            self._start(pipeline)
        if self.is_settled and not pipeline.learn:
            self.custody.release()

    def close(self, pipeline: Pipeline) -> None:
        """Save what the file still lacks, wait for it, and let the file go."""
        while self._writes:
            self._finish()
        if self.is_stale:
            self._start(pipeline)
            self._finish()
        self._thread.shutdown()
        self.custody.release()

    def _start(self, pipeline: Pipeline) -> None:
        self.is_stale, self._due = False, time.monotonic() + self._period
        served, self._requests = [self._note_outcome, *self._requests], []
        self._writes.append((self._thread.submit(self.custody.save, take_snapshot(pipeline)), served))

    def _note_outcome(self, save: Future[Path]) -> None:
        self.failure = str(save.exception() or "")
        self.is_stale |= bool(self.failure)

    def _finish(self) -> None:
        write, served = self._writes.popleft()
        write.exception()  # waits
        for on_done in served:
            on_done(write)
