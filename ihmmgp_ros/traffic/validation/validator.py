"""Track validation: which of a frame's tracks are real traffic, and which are ghosts or parked cars."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ihmmgp_ros.arrays import Bools, Ints, Records, join, make_records
from ihmmgp_ros.state import Array, Part, Stateful, Table
from ihmmgp_ros.traffic.frames import Ego, Frame, TrackStatus
from ihmmgp_ros.traffic.tracks import NANOSECONDS
from ihmmgp_ros.traffic.validation.lanes import LaneGrid

PARKED_ANYWHERE = 180.0
"""s. Longer than any usual red light. After it, a vehicle still waits only in a lane where nobody gets by."""

_CONFIRMATION_IN_LANE = 0.25  # s for which a track must last
_CONFIRMATION_TIME, _CONFIRMATION_SAMPLES = 1.5, 4  # elsewhere
_DRIVING_SPEED = 2.5  # m/s; a lane is where vehicles go faster than they park
_PARKED_BESIDE_LANE = 20.0  # s
_LONGEST_WAIT = 900.0  # s, as at a level crossing or a lifting bridge
_PASSING_DISTANCE = 6.0  # m; it reaches the next lane, but not a car of the same queue that drives
_LEAST_LASTING_SHARE = 0.2  # if fewer tracks last, the input is untracked detections, and all are confirmed
_ALONG = 0.9  # the least cosine between two headings on one road
_LEAST_USE = 0.2  # of the busiest ground nearby; less is off the lanes

CLUTTER_LIFETIME = 5.0
"""s. A track that has lasted so long is no clutter."""

_MEMORY = 20.0  # s
_LEAST_CLUTTER = 10  # tracks within that memory; occlusion alone cuts a few short
_LONGEST_UNSEEN = 1.0  # s; a slow tracker is not in every frame
_WATCHED = np.dtype([("key", "i8"), ("is_stray", "?"), ("unseen", "f8")])

_GATE = 2.0  # m; two cars' centres are further apart
_VELOCITY_WEIGHT = 0.5  # s, which turns a difference in velocity into metres


class TrackValidator(Stateful):
    """Confirms a track that has lasted, and that drives or else waits in a lane."""

    STATE = {
        "seen": Array("_seen", np.int64, least=0),
        "lasting": Array("_lasting", np.int64, least=0),
        "lanes": Part("_lanes"),
        "clutter": Part("_clutter", transient=True),
    }

    def __init__(self, frame_duration: float) -> None:
        self._frame_duration = frame_duration
        self._lanes = LaneGrid()
        self._clutter = ClutterDetector(frame_duration)
        self._seen = self._lasting = 0
        self._scale = 1.0
        self._latest: dict[int, int] = {}
        self._lane_headings: dict[int, complex] = {}  # by key, as looked up since the last frame

    @property
    def is_flooded(self) -> bool:
        """Whether there are so many ghosts that a track is confirmed only once it has outlasted them."""
        return self._clutter.is_flooded

    def validate(self, frame: Frame, *, learn: bool) -> Frame:
        """Return the frame with the status of each track, and learn where the confirmed ones drive."""
        users, self._scale, self._lane_headings = frame.road_users, frame.scale, {}
        self._seen += len(users)
        self._lasting += int(np.sum(users["samples"] >= _CONFIRMATION_SAMPLES))
        has_lasted, is_driving = _has_lasted(users), self._is_driving(users)
        self._count_clutter(users, has_lasted & is_driving, frame.ego)
        if self.is_flooded:  # among so many, two ghosts are now and then associated into one track
            is_in_lane = self._lanes.locate(users["position"])[0]
            has_lasted &= users["age"] >= CLUTTER_LIFETIME * np.where(is_in_lane, 1, 2)
        statuses, is_renamed = self._statuses(users, has_lasted, is_driving), are_renamed(users)
        if not frame.is_blind:  # a slow tracker leaves such frames between its messages
            keys = users["key"][~is_renamed].tolist()
            self._latest = dict(zip(keys, statuses[~is_renamed].tolist(), strict=True))
        is_renamed |= are_duplicates(frame, (statuses == TrackStatus.CONFIRMED.value) & ~is_renamed)
        statuses[is_renamed] = TrackStatus.RENAMED
        if learn:
            drivers = users.compress(~is_renamed & users["is_vehicle"] & has_lasted & is_driving)
            self._mark_lanes(drivers, frame.end_ns)
        self._lane_headings = {}
        return replace(frame, statuses=statuses, road_users=self.oriented(users))

    def oriented(self, users: Records) -> Records:
        """Return the road users, with the heading of its lane for each vehicle that has shown none."""
        if len(rows := ((users["heading"] == 0) & users["is_vehicle"]).nonzero()[0]):
            users, keys, known = join(users), users["key"][rows].tolist(), self._lane_headings
            if not known.keys() >= set(keys):
                known.update(zip(keys, self._lanes.headings(users["position"][rows]).tolist(), strict=True))
            users["heading"][rows] = [known[key] for key in keys]
        return users

    def latest_statuses(self, users: Records) -> Ints:
        """Return (n,) statuses between frames: the last frame's, unless a parked car has since driven off."""
        unknown = TrackStatus.TENTATIVE.value
        statuses = np.array([self._latest.get(key, unknown) for key in users["key"].tolist()], np.int64)
        has_driven_off = (statuses == TrackStatus.PARKED.value) & self._is_driving(users)
        statuses[has_driven_off] = TrackStatus.CONFIRMED.value
        return statuses

    def are_off_lane(self, frame: Frame) -> Bools:
        """Of a validated frame's vehicles that drive on well-known roads, return which are off the lanes."""
        users = frame.road_users
        is_confirmed = users["is_vehicle"] & (frame.statuses == TrackStatus.CONFIRMED.value)
        positions = users["position"][is_confirmed & self._is_driving(users)]
        return self._lanes.relative_use(positions) < _LEAST_USE

    def empty_copy(self) -> TrackValidator:
        """Return an empty validator with the same settings, for a worker to fill and `merge` back."""
        copy = TrackValidator(self._frame_duration)
        copy._lanes = self._lanes.empty_copy()
        return copy

    def merge(self, other: TrackValidator) -> None:
        """Add what an `empty_copy` has learned."""
        self._seen, self._lasting = self._seen + other._seen, self._lasting + other._lasting
        self._lanes.merge(other._lanes)

    def _count_clutter(self, users: Records, is_traffic: Bools, ego: Ego | None) -> None:
        self._clutter.update(users)
        if len(new := self._clutter.unwatched(users.compress(is_traffic & users["is_vehicle"]))):
            follows_road = self._lanes.locate(new["position"])[0]
            if ego:  # on a fast road, oncoming traffic is gone within seconds
                follows_road |= np.abs((new["heading"].conj() * ego.heading).real) > _ALONG
            self._clutter.watch(new["key"], ~follows_road)

    def _statuses(self, users: Records, has_lasted: Bools, is_driving: Bools) -> Ints:
        statuses = np.full(len(users), TrackStatus.CONFIRMED.value)
        unsure = (users["is_vehicle"] & ~(has_lasted & is_driving)).nonzero()[0]
        if not len(unsure) or self._lasting < _LEAST_LASTING_SHARE * self._seen:
            return statuses
        # Until somebody drives, nothing says where the road is.
        drivers = users.compress(has_lasted & is_driving)
        knows_roads = bool(self._lanes) or len(drivers) > 0
        users, has_lasted, is_driving = users.take(unsure), has_lasted[unsure], is_driving[unsure]
        is_in_lane, is_beside = self._lanes.locate(users["position"])
        has_pulled_over = is_beside & (users["stop_duration"] > _PARKED_BESIDE_LANE)
        is_parked = np.where(users["has_moved"], has_pulled_over, ~is_in_lane) & knows_roads
        if (is_overdue := users["stop_duration"] > PARKED_ANYWHERE).any():
            may_wait = is_overdue & is_in_lane & (users["stop_duration"] < _LONGEST_WAIT)
            may_wait[may_wait] = ~self._is_passed(users.compress(may_wait), drivers)
            is_parked |= is_overdue & ~may_wait
        statuses[unsure[is_parked & ~is_driving]] = TrackStatus.PARKED
        is_brief = ~has_lasted & (self.is_flooded | ~is_in_lane | (users["age"] < _CONFIRMATION_IN_LANE))
        statuses[unsure[is_brief]] = TrackStatus.TENTATIVE
        return statuses

    def _is_passed(self, users: Records, drivers: Records) -> Bools:
        """Return which (n,) vehicles one that goes their way drives past, or were parked already."""
        drivers, headings = drivers.compress(drivers["is_vehicle"]), self.oriented(users)["heading"][:, None]
        is_near = np.abs(users["position"][:, None] - drivers["position"]) < _PASSING_DISTANCE * self._scale
        is_along = (drivers["heading"] * headings.conj()).real >= _ALONG * np.abs(headings)
        was_parked = self.latest_statuses(users) == TrackStatus.PARKED.value
        return np.asarray(was_parked | (is_near & is_along).any(axis=1))

    def _is_driving(self, users: Records) -> Bools:
        return np.asarray(users["is_moving"] & (np.abs(users["motion"][:, 0]) > _DRIVING_SPEED * self._scale))

    def _mark_lanes(self, users: Records, stamp_ns: int) -> None:
        # A track that was only just confirmed also marks the ground that it covered while it was tentative.
        is_new = ~users["is_initial"] & (users["age"] < _CONFIRMATION_TIME + self._frame_duration)
        seconds = np.minimum(np.where(is_new, users["age"], self._frame_duration), _CONFIRMATION_TIME + 0.5)
        velocities = np.where(is_new, users["trends"][:, 0], users["motion"][:, 0])
        self._lanes.set_scale(self._scale)
        self._lanes.mark(users["position"], velocities, seconds, stamp_ns)


