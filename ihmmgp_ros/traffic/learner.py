"""Everything that is learned, and the step that updates it with one frame."""

import numpy as np

from ihmmgp_ros.arrays import Ints, Points, Records, Strings, as_points
from ihmmgp_ros.model import SparseFields
from ihmmgp_ros.state import Array, Part, Stateful
from ihmmgp_ros.traffic.frames import Ego, Frame, TrackStatus, is_inside
from ihmmgp_ros.traffic.intake.clock import Tick
from ihmmgp_ros.traffic.parameters import Parameters, Setup
from ihmmgp_ros.traffic.paths import PathPredictor
from ihmmgp_ros.traffic.results import NO_PATTERN, FrameResult, Paths, PatternState, SiteResult
from ihmmgp_ros.traffic.signals.in_view import SignalsInView
from ihmmgp_ros.traffic.sites.detector import SingleSiteDetector, SiteDetector
from ihmmgp_ros.traffic.sites.observations import Observer
from ihmmgp_ros.traffic.sites.site_map import SiteMap, SiteView
from ihmmgp_ros.traffic.sites.site_model import Ids, SiteModel
from ihmmgp_ros.traffic.tracking.history import TrackHistory
from ihmmgp_ros.traffic.tracking.measurements import qualified_ids
from ihmmgp_ros.traffic.tracking.track_table import TableUpdate
from ihmmgp_ros.traffic.tracking.tracker import in_map
from ihmmgp_ros.traffic.validation.monitor import FitMonitor
from ihmmgp_ros.traffic.validation.validator import TrackValidator

_REMEMBERED_MERGES = 256
_FRAMES_OUTSIDE_REGION = 120  # in a row, before the region itself is in doubt
_WELL_KNOWN = 300.0  # s for which a site has been watched; longer than a first visit
_BETWEEN_SITES = PatternState(
    NO_PATTERN,
    probability=0.0,
    is_new=False,
    age=0.0,
    vehicles=0,
    pattern_count=0,
    log_likelihood=0.0,
    novelty=0.0,
)


