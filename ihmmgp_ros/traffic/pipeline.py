"""Batches of track samples in, one result per frame out. The node and `ihmmgp fit` both drive it."""

from __future__ import annotations

import logging
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import astuple, replace
from functools import cached_property

from numpy.typing import ArrayLike

from ihmmgp_ros.arrays import Floats, NamedArrays
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.model import PatternFilter, SparseFields
from ihmmgp_ros.state import Array, Part, Stateful
from ihmmgp_ros.traffic.framing.assembler import FrameAssembler
from ihmmgp_ros.traffic.framing.framer import FrameInput, Framer
from ihmmgp_ros.traffic.intake.placement import PlacedBatch, Placer, Request
from ihmmgp_ros.traffic.intake.plausibility import MAX_TRACKS
from ihmmgp_ros.traffic.learned_frames import LearnedFrames
from ihmmgp_ros.traffic.learner import Learner
from ihmmgp_ros.traffic.mode import Mode
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.results import NO_SITE, FrameResult, LatestPaths, Reply, Site, VelocityField
from ihmmgp_ros.traffic.sites.expectation import expected_velocity
from ihmmgp_ros.traffic.sites.ids import Ids
from ihmmgp_ros.traffic.sites.observations import REPLAY_SPAN
from ihmmgp_ros.traffic.tracking.tracker import Tracker
from ihmmgp_ros.traffic.tracking.validation import excluded_samples
from ihmmgp_ros.traffic.tracks import TrackBatch, Transform

