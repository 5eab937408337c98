"""The first task: a recording becomes frames on disk, and counts of where its traffic went."""

from __future__ import annotations

import logging
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

from ihmmgp_ros.errors import IhmmgpError, InputError
from ihmmgp_ros.fleet.finding import options_for
from ihmmgp_ros.fleet.spool import Spool
from ihmmgp_ros.formats.checked_recording import open_checked
from ihmmgp_ros.formats.outputs.destinations import OutputError
from ihmmgp_ros.formats.reading.options import ReadOptions
from ihmmgp_ros.traffic.frames import Frame
from ihmmgp_ros.traffic.intake.plausibility import describe_drops
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.pipeline import Pipeline
from ihmmgp_ros.traffic.sites.crossings import Crossings
from ihmmgp_ros.traffic.tracking.validation import TrackValidator

_FRAMES_AT_ONCE = 64


class FrameLog:
    """A recording's frames on disk. Those in a coordinate frame that tf has since overruled are void.

    Attributes:
        count: All that were added.
        void: How many of the first ones are so.
        vehicles: The sum of the others' candidates for learning.
        has_moved: Whether they were seen from a vehicle on the move.
    """

    def __init__(self, scratch: Path) -> None:
        self.count = self.void = self.vehicles = 0
        self.has_moved = False
        self.frame_id = ""
        self._spool = Spool(scratch)
        self._waiting: list[Frame] = []

    def add(self, frame: Frame, frame_id: str) -> None:
        """Take the next frame, and the fixed frame that it is in."""
        if frame_id != self.frame_id:
            self.frame_id, self.void, self.vehicles = frame_id, self.count, 0
        self.count += 1
        self.vehicles += int(frame.candidates.sum())
        self.has_moved |= bool(frame.ego and frame.ego.has_moved)
        self._waiting.append(frame)
        if len(self._waiting) == _FRAMES_AT_ONCE:
            self.flush()

    def flush(self) -> None:
        """Write the frames that wait."""
        self._spool.append(self._waiting)
        self._waiting = []

    def __iter__(self) -> Iterator[Frame]:
        frames = (frame for some in self._spool for frame in some)
        return (frame for number, frame in enumerate(frames) if number >= self.void)


@dataclass(frozen=True)
class ReadingJob:
    """A recording, how to read it, and a judge who knows no lane yet."""

    path: Path
    options: ReadOptions
    parameters: Parameters
    judge: TrackValidator


@dataclass
class Reading:
    """What became of a recording.

    Attributes:
        failure: Why it is left out, if it is. It then has no frames.
        overview: What it holds, in a line.
        traffic: The arrays of its lanes and of its crossings.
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
        """Return its path, whether it was used, what it holds or why not, and what else was amiss."""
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


def read_recording(job: ReadingJob, scratch: Path) -> Reading:
    """Read it through. Whatever is wrong with it stays its own failure."""
    try:
        with _collecting_warnings() as warnings:
            reading = _read(job, scratch)
    except OutputError:
        raise
    except Exception as error:
        cause = str(error) if isinstance(error, IhmmgpError | OSError) else f"it cannot be read ({error!r})"
        return Reading(job.path).left_out(cause)
    return replace(reading, warnings=list(dict.fromkeys(warnings + reading.warnings)))


def _read(job: ReadingJob, scratch: Path) -> Reading:
    overview: list[str] = []
    frames, judge, crossings = FrameLog(scratch), job.judge, Crossings()
    with open_checked(
        job.path, options_for(job.path, job.options), job.parameters, overview.append
    ) as recording:
        intake_only = {"input_topics": recording.topics, "learn": False, "path_horizon": 0.0}
        pipeline = Pipeline(job.parameters.updated(intake_only))
        for result in pipeline.run(recording.batches()):
            if pipeline.frame_id != frames.frame_id:
                judge, crossings = judge.blank(), Crossings()
            frames.add(result.frame, pipeline.frame_id)
            crossings.observe(
                judge.judged(result.frame, as_given=job.parameters.algorithm == "paper", learn=True)
            )
    frames.flush()
    if not frames.vehicles:
        raise InputError("it holds no usable sample of a motor vehicle")
    doubts = pipeline.warnings()
    return Reading(
        job.path,
        overview=overview[0].removeprefix("Read ").removesuffix("."),
        frames=frames,
        traffic=Spool.holding(scratch, (judge.to_arrays(), crossings.to_arrays())),
        projection=recording.projection,
        origin=pipeline.origin,
        dropped=recording.dropped + pipeline.dropped,
        warnings=[doubts[subject] for subject in ("velocity", "transform", "frame") if subject in doubts],
    )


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
