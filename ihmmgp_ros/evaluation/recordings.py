"""A worker's task: runs the pipeline on one recording, and leaves its cases' outcomes on disk."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

import numpy as np
from tqdm import tqdm

from ihmmgp_ros.arrays import Bools, Ints
from ihmmgp_ros.evaluation.cases import CONSTANT_VELOCITY, MAIN_HORIZON, Cases, main_step, step_at
from ihmmgp_ros.evaluation.collector import CaseCollector
from ihmmgp_ros.evaluation.examples import Examples
from ihmmgp_ros.evaluation.metrics import measure
from ihmmgp_ros.evaluation.recorded import RecordedPredictor
from ihmmgp_ros.evaluation.signals import SignalFrame
from ihmmgp_ros.fleet.finding import options_for
from ihmmgp_ros.fleet.reading import Reading, guarded, in_fixed_frame, no_samples
from ihmmgp_ros.fleet.spool import Spool
from ihmmgp_ros.formats.checked_recording import common_projection, open_checked
from ihmmgp_ros.formats.messages.predicted_objects import PREDICTED_TYPES
from ihmmgp_ros.formats.model_file import load_model, read_header, save_model
from ihmmgp_ros.formats.reading.options import ReadOptions
from ihmmgp_ros.formats.recording import Recording
from ihmmgp_ros.records import Records
from ihmmgp_ros.traffic.intake.plausibility import describe_drops
from ihmmgp_ros.traffic.intake.tree import TransformTree
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.pipeline import Pipeline
from ihmmgp_ros.traffic.results import FrameResult, StopLine

WORST_CASES = 8
LEARNED_ALREADY = "the model has learned from this recording, so its scores are too good; evaluate another"

_HORIZONS = (1.0, 3.0, MAIN_HORIZON)  # s
_RECORDING_DELAY = 3.0  # s by which a prediction may be recorded after its tracks; tf is kept for 10


@dataclass(frozen=True)
class ScoringJob:
    """A recording, how to read it, and what to score on it.

    Attributes:
        model: The file to start from.
        successor: Where to save the model afterwards, for the next recording.
        ignored: Topics of PredictedObjects that are not scored.
    """

    path: Path
    options: ReadOptions
    parameters: Parameters
    model: Path | None = None
    successor: Path | None = None
    ignored: tuple[str, ...] = ()
    with_signals: bool = False
    with_progress: bool = False


@dataclass(frozen=True)
class Outcomes:
    """n cases at h horizons.

    Attributes:
        rows: (n,) of type CASE.
        has_truth: (n, h).
        by_predictor: (n, h) of type OUTCOME.
    """

    rows: Records
    has_truth: Bools
    by_predictor: dict[str, Records]


@dataclass
class Scored(Reading):
    """What became of a recording.

    Attributes:
        outcomes: A file of `Outcomes`, unless it is left out.
        signals: A file with a `SignalFrame` for each frame, if they were wanted.
        lines: The stop lines at its end, likewise.
        worst: Each predictor's, apart from constant velocity's.
    """

    frame_count: int = 0
    outcomes: Spool | None = None
    signals: Spool | None = None
    lines: Sequence[StopLine] = ()
    worst: dict[str, Examples] = field(default_factory=dict)


def scored_steps(parameters: Parameters) -> tuple[Ints, int]:
    """Return the (h,) points of a path that are scored, and which of them is the main one."""
    last = step_at(parameters.path_horizon)
    steps = np.unique(np.minimum([*map(step_at, _HORIZONS), last], last))
    return steps, int(np.searchsorted(steps, main_step(parameters)))


def score_one_of_many(job: ScoringJob, scratch: Path) -> Reading:
    """Score a recording. Whatever is wrong with it stays its own failure."""
    return guarded(
        job.path, lambda: score_recording(replace(job, options=options_for(job.path, job.options)), scratch)
    )


def score_recording(job: ScoringJob, scratch: Path) -> Scored:
    """Score a recording. Its warnings are returned, and those of its reader are logged."""
    overview: list[str] = []
    projection = job.options.projection or (read_header(job.model)[1] if job.model else "")
    options = replace(job.options, projection=projection)
    with open_checked(job.path, options, job.parameters, overview.append) as recording:
        parameters = job.parameters.updated({"input_topics": recording.topics})
        pipeline = load_model(job.model, **asdict(parameters)) if job.model else Pipeline(parameters)
        pipeline.projection = common_projection(pipeline.projection, recording.projection, job.path)
        scored = _Scoring(job, pipeline, recording, scratch).run()
    if job.successor:
        save_model(pipeline, job.successor)
    return replace(
        scored,
        overview=overview[0].removeprefix("Read ").removesuffix("."),
        dropped=recording.dropped + pipeline.dropped,
        lines=[line for site in pipeline.sites for line in site.stop_lines] if job.with_signals else (),
    )


class _Scoring:
    """A pipeline, the other predictors in its recording, and everything that takes their results."""

    def __init__(self, job: ScoringJob, pipeline: Pipeline, recording: Recording, scratch: Path) -> None:
        self._job, self._pipeline, self._recording = job, pipeline, recording
        self._collector, self._transforms = CaseCollector(pipeline.parameters), TransformTree()
        self._outcomes, self._signals = Spool(scratch), Spool(scratch) if job.with_signals else None
        self._steps, self._main = scored_steps(pipeline.parameters)
        self._worst: dict[str, Examples] = {}
        topics = recording.listen(PREDICTED_TYPES, self._hear)
        ignored = {name.lstrip("/") for name in job.ignored}
        self._others = {
            topic: RecordedPredictor(pipeline, self._transforms)
            for topic in sorted(topics)
            if topic.lstrip("/") not in ignored
        }

    def run(self) -> Scored:
        pipeline, is_learned = self._pipeline, False
        for result in _delayed(self._results(), round(_RECORDING_DELAY / pipeline.parameters.frame_duration)):
            points = 1 + self._steps[-1]
            others = {topic: own.predict(result.frame, points) for topic, own in self._others.items()}
            self._keep(self._collector.add(result, others))
            is_learned = is_learned or (not pipeline.learn and result.frame in pipeline.learned_frames)
            if self._signals:
                self._signals.append(SignalFrame.of(result))
        self._keep(self._collector.remaining())
        if not self._worst:
            dropped = self._recording.dropped + pipeline.dropped
            raise no_samples(self._job.path, pipeline.parameters, dropped=dropped)

        warnings = [LEARNED_ALREADY] * is_learned + list(pipeline.warnings().values())
        for topic, own in self._others.items():
            warnings += [f"unusable on {topic}: {describe_drops(own.unusable)}"] * bool(own.unusable)
        return Scored(
            self._job.path,
            warnings=warnings,
            frame_count=self._collector.frames,
            outcomes=self._outcomes,
            signals=self._signals,
            worst=self._worst,
        )

    def _hear(self, topic: str, data: bytes, recorded_ns: int) -> None:
        if topic in self._others:
            self._others[topic].add(data, recorded_ns)

    def _results(self) -> Iterator[FrameResult]:
        batches = in_fixed_frame(self._recording.batches(), self._pipeline, self._job.path)
        hidden = None if self._job.with_progress else True
        for batch in tqdm(
            batches, total=self._recording.batch_count, unit=" msg", leave=False, disable=hidden
        ):
            for transform in batch.transforms if self._others else ():
                self._transforms.add(transform)
            yield from self._pipeline.push(batch)
        yield from self._pipeline.flush()

    def _keep(self, due: list[Cases]) -> None:
        for cases in due:
            outcomes = {
                name: measure(cases.truth, own, self._steps) for name, own in cases.predictions.items()
            }
            self._outcomes.append(Outcomes(cases.rows, np.isfinite(cases.truth[:, self._steps]), outcomes))
            for name in (name for name in outcomes if name != CONSTANT_VELOCITY):
                errors, worst = (
                    outcomes[name]["fde"][:, self._main],
                    self._worst.get(name, Examples(WORST_CASES)),
                )
                self._worst[name] = worst.with_cases(cases, errors, str(self._job.path))


def _delayed(results: Iterable[FrameResult], frames: int) -> Iterator[FrameResult]:
    """Yield each result once so many more have come, or its episode has ended."""
    waiting: deque[FrameResult] = deque()
    for result in results:
        while waiting and (len(waiting) >= frames or result.frame.starts_episode):
            yield waiting.popleft()
        waiting.append(result)
    yield from waiting
