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
"""A callback for a finished write, whose future holds the path or the error."""


class Saver:
    """Keeps the model file up to date. `poll` must be called regularly.

    Attributes:
        store: Writes the model file.
        is_stale: Whether something was learned that the file lacks. The owner sets it.
        failure: Why the latest save failed, or the first one will; empty if all is well.
    """

    def __init__(self, store: ModelStore, period: float) -> None:
        self.store = store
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
        """Lock the file. Raise if another node has it, and only note other failures, which may pass."""
        if self._writes:  # the lock is still held
            return
        try:
            self.store.claim()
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
        self._writes.append((self._thread.submit(self.store.archive, take_snapshot(pipeline)), [on_done]))

    def abandon(self) -> None:
        """Cancel the pending save of a frozen model, since it has been archived and reset."""
        while self._writes:
            self._finish()
        self.is_stale, self._requests = False, []
        self.store.is_outdated = True

    def poll(self, pipeline: Pipeline) -> None:
        """Note how writes have ended, and start a save that is requested or due."""
        while self._writes and self._writes[0][0].done():
            self._finish()
        is_due = self.is_stale and self._period and time.monotonic() >= self._due
        if not self._writes and (self._requests or is_due):
            self._start(pipeline)
        if self.is_settled and not pipeline.learn:
            self.store.release()

    def close(self, pipeline: Pipeline) -> None:
        """Save any unsaved changes, wait for the write, and release the lock."""
        while self._writes:
            self._finish()
        if self.is_stale:
            self._start(pipeline)
            self._finish()
        self._thread.shutdown()
        self.store.release()

    def _start(self, pipeline: Pipeline) -> None:
        self.is_stale, self._due = False, time.monotonic() + self._period
        callbacks, self._requests = [self._note_outcome, *self._requests], []
        self._writes.append((self._thread.submit(self.store.save, take_snapshot(pipeline)), callbacks))

    def _note_outcome(self, save: Future[Path]) -> None:
        self.failure = str(save.exception() or "")
        self.is_stale |= bool(self.failure)

    def _finish(self) -> None:
        write, callbacks = self._writes.popleft()
        write.exception()  # waits
        for on_done in callbacks:
            on_done(write)
