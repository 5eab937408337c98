"""Everything that is learned, and the step that updates it with one frame."""

from collections.abc import Mapping

import numpy as np

from ihmmgp_ros.arrays import Bools, NamedArrays, as_points, nest, unnest
from ihmmgp_ros.model.checks import stored
from ihmmgp_ros.traffic.frames import Frame, is_inside
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.prediction import PathPredictor
from ihmmgp_ros.traffic.results import NO_PATTERN, NO_SITE, FrameResult, Paths, PatternState, SiteResult
from ihmmgp_ros.traffic.sites.current import at_vehicle, busiest
from ihmmgp_ros.traffic.sites.detector import SiteDetector
from ihmmgp_ros.traffic.sites.known_site import APPROACH, RADIUS, KnownSite
from ihmmgp_ros.traffic.sites.observations import Observation
from ihmmgp_ros.traffic.sites.site_map import Ids, SiteMap
from ihmmgp_ros.traffic.sites.site_model import SiteModel
from ihmmgp_ros.traffic.tracking.tracker import TrackedBatch, qualified_ids
from ihmmgp_ros.traffic.tracking.validation import TrackValidator

_REMEMBERED_MERGES = 256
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


class Learner:
    """The sites with their patterns, and the paths, which hold at and between them.

    Attributes:
        takes_tracks_as_given: Whether patterns see every track, at its plain velocity, as in the paper.
    """

    def __init__(self, parameters: Parameters, ids: Ids) -> None:
        self.atlas = SiteMap(parameters, ids)
        self.takes_tracks_as_given = parameters.algorithm == "paper"
        self._parameters = parameters
        self.judge = TrackValidator(parameters)
        self.survey = SiteDetector(parameters, self.atlas)
        self.survey.list_sites()
        self.path_predictor = PathPredictor(parameters)
        self._nowhere = SiteModel(parameters)
        self._no_outlook = self._nowhere.filter.next_state(), self._nowhere.forecast()
        self._current_id = NO_SITE
        self._merged: dict[int, int] = {}

    @property
    def current_model(self) -> SiteModel:
        """The current site's. Between sites, one that knows nothing."""
        site = self.atlas.undivided or self.atlas.sites.get(self._current_id)
        return site.model if site else self._nowhere

    def step(self, frame: Frame, *, learn: bool, with_paths: bool) -> FrameResult:
        """Find the pattern at each site in view, learn from it, and look ahead."""
        frame = self.judge.judged(frame, as_given=self.takes_tracks_as_given, learn=learn)
        sighting = Observation.of(frame, self._parameters.scale, as_given=self.takes_tracks_as_given)
        if learn:
            self.survey.update(frame, sighting)

        owners = np.where(frame.observed, self.atlas.owners(as_points(frame.positions), RADIUS), NO_SITE)
        in_view, results = [], {}
        for site, own in self.atlas.share_out(sighting, owners[frame.observed]):
            results[site.site_id] = self._step_site(site, own, owners == site.site_id, learn=learn)
            in_view.append(site)
        if learn:
            self.survey.centre(in_view)

        if frame.ego and not self.atlas.undivided:
            self._current_id = at_vehicle(in_view, frame.ego)
        else:
            self._current_id = busiest(in_view, self._current_id)
        paths = self._paths(frame, in_view, learn=learn, with_paths=with_paths)

        here = results.get(self._current_id)
        outlook = (
            (here.state, here.next_state, here.forecast) if here else (_BETWEEN_SITES, *self._no_outlook)
        )
        return FrameResult(frame, *outlook, paths, self._merged, self._current_id, tuple(results.values()))

    def answer(self, followed: TrackedBatch) -> Paths:
        """Return the paths of a batch's tracks, in its order, from where they are now. Nothing is learned."""
        batch, users = followed.batch, followed.users
        is_seen = followed.reports.has_position & is_inside(batch.positions, self._parameters.region)
        return self.path_predictor.predict_latest(
            qualified_ids(batch, self._parameters),
            as_points(batch.positions),
            users,
            self.judge.uphold(users),
            is_seen & users["is_vehicle"],
        )

    def to_arrays(self) -> NamedArrays:
        """All that was learned, in arrays that nothing will change."""
        return {
            **self.atlas.to_arrays(),
            **nest("survey", self.survey.to_arrays()),
            **nest("paths", self.path_predictor.to_arrays()),
            **nest("judge", self.judge.to_arrays()),
            "takes_tracks_as_given": np.array(self.takes_tracks_as_given),
            "current_site": np.array(self._current_id),
            "merged": np.array(list(self._merged.items()), np.int64).reshape(-1, 2),
        }

    def load_arrays(self, arrays: NamedArrays) -> None:
        """Carry on from `to_arrays`."""
        self.atlas.load_arrays(arrays)
        self.survey.load_arrays(unnest("survey", arrays))
        self.survey.list_sites()
        self.path_predictor.load_arrays(unnest("paths", arrays))
        self.judge.load_arrays(unnest("judge", arrays))
        # Patterns that were learned one way would not know the same traffic, seen the other way.
        self.takes_tracks_as_given = bool(stored(arrays, "takes_tracks_as_given", (), np.bool_))
        self._current_id = int(stored(arrays, "current_site", (), np.int64))
        self._merged = dict(stored(arrays, "merged", (None, 2), np.int64).tolist())

    def _step_site(self, site: KnownSite, own: Observation, observed: Bools, *, learn: bool) -> SiteResult:
        state, merged = site.step(own, learn=learn)
        self._remember(merged)
        model, starts_visit = site.model, site.facts.visit_frames == 1
        return SiteResult(
            site.describe(), observed, starts_visit, state, model.filter.next_state(), model.forecast()
        )

    def _paths(
        self, frame: Frame, in_view: list[KnownSite], *, learn: bool, with_paths: bool
    ) -> Paths | None:
        if not self._parameters.path_horizon:
            return None
        histories = {site.site_id: site.model.history for site in in_view}
        site_ids = self.atlas.owners(as_points(frame.positions), APPROACH)
        self.path_predictor.observe(frame, site_ids, histories, learn=learn)
        return self.path_predictor.predict() if with_paths else None

    def _remember(self, merged: Mapping[int, int]) -> None:
        for gone_id, kept_id in merged.items():
            # A new dictionary, since earlier results hold the old one.
            merges = [*self._merged.items(), (gone_id, kept_id)][-_REMEMBERED_MERGES:]
            self._merged = {old: kept_id if new == gone_id else new for old, new in merges}
