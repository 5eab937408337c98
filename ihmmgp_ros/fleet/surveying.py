"""The first task: a recording becomes frames on disk, and counts of where its traffic went."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from ihmmgp_ros.jobs.running import NO_VEHICLES, Job, Reading, guarded, open_run
from ihmmgp_ros.jobs.workers import Spool
from ihmmgp_ros.traffic.frames import Frame, LearnedFrames, is_inside
from ihmmgp_ros.traffic.parameters import Setup
from ihmmgp_ros.traffic.paths.samples import new_history
from ihmmgp_ros.traffic.pipeline import Pipeline
from ihmmgp_ros.traffic.sites.crossings import Crossings
from ihmmgp_ros.traffic.sites.observations import Observer


class FrameLog:
    """Only the frames since the fixed frame last changed are given back, as a young model starts over too.

    Attributes:
        count: All that were added.
        skipped: How many of the first ones are in another fixed frame.
        road_users: The number of road users inside `region`, summed over the others.
        has_moved: Whether they were seen from a vehicle on the move.
    """

    def __init__(self, scratch: Path, region: Sequence[float] = ()) -> None:
        self.count = self.skipped = self.road_users = 0
        self.has_moved = False
        self.frame_id = ""
        self._spool, self._region = Spool(scratch), region

    def add(self, frame: Frame, frame_id: str) -> None:
        """Take the next frame, and the fixed frame that it is in."""
        if frame_id != self.frame_id:
            self.frame_id, self.skipped, self.road_users = frame_id, self.count, 0
        self.count += 1
        self.road_users += int(is_inside(frame.positions, self._region).sum())
        self.has_moved |= bool(frame.ego and frame.ego.has_moved)
        self._spool.append(frame)

    def __iter__(self) -> Iterator[Frame]:
        return islice(self._spool, self.skipped, None)


@dataclass(frozen=True, kw_only=True)
class ReadingJob(Job):
    """A recording, how to read it, and an observer whose validator knows no lane yet."""

    setup: Setup
    observer: Observer
    with_progress: bool = False

    def pipeline(self, **more: Any) -> Pipeline:
        """Return one that only makes frames."""
        pipeline = Pipeline(self.parameters.updated(more), _setup=self.setup)
        pipeline.learn = pipeline.with_paths = False
        pipeline.stops_at_frames = True
        return pipeline


@dataclass(kw_only=True)
class Surveyed(Reading):
    """A recording that can be learned from.

    Attributes:
        traffic: Its `TrackValidator`, its `Crossings` and its `LearnedFrames`.
    """

    frames: FrameLog
    traffic: Spool
    origin: tuple[float, float]


def read_recording(job: ReadingJob, scratch: Path) -> Reading:
    """Read it through."""
    return guarded(job, lambda own: _read(own, scratch))


def _read(job: ReadingJob, scratch: Path) -> Surveyed:
    frames, learned = FrameLog(scratch, job.parameters.region), LearnedFrames()
    with open_run(job) as run:
        for result in run.results():
            frames.add(result.frame, run.pipeline.frame_id)
            learned.add(result.frame)
    if not frames.road_users:
        raise run.no_samples()

    observer, crossings, history = job.observer, Crossings(), new_history(job.parameters)
    has_vehicles = False
    for frame in frames:
        has_vehicles = has_vehicles or bool(frame.candidates.any())
        history.add(frame)
        crossings.observe(observer.observe(frame, learn=True)[0], history)
    return Surveyed(
        job.path,
        overview=run.overview,
        frame_count=frames.count,
        projection=run.pipeline.projection,
        dropped=run.dropped,
        warnings=run.input_warnings() + [NO_VEHICLES] * (not has_vehicles),
        frames=frames,
        traffic=Spool.holding(scratch, (observer.validator, crossings, learned)),
        origin=run.pipeline.origin,
    )
