"""Batches of track samples in, one result per frame out. The node and `ihmmgp fit` both drive it."""

from __future__ import annotations

import logging
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ihmmgp_ros.arrays import Floats, NamedArrays, nest, unnest
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.model import PatternFilter, SparseFields
from ihmmgp_ros.traffic.framing.assembler import FrameAssembler
from ihmmgp_ros.traffic.framing.framer import FrameInput, Framer
from ihmmgp_ros.traffic.intake.placement import PlacedBatch, Placer, Request
from ihmmgp_ros.traffic.intake.plausibility import MAX_TRACKS
from ihmmgp_ros.traffic.learner import Learner
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.results import FrameResult, LatestPaths, Reply, Site, VelocityField
from ihmmgp_ros.traffic.sites.expectation import expected_velocity
from ihmmgp_ros.traffic.sites.observations import RECALL
from ihmmgp_ros.traffic.sites.site_map import Ids
from ihmmgp_ros.traffic.tracking.tracker import Tracker
from ihmmgp_ros.traffic.tracking.validation import set_aside_in
from ihmmgp_ros.traffic.tracks import TrackBatch, Transform

_FRAMES_OUTSIDE_REGION = 120  # in a row, before the region itself is in doubt
_OPENING_BATCHES = 100

_logger = logging.getLogger(__name__)