_FRAMES_OUTSIDE_REGION = 120  # in a row, before the region itself is in doubt
_OPENING_BATCHES = 100
_UNDO_TIME = 3600.0  # s for which a vehicle may stand before it shows its frame to move; later, all is kept
_UNDO_SITES = 32  # a copy of a larger model would cost too much time and memory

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
        moving_time: Seconds of frames that were not learned from, since `frame_id` was found to move.
        learned_frames: A sample of those that it has learned from. It is not part of the public API.
    """

    STATE = {
        "frame_id": Array("frame_id", str),
        "origin": Array("origin", float, (2,)),
        "projection": Array("projection", str),
        "is_refined": Array("is_refined", bool),
        "mode": Array("_saved_mode", bool, (2,)),  # before the stages, since loading it builds them again
        "tracker": Part("_tracker"),
        "framer": Part("_framer"),
        "": Part("_learner"),
        "learned_frames": Part("learned_frames"),
    }

    def __init__(self, parameters: Parameters | None = None, *, _mode: Mode | None = None) -> None:
        self.parameters = parameters or Parameters()
        self.learn = self.parameters.learn
        self.with_paths = True
        self.projection, self.is_refined = "", False
        self.dropped: Counter[str] = Counter()
        self.set_aside: Counter[str] = Counter()
        self._placer = Placer(self.parameters, self.dropped)
        self._opening: deque[TrackBatch] = deque(maxlen=_OPENING_BATCHES)  # those before the first frame
        self._restart_window = REPLAY_SPAN  # s within which late tf may still change the fixed frame
        self.moving_time = 0.0
        self._may_move = False
        self._has_skipped = False  # frames, so that the next one starts an episode
        self._mode = _mode or Mode.of(self.parameters)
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
    def learner(self) -> Learner:
        """All that is learned, for this package's own offline work. It is not part of the public API."""
        return self._learner

    @property
    def mode(self) -> Mode:
        """How it is put together. It is not part of the public API either."""
        return self._mode

    @property
    def filter(self) -> PatternFilter:
        """The current site's patterns, fields and transitions. Between sites it has none."""
        return self._learner.current_model.filter

    @property
    def sites(self) -> list[Site]:
        """Every known site, in order of id."""
        return [site.describe() for site in self._learner.site_map.sites.values()]

    @property
    def is_divided(self) -> bool:
        """Whether each site sees only the traffic near it. If not, one site sees all."""
        return self._learner.site_map.is_divided

    def site_filter(self, site_id: int) -> PatternFilter:
        """Return any site's filter. That of a site out of view is a copy."""
        if site_id not in self._learner.site_map.sites:
            raise InputError(f"there is no site {site_id}; there are {list(self._learner.site_map.sites)}")
        return self._learner.site_map.sites[site_id].model.filter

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
            self._answer(batch, reply)
            raise
        if not self._frames:
            self._opening.append(batch)
        return self._advance(self._placer.release())

    def push_transforms(self, transforms: Sequence[Transform]) -> list[FrameResult]:
        """Take what tf says, and return the results of any frames that were waiting for it."""
        if transforms:
            self._add_transforms(transforms)
        return self._advance(self._placer.release())

    def flush(self) -> list[FrameResult]:
        """Close the open frames, because input has stopped. It may resume later."""
        results = self._advance(self._placer.release(wait=False))
        return results + [self._step(closed) for closed in self._framer.flush()]

    def run(self, batches: Iterable[TrackBatch]) -> Iterator[FrameResult]:
        """Push every batch, and flush."""
        for batch in batches:
            yield from self.push(batch)
        yield from self.flush()

    def field(self, pattern_id: int | None = None, *, quick: bool = False) -> VelocityField:
        """Return the velocity field of any site's pattern, by default the current one's.

        `quick` is for a caller who asks in every frame: the places then take turns to be brought up to date.
        """
        model = self._learner.current_model
        if pattern_id is None:
            pattern_id = int(model.filter.current_id)
        elif pattern_id not in model.filter.pattern_ids:
            model = self._learner.site_map.site_with(pattern_id).model
        return model.sampler.sample(pattern_id, quick=quick)

    def expected_velocity(self, positions: ArrayLike, horizon: float = 0.0) -> tuple[Floats, Floats]:
        """Return the flow's (n, 2) mean and (n, 2, 2) covariance at (n, 2) positions, `horizon` s ahead.

        It is the current site's. The covariance covers the uncertainty of the pattern and its field.
        Single vehicles scatter about the flow by `noise_std` more.
        """
        forecast = self._learner.current_model.forecast()
        return expected_velocity(self.filter, forecast, self.parameters, positions, horizon)

    def warnings(self) -> dict[str, str]:
        """Say what is wrong at present, by subject, and what to do about it."""
        found = self._placer.warnings() | self._learner.monitor.warnings()
        parameters, fields = self.parameters, self.filter.fields
        if self._may_move and "frame" not in found:
            found["drift"] = (
                f"learning is paused while frame_id '{self.frame_id}' seems to move; check its tf"
            )
        if not self._may_move and (disagreement := self._assembler.velocity_warning()):
            found["velocity"] = disagreement
        if self._frames_outside_region >= _FRAMES_OUTSIDE_REGION:
            found["region"] = (
                f"every vehicle is outside region {list(parameters.region)}; it is in map coordinates"
            )
        if isinstance(fields, SparseFields) and fields.basis_full:
            found["basis"] = (
                f"traffic covers more ground than {fields.basis_size} basis points can; "
                "set region to one intersection, or raise max_basis_points"
            )
        if parameters.algorithm != "paper" and len(self.filter.pattern_ids) >= parameters.max_patterns:
            found["patterns"] = (
                f"max_patterns ({parameters.max_patterns}) is reached, so a new pattern retires a rare one; "
                "raise noise_std or max_patterns"
            )
        if len(self._learner.site_map.sites) >= parameters.max_sites:
            found["sites"] = (
                f"max_sites ({parameters.max_sites}) is reached, so a new site retires a rare one; raise it"
            )
        if not self.learn and not any(len(site.pattern_ids) for site in self.sites):
            found["frozen"] = "learn is false and no pattern is known; load a model, or set learn to true"
        return found

    def successor(self) -> Pipeline:
        """Return a pipeline that has learned nothing, and gives none of this one's site or pattern ids."""
        successor = Pipeline(replace(self.parameters, learn=self.learn))
        successor._build(replace(self._learner.site_map.ids))
        return successor

    def after_decode(self) -> None:
        """See `Stateful`."""
        if self.frame_id:
            self._restart_window = 0.0
        elif any(site.watched for site in self.sites):
            self._restart_window = self.parameters.frame_duration  # later, starting over would forget it
        self.frame_id = self.frame_id or self.parameters.fixed_frame.lstrip("/")

    @property
    def _saved_mode(self) -> tuple[bool, ...]:
        return astuple(self._mode)

    @_saved_mode.setter
    def _saved_mode(self, flags: tuple[bool, ...]) -> None:
        self._mode = Mode.of(self.parameters, Mode(*flags))
        self._build(Ids())

    def _build(self, ids: Ids) -> None:
        self._tracker, self._assembler, self._learner = self._mode.build(self.parameters, ids, self.dropped)
        self._framer = Framer(self.parameters, self.dropped, self._tracker)
        self._frames = self._frames_outside_region = self._frames_learned = 0
        self._checkpoint: NamedArrays | None = None  # the state before it learned, in case its frame moves
        self.learned_frames = LearnedFrames()

    def _add_transforms(self, transforms: Sequence[Transform]) -> None:
        """If tf comes after the first tracks, and shows their frame to move, a young model starts over."""
        self._placer.add_transforms(transforms)
        is_young = self._frames * self.parameters.frame_duration < self._restart_window
        is_empty = (site := self._learner.site_map.sole_site) and not (self._frames or site.stats.frames)
        if not (is_young or is_empty) or self._placer.steady_frame() == self.frame_id:
            return
        if self._frames:
            _logger.warning("tf moves %s; starting over in %s", self.frame_id, self._placer.steady_frame())
        for waiting in self._placer.start_over():
            self._answer(*waiting)
        if self._frames:
            self._build(self._learner.site_map.ids)
        else:  # a model that was loaded stays
            self._tracker.rewind()
            self._framer = Framer(self.parameters, self.dropped, self._tracker)
        self._may_move = False
        for batch in self._opening:
            self._placer.add(batch)

    def _advance(self, requests: list[Request]) -> list[FrameResult]:
        results: list[FrameResult] = []
        for batch, reply in requests:
            if isinstance(batch, PlacedBatch):
                self._follow_motion(batch)
            self._answer(batch, reply)
            if isinstance(batch, PlacedBatch):
                closed = self._framer.push(batch)
                results += map(self._step, closed)
                # Closing a frame is work enough, unless every batch does so.
                if self.learn and not self._may_move and not any(len(each.batches) > 1 for each in closed):
                    self._learner.detector.replay.advance()
            if reply:
                self._learner.predictor.expect_messages()
        return results

    def _follow_motion(self, batch: PlacedBatch) -> None:
        """Note whether the model's frame seems to move. Once that is certain, undo this run's learning."""
        self._may_move = batch.may_move
        if not batch.moves:
            self.moving_time = 0.0
        elif self._checkpoint:
            _logger.warning(
                "forgetting what was learned in this run, since frame_id '%s' moves", self.frame_id
            )
            self._restore(self._checkpoint)
        if batch.may_move:
            self._trust_velocities(self._tracker, batch)

    def _restore(self, arrays: NamedArrays) -> None:
        ids, restart_window = self._learner.site_map.ids, self._restart_window
        self._build(Ids())
        self.load_arrays(arrays)
        self._learner.site_map.ids.load_arrays(ids.to_arrays())
        self._framer = Framer(self.parameters, self.dropped, self._tracker)  # the input's clock has gone on
        self._restart_window = restart_window

    def _trust_velocities(self, tracker: Tracker, batch: TrackBatch) -> None:
        """In a moving frame, a track's earlier positions would only contradict its velocity. Forget them."""
        if batch.velocities is not None and self.parameters.velocity_source != "positions":
            tracker.start_episode()

    def _answer(self, batch: TrackBatch, reply: Reply | None) -> None:
        if not (reply and self.parameters.path_horizon):
            return
        if isinstance(batch, PlacedBatch):
            learner = self._unplaced[2] if batch.may_move else self._learner
            paths = learner.answer(batch, *self._tracker.preview(batch, batch.jump), batch.ego)
            reply(
                LatestPaths(
                    batch.stamp_ns, self.frame_id or batch.frame_id, self.origin, paths, batch.placement
                )
            )
        else:
            tracker, _, learner = self._unplaced
            self._trust_velocities(tracker, batch)
            paths = learner.answer(batch, *tracker.preview(batch))
            tracker.update(batch)
            reply(LatestPaths(batch.stamp_ns, batch.frame_id, batch.origin, paths))

    @cached_property
    def _unplaced(self) -> tuple[Tracker, FrameAssembler, Learner]:
        """The stages that give paths in a frame that is not the model's, or that moves. They never learn."""
        return self._mode.build(self.parameters, Ids(), Counter())

    def _step(self, closed: FrameInput) -> FrameResult:
        self._opening.clear()
        if self._may_move:
            return self._step_unplaced(closed)
        self._frames += 1
        if self._has_skipped:
            closed, self._has_skipped = replace(closed, starts_episode=True), False
        if self.learn:
            self._keep_checkpoint(closed)
        if closed.starts_episode and self.learn:
            self._learner.predictor.end_episode()
        frame = self._assembler.assemble(closed)
        if self.parameters.region and frame.latest.is_vehicle.any():
            self._frames_outside_region = 0 if frame.observed.any() else self._frames_outside_region + 1
        result = self._learner.step(frame, learn=self.learn, with_paths=self.with_paths)
        if self.learn:
            self.learned_frames.add(frame)
        self.set_aside.update(excluded_samples(result.frame))
        self.set_aside["changed or swapped ids"] += sum(
            each.update.id_changes for each in closed.batches if each.update
        )
        return result

    def _step_unplaced(self, closed: FrameInput) -> FrameResult:
        self._has_skipped = True
        self.moving_time += self.parameters.frame_duration
        result = self._unplaced[2].step(
            self._assembler.assemble(closed), learn=False, with_paths=self.with_paths
        )
        return replace(result, site_id=NO_SITE, sites=())

    def _keep_checkpoint(self, closed: FrameInput) -> None:
        if not (self._frames_learned or closed.ego) and len(self._learner.site_map.sites) <= _UNDO_SITES:
            self._checkpoint = self.to_arrays()
        self._frames_learned += 1
        if self._frames_learned * self.parameters.frame_duration > _UNDO_TIME:
            self._checkpoint = None
