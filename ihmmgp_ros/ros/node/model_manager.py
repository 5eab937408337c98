"""The node's model from start to exit: loading, freezing, saving and resetting it."""

import concurrent.futures
import gc
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from rclpy.callback_groups import MutuallyExclusiveCallbackGroup
from rclpy.node import Node
from rclpy.task import Future
from std_srvs.srv import Trigger

from ihmmgp_ros.errors import ModelFileError
from ihmmgp_ros.formats.models.store import ModelStore
from ihmmgp_ros.ros.node.saver import OnDone, Saver
from ihmmgp_ros.traffic.parameters import Parameters, run_parameters
from ihmmgp_ros.traffic.pipeline import Pipeline

# s. Each numpy call that frees the GIL waits so long to get it back from a save. Python's default is 5 ms.
_SWITCH_INTERVAL = 1e-4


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

    async def _written(self, start: Callable[[OnDone], None]) -> concurrent.futures.Future[Path]:
        ended = Future(executor=self._node.executor)
        start(ended.set_result)
        write: concurrent.futures.Future[Path] = await ended
        return write


def _pattern_count(pipeline: Pipeline) -> int:
    return sum(len(site.pattern_ids) for site in pipeline.sites)
