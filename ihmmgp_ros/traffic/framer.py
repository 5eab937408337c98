"""Makes a frame from its batches: drops impossible samples, fills in velocities, and averages each track."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ihmmgp_ros.arrays import Bools, Floats, Ints, Records, as_pairs, join, make_records
from ihmmgp_ros.traffic.frames import ROAD_USER, Ego, Frame, Jump, TrackStatus, is_inside
from ihmmgp_ros.traffic.intake.clock import Span, Tick
from ihmmgp_ros.traffic.intake.plausibility import (
    MAX_COORDINATE,
    MAX_SPEED,
    MAX_TRACKS,
    plausible_rows,
    velocities_from_positions,
    velocity_warning,
)
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.tracking.history import LOOKBACK_NS
from ihmmgp_ros.traffic.tracking.measurements import qualified_ids
from ihmmgp_ros.traffic.tracking.track_table import TableUpdate, TrackTable
from ihmmgp_ros.traffic.tracking.tracker import TrackStore, in_map
from ihmmgp_ros.traffic.tracks import TrackBatch, TrackSamples, to_nanoseconds, track_keys

_MANY_REPLACED = 20  # velocities, among the tracker's recent samples
_CHECKED_SAMPLES = 4000  # checking all of a crowd's would hold up an answer


@dataclass
class _Gathered:
    """The batches of an open span and, if they are tracked, the road users and the table after each."""

    ticks: list[Tick] = field(default_factory=list)
    users: list[Records] = field(default_factory=list)
    tables: list[TrackTable] = field(default_factory=list)


class Framer:
    """Gathers the batches of each span, and turns them into a `Frame`, which the store then takes in.

    Args:
        parameters: The pipeline's.
        dropped: Where unusable samples are counted.
        store: The tracker's.
        raw_tracks: Whether samples belong together by the input's ids, and keep their reported velocities.
            Otherwise they follow the data association.
    """

    def __init__(
        self, parameters: Parameters, dropped: Counter[str], store: TrackStore, *, raw_tracks: bool
    ) -> None:
        self._parameters, self._dropped, self._store = parameters, dropped, store
        self._identity = "track_key" if raw_tracks else "key"
        self._open: defaultdict[Span, _Gathered] = defaultdict(_Gathered)
        self._ego: Ego | None = None
        self._velocities_are_given = False

    def add(self, tick: Tick, update: TableUpdate | None) -> None:
        """Keep a batch for its frame, with its road users if they are tracked."""
        if tick.span:
            (gathered := self._open[tick.span]).ticks.append(tick)
            if update:
                gathered.users.append(update.users)
                gathered.tables.append(update.table)

    def close(self, span: Span) -> Frame:
        """Return a span's frame, in which every track is confirmed until it is validated."""
        if span.starts_episode:
            self._store.history.clear()
        gathered = self._open.pop(span, None) or _Gathered()
        batches = [_corrected(tick, span.correction) for tick in gathered.ticks]
        samples, has_velocity = self._concatenate(batches)
        rows = self._usable_rows(samples)
        samples, has_velocity = samples[rows], has_velocity[rows]
        if gathered.users:
            users = in_map(join(*gathered.users).take(rows), span.correction)
        else:  # every id is a road user
            users = make_records(ROAD_USER, key=(keys := track_keys(samples.ids)), track_key=keys)
            heights = [np.zeros(len(batch.ids)) if batch.z is None else batch.z for batch in batches]
            z = np.concatenate([np.zeros(0), *heights])[rows]
            users["z"] = np.where(np.abs(z) <= MAX_COORDINATE, z, 0.0)
        if len(samples):
            self._velocities_are_given = bool(has_velocity.all())
            if not self._velocities_are_given:
                samples, has_velocity = self._fill_velocities(samples, users, has_velocity, span)
        reported, is_replaced = samples.velocities, users["is_replaced"] & (self._identity == "key")
        if is_replaced.any():
            velocities = np.where(is_replaced[:, None], as_pairs(users["measured"]), reported)
            samples = replace(samples, velocities=velocities)

        track_rows, lasts = samples.tracks
        positions, velocities = _means(samples, users[self._identity], track_rows, lasts)
        observed = samples.latest.is_vehicle & is_inside(positions, self._parameters.region)
        observed[track_rows[~has_velocity]] = False
        # A frame in which no message came leaves the vehicle where it was.
        self._ego = span.ego if span.ego or batches or span.starts_episode else self._ego
        frame = Frame(
            end_ns=span.end_ns,
            starts_episode=span.starts_episode,
            samples=samples,
            positions=positions,
            velocities=velocities,
            observed=observed,
            ego=self._ego,
            jumps=span.jumps,
            is_blind=not len(samples) and (bool(batches) or not span.has_message),
            road_users=users.take(lasts),
            sample_keys=users["key"].copy(),
            statuses=np.full(len(lasts), TrackStatus.CONFIRMED.value),
            candidates=observed,
            correction=span.correction,
            scale=self._store.scale.value,
            reported=reported,
        )
        self._store.add(frame, gathered.tables)
        return frame

    def velocity_warning(self) -> str | None:
        """Say how the latest frames' velocities disagree with their positions, if they do."""
        if not self._velocities_are_given:
            return None
        history = self._store.history
        since_ns = history.start_of_latest(_CHECKED_SAMPLES)
        samples = history.samples("track_key", since_ns=since_ns, velocity="reported")
        warning = velocity_warning(samples[np.lexsort((samples.stamps_ns, samples.ids))])
        if not warning and history.replaced_count() >= _MANY_REPLACED:
            return "some tracks' positions contradict their velocities, which are replaced; check the tracker"
        return warning

    def _concatenate(self, batches: Sequence[TrackBatch]) -> tuple[TrackSamples, Bools]:
        """Return the batches' samples, and which of them have a velocity to use."""
        if not batches:
            return TrackSamples.empty(), np.empty(0, bool)
        parameters, counts = self._parameters, [len(batch.ids) for batch in batches]
        velocities = [None if parameters.velocity_source == "positions" else b.velocities for b in batches]
        is_vehicle = [b.is_vehicle if parameters.vehicles_only else None for b in batches]
        samples = TrackSamples(
            np.array([batch.stamp_ns for batch in batches]).repeat(counts),
            np.concatenate([qualified_ids(batch, parameters) for batch in batches]),
            np.concatenate([batch.positions for batch in batches]),
            _concatenate_or(np.zeros((sum(counts), 2)), velocities, counts),
            _concatenate_or(np.ones(sum(counts), bool), is_vehicle, counts),
        )
        return samples, np.array([each is not None for each in velocities]).repeat(counts)

    def _usable_rows(self, samples: TrackSamples) -> Ints:
        """Return them ordered by track and then time."""
        rows = plausible_rows(
            samples.stamps_ns, samples.ids, samples.positions, samples.velocities, self._dropped
        )
        if len(rows) > MAX_TRACKS:
            track_rows, lasts = samples[rows].tracks
            # Ids have turned over, so those that ended first make room.
            stays = np.isin(
                track_rows, np.argsort(-samples.stamps_ns[rows[lasts]], kind="stable")[:MAX_TRACKS]
            )
            self._dropped += Counter({f"over {MAX_TRACKS} tracks in a frame": int(np.sum(~stays))})
            rows = rows[stays]
        return rows

    def _fill_velocities(
        self, samples: TrackSamples, users: Records, has_velocity: Bools, span: Span
    ) -> tuple[TrackSamples, Bools]:
        """Take the missing velocities from positions, except where a track is too new or too fast."""
        derived = self._derive_velocities(samples, users, self._identity, span)
        is_filled = ~has_velocity & (np.hypot(*derived.T) <= MAX_SPEED)
        if (is_lacking := ~(is_filled | has_velocity)).any():
            # By id, since a track that is too fast is taken for a new road user at every sample.
            speeds = np.hypot(*self._derive_velocities(samples, users, "track_key", span).T)
            self._dropped += Counter({"impossible speed": int(np.sum(is_lacking & (speeds > MAX_SPEED)))})
        velocities = np.where(is_filled[:, None], derived, samples.velocities)
        return replace(samples, velocities=velocities), ~is_lacking

    def _derive_velocities(self, samples: TrackSamples, users: Records, identity: str, span: Span) -> Floats:
        since_ns = span.end_ns - to_nanoseconds(self._parameters.frame_duration) - LOOKBACK_NS
        earlier = self._store.history.samples(identity, span.correction, since_ns)
        joined = TrackSamples.concatenate([earlier, replace(samples, ids=users[identity])])
        order = np.lexsort((joined.stamps_ns, joined.ids))
        return velocities_from_positions(joined[order])[np.argsort(order)[len(earlier) :]]


