"""What becomes of one recording among many: its warnings, or why it is left out."""

from __future__ import annotations

import logging
import threading
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeVar

from ihmmgp_ros.errors import IhmmgpError, InputError
from ihmmgp_ros.fleet.frame_log import FrameLog
from ihmmgp_ros.fleet.spool import Spool
from ihmmgp_ros.formats.outputs.destinations import OutputError
from ihmmgp_ros.formats.reading.misreading import dropped_note
from ihmmgp_ros.traffic.intake.plausibility import describe_drops
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.pipeline import Pipeline
from ihmmgp_ros.traffic.sites.observations import REPLAY_SPAN

NO_VEHICLES = (
    "no patterns can be learned from this recording, which has no usable sample of a motor vehicle; "
    "if its classification is missing or wrong, -p vehicles_only=false learns from every road user, "
    "and in a table, Detection3DArray or RadarTracks, --vehicle-class names the motor vehicles"
)

_Message = TypeVar("_Message")


@dataclass
class Reading:
    """What became of a recording.

    Attributes:
        failure: Why it is left out, if it is. It then has no frames.
        overview: What it holds, in a line.
        traffic: Its `TrackValidator`, its `Crossings` and its `LearnedFrames`.
    """

    path: Path
    failure: str = ""
    overview: str = ""
    frames: FrameLog | None = None
    traffic: Spool | None = None
    projection: str = ""
    origin: tuple[float, float] = (0.0, 0.0)
    dropped: Counter[str] = field(default_factory=Counter)
    warnings: list[str] = field(default_factory=list)

    def as_row(self) -> tuple[str, str, str, str]:
        """Return its path, whether it was used, what it holds or why not, and its warnings."""
        notes = [*self.warnings, *([f"dropped {describe_drops(self.dropped)}"] if self.dropped else [])]
        return (
            str(self.path),
            "no" if self.failure else "yes",
            self.failure or self.overview,
            ". ".join(notes),
        )

    def left_out(self, cause: str) -> Reading:
        """Return it as a failure."""
        return Reading(self.path, cause.removeprefix(f"{self.path}: "))


def guarded(path: Path, read: Callable[[], Reading]) -> Reading:
    """Read one of many recordings. Whatever is wrong with it stays its own failure or warning."""
    try:
        with _collecting_warnings() as warnings:
            reading = read()
    except OutputError:
        raise
    except Exception as error:
        cause = str(error) if isinstance(error, IhmmgpError | OSError) else f"it cannot be read ({error!r})"
        return Reading(path).left_out(cause)
    return replace(reading, warnings=list(dict.fromkeys(warnings + reading.warnings)))


def fatal_reading(path: Path) -> Reading:
    """Return what became of a recording that no worker survives."""
    return Reading(path, "it kills every worker that reads it; is there too little memory?")


def no_samples(
    source: Path | str,
    parameters: Parameters,
    of_what: str = "a road user",
    *,
    dropped: Counter[str] | None = None,
) -> InputError:
    """Return the error for a recording that has nothing to work on."""
    where = f" inside region {list(parameters.region)}" if parameters.region else ""
    return InputError(
        f"{source} holds no usable sample of {of_what}{where}{dropped_note(dropped or Counter())}"
    )


def in_fixed_frame(messages: Iterable[_Message], pipeline: Pipeline, source: Path) -> Iterator[_Message]:
    """Pass on a recording's messages for a pipeline.

    Raises:
        InputError: If the pipeline finds their frame to move, and tf does not begin in time to mend that.
    """
    for message in messages:
        yield message
        if pipeline.moving_time > REPLAY_SPAN:
            break
    if cause := pipeline.warnings().get("frame"):
        raise InputError(f"{source}: {cause}")


class _Collector(logging.Handler):
    """Keeps the warnings of the thread that made it. A Dask worker runs several tasks at once."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []
        self._thread = threading.get_ident()

    def emit(self, record: logging.LogRecord) -> None:
        if record.thread == self._thread:
            self.messages.append(record.getMessage())


@contextmanager
def _collecting_warnings() -> Iterator[list[str]]:
    logger, collector = logging.getLogger("ihmmgp_ros"), _Collector()
    logger.addHandler(collector)
    logger.propagate = False
    try:
        yield collector.messages
    finally:
        logger.removeHandler(collector)
        logger.propagate = not logger.handlers
