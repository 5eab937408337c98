"""Follows road users from batch to batch."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ihmmgp_ros.arrays import Ints, NamedArrays, Strings, as_points, by_prefix, nest, unnest
from ihmmgp_ros.records import Records, from_columns, join, make_records, raw, to_columns
from ihmmgp_ros.traffic.frames import Jump
from ihmmgp_ros.traffic.intake.plausibility import MAX_COORDINATE, MAX_SPEED, MAX_TRACKS
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.road_users import DIRECTED, ROAD_USER, Reports
from ihmmgp_ros.traffic.tracking.association import NOBODY, Matching
from ihmmgp_ros.traffic.tracking.motion import PRIOR, add_to_blocks, advance, locate
from ihmmgp_ros.traffic.tracking.noise import Noise
from ihmmgp_ros.traffic.tracks import NANOSECONDS, TrackBatch, to_nanoseconds, track_keys


@dataclass(frozen=True)
class Roster:
    """The road users that one topic has shown lately, the last seen first. It never changes."""

    users: Records = field(default_factory=lambda: np.zeros(0, ROAD_USER))
    noise: Noise = field(default_factory=Noise)
    has_begun: bool = False

    def after(self, jump: Jump) -> Roster:
        """Return it, moved with the localisation."""
        return replace(self, users=carried(self.users, jump))


class TrackedBatch:
    """A batch, with the road user of each of its rows, however bad.

    Attributes:
        users: (n,) as they are after this batch.
        joins: How many of them have just changed their id.
    """

    def __init__(self, batch: TrackBatch, earlier: Roster, parameters: Parameters) -> None:
        self.batch, self._earlier, self._parameters = batch, earlier, parameters
        self.reports = reports = _reports(batch, parameters)
        scale, known = parameters.scale, earlier.users
        is_fresh = np.abs(known["stamp_ns"] - batch.stamp_ns) <= to_nanoseconds(parameters.max_gap)
        self._known = known = known if is_fresh.all() else known.compress(is_fresh)
        self._matching = matching = Matching(known, reports, earlier.noise, scale)
        self.joins = matching.joins

        self.users = users = self._as_last_seen()
        self._seconds = seconds = np.maximum(batch.stamp_ns - users["stamp_ns"], 0) / NANOSECONDS
        velocities, is_measured = reports.velocities, reports.has_velocity
        if not is_measured.all():
            derived = (reports.positions - users["position"]) / np.maximum(seconds, 1e-9)
            velocities = np.where(is_measured, velocities, derived)
            is_measured = is_measured | ((seconds > 0) & ~matching.has_leapt & (np.abs(derived) <= MAX_SPEED))
        users["name"], users["stamp_ns"] = reports.names, batch.stamp_ns
        users["is_vehicle"] = reports.is_vehicle
        advance(users, seconds, velocities, is_measured, earlier.noise, scale)
        locate(users, seconds, reports.positions, earlier.noise, scale)

    @cached_property
    def roster(self) -> Roster:
        """What is known after this batch. No answer waits for it."""
        rows = self._matching.rows
        is_news = self.reports.has_position & ((rows == NOBODY) | (self._seconds > 0))
        seen = self.users.compress(is_news)
        add_to_blocks(seen, self._seconds[is_news])
        is_unseen = np.ones(len(self._known), bool)
        is_unseen[rows[is_news & (rows != NOBODY)]] = False
        is_sound = is_news & self.reports.is_sound
        misses = self._matching.misses[is_sound]
        noise = self._earlier.noise.updated(
            seen.compress(is_sound[is_news]), misses[~np.isnan(misses)], self._parameters.scale
        )
        return Roster(join(seen, self._known.compress(is_unseen))[: 2 * MAX_TRACKS], noise, has_begun=True)

    def _as_last_seen(self) -> Records:
        rows, reports = self._matching.rows, self.reports
        is_known = rows != NOBODY
        if is_known.all():
            return self._known.take(rows)
        users = make_records(
            ROAD_USER,
            key=reports.names ^ reports.stamp_ns,
            stamp_ns=reports.stamp_ns,
            position=reports.positions,
            rest=reports.positions,
            covariance=PRIOR * self._parameters.scale**2,
            is_original=not self._earlier.has_begun,
        )
        raw(users)[is_known] = raw(self._known)[rows[is_known]]
        return users


class Tracker:
    """Keeps a roster for each topic, since each has its own tracker."""

    def __init__(self, parameters: Parameters) -> None:
        self._parameters = parameters
        self._rosters: dict[str, Roster] = {}
        self._settled: dict[str, Roster] = {}
        self._previewed: TrackedBatch | None = None

    def preview(self, batch: TrackBatch, jump: Jump | None = None) -> TrackedBatch:
        """Follow a batch that may yet prove stray or late, and keep nothing of it."""
        roster = self._rosters.get(self._tracker(batch)) or Roster()
        self._previewed = TrackedBatch(batch, roster.after(jump) if jump else roster, self._parameters)
        return self._previewed

    def follow(self, batch: TrackBatch) -> TrackedBatch:
        """Follow a batch for good."""
        is_done = self._previewed is not None and self._previewed.batch is batch
        followed = self._previewed if self._previewed and is_done else self.preview(batch)
        self._rosters[self._tracker(batch)], self._previewed = followed.roster, None
        return followed

    def move(self, jump: Jump) -> None:
        """Move every road user with the localisation."""
        self._rosters = {topic: roster.after(jump) for topic, roster in self._rosters.items()}

    def start_episode(self) -> None:
        """Forget the road users, but not the trackers' noise."""
        self._rosters = {topic: Roster(noise=roster.noise) for topic, roster in self._rosters.items()}
        self._previewed = None

    def settle(self, followed: TrackedBatch) -> None:
        """Note that a batch's frame has closed. Only such batches are saved."""
        self._settled[self._tracker(followed.batch)] = followed.roster

    def to_arrays(self) -> NamedArrays:
        """Return the rosters."""
        arrays: NamedArrays = {"topics": np.array(list(self._settled), str)}
        for row, roster in enumerate(self._settled.values()):
            arrays |= nest(f"{row}/users", to_columns(roster.users))
            arrays |= nest(f"{row}/noise", roster.noise.to_arrays())
        return arrays

    def load_arrays(self, arrays: NamedArrays) -> None:
        """Carry on from `to_arrays`."""
        parts = by_prefix(arrays)
        for row, topic in enumerate(arrays["topics"].tolist()):
            users = from_columns(ROAD_USER, unnest("users", parts[str(row)]))
            self._settled[topic] = Roster(users, Noise.from_arrays(unnest("noise", parts[str(row)])), True)
        self._rosters = dict(self._settled)

    def _tracker(self, batch: TrackBatch) -> str:
        """A lone topic may have another name after a restart."""
        return batch.topic if len(self._parameters.input_topics) > 1 else ""


