"""The node's model from start to exit: loading, freezing and resetting it, and saving on another thread."""

import gc
import sys
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

from rclpy.callback_groups import MutuallyExclusiveCallbackGroup
from rclpy.node import Node
from rclpy.task import Future as RosFuture
from std_srvs.srv import Trigger

from ihmmgp_ros.errors import ModelFileError
from ihmmgp_ros.formats.models.lock import ModelInUseError
from ihmmgp_ros.formats.models.saved_model import take_snapshot
from ihmmgp_ros.formats.models.store import ModelStore
from ihmmgp_ros.state import Stored
from ihmmgp_ros.traffic.parameters import Parameters, run_parameters
from ihmmgp_ros.traffic.pipeline import Pipeline

OnDone = Callable[[Future[Path]], object]
"""A callback for a finished write, whose future holds the path or the error."""
# s. Each numpy call that frees the GIL waits so long to get it back from a save. Python's default is 5 ms.
_SWITCH_INTERVAL = 1e-4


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
        self._nearby: set[Stored] | None = None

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


class ModelManager:
    """Offers ~/save and ~/reset. After a reset it calls `on_reset`.

    Attributes:
        pipeline: The present model.
        saver: None without a `model_path`.
    """

    def __init__(self, node: Node, overrides: dict[str, Any], on_reset: Callable[[], None]) -> None:
        self._node = node
        self._on_reset = on_reset
        self.saver: Saver | None = None
        self.pipeline = self._open(overrides)
        node.get_logger().info(self.destination)
        # In a group of their own, so that frames go on while they wait for the disk.
        group = MutuallyExclusiveCallbackGroup()
        node.create_service(Trigger, "~/save", self._save, callback_group=group)
        node.create_service(Trigger, "~/reset", self._reset, callback_group=group)

    @property
    def destination(self) -> str:
        """Say where the model is saved, or why it is not."""
        if self.saver is None:
            return "model_path is not set, so the model is not saved"
        store = self.saver.store
        if not self.pipeline.learn and self.saver.is_settled:
            return f"learn is false, so {store.target} is not written"
        return self.saver.failure or store.fallback_reason or f"the model is saved to {store.target}"

    def set_learn(self, *, learn: bool) -> None:
        """Freeze the model, with a last save, or resume learning.

        Raises:
            ModelInUseError: If another node is learning into its file.
        """
        if self.saver and learn:
            self.saver.claim()
        elif self.saver:
            self.saver.request_last()
        self.pipeline.learn = learn

    def note_learning(self) -> None:
        """Note that the model has changed, unless it is frozen."""
        if self.saver and self.pipeline.learn:
            self.saver.is_stale = True

    def poll(self) -> None:
        """Keep the saves going."""
        if self.saver:
            self.saver.poll(self.pipeline)

    def close(self) -> None:
        """Save what the file lacks, and let it go."""
        if self.saver is None:
            return
        self.saver.close(self.pipeline)
        if self.saver.is_stale:
            raise ModelFileError(self.saver.failure)
        if self.saver.store.fallback_reason:
            self._node.get_logger().warning(self.saver.store.fallback_reason)

    def _open(self, overrides: dict[str, Any]) -> Pipeline:
        parameters = run_parameters(overrides)
        if not parameters.model_path:
            return Pipeline(Parameters().updated(overrides))
        path = Path(parameters.model_path).expanduser()
        sys.setswitchinterval(_SWITCH_INTERVAL)
        self.saver = Saver(ModelStore(path, self._node.get_fully_qualified_name()), parameters.save_period)
        if parameters.learn:
            self.saver.claim()
        try:
            return (
                self._load(self.saver.store, overrides)
                if path.exists()
                else self._begin(path, Parameters().updated(overrides))
            )
        except BaseException:
            self.saver.store.release()
            raise

    def _load(self, store: ModelStore, overrides: dict[str, Any]) -> Pipeline:
        gc.disable()  # loading makes many objects, and no garbage
        try:
            pipeline = store.load(**overrides)
        finally:
            gc.enable()
        self._node.get_logger().info(f"loaded {_pattern_count(pipeline)} patterns from {store.path}")
        return pipeline

    def _begin(self, path: Path, parameters: Parameters) -> Pipeline:
        if not parameters.learn:
            raise ModelFileError(f"learn is false, but there is no model at {path}; check model_path")
        self._node.get_logger().info("starting a new model")
        return Pipeline(parameters)

    async def _save(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        saver = self.saver
        if saver is None:
            response.message = "model_path is not set; restart the node with it"
        elif not self.pipeline.learn and saver.is_settled:
            response.success, response.message = not saver.store.is_outdated, self.destination
        elif failure := (write := await self._written(saver.request)).exception():
            response.message = str(failure)
        else:
            response.success, response.message = (
                True,
                saver.store.fallback_reason or f"saved to {write.result()}",
            )
        return response

    async def _reset(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        saver, kept = self.saver, ""
        if saver and not self.pipeline.learn and saver.is_settled:
            saver.store.is_outdated = True
            kept = f"; {self.destination}"
        elif saver:
            write = await self._written(lambda on_done: saver.keep_before_reset(self.pipeline, on_done))
            if failure := write.exception():
                response.message = f"nothing was reset, since the old model would be lost: {failure}"
                return response
            kept = f"; the old model is kept as {write.result()}"
            if not self.pipeline.learn:
                saver.abandon()

        response.success, response.message = True, f"forgot {_pattern_count(self.pipeline)} patterns{kept}"
        self._node.get_logger().info(response.message)
        self.pipeline = self.pipeline.successor()
        self.note_learning()
        self._on_reset()
        return response

    async def _written(self, start: Callable[[OnDone], None]) -> Future[Path]:
        ended = RosFuture(executor=self._node.executor)
        start(ended.set_result)
        write: Future[Path] = await ended
        return write


def _pattern_count(pipeline: Pipeline) -> int:
    return sum(len(site.pattern_ids) for site in pipeline.sites)