def excluded_samples(frame: Frame) -> dict[str, int]:
    """Count a validated frame's samples that are excluded from learning, by cause."""
    statuses = np.bincount(frame.statuses[frame.track_rows], minlength=len(TrackStatus)).tolist()
    counts = {
        "samples of parked vehicles": statuses[TrackStatus.PARKED],
        "samples of ghosts and new tracks": statuses[TrackStatus.TENTATIVE],
    }
    if replaced := int((frame.reported != frame.samples.velocities).any(axis=1).sum()):
        counts["velocities that the positions contradict"] = replaced
    if not frame.candidates.all():
        is_vehicle = frame.latest.is_vehicle[frame.track_rows][~frame.candidates[frame.track_rows]]
        others = {
            "samples of other road users": int(np.sum(~is_vehicle)),
            "samples outside region, or with no velocity": int(np.sum(is_vehicle)),
        }
        counts |= {cause: count for cause, count in others.items() if count}
    return counts


def _has_lasted(users: Records) -> Bools:
    is_long = (users["age"] >= _CONFIRMATION_TIME) & (users["samples"] >= _CONFIRMATION_SAMPLES)
    return np.asarray(users["is_initial"] | is_long)


class ClutterDetector(Stateful):
    """Counts the tracks that follow no road and soon end, against those that last."""

    STATE = {
        "watched": Table("_watched", _WATCHED),
        "clutter": Array("_clutter", least=0),
        "lasting": Array("_lasting", least=0),
    }

    def __init__(self, frame_duration: float) -> None:
        self._frame_duration = frame_duration
        self._watched: Records = np.zeros(0, _WATCHED)  # the road users that may yet prove to be either
        self._clutter = self._lasting = 0.0

    @property
    def is_flooded(self) -> bool:
        """Whether most of the recent tracks were clutter."""
        return self._clutter > max(self._lasting, _LEAST_CLUTTER)

    def update(self, users: Records) -> None:
        """Count the watched road users that a frame shows to have ended, or to have lasted."""
        known, watched = dict(zip(users["key"].tolist(), users["age"].tolist(), strict=True)), self._watched
        ages = np.array([known.get(key, np.nan) for key in watched["key"].tolist()])
        watched["unseen"] = (watched["unseen"] + self._frame_duration) * np.isnan(ages)
        has_ended, has_lasted = watched["unseen"] > _LONGEST_UNSEEN, ages >= CLUTTER_LIFETIME
        decay = math.exp(-self._frame_duration / _MEMORY)
        self._clutter = decay * self._clutter + np.count_nonzero(has_ended & watched["is_stray"])
        self._lasting = decay * self._lasting + np.count_nonzero(has_lasted)
        self._watched = watched.compress(~(has_ended | has_lasted))

    def unwatched(self, users: Records) -> Records:
        """Return the road users that are young enough to be clutter, and not yet watched."""
        users = users.compress(users["age"] < CLUTTER_LIFETIME)
        return users.compress(~np.isin(users["key"], self._watched["key"])) if len(users) else users

    def watch(self, keys: Ints, is_stray: Bools) -> None:
        """Add (n,) road users, given which of them follow no road."""
        self._watched = join(self._watched, make_records(_WATCHED, key=keys, is_stray=is_stray))