def _concatenate_or(
    default: NDArray[Any], parts: Sequence[NDArray[Any] | None], counts: list[int]
) -> NDArray[Any]:
    """Write the parts, which have these lengths, into `default`. It stays where a part is None."""
    for part, stop in zip(parts, accumulate(counts), strict=True):
        if part is not None:
            default[stop - len(part) : stop] = part
    return default


def _corrected(tick: Tick, correction: Jump) -> TrackBatch:
    """Return a batch in the map as it is under a later correction."""
    batch = tick.batch
    if correction is tick.correction:
        return batch
    jump = tick.correction.inverse().then(correction)
    with np.errstate(invalid="ignore", over="ignore"):  # what is not finite is counted later
        velocities = None if batch.velocities is None else jump.rotate(batch.velocities)
        return replace(batch, positions=jump.move(batch.positions), velocities=velocities)


def _means(samples: TrackSamples, identities: Ints, track_rows: Ints, lasts: Ints) -> tuple[Floats, Floats]:
    """Return each track's mean position and velocity, over all samples that share its last one's identity."""
    values, own = np.hstack([samples.positions, samples.velocities]), identities[lasts]
    if (own[track_rows] == identities).all() and len(set(own.tolist())) == len(own):
        counts = np.bincount(track_rows)
        means = np.add.reduceat(values, lasts + 1 - counts) / counts[:, None]
    else:
        owners, sums = np.unique(identities, return_inverse=True)[1], np.zeros_like(values)
        np.add.at(sums, owners, values)
        means = sums[owners[lasts]] / np.bincount(owners)[owners[lasts], None]
    return means[:, :2], means[:, 2:]
