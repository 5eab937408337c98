"""Runs the pipeline on each recording, and leaves the outcomes of its cases on disk."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from tqdm import tqdm

from ihmmgp_ros.arrays import Bools, Ints, Records
from ihmmgp_ros.evaluation.cases import CONSTANT_VELOCITY, MAIN_HORIZON, Cases, Examples, main_step, step_at
from ihmmgp_ros.evaluation.collector import CaseCollector
from ihmmgp_ros.evaluation.metrics import measure
from ihmmgp_ros.evaluation.recorded import RecordedPredictor
from ihmmgp_ros.evaluation.signals import SignalFrame
from ihmmgp_ros.formats.messages.autoware import PREDICTED_TYPES
from ihmmgp_ros.formats.model_file import save_model
from ihmmgp_ros.jobs.finding import find_recordings, is_one_recording
from ihmmgp_ros.jobs.running import Job, Reading, Run, fatal_reading, guarded, open_run
from ihmmgp_ros.jobs.workers import Spool, Workers
from ihmmgp_ros.traffic.intake.plausibility import describe_drops
from ihmmgp_ros.traffic.intake.tree import TransformTree
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.results import FrameResult, StopLine
from ihmmgp_ros.traffic.tracks import TrackBatch

WORST_CASES = 8
LEARNED_ALREADY = "the model has learned from this recording, so its scores are too good; evaluate another"

_HORIZONS = (1.0, 3.0, MAIN_HORIZON)  # s
_RECORDING_DELAY = 3.0  # s by which a prediction may be recorded after its tracks; tf is kept for 10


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


@dataclass(kw_only=True)
class Scored(Reading):
    """A recording that was scored.

    Attributes:
        outcomes: A file of `Outcomes`.
        signals: A file with a `SignalFrame` for each frame. It is empty unless they were wanted.
        lines: The stop lines at its end, likewise.
        worst: Each predictor's worst cases, apart from constant velocity's.
    """

    outcomes: Spool
    signals: Spool
    lines: Sequence[StopLine]
    worst: dict[str, Examples]


def scored_steps(parameters: Parameters) -> tuple[Ints, int]:
    """Return the (h,) points of a path that are scored, and which of them is the main one."""
    last = step_at(parameters.path_horizon)
    steps = np.unique(np.minimum([*map(step_at, _HORIZONS), last], last))
    return steps, int(np.searchsorted(steps, main_step(parameters)))


@dataclass(frozen=True)
class Scorer:
    """What is scored beside our paths.

    Attributes:
        ignored: Topics of PredictedObjects that are not.
    """

    ignored: Sequence[str]
    with_signals: bool

    def score(
        self, job: Job, inputs: list[Path], workers: Workers
    ) -> tuple[list[Reading], dict[str, Examples]]:
        """Return what became of each recording in the inputs, and each predictor's worst cases in all."""
        readings: list[Reading] = []
        worst: dict[str, Examples] = {}
        for reading in self._each(job, inputs, workers):
            # They are taken out, or memory would grow with the recordings.
            while isinstance(reading, Scored) and reading.worst:
                name, own = reading.worst.popitem()
                worst[name] = worst.get(name, own).merged(own.kept)
            readings.append(reading)
        return readings, worst

    def _each(self, job: Job, inputs: list[Path], workers: Workers) -> Iterator[Reading]:
        if is_one_recording(inputs):
            yield self._scored(job, workers.scratch)
            return
        paths = find_recordings(inputs, Path(job.options.ego) if job.options.ego else None)
        if job.parameters.learn:  # Each needs what the one before has taught, so workers cannot help.
            learned = workers.scratch / "model.npz"
            for path in tqdm(paths, unit=" recording", leave=False, disable=None):
                successor = None if path == paths[-1] else learned
                reading = self._guarded(replace(job, path=path), workers.scratch, successor)
                if not reading.failure:
                    options = replace(job.options, projection=job.options.projection or reading.projection)
                    job = replace(job, options=options, model=learned)
                yield reading
        else:
            job = replace(job, model=job.model and job.model.absolute(), with_progress=False)
            jobs = (replace(job, path=path.absolute()) for path in paths)
            yield from workers.map(self._guarded, jobs, unit="recording", if_fatal=fatal_reading)

    def _guarded(self, job: Job, scratch: Path, successor: Path | None = None) -> Reading:
        return guarded(job, lambda own: self._scored(own, scratch, successor))

    def _scored(self, job: Job, scratch: Path, successor: Path | None = None) -> Scored:
        """Score one recording, and save the model as `successor`, for the next."""
        with open_run(job) as run:
            scored = _Scoring(run, self, scratch).run()
        if successor:
            save_model(run.pipeline, successor)
        return scored