def are_renamed(users: Records) -> Bools:
    """Return which rows show a road user that a later row, in time, shows too."""
    order = np.lexsort((users["stamp_ns"], users["key"]))
    keys, is_renamed = users["key"][order], np.zeros(len(users), bool)
    is_renamed[order[:-1]] = keys[1:] == keys[:-1]
    return is_renamed


def are_duplicates(frame: Frame, is_confirmed: Bools) -> Bools:
    """Return which (n,) tracks show a confirmed vehicle that an earlier topic, by name, reports too."""
    is_duplicate = np.zeros(len(is_confirmed), bool)
    rows = np.flatnonzero(is_confirmed & frame.road_users["is_vehicle"])
    # Merged topics' ids are "TOPIC:ID", and a frame's tracks are in order of id.
    topics = np.array([name[: name.find(":") + 1] for name in frame.track_ids[rows].tolist()])
    if len(rows) and topics[0] != topics[-1]:
        users, gate = frame.road_users.take(rows), _GATE * frame.scale
        velocities = users["motion"][:, 0]
        positions = users["position"] + velocities * (frame.end_ns - users["stamp_ns"]) / NANOSECONDS
        earlier, later = np.nonzero(np.triu(np.abs(positions[:, None] - positions) < gate))
        is_same = _VELOCITY_WEIGHT * np.abs(velocities[earlier] - velocities[later]) < gate
        is_duplicate[rows[later[is_same & (topics[earlier] != topics[later])]]] = True
    return is_duplicate