class Pipeline:
    """Learns traffic patterns on the input's own clock. No result depends on later input.

    Attributes:
        parameters: Its settings.
        learn: Whether frames teach, or are only recognised. It may be changed at any time.
        with_paths: Whether each frame has paths. Turning it off saves time, and changes nothing learned.
        projection: The map that positions in degrees were put on, such as "EPSG:32632", or "".
        is_refined: Whether any of what it knows was refined offline, which is no part of the paper.
        dropped: How many samples were not used, by cause.
        set_aside: How many samples were not learned from, and how many ids were not believed.
    """

    def __init__(self, parameters: Parameters | None = None) -> None:
        self.parameters = parameters or Parameters()
        self.learn = self.parameters.learn
        self.with_paths = True
        self.projection, self.is_refined = "", False
        self.dropped: Counter[str] = Counter()
        self.set_aside: Counter[str] = Counter()
        self._placer = Placer(self.parameters, self.dropped)
        self._unplaced = Tracker(self.parameters), Learner(self.parameters, Ids())  # it never learns
        self._youth = RECALL  # s within which late tf may still change the fixed frame
        self._start(Learner(self.parameters, Ids()))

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
    def filter(self) -> PatternFilter:
        """The current site's patterns, fields and transitions. Between sites it has none."""
        return self._learner.current_model.filter

    @property
    def sites(self) -> list[Site]:
        """Every known site, in order of id."""
        return [site.describe() for site in self._learner.atlas.sites.values()]

    @property
    def is_divided(self) -> bool:
        """Whether each site sees only the traffic near it. If not, one site sees all."""
        return self._learner.atlas.undivided is None

    def site_filter(self, site_id: int) -> PatternFilter:
        """Return any site's filter. That of a site out of view is a copy."""
        if site_id not in self._learner.atlas.sites:
            raise InputError(f"there is no site {site_id}; there are {list(self._learner.atlas.sites)}")
        return self._learner.atlas.sites[site_id].model.filter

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
        self._take(batch.transforms)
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
        self._take(transforms)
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
            model = self._learner.atlas.home_of(pattern_id).model
        return model.sampler.sample(pattern_id, quick=quick)

    def expected_velocity(self, positions: ArrayLike, horizon: float = 0.0) -> tuple[Floats, Floats]:
        """Return the flow's (n, 2) mean and (n, 2, 2) covariance at (n, 2) positions, `horizon` s ahead.

        It is the current site's. The covariance covers doubt about the pattern and about its field. Single
        vehicles scatter about the flow by `noise_std` more.
        """
        forecast = self._learner.current_model.forecast()
        return expected_velocity(self.filter, forecast, self.parameters, positions, horizon)

    def warnings(self) -> dict[str, str]:
        """Say what is amiss at present, by subject, and what to do about it."""
        found = self._placer.warnings()
        parameters, fields = self.parameters, self.filter.fields
        if disagreement := self._assembler.velocity_warning():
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
        if len(self._learner.atlas.sites) >= parameters.max_sites:
            found["sites"] = (
                f"max_sites ({parameters.max_sites}) is reached, so a new site retires a rare one; raise it"
            )
        if not self.learn and not any(len(site.pattern_ids) for site in self.sites):
            found["frozen"] = "learn is false and no pattern is known; load a model, or set learn to true"
        return found

    def successor(self) -> Pipeline:
        """Return a pipeline that has learned nothing, and gives none of this one's site or pattern ids."""
        successor = Pipeline(replace(self.parameters, learn=self.learn))
        successor._start(Learner(successor.parameters, replace(self._learner.atlas.ids)))
        return successor

    def to_arrays(self) -> NamedArrays:
        """All that was learned from the frames closed so far, in arrays that nothing will change."""
        return {
            "frame_id": np.array(self.frame_id),
            "origin": np.array(self.origin, float),
            **({"projection": np.array(self.projection)} if self.projection else {}),
            **({"is_refined": np.array(True)} if self.is_refined else {}),
            **nest("framing", self._framer.to_arrays()),
            **nest("follower", self._follower.to_arrays()),
            **nest("trail", self._assembler.to_arrays()),
            **self._learner.to_arrays(),
        }

    def load_arrays(self, arrays: NamedArrays) -> None:
        """Carry on from `to_arrays`. The pipeline must be new."""
        self.frame_id = str(arrays["frame_id"]) or self.frame_id
        self.projection, self.is_refined = str(arrays.get("projection", "")), "is_refined" in arrays
        x, y = arrays["origin"].tolist()
        self.origin = (x, y)
        self._framer.load_arrays(unnest("framing", arrays))
        self._assembler.load_arrays(unnest("trail", arrays))
        self._follower.load_arrays(unnest("follower", arrays))
        self._learner.load_arrays(arrays)
        if str(arrays["frame_id"]):
            self._youth = 0.0
        elif any(site.watched for site in self.sites):
            self._youth = self.parameters.frame_duration  # later, starting over would forget it
        self._assembler.trusts_ids = self._learner.takes_tracks_as_given

    def _start(self, learner: Learner) -> None:
        self._follower = Tracker(self.parameters)
        self._framer = Framer(self.parameters, self.dropped, self._follower)
        self._assembler = FrameAssembler(self.parameters, self.dropped)
        self._learner = learner
        self._assembler.trusts_ids = self._learner.takes_tracks_as_given
        self._opening: deque[TrackBatch] = deque(maxlen=_OPENING_BATCHES)
        self._frames = self._frames_outside_region = 0

    def _take(self, transforms: Sequence[Transform]) -> None:
        """If tf comes after the first tracks, and shows their frame to move, a young model starts over."""
        self._placer.add_transforms(transforms)
        is_young = self._frames * self.parameters.frame_duration < self._youth
        if not (transforms and is_young) or self._placer.steady_frame() == self.frame_id:
            return
        opening, learner = self._opening, self._learner
        if self._frames:
            _logger.warning("tf moves %s; starting over in %s", self.frame_id, self._placer.steady_frame())
            learner = Learner(self.parameters, learner.atlas.ids)
        for waiting in self._placer.start_over():
            self._answer(*waiting)
        self._start(learner)
        for batch in opening:
            self._placer.add(batch)
        self._opening = opening

    def _advance(self, requests: list[Request]) -> list[FrameResult]:
        results: list[FrameResult] = []
        for batch, reply in requests:
            self._answer(batch, reply)
            if isinstance(batch, PlacedBatch):
                results += map(self._step, self._framer.push(batch))
            if reply:
                self._learner.path_predictor.expect_messages()
        return results

    def _answer(self, batch: TrackBatch, reply: Reply | None) -> None:
        if not (reply and self.parameters.path_horizon):
            return
        if isinstance(batch, PlacedBatch):
            paths = self._learner.answer(self._follower.preview(batch, batch.jump))
            frame_id = self.frame_id or batch.frame_id
            reply(LatestPaths(batch.stamp_ns, frame_id, self.origin, paths, batch.placement))
        else:
            follower, learner = self._unplaced
            reply(
                LatestPaths(
                    batch.stamp_ns, batch.frame_id, batch.origin, learner.answer(follower.follow(batch))
                )
            )

    def _step(self, closed: FrameInput) -> FrameResult:
        self._frames += 1
        self._opening.clear()
        frame = self._assembler.assemble(closed)
        if self.parameters.region and frame.latest.is_vehicle.any():
            self._frames_outside_region = 0 if frame.observed.any() else self._frames_outside_region + 1
        result = self._learner.step(frame, learn=self.learn, with_paths=self.with_paths)
        self.set_aside.update(set_aside_in(result.frame))
        self.set_aside["changed or swapped ids"] += sum(followed.joins for followed in closed.batches)
        return result