class _Scoring:
    """A run, the other predictors in its recording, and everything that takes their results."""

    def __init__(self, run: Run, scorer: Scorer, scratch: Path) -> None:
        self._run, self._with_signals = run, scorer.with_signals
        self._outcomes, self._signals = Spool(scratch), Spool(scratch)
        self._steps, self._main = scored_steps(run.job.parameters)
        self._transforms = TransformTree()
        self._worst: dict[str, Examples] = {}
        ignored = {name.lstrip("/") for name in scorer.ignored}
        self._others = {
            topic: RecordedPredictor(run.pipeline, self._transforms)
            for topic in sorted(run.recording.listen(PREDICTED_TYPES, self._hear))
            if topic.lstrip("/") not in ignored
        }

    def run(self) -> Scored:
        run, pipeline, is_learned = self._run, self._run.pipeline, False
        collector, points = CaseCollector(pipeline.parameters), 1 + self._steps[-1]
        delay = round(_RECORDING_DELAY / pipeline.parameters.frame_duration)
        for result in _delayed(run.results(self._keep_transforms if self._others else None), delay):
            others = {topic: own.predict(result.frame, points) for topic, own in self._others.items()}
            self._keep(collector.add(result, others))
            is_learned = is_learned or (not pipeline.learn and result.frame in pipeline.learned_frames)
            if self._with_signals:
                self._signals.append(SignalFrame.of(result))
        self._keep(collector.remaining())
        if not self._worst:
            raise run.no_samples()

        warnings = [LEARNED_ALREADY] * is_learned + list(pipeline.warnings().values())
        for topic, own in self._others.items():
            warnings += [f"unusable on {topic}: {describe_drops(own.unusable)}"] * bool(own.unusable)
        return Scored(
            run.job.path,
            overview=run.overview,
            projection=pipeline.projection,
            dropped=run.dropped,
            warnings=warnings,
            frame_count=collector.frames,
            outcomes=self._outcomes,
            signals=self._signals,
            lines=[line for site in pipeline.sites for line in site.stop_lines] if self._with_signals else (),
            worst=self._worst,
        )

    def _hear(self, topic: str, data: bytes, recorded_ns: int) -> None:
        if topic in self._others:
            self._others[topic].add(data, recorded_ns)

    def _keep_transforms(self, batch: TrackBatch, *_: object) -> None:
        for transform in batch.transforms:
            self._transforms.add(transform)

    def _keep(self, due: list[Cases]) -> None:
        index = self._run.pipeline.learner.predictor.index
        for cases in due:
            outcomes = {
                name: measure(cases.truth, own, self._steps) for name, own in cases.predictions.items()
            }
            self._outcomes.append(Outcomes(cases.rows, np.isfinite(cases.truth[:, self._steps]), outcomes))
            for name in outcomes.keys() - {CONSTANT_VELOCITY}:
                errors = outcomes[name]["fde"][:, self._main]
                worst = self._worst.get(name, Examples(WORST_CASES))
                self._worst[name] = worst.with_cases(cases, errors, index, str(self._run.job.path))


def _delayed(results: Iterable[FrameResult], frames: int) -> Iterator[FrameResult]:
    """Yield each result once so many more have come, or its episode has ended."""
    waiting: deque[FrameResult] = deque()
    for result in results:
        while waiting and (len(waiting) >= frames or result.frame.starts_episode):
            yield waiting.popleft()
        waiting.append(result)
    yield from waiting
