"""Saves the model on another thread, so that a slow disk does not hold up frames."""

import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from ihmmgp_ros.formats.model_file import ModelFileError, take_snapshot
from ihmmgp_ros.formats.models.lock import ModelInUseError
from ihmmgp_ros.formats.models.store import ModelStore
from ihmmgp_ros.snapshots import Stored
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
        self._is_whole_wanted = self._lacks_transient = False
        self._check: Future[None] | None = None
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
        """Write the whole model file as soon as possible. A later `poll` calls `on_done`."""
        self._requests.append(on_done)
        self._is_whole_wanted = True

    def request_last(self) -> None:
        """Save what the files lack as soon as possible, since learning stops."""
        if self.is_stale or self._lacks_transient:
            self._requests.append(lambda _: None)

    def archive(self, pipeline: Pipeline, on_done: OnDone) -> None:
        """Write the model to a file that no save replaces. A later `poll` calls `on_done`."""
        self._writes.append((self._thread.submit(self.store.archive, take_snapshot(pipeline)), [on_done]))

    def abandon(self) -> None:
        """Cancel the pending save of a frozen model, since it has been archived and reset."""
        while self._writes:
            self._finish()
        self.is_stale = self._lacks_transient = self._is_whole_wanted = False
        self._requests = []
        self.store.is_outdated = True

    def poll(self, pipeline: Pipeline) -> None:
        """Note how writes have ended, prefetch the sites nearby, and start a save that is requested or due.

        Raises:
            ModelFileError: If a site that was left on disk proves to be damaged.
        """
        while self._writes and self._writes[0][0].done():
            self._finish()
        if self.store.damage:
            raise ModelFileError(self.store.damage)
        if (nearby := pipeline.learner.site_map.stored_nearby()) != self._nearby:
            self._nearby = nearby
            self._thread.submit(self.store.prefetch, nearby)
        is_due = self.is_stale and self._period and time.monotonic() >= self._due
        if not self._writes and (self._requests or is_due):
            self._start(pipeline, is_periodic=not self._requests)
        elif self.store.unchecked and (self._check is None or self._check.done()):
            self._check = self._thread.submit(self.store.check_one_site)
        if self.is_settled and not pipeline.learn:
            self.store.release()

    def close(self, pipeline: Pipeline) -> None:
        """Save any unsaved changes, wait for the write, and release the lock."""
        while self._writes:
            self._finish()
        if self.is_stale or self._lacks_transient:
            self._start(pipeline, is_periodic=False)
            self._finish()
        self._thread.shutdown()
        self.store.release()

    def _start(self, pipeline: Pipeline, *, is_periodic: bool) -> None:
        save = self.store.save_changes if is_periodic else self.store.save_last
        if self._is_whole_wanted:
            save = self.store.save
        self.is_stale, self._due = False, time.monotonic() + self._period
        self._is_whole_wanted, self._lacks_transient = False, is_periodic
        callbacks, self._requests = [self._note_outcome, *self._requests], []
        snapshot = take_snapshot(pipeline, with_transient=not is_periodic)
        self._writes.append((self._thread.submit(save, snapshot), callbacks))

    def _note_outcome(self, save: Future[Path]) -> None:
        self.failure = str(save.exception() or "")
        self.is_stale |= bool(self.failure)

    def _finish(self) -> None:
        write, callbacks = self._writes.popleft()
        write.exception()  # waits
        for on_done in callbacks:
            on_done(write)
