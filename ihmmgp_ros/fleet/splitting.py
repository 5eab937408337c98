"""The second task: a recording's frames are validated by the whole fleet's lanes, and split by site."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ihmmgp_ros.arrays import Ints, Records
from ihmmgp_ros.fleet.surveying import FrameLog
from ihmmgp_ros.jobs.workers import Spool
from ihmmgp_ros.traffic.frames import Frame
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.paths.offline import with_samples
from ihmmgp_ros.traffic.sites.observations import Observation, Observer
from ihmmgp_ros.traffic.sites.site_map import SiteMap
from ihmmgp_ros.traffic.tracks import to_nanoseconds
from ihmmgp_ros.traffic.validation.validator import excluded_samples

_STEPS_AT_ONCE = 128


@dataclass
class Step:
    """One site's part of a frame. For paths, the ground between sites belongs to the nearest.

    Attributes:
        number: The frame's, in its recording.
        observation: None if the site is not in view.
        is_current: Whether the site is the current one.
        samples: Its training samples, with their outcomes.
        trains_model: Whether they also train the network.
    """

    number: int
    end_ns: int
    observation: Observation | None
    is_current: bool
    samples: Records
    trains_model: bool


@dataclass
class Passage:
    """Where on disk the steps are that one recording took past a site."""

    recording: str
    start_ns: int
    spool: Spool
    places: list[int] = field(default_factory=list)
    length: int = 0

    def __iter__(self) -> Iterator[Step]:
        return (step for some in self.spool.read(self.places) for step in some)


@dataclass(frozen=True)
class Stages:
    """The pipeline's stages that split every recording.

    Attributes:
        site_map: Only the sites' places.
        training_period: One frame in so many trains the network. With 0, none does.
    """

    parameters: Parameters
    observer: Observer
    site_map: SiteMap
    training_period: int


@dataclass(frozen=True)
class SplittingJob:
    """A recording's name and frames.

    Attributes:
        frames_before: Those of the earlier recordings. The count for training runs on, or a large fleet
            would train only on each recording's first frame.
        stages: It holds the `Stages`.
    """

    recording: str
    frames: FrameLog
    frames_before: int
    stages: Spool


@dataclass
class Split:
    """A recording's passages by site, and the samples that were excluded. With no site, all is NO_SITE's."""

    passages: dict[int, list[Passage]] = field(default_factory=dict)
    excluded: Counter[str] = field(default_factory=Counter)


def split_recording(job: SplittingJob, scratch: Path) -> Split:
    """Write each site's steps."""
    stages: Stages = job.stages.first()
    split, period = Split(), stages.training_period
    writer = _PassageWriter(
        job.recording, split.passages, Spool(scratch), to_nanoseconds(stages.parameters.max_gap)
    )
    sampled = with_samples(_assigned(job.frames, stages), stages.parameters)
    for number, (seen, samples) in enumerate(sampled, job.frames.skipped):
        split.excluded.update(excluded_samples(seen.frame))
        writer.end_passages(None if seen.frame.starts_episode else seen.frame.end_ns)
        trains_model = period > 0 and (job.frames_before + number) % period == 0
        owners = stages.site_map.nearest(samples["position"], np.inf)
        for site_id in sorted({*seen.by_site, *owners.tolist()}):
            own = seen.by_site.get(site_id), site_id == seen.current_id, samples.compress(owners == site_id)
            writer.add(site_id, Step(number, seen.frame.end_ns, *own, trains_model))
    writer.end_passages(None)
    return split


@dataclass(frozen=True)
class _AssignedFrame:
    frame: Frame
    by_site: dict[int, Observation]
    current_id: int


def _assigned(frames: Iterable[Frame], stages: Stages) -> Iterator[tuple[Frame, Ints, _AssignedFrame]]:
    """Validate the frames, and give each site its part. Nothing is learned."""
    site_map = stages.site_map
    for unvalidated in frames:
        frame, observation = stages.observer.observe(unvalidated, learn=False)
        views = site_map.assign(frame, observation)
        by_site = {view.site.site_id: view.observation for view in views}
        yield frame, site_map.approached(frame, views), _AssignedFrame(frame, by_site, site_map.current_id)


class _PassageWriter:
    """Gathers steps into passages, and holds only the latest few."""

    def __init__(
        self, recording: str, passages: dict[int, list[Passage]], spool: Spool, max_gap_ns: int
    ) -> None:
        self._recording, self._passages, self._spool, self._max_gap_ns = (
            recording,
            passages,
            spool,
            max_gap_ns,
        )
        self._open: dict[int, list[Step]] = {}

    def add(self, site_id: int, step: Step) -> None:
        if site_id not in self._open:
            self._passages.setdefault(site_id, []).append(Passage(self._recording, step.end_ns, self._spool))
        elif len(self._open[site_id]) == _STEPS_AT_ONCE:
            self._write(site_id)
        self._open.setdefault(site_id, []).append(step)

    def end_passages(self, now_ns: int | None) -> None:
        """End those that have had no step for long, or all if the episode has ended."""
        for site_id, steps in list(self._open.items()):
            if now_ns is None or now_ns - steps[-1].end_ns > self._max_gap_ns:
                self._write(site_id)

    def _write(self, site_id: int) -> None:
        passage, steps = self._passages[site_id][-1], self._open.pop(site_id)
        passage.places.append(self._spool.append(steps))
        passage.length += len(steps)
