"""Runs one recording through a pipeline, for `fit`, `evaluate` and `tune`, and says what became of it."""

from __future__ import annotations

import logging
import sys
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any, TypeVar

from tqdm import tqdm

from ihmmgp_ros.errors import IhmmgpError, InputError
from ihmmgp_ros.formats.misreading import check_reading, dropped_note
from ihmmgp_ros.formats.model_file import load_model
from ihmmgp_ros.formats.outputs.destinations import OutputError
from ihmmgp_ros.formats.reader import Overview, OverviewBuilder
from ihmmgp_ros.formats.recording import ReadOptions, Recording, common_projection, open_unchecked
from ihmmgp_ros.jobs.finding import options_for
from ihmmgp_ros.traffic.intake.plausibility import describe_drops
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.pipeline import Pipeline
from ihmmgp_ros.traffic.results import FrameResult, Reply
from ihmmgp_ros.traffic.sites.observations import CATCH_UP_SPAN
from ihmmgp_ros.traffic.tracks import TrackBatch

NO_VEHICLES = (
    "no patterns can be learned from this recording, which has no usable sample of a motor vehicle; "
    "if its classification is missing or wrong, -p vehicles_only=false learns from every road user, "
    "and in a table, Detection3DArray or RadarTracks, --vehicle-class names the motor vehicles"
)

_Job = TypeVar("_Job", bound="Job")

_logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Job:
    """A recording, how to read it, and the pipeline to run it through.

    Attributes:
        model: The file that the pipeline starts from, if it has learned anything.
        with_progress: Whether to show a progress bar, which a worker should not.
    """

    path: Path
    options: ReadOptions
    parameters: Parameters
    model: Path | None = None
    with_progress: bool = True

    def pipeline(self, **more: Any) -> Pipeline:
        """Return a new one, perhaps with more parameters set."""
        parameters = self.parameters.updated(more)
        return load_model(self.model, **asdict(parameters)) if self.model else Pipeline(parameters)


class Run:
    """An open recording, and the pipeline that it goes through.

    Attributes:
        overview: What it holds, in a line. A table is checked at once, and a bag when it has been read.
    """

    def __init__(self, job: Job, recording: Recording, tell: Callable[[str], None]) -> None:
        self.job, self.recording, self._tell, self.overview = job, recording, tell, ""
        self._check(recording.overview())
        self.pipeline = job.pipeline(input_topics=recording.topics)
        self.pipeline.projection = common_projection(self.pipeline.projection, recording.projection, job.path)

    def results(
        self, before_push: Callable[[TrackBatch, str | None, Any], Reply | None] | None = None
    ) -> Iterator[FrameResult]:
        """Yield each frame's. `before_push` takes each of `Recording.messages`, and may return a reply.

        Raises:
            InputError: If the tracks' frame is found to move, and tf does not begin in time to mend that.
        """
        total, hidden = self.recording.batch_count, None if self.job.with_progress else True
        builder = OverviewBuilder()
        for message in tqdm(self.recording.messages(), total=total, unit=" msg", leave=False, disable=hidden):
            if not self.overview:
                builder.add(message[0])
            yield from self.pipeline.push(message[0], before_push(*message) if before_push else None)
            if self.pipeline.moving_time > CATCH_UP_SPAN:
                break
        else:
            self._check(builder.overview(self.recording.projection))
        if cause := self.pipeline.warnings().get("frame"):
            raise InputError(f"{self.job.path}: {cause}")
        yield from self.pipeline.flush()

    @property
    def dropped(self) -> Counter[str]:
        """How many samples the reader or the pipeline has not used, by cause."""
        return self.recording.dropped + self.pipeline.dropped

    def warn_of_drops(self) -> None:
        """Log them, if there are any."""
        if self.dropped:
            _logger.warning("dropped samples: %s", describe_drops(self.dropped))

    def input_warnings(self) -> list[str]:
        """Return those of the pipeline's warnings that do not depend on what it has learned."""
        found = self.pipeline.warnings()
        return [found[subject] for subject in ("velocity", "transform") if subject in found]

    def no_samples(self, of_what: str = "a road user") -> InputError:
        """Return the error for a recording that has nothing to work on."""
        region, note = self.job.parameters.region, dropped_note(self.dropped)
        where = f" inside region {list(region)}" if region else ""
        return InputError(f"{self.job.path}: it holds no usable sample of {of_what}{where}{note}")

    def _check(self, overview: Overview | None) -> None:
        if overview:
            check_reading(self.recording, overview, self.job.parameters, self._tell)
            self.overview = str(overview)


@contextmanager
def open_run(job: Job, tell: Callable[[str], None] = lambda _: None) -> Iterator[Run]:
    """Open a job's recording. `tell` is given a line that says what it holds, as soon as that is known."""
    with open_unchecked(job.path, job.options) as recording:
        yield Run(job, recording, tell)


@dataclass
class Reading:
    """What became of a recording.

    Attributes:
        failure: Why it is left out, if it is.
        overview: What it holds, in a line.
    """

    path: Path
    failure: str = ""
    overview: str = ""
    frame_count: int = 0
    projection: str = ""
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


def guarded(job: _Job, read: Callable[[_Job], Reading]) -> Reading:
    """Read one of many recordings. Whatever is wrong with it stays its own failure or warning."""
    try:
        with _collecting_warnings() as records:
            reading = read(replace(job, options=options_for(job.path, job.options)))
    except OutputError:
        raise
    except Exception as error:
        cause = str(error) if isinstance(error, IhmmgpError | OSError) else f"it cannot be read ({error!r})"
        return Reading(job.path).left_out(cause)
    warnings = [record.getMessage() for record in records] + reading.warnings
    return replace(reading, warnings=list(dict.fromkeys(warnings)))


def fatal_reading(job: Job) -> Reading:
    """Return what became of a recording that no worker survives."""
    return Reading(job.path, "it kills every worker that reads it; is there too little memory?")


@contextmanager
def _collecting_warnings() -> Iterator[list[logging.LogRecord]]:
    """Keep those of this thread, since a Dask worker runs several tasks at once."""
    logger, thread = logging.getLogger("ihmmgp_ros"), threading.get_ident()
    collector = BufferingHandler(sys.maxsize)
    collector.addFilter(lambda record: record.thread == thread and record.levelno >= logging.WARNING)
    logger.addHandler(collector)
    logger.propagate = False
    try:
        yield collector.buffer
    finally:
        logger.removeHandler(collector)
        logger.propagate = not logger.handlers
