"""Batches of track samples in, one result per frame out. The node and `ihmmgp fit` both drive it."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import repeat, zip_longest

from numpy.typing import ArrayLike

from ihmmgp_ros.arrays import Floats
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.model import PatternFilter
from ihmmgp_ros.state import Array, Part, Snapshot, Stateful
from ihmmgp_ros.traffic.framer import Framer
from ihmmgp_ros.traffic.frames import Jump, LearnedFrames
from ihmmgp_ros.traffic.intake.clock import Clock, Span, Tick
from ihmmgp_ros.traffic.intake.placement import PlacedBatch, Placer
from ihmmgp_ros.traffic.intake.plausibility import MAX_TRACKS
from ihmmgp_ros.traffic.learner import Learner
from ihmmgp_ros.traffic.parameters import Parameters, Setup
from ihmmgp_ros.traffic.paths.samples import new_history
from ihmmgp_ros.traffic.poses import Pose
from ihmmgp_ros.traffic.probation import Probation
from ihmmgp_ros.traffic.results import FrameResult, LatestPaths, Reply, Site, VelocityField
from ihmmgp_ros.traffic.sites.fields import expected_velocity
from ihmmgp_ros.traffic.sites.site_model import Ids
from ihmmgp_ros.traffic.tracking.track_table import TableUpdate
from ihmmgp_ros.traffic.tracking.tracker import Tracker, TrackStore
from ihmmgp_ros.traffic.tracks import TrackBatch, Transform
from ihmmgp_ros.traffic.validation.validator import excluded_samples

_logger = logging.getLogger(__name__)


class Pipeline(Stateful):
    """Learns traffic patterns on the input's own clock. No result depends on later input.

    Attributes:
        parameters: Its settings.
        learn: Whether it learns from frames, or only recognises patterns. It may be changed at any time.
        with_paths: Whether each frame has paths. Turning it off saves time, and changes nothing learned.
        projection: The map that positions in degrees were put on, such as "EPSG:32632", or "".
        is_refined: Whether any of what it knows was refined offline, which is no part of the paper.
        dropped: How many samples were not used, by cause.
        set_aside: How many samples were not learned from, and how many ids changed.

    `learner`, `setup` and `learned_frames` serve this package's own offline work, and are not public. Nor is
    `stops_at_frames`, by which a fleet leaves the last stage to its later rounds.
    """

    STATE = {
        "frame_id": Array("frame_id", str),
        "origin": Array("origin", float, (2,)),
        "projection": Array("projection", str),
        "is_refined": Array("is_refined", bool),
        "mode": Array("_saved_setup", bool, (2,)),  # before the stages, since loading it builds them again
        "tracker": Part("_store"),
        "framer": Part("_clock"),
        "": Part("learner"),
        "learned_frames": Part("learned_frames"),
    }

    def __init__(self, parameters: Parameters | None = None, *, _setup: Setup | None = None) -> None:
        self.parameters = parameters or Parameters()
        self.learn = self.parameters.learn
        self.with_paths, self.stops_at_frames = True, False
        self.projection, self.is_refined = "", False
        self.dropped: Counter[str] = Counter()
        self.set_aside: Counter[str] = Counter()
        self._placer = Placer(self.parameters, self.dropped)
        self._probation = Probation(self.parameters.frame_duration)
        self.setup = _setup or Setup.of(self.parameters)
        self._build(Ids())

    @property
    def frame_id(self) -> str:
        """The ROS coordinate frame of the model and of every result. Empty until any input names one."""
        return self._placer.frame_id

    @frame_id.setter
    def frame_id(self, frame_id: str) -> None:
        self._placer.frame_id = frame_id

    @property
    def origin(self) -> tuple[float, float]:
        """The map position of that frame's (0, 0), as the latest input gave it."""
        return self._placer.origin

    @origin.setter
    def origin(self, origin: tuple[float, float]) -> None:
        self._placer.origin = origin

    @property
    def filter(self) -> PatternFilter:
        """The current site's patterns, fields and transitions. Between sites it has none."""
        return self.learner.current_model.filter

    @property
    def sites(self) -> list[Site]:
        """Every known site, in order of id."""
        return [site.describe() for site in self.learner.site_map.sites.values()]

    @property
    def is_divided(self) -> bool:
        """Whether each site sees only the traffic near it. If not, one site sees all."""
        return self.learner.site_map.is_divided

    @property
    def moving_time(self) -> float:
        """Seconds of frames that were not learned from, since `frame_id` was found to move."""
        return self._probation.moving_time

    @property
    def frame_may_move(self) -> bool:
        """Whether `frame_id` seems to move at present, so that paths in it say little about the ground."""
        return self._probation.may_move

    def pose_of(self, frame_id: str, stamp_ns: int) -> Pose:
        """Return where tf has a coordinate frame in `frame_id`, or raise a LookupError that says why not."""
        return self._placer.pose_of(frame_id, stamp_ns)

    def site_filter(self, site_id: int) -> PatternFilter:
        """Return any site's filter. That of a site out of view is a copy."""
        if site_id not in self.learner.site_map.sites:
            raise InputError(f"there is no site {site_id}; there are {list(self.learner.site_map.sites)}")
        return self.learner.site_map.sites[site_id].model.filter

    def push(self, batch: TrackBatch, reply: Reply | None = None) -> list[FrameResult]:
        """Take a batch, and return the results of the frames that it closes.

        `reply` is called once with the batch's own paths, before anything is learned from it: at once, or
        when tf has come. It is not called while `path_horizon` is 0.

        Raises:
            InputError: If the batch is too large, or in another frame_id than the model while no transform
                has ever come. Nothing is learned from it.
        """
        if len(batch.ids) > MAX_TRACKS:
            raise InputError(f"{len(batch.ids):,} tracks at one time are over the limit of {MAX_TRACKS:,}")
        if batch.transforms:
            self._add_transforms(batch.transforms)
        try:
            self._placer.add(batch, reply)
        except InputError:
            self._answer_unplaced(PlacedBatch.unplaced(batch), reply)
            raise
        if not self._probation.frames:
            self._probation.opening.append(batch)
        return self._advance()

    def push_transforms(self, transforms: Sequence[Transform]) -> list[FrameResult]:
        """Take what tf says, and return the results of any frames that were waiting for it."""
        if transforms:
            self._add_transforms(transforms)
        return self._advance()

    def flush(self) -> list[FrameResult]:
        """Close the open frames, because input has stopped. It may resume later."""
        return self._advance(is_last=True)

    def run(self, batches: Iterable[TrackBatch]) -> Iterator[FrameResult]:
        """Push every batch, and flush."""
        for batch in batches:
            yield from self.push(batch)
        yield from self.flush()

    def field(self, pattern_id: int | None = None, *, quick: bool = False) -> VelocityField:
        """Return the velocity field of any site's pattern, by default the current one's.

        `quick` is for a caller who asks in every frame: the places then take turns to be brought up to date.
        """
        model = self.learner.current_model
        if pattern_id is None:
            pattern_id = int(model.filter.current_id)
        elif pattern_id not in model.filter.pattern_ids:
            model = self.learner.site_map.site_with(pattern_id).model
        return model.sampler.sample(pattern_id, quick=quick)

    def expected_velocity(self, positions: ArrayLike, horizon: float = 0.0) -> tuple[Floats, Floats]:
        """Return the flow's (n, 2) mean and (n, 2, 2) covariance at (n, 2) positions, `horizon` s ahead.

        It is the current site's. The covariance covers the uncertainty of the pattern and its field.
        Single vehicles scatter about the flow by `noise_std` more.
        """
        forecast = self.learner.current_model.forecast()
        return expected_velocity(self.filter, forecast, self.parameters, positions, horizon)

    def warnings(self) -> dict[str, str]:
        """Say what is wrong at present, by subject, and what to do about it."""
        found = self._placer.warnings() | self.learner.warnings()
        if self._probation.may_move and "frame" not in found:
            found["drift"] = (
                f"learning is paused while frame_id '{self.frame_id}' seems to move; check its tf"
            )
        if not self._probation.may_move and (disagreement := self._framer.velocity_warning()):
            found["velocity"] = disagreement
        if not self.learn and not any(len(site.pattern_ids) for site in self.sites):
            found["frozen"] = "learn is false and no pattern is known; load a model, or set learn to true"
        return found

    def successor(self) -> Pipeline:
        """Return a pipeline that has learned nothing, and gives none of this one's site or pattern ids."""
        successor = Pipeline(replace(self.parameters, learn=self.learn))
        successor._build(replace(self.learner.site_map.ids))
        return successor

    def after_decode(self) -> None:
        """See `Stateful`."""
        if self.frame_id:
            self._probation.restart_window = 0.0
        elif any(site.watched for site in self.sites):
            # Any later, starting over would forget what it knows.
            self._probation.restart_window = self.parameters.frame_duration
        self.frame_id = self.frame_id or self.parameters.fixed_frame.lstrip("/")
        self._tracker = Tracker(self.parameters, self._store)
        self._clock.start_from(self._store.correction)

    def _advance(self, *, is_last: bool = False) -> list[FrameResult]:
        """Take the batches that are ready through the stages."""
        results: list[FrameResult] = []
        # 1. Place each batch in space, by tf, and in time.
        for tick, reply in self._ticks(is_last=is_last):
            # 2. Follow its road users.
            update = self._tracker.track(tick) if self.setup.estimates_motion else None
            # 3. Answer it, before any slower work.
            if reply and update:
                self._answer(tick, update, reply)
            # 4. Gather it into its frame.
            self._framer.add(tick, update)
            # 5. Learn from each frame that is now complete.
            results += map(self._step, tick.closed)
            self._finish_batch(tick, update, is_answered=reply is not None)
        return results + list(map(self._step, self._clock.close_all() if is_last else ()))

    def _ticks(self, *, is_last: bool) -> Iterator[tuple[Tick, Reply | None]]:
        for batch, reply in self._placer.release(wait=not is_last):
            if batch.is_placed:
                if checkpoint := self._probation.follow(batch):
                    self._undo(checkpoint)
                yield from zip_longest(self._clock.push(batch), [reply])
            else:
                self._answer_unplaced(batch, reply)
        if is_last:
            yield from zip(self._clock.release(), repeat(None))

    def _answer(self, tick: Tick, update: TableUpdate, reply: Reply) -> None:
        if self.parameters.path_horizon:
            batch, paths = tick.batch, self.learner.answer(tick, update)
            frame_id, origin = (self.frame_id, self.origin) if batch.is_placed else ("", batch.origin)
            reply(LatestPaths(batch.stamp_ns, frame_id or batch.frame_id, origin, paths, batch.placement))

    def _answer_unplaced(self, batch: PlacedBatch, reply: Reply | None) -> None:
        if reply and self.parameters.path_horizon:
            tick = Tick(batch, Jump(), Span())
            self._answer(tick, self._unplaced_tracker.track(tick), reply)

    def _step(self, span: Span) -> FrameResult:
        if not self._probation.admits(span) or self.stops_at_frames:
            return self.learner.skip(self._framer.close(span), with_paths=self.with_paths)
        if self.learn:
            self._probation.before_learning(span, self, len(self.learner.site_map.sites))
            if span.starts_episode:
                self.learner.predictor.end_episode()
        result = self.learner.step(self._framer.close(span), learn=self.learn, with_paths=self.with_paths)
        if self.learn:
            self.learned_frames.add(result.frame)
        self.set_aside.update(excluded_samples(result.frame))
        return result

    def _finish_batch(self, tick: Tick, update: TableUpdate | None, *, is_answered: bool) -> None:
        """Count its changed ids, and do its share of the work that is spread out so that no batch is late."""
        self.set_aside["changed or swapped ids"] += update.id_changes if update and tick.span else 0
        # Closing a frame is work enough, unless every batch does so.
        if self.learn and not (self._probation.may_move or any(span.batch_count > 1 for span in tick.closed)):
            self.learner.detector.catch_up.advance()
        if is_answered:
            self.learner.predictor.expect_messages()

    @cached_property
    def _unplaced_tracker(self) -> Tracker:
        return Tracker(self.parameters, self._new_store())

    @property
    def _saved_setup(self) -> tuple[bool, bool]:
        return self.setup.raw_tracks, self.setup.single_site

    @_saved_setup.setter
    def _saved_setup(self, flags: tuple[bool, bool]) -> None:
        self.setup = Setup.of(self.parameters, raw_tracks=flags[0], single_site=flags[1])
        self._build(Ids())

    def _new_store(self) -> TrackStore:
        return TrackStore(self.parameters.frame_duration, new_history(self.parameters))

    def _build(self, ids: Ids) -> None:
        """Make the stages after the placer, with nothing learned."""
        self._store = self._new_store()
        self._drop_open_frames()
        self.learner = Learner(self.parameters, self.setup, ids, self._store.history)
        self._probation.begin()
        self.learned_frames = LearnedFrames()

    def _drop_open_frames(self) -> None:
        self._clock = Clock(self.parameters, self.dropped)
        self._tracker = Tracker(self.parameters, self._store)
        self._framer = Framer(self.parameters, self.dropped, self._store, raw_tracks=self.setup.raw_tracks)

    def _add_transforms(self, transforms: Sequence[Transform]) -> None:
        """If tf comes after the first tracks, and shows their frame to move, a young model starts over."""
        self._placer.add_transforms(transforms)
        probation, site = self._probation, self.learner.site_map.sole_site
        is_empty = site and not (probation.frames or site.stats.frames)
        if not (probation.is_young or is_empty) or self._placer.steady_frame() == self.frame_id:
            return
        if probation.frames:
            _logger.warning("tf moves %s; starting over in %s", self.frame_id, self._placer.steady_frame())
        for waiting in self._placer.start_over():
            self._answer_unplaced(*waiting)
        if probation.frames:
            self._build(self.learner.site_map.ids)
        else:  # a model that was loaded stays
            self._drop_open_frames()
        probation.may_move = False
        for batch in probation.opening:
            self._placer.add(batch)

    def _undo(self, checkpoint: Snapshot) -> None:
        _logger.warning("forgetting what was learned in this run, since frame_id '%s' moves", self.frame_id)
        ids, restart_window = self.learner.site_map.ids, self._probation.restart_window
        self.load_arrays(checkpoint)
        self.learner.site_map.ids.load_arrays(ids.to_arrays())
        self._drop_open_frames()  # the input's clock has gone on
        self._probation.restart_window = restart_window
