"""Decides which of a frame's tracks may teach."""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np

from ihmmgp_ros.arrays import Bools, Ints, NamedArrays, nest, unnest
from ihmmgp_ros.model.checks import stored
from ihmmgp_ros.records import Records
from ihmmgp_ros.traffic.frames import Frame
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.road_users import TrackStatus
from ihmmgp_ros.traffic.tracking.lanes import Lanes

_PROOF_IN_LANE = 0.25  # s for which a track must last
_PROOF = 1.5  # s, elsewhere
_PROOF_SAMPLES = 4  # also elsewhere
_DRIVING = 2.5  # m/s; a lane is where vehicles go faster than they park
_PULLED_OVER = 20.0  # s, standing beside a lane
_PARKED = 180.0  # s, anywhere; longer than any red light
_TELLING_SHARE = 0.2  # if fewer tracks last, they are bare detections, whose brevity proves nothing


class TrackValidator:
    """Believes a track that has lasted, and that drives or else waits in a lane."""

    def __init__(self, parameters: Parameters) -> None:
        self._scale = parameters.scale
        self._frame_duration = parameters.frame_duration
        self._lanes = Lanes(parameters.scale)
        self._seen = self._lasting = 0
        self._latest: dict[int, int] = {}

    def judged(self, frame: Frame, *, as_given: bool, learn: bool) -> Frame:
        """Return a frame with the verdicts on its tracks. Unless as given, only the believed are observed."""
        verdicts = self.judge(frame.road_users, learn=learn)
        counts = as_given | (verdicts == TrackStatus.CONFIRMED)
        return replace(frame, verdicts=verdicts, observed=frame.candidates & counts)

    def judge(self, users: Records, *, learn: bool) -> Ints:
        """Return the (n,) verdicts on a frame's tracks, and learn where they drive."""
        self._seen += len(users)
        self._lasting += int(np.sum(users["samples"] >= _PROOF_SAMPLES))
        verdicts = self._verdicts(users)
        is_renamed = _is_renamed(users)
        self._latest = dict(
            zip(users["key"][~is_renamed].tolist(), verdicts[~is_renamed].tolist(), strict=True)
        )
        verdicts[is_renamed] = TrackStatus.RENAMED
        if learn:
            teach = (verdicts == TrackStatus.CONFIRMED) & users["is_vehicle"] & _is_proven(users)
            self._mark(users.compress(teach & self._is_driving(users)))
        return verdicts

    def uphold(self, users: Records) -> Ints:
        """Return (n,) verdicts between frames: the last frame's, unless a parked car has since driven off."""
        unknown = TrackStatus.TENTATIVE.value
        verdicts = np.array([self._latest.get(key, unknown) for key in users["key"].tolist()], np.int64)
        verdicts[(verdicts == TrackStatus.PARKED.value) & self._is_driving(users)] = (
            TrackStatus.CONFIRMED.value
        )
        return verdicts

    def blank(self) -> TrackValidator:
        """Return one who has seen nothing, and whose arrays this one can absorb."""
        blank = copy.copy(self)
        blank._lanes, blank._latest = self._lanes.blank(), {}
        blank._seen = blank._lasting = 0
        return blank

    def absorb(self, arrays: NamedArrays) -> None:
        """Add what a blank one has since learned."""
        seen, lasting = arrays["counts"].tolist()
        self._seen, self._lasting = self._seen + seen, self._lasting + lasting
        self._lanes.absorb(unnest("lanes", arrays))

    def to_arrays(self) -> NamedArrays:
        """Copy out what was learned."""
        return {"counts": np.array([self._seen, self._lasting]), **nest("lanes", self._lanes.to_arrays())}

    def load_arrays(self, arrays: NamedArrays) -> None:
        """Take back what `to_arrays` gave."""
        self._seen, self._lasting = stored(arrays, "counts", (2,), np.int64, least=0).tolist()
        self._lanes.load_arrays(unnest("lanes", arrays))

    def _verdicts(self, users: Records) -> Ints:
        verdicts = np.full(len(users), TrackStatus.CONFIRMED.value)
        is_proven, is_driving = _is_proven(users), self._is_driving(users)
        doubted = np.flatnonzero(users["is_vehicle"] & ~(is_proven & is_driving))
        if not len(doubted) or self._lasting < _TELLING_SHARE * self._seen:
            return verdicts
        # Until somebody drives, nothing says where the road is. The scene may be on a tabletop.
        knows_roads = self._lanes.are_known or (is_proven & is_driving).any()
        users, is_proven, is_driving = users.take(doubted), is_proven[doubted], is_driving[doubted]
        is_in_lane, is_beside = self._lanes.locate(users["position"])
        is_parked = np.where(users["has_moved"], is_beside & (users["rested"] > _PULLED_OVER), ~is_in_lane)
        is_parked = (is_parked & knows_roads) | (users["rested"] > _PARKED)
        verdicts[doubted[is_parked & ~is_driving]] = TrackStatus.PARKED
        is_brief = ~is_proven & ~(is_in_lane & (users["age"] >= _PROOF_IN_LANE))
        verdicts[doubted[is_brief]] = TrackStatus.TENTATIVE
        return verdicts

    def _is_driving(self, users: Records) -> Bools:
        return np.asarray(users["is_moving"] & (np.abs(users["motion"][:, 0]) > _DRIVING * self._scale))

    def _mark(self, users: Records) -> None:
        # One that has only just proved itself makes up for the ground that it covered meanwhile.
        is_fresh = ~users["is_original"] & (users["age"] < _PROOF + self._frame_duration)
        seconds = np.minimum(np.where(is_fresh, users["age"], self._frame_duration), _PROOF + 0.5)
        self._lanes.mark(
            users["position"], np.where(is_fresh, users["trends"][:, 0], users["motion"][:, 0]), seconds
        )


def set_aside_in(frame: Frame) -> dict[str, int]:
    """Count a judged frame's samples that teach nothing, by cause."""
    verdicts = np.bincount(frame.verdicts[frame.track_rows], minlength=len(TrackStatus))
    is_vehicle = frame.latest.is_vehicle[frame.track_rows][~frame.candidates[frame.track_rows]]
    doubted = {
        "samples of parked vehicles": int(verdicts[TrackStatus.PARKED]),
        "samples of ghosts and new tracks": int(verdicts[TrackStatus.TENTATIVE]),
    }
    unseen = {
        "samples of other road users": int(np.sum(~is_vehicle)),
        "samples outside region, or with no velocity": int(np.sum(is_vehicle)),
    }
    return doubted | {cause: count for cause, count in unseen.items() if count}


def _is_proven(users: Records) -> Bools:
    return np.asarray(
        users["is_original"] | ((users["age"] >= _PROOF) & (users["samples"] >= _PROOF_SAMPLES))
    )


def _is_renamed(users: Records) -> Bools:
    """Return which rows show a road user that a later row, in time, shows too."""
    order = np.lexsort((users["stamp_ns"], users["key"]))
    is_renamed = np.zeros(len(users), bool)
    is_renamed[order[:-1]] = np.diff(users["key"][order]) == 0
    return is_renamed