class Learner(Stateful):
    """The sites with their patterns and signals, and the paths, which hold at and between them.

    A fleet runs the same steps as `step` does, but each of them on many recordings or sites at once.
    """

    STATE = {
        "": Part("site_map"),
        "detector": Part("detector"),
        "validator": Part("validator"),
        "paths": Part("predictor"),
        "monitor": Part("monitor", transient=True),
        "merged": Array("_merged", np.int64, ("n", 2)),
    }

    def __init__(self, parameters: Parameters, setup: Setup, ids: Ids, history: TrackHistory) -> None:
        self.validator = TrackValidator(parameters.frame_duration)
        self.observer = Observer(self.validator, setup)
        self.site_map = SiteMap(parameters, ids)
        self.detector = (SingleSiteDetector if setup.single_site else SiteDetector)(parameters, self.site_map)
        self.predictor = PathPredictor(parameters, history)
        self.monitor = FitMonitor(self.validator, parameters.frame_duration)
        self._parameters, self._history = parameters, history
        self._frames_outside_region = 0
        self._empty_model = SiteModel(parameters)
        self._between_sites = (
            _BETWEEN_SITES,
            self._empty_model.filter.next_state(),
            self._empty_model.forecast(),
        )
        self._merged: Ints = np.zeros((0, 2), np.int64)  # an id that has gone, and the id that it is now

    @property
    def current_model(self) -> SiteModel:
        """The current site's. Between sites, one that knows nothing."""
        site = self.site_map.current
        return site.model if site else self._empty_model

    def step(self, frame: Frame, *, learn: bool, with_paths: bool) -> FrameResult:
        """Find the pattern and lights at each site in view, and predict. The history must hold the frame."""
        if self._parameters.region and frame.latest.is_vehicle.any():
            self._frames_outside_region = 0 if frame.candidates.any() else self._frames_outside_region + 1
        # 1. Tell traffic from ghosts and parked cars.
        frame, observation = self.observer.observe(frame, learn=learn)
        self.monitor.observe(frame, learn=learn)
        # 2. Find the sites, and give each its part of the frame.
        if learn:
            self.detector.remove_phantoms(frame)
            self.detector.update(frame, observation, self._history)
        views = self.site_map.assign(frame, observation, self.detector.catch_up.site_ids)
        # 3. Each site updates its pattern, its forecast and its signals.
        results = {view.site.site_id: self._step_site(view, learn=learn) for view in views}
        if learn:
            self.detector.update_centres(view.site for view in views)
        in_view = SignalsInView([view.site.model.signals.latest for view in views], frame.end_ns)
        signals = in_view.seen_from(frame.ego, self.site_map.signals_ahead(frame))
        # 4. The paths learn from the samples that are complete, and predict.
        paths = self._step_paths(frame, views, in_view, learn=learn, with_paths=with_paths)

        here, merged = results.get(site_id := self.site_map.current_id), dict(self._merged.tolist())
        current = (here.state, here.next_state, here.forecast) if here else self._between_sites
        return FrameResult(frame, *current, paths, merged, site_id, tuple(results.values()), signals)

    def skip(self, frame: Frame, *, with_paths: bool) -> FrameResult:
        """Return the result of a frame that no site may see, as when its coordinates move."""
        users, paths = frame.road_users, None
        if with_paths and self._parameters.path_horizon:
            paths = self._paths_anywhere(frame.track_ids, users["position"], users, frame.ego)
        return FrameResult(frame, *self._between_sites, paths, dict(self._merged.tolist()))

    def answer(self, tick: Tick, update: TableUpdate) -> Paths:
        """Return the paths of a batch's tracks, in its order, from where they are now. Nothing is learned."""
        batch, users = tick.batch, in_map(update.users, tick.correction)
        ids, positions = qualified_ids(batch, self._parameters), as_points(batch.positions)
        if batch.may_move:
            return self._paths_anywhere(ids, positions, users, batch.ego)
        return self.predictor.answer(
            ids,
            positions,
            self.validator.oriented(users),
            self.validator.latest_statuses(users),
            update.measured.has_position & is_inside(batch.positions, self._parameters.region),
            batch.ego,
        )

    def warnings(self) -> dict[str, str]:
        """Say by subject what does not fit what was learned, and which limits are reached."""
        found, parameters, current = self.monitor.warnings(), self._parameters, self.current_model.filter
        if self._frames_outside_region >= _FRAMES_OUTSIDE_REGION:
            found["region"] = (
                f"every vehicle is outside region {list(parameters.region)}; it is in map coordinates"
            )
        if isinstance(current.fields, SparseFields) and current.fields.basis_full:
            found["basis"] = (
                f"traffic covers more ground than {current.fields.basis_size} basis points can; "
                "set region to one intersection, or raise max_basis_points"
            )
        if parameters.algorithm != "paper" and len(current.pattern_ids) >= parameters.max_patterns:
            found["patterns"] = (
                f"max_patterns ({parameters.max_patterns}) is reached, so a new pattern retires a rare one; "
                "raise noise_std or max_patterns"
            )
        if len(self.site_map.sites) >= parameters.max_sites:
            found["sites"] = (
                f"max_sites ({parameters.max_sites}) is reached, so a new site retires a rare one; raise it"
            )
        return found

    def _paths_anywhere(self, ids: Strings, positions: Points, users: Records, ego: Ego | None) -> Paths:
        """Where the tracks are on the model's map is unknown, so no lane, snippet or light applies."""
        statuses = np.full(len(users), TrackStatus.CONFIRMED.value)
        return self.predictor.answer(ids, positions, users, statuses, None, ego)

    def _step_site(self, view: SiteView, *, learn: bool) -> SiteResult:
        state, merged = view.site.step(view.observation, learn=learn)
        for gone_id, kept_id in merged.items():
            self._merged = np.vstack([self._merged, (gone_id, kept_id)])[-_REMEMBERED_MERGES:]
            self._merged[self._merged[:, 1] == gone_id, 1] = kept_id
        model, starts_visit = view.site.model, view.observation.starts_episode
        return SiteResult(
            view.site.describe(),
            view.observed,
            starts_visit,
            state,
            model.filter.next_state(),
            model.forecast(),
        )

    def _step_paths(
        self, frame: Frame, views: list[SiteView], signals: SignalsInView, *, learn: bool, with_paths: bool
    ) -> Paths | None:
        if not self._parameters.path_horizon:
            return None
        histories = {view.site.site_id: view.site.model.history for view in views}
        site_ids = self.site_map.approached(frame, views)
        paths, errors = self.predictor.step(
            frame, site_ids, histories, signals, learn=learn, with_paths=with_paths
        )
        # Those who wait are left out, or the mean would follow the length of the queues.
        if len(errors := errors.compress(errors["is_driving"])):
            least = _WELL_KNOWN / self._parameters.frame_duration
            known = [view.site.site_id for view in views if view.site.stats.frames > least]
            self.monitor.observe_errors(errors, known)
        return paths