def carried(users: Records, jump: Jump) -> Records:
    """Return road users, with those that were last seen before a jump moved by it."""
    users, is_earlier = users.copy(), users["stamp_ns"] < jump.stamp_ns
    for name in ("position", "rest"):
        users[name][is_earlier] = jump.turn * users[name][is_earlier] + jump.shift
    for name in DIRECTED:
        users[name][is_earlier] *= jump.turn
    return users


def qualified_ids(batch: TrackBatch, parameters: Parameters) -> Strings:
    """Return the batch's ids as results give them: "TOPIC:ID" where several topics are merged."""
    return np.char.add(f"{batch.topic}:", batch.ids) if len(parameters.input_topics) > 1 else batch.ids


def _reports(batch: TrackBatch, parameters: Parameters) -> Reports:
    count = len(batch.ids)
    has_position = np.abs(batch.positions).max(axis=1, initial=0) <= MAX_COORDINATE
    velocities, has_velocity, is_sound = np.zeros(count, complex), np.zeros(count, bool), has_position
    if batch.velocities is not None and parameters.velocity_source != "positions":
        has_velocity = np.abs(batch.velocities).max(axis=1, initial=0) <= MAX_SPEED
        velocities = np.where(has_velocity, as_points(batch.velocities), 0)
        is_sound = has_position & has_velocity
    is_vehicle = batch.is_vehicle if parameters.vehicles_only else None
    return Reports(
        stamp_ns=batch.stamp_ns,
        names=_distinct_keys(qualified_ids(batch, parameters)),
        positions=np.where(has_position, as_points(batch.positions), 0),
        velocities=velocities,
        has_position=has_position,
        has_velocity=has_velocity,
        is_sound=is_sound,
        is_vehicle=np.ones(count, bool) if is_vehicle is None else is_vehicle,
    )


def _distinct_keys(ids: Strings) -> Ints:
    """Objects that share an id are still so many road users."""
    keys = track_keys(ids)
    if len(set(keys.tolist())) == len(keys):
        return keys
    seen: Counter[int] = Counter()
    distinct = []
    for key in keys.tolist():
        distinct.append(key ^ seen[key])
        seen[key] += 1
    return np.array(distinct, np.int64)
