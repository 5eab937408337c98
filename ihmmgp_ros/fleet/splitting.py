"""The second task: a recording's frames are validated by the whole fleet's lanes, and split by site."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ihmmgp_ros.arrays import Ints, Records
from ihmmgp_ros.fleet.paths import with_samples
from ihmmgp_ros.fleet.surveying import FrameLog
from ihmmgp_ros.jobs.workers import Spool
from ihmmgp_ros.traffic.frames import Frame
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.sites.observations import Observation, Observer
from ihmmgp_ros.traffic.sites.site_map import SiteMap
from ihmmgp_ros.traffic.tracks import to_nanoseconds
from ihmmgp_ros.traffic.validation.validator import excluded_samples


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
    """The steps that one recording took past a site, on disk, and the ends of the first and last frame."""

    recording: str
    start_ns: int
    end_ns: int
    steps: Spool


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
    split, period, max_gap_ns = Split(), stages.training_period, to_nanoseconds(stages.parameters.max_gap)
    current: dict[int, Passage] = {}
    sampled = with_samples(_assigned(job.frames, stages), stages.parameters)
    for number, ((frame, by_site, current_id), samples) in enumerate(sampled, job.frames.skipped):
        split.excluded.update(excluded_samples(frame))
        for site_id, passage in list(current.items()):
            if frame.starts_episode or frame.end_ns - passage.end_ns > max_gap_ns:
                current.pop(site_id).steps.flush()
        trains_model = period > 0 and (job.frames_before + number) % period == 0
        owners = stages.site_map.nearest(samples["position"], np.inf)
        for site_id in sorted({*by_site, *owners.tolist()}):
            if site_id not in current:
                current[site_id] = Passage(job.recording, frame.end_ns, frame.end_ns, Spool(scratch))
                split.passages.setdefault(site_id, []).append(current[site_id])
            own = by_site.get(site_id), site_id == current_id, samples.compress(owners == site_id)
            current[site_id].steps.append(Step(number, frame.end_ns, *own, trains_model))
            current[site_id].end_ns = frame.end_ns
    return split


class _AssignedFrame(NamedTuple):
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
