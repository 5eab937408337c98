"""Saves the model on another thread, so that a slow disk does not hold up frames."""

import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from ihmmgp_ros.errors import ModelFileError
from ihmmgp_ros.formats.models.lock import ModelInUseError
from ihmmgp_ros.formats.models.saved_model import take_snapshot
from ihmmgp_ros.formats.models.store import ModelStore
from ihmmgp_ros.state import Stored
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
        self._lacks_transient = False
        self._reads: deque[Future[None]] = deque()
        self._nearby: set[Stored] = set()

    @property
    def is_settled(self) -> bool:
        """Whether all that was learned is on disk, with the transient state."""
        return not (self.is_stale or self._lacks_transient or self._writes or self._requests)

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

    def request(self, on_done: OnDone) -> None:
        """Save as soon as possible. A later `poll` calls `on_done`."""
        self._requests.append(on_done)

    def request_last(self) -> None:
        """Save what the file lacks as soon as possible, since learning stops."""
        if self.is_stale or self._lacks_transient:
            self._requests.append(lambda _: None)

    def keep_before_reset(self, pipeline: Pipeline, on_done: OnDone) -> None:
        """Write the model to a file that no save replaces. A later `poll` calls `on_done`."""
        write = self._thread.submit(self.store.keep_before_reset, take_snapshot(pipeline))
        self._writes.append((write, [on_done]))

    def abandon(self) -> None:
        """Cancel the pending save of a frozen model, since it has been archived and reset."""
        while self._writes:
            self._finish()
        self.is_stale = self._lacks_transient = False
        self._requests = []
        self.store.is_outdated = True

    def poll(self, pipeline: Pipeline) -> None:
        """Note how writes have ended, prefetch the sites nearby, and start a save that is requested or due.

        Raises:
            ModelFileError: If a site that was left on disk cannot be read.
        """
        while self._writes and self._writes[0][0].done():
            self._finish()
        while self._reads and self._reads[0].done():
            self._reads.popleft().result()
        if (nearby := pipeline.learner.site_map.stored_nearby()) != self._nearby:
            self._nearby = nearby
            self._reads.append(self._thread.submit(self.store.prefetch, nearby))
        is_due = self.is_stale and self._period and time.monotonic() >= self._due
        if not self._writes and (self._requests or is_due):
            self._start(pipeline, with_transient=bool(self._requests))
        elif not self._writes and pipeline.learn and self.store.is_bloated:
            self._writes.append((self._thread.submit(self.store.compact), []))
        elif self.store.unchecked and not self._reads:
            self._reads.append(self._thread.submit(self.store.check_one_site))
        if self.is_settled and not pipeline.learn:
            self.store.release()

    def close(self, pipeline: Pipeline) -> None:
        """Save any unsaved changes, wait for the write, and release the lock."""
        self.store.is_closing = True
        while self._writes:
            self._finish()
        was_stale = self.is_stale
        if was_stale or self._lacks_transient:
            self._start(pipeline, with_transient=True)
            self._finish()
        if was_stale and self.is_stale:  # there may still be room for the knowledge alone
            self._start(pipeline, with_transient=False)
            self._finish()
        self.is_stale &= was_stale
        self._thread.shutdown()
        self.store.release()

    def _start(self, pipeline: Pipeline, *, with_transient: bool) -> None:
        self.is_stale, self._due = False, time.monotonic() + self._period
        self._lacks_transient = not with_transient
        callbacks, self._requests = [self._note_outcome, *self._requests], []
        snapshot = take_snapshot(pipeline, with_transient=with_transient)
        self._writes.append((self._thread.submit(self.store.save, snapshot), callbacks))

    def _note_outcome(self, save: Future[Path]) -> None:
        self.failure = str(save.exception() or "")
        self.is_stale |= bool(self.failure)

    def _finish(self) -> None:
        write, callbacks = self._writes.popleft()
        write.exception()  # waits
        for on_done in callbacks:
            on_done(write)
