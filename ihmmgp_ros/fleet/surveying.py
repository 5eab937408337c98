"""The first task: a recording becomes frames on disk, and counts of where its traffic went."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from ihmmgp_ros.fleet.finding import options_for
from ihmmgp_ros.fleet.frame_log import FrameLog
from ihmmgp_ros.fleet.reading import NO_VEHICLES, Reading, guarded, in_fixed_frame, no_samples
from ihmmgp_ros.fleet.spool import Spool
from ihmmgp_ros.formats.checked_recording import open_checked
from ihmmgp_ros.formats.reading.options import ReadOptions
from ihmmgp_ros.traffic.learned_frames import LearnedFrames
from ihmmgp_ros.traffic.parameters import Parameters, Setup
from ihmmgp_ros.traffic.pipeline import Pipeline
from ihmmgp_ros.traffic.prediction.samples import new_history
from ihmmgp_ros.traffic.sites.crossings import Crossings
from ihmmgp_ros.traffic.sites.observers import Observer


@dataclass(frozen=True)
class ReadingJob:
    """A recording, how to read it, and an observer whose validator knows no lane yet."""

    path: Path
    options: ReadOptions
    parameters: Parameters
    setup: Setup
    observer: Observer


def read_recording(job: ReadingJob, scratch: Path) -> Reading:
    """Read it through."""
    return guarded(job.path, lambda: _read(job, scratch))


def _read(job: ReadingJob, scratch: Path) -> Reading:
    overview: list[str] = []
    learned = LearnedFrames()
    frames, options = FrameLog(scratch, job.parameters.region), options_for(job.path, job.options)
    with open_checked(job.path, options, job.parameters, overview.append) as recording:
        pipeline = Pipeline(job.parameters.updated({"input_topics": recording.topics}), _setup=job.setup)
        pipeline.learn = pipeline.with_paths = False
        for result in pipeline.run(in_fixed_frame(recording.batches(), pipeline, job.path)):
            frames.add(result.frame, pipeline.frame_id)
            learned.add(result.frame)
    frames.flush()
    if not frames.road_users:
        raise no_samples("it", job.parameters, dropped=recording.dropped + pipeline.dropped)

    observer, crossings, history = job.observer, Crossings(), new_history(job.parameters)
    has_vehicles = False
    for frame in frames:
        has_vehicles = has_vehicles or bool(frame.candidates.any())
        history.add(frame)
        crossings.observe(observer.observe(frame, learn=True)[0], history)
    found = pipeline.warnings()
    return Reading(
        job.path,
        overview=overview[0].removeprefix("Read ").removesuffix("."),
        frames=frames,
        traffic=Spool.holding(scratch, (observer.validator, crossings, learned)),
        projection=recording.projection,
        origin=pipeline.origin,
        dropped=recording.dropped + pipeline.dropped,
        warnings=[found[subject] for subject in ("velocity", "transform") if subject in found]
        + [NO_VEHICLES] * (not has_vehicles),
    )
