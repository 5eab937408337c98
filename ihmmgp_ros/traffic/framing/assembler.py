"""Makes a frame from its batches: drops impossible samples, fills in velocities, and averages each track."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ihmmgp_ros.arrays import Bools, Floats, Ints, as_pairs
from ihmmgp_ros.records import Records
from ihmmgp_ros.traffic.frames import Ego, Frame
from ihmmgp_ros.traffic.framing.framer import FrameInput
from ihmmgp_ros.traffic.intake.plausibility import MAX_COORDINATE, MAX_SPEED, MAX_TRACKS, plausible_rows
from ihmmgp_ros.traffic.intake.velocities import velocities_from_positions, velocity_warning
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.tracking.history import LOOKBACK_NS
from ihmmgp_ros.traffic.tracking.measurements import qualified_ids
from ihmmgp_ros.traffic.tracking.tracker import Tracker
from ihmmgp_ros.traffic.tracks import TrackBatch, TrackSamples, to_nanoseconds

_MANY_REPLACED = 20  # velocities, among the tracker's recent samples
_CHECKED_SAMPLES = 4000  # checking all of a crowd's would hold up an answer


class FrameAssembler:
    """Turns each frame's input, in order, into a `Frame`, and hands that to the tracker's history.

    Args:
        parameters: The pipeline's.
        dropped: Where unusable samples are counted.
        tracker: The one that tracked the batches.
        identity: The column of ROAD_USER that tells which samples belong together: "key" follows the data
            association, and "track_key" the input's ids. With those, every reported velocity stays.
    """

    def __init__(
        self, parameters: Parameters, dropped: Counter[str], tracker: Tracker, identity: str
    ) -> None:
        self._parameters, self._dropped, self._tracker, self._identity = (
            parameters,
            dropped,
            tracker,
            identity,
        )
        self._ego: Ego | None = None
        self._velocities_are_given = False

    def assemble(self, given: FrameInput) -> Frame:
        """Return the frame."""
        if given.starts_episode:
            self._tracker.history.clear()
        samples, has_velocity, z = self._concatenate(
            [each.corrected(given.correction) for each in given.batches]
        )
        rows = self._usable_rows(samples)
        samples, has_velocity, z = samples[rows], has_velocity[rows], z[rows]
        users = self._tracker.road_users(given.batches, rows, samples.ids, given.correction)
        if len(samples):
            self._velocities_are_given = bool(has_velocity.all())
            if not self._velocities_are_given:
                samples, has_velocity = self._fill_velocities(samples, users, has_velocity, given)
        reported, is_replaced = samples.velocities, users["is_replaced"] & (self._identity == "key")
        if replaced := int(is_replaced.sum()):
            velocities = np.where(is_replaced[:, None], as_pairs(users["measured"]), reported)
            samples = replace(samples, velocities=velocities)

        frame = Frame.from_samples(
            samples,
            end_ns=given.end_ns,
            starts_episode=given.starts_episode,
            region=self._parameters.region,
            z=z,
        )
        frame.observed[frame.track_rows[~has_velocity]] = False
        lasts = np.bincount(frame.track_rows).cumsum() - 1
        positions, velocities = _means_by_identity(frame, users[self._identity], lasts)
        # A frame in which no message came leaves the vehicle where it was.
        self._ego = given.ego if given.ego or given.batches or given.starts_episode else self._ego
        frame = replace(
            frame,
            positions=positions,
            velocities=velocities,
            ego=self._ego,
            jumps=given.jumps,
            is_blind=not len(samples) and (bool(given.batches) or not given.has_message),
            road_users=users.take(lasts),
            sample_keys=users["key"].copy(),
            candidates=frame.observed,
            correction=given.correction,
            scale=self._tracker.scale.value,
            replaced_velocities=replaced,
        )
        self._tracker.close_frame(frame, given.batches, reported)
        return frame

    def velocity_warning(self) -> str | None:
        """Say how the latest frames' velocities disagree with their positions, if they do."""
        if not self._velocities_are_given:
            return None
        history = self._tracker.history
        since_ns = history.start_of_latest(_CHECKED_SAMPLES)
        samples = history.samples("track_key", since_ns=since_ns, velocity="reported")
        warning = velocity_warning(samples[np.lexsort((samples.stamps_ns, samples.ids))])
        if not warning and history.replaced_count() >= _MANY_REPLACED:
            return "some tracks' positions contradict their velocities, which are replaced; check the tracker"
        return warning

    def _concatenate(self, batches: Sequence[TrackBatch]) -> tuple[TrackSamples, Bools, Floats]:
        """Return the batches' samples, which of them have a velocity to use, and their z."""
        if not batches:
            return TrackSamples.empty(), np.empty(0, bool), np.empty(0)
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
        z = _concatenate_or(np.zeros(len(samples)), [batch.z for batch in batches], counts)
        z[~(np.abs(z) <= MAX_COORDINATE)] = 0.0
        return samples, np.array([each is not None for each in velocities]).repeat(counts), z

    def _usable_rows(self, samples: TrackSamples) -> Ints:
        """Return them ordered by track and then time."""
        rows = plausible_rows(
            samples.stamps_ns, samples.ids, samples.positions, samples.velocities, self._dropped
        )
        if len(rows) > MAX_TRACKS:
            tracks = Frame.from_samples(samples[rows], end_ns=0)
            # Ids have turned over, so those that ended first make room.
            stays = np.isin(
                tracks.track_rows, np.argsort(-tracks.latest.stamps_ns, kind="stable")[:MAX_TRACKS]
            )
            self._dropped += Counter({f"over {MAX_TRACKS} tracks in a frame": int(np.sum(~stays))})
            rows = rows[stays]
        return rows

    def _fill_velocities(
        self, samples: TrackSamples, users: Records, has_velocity: Bools, given: FrameInput
    ) -> tuple[TrackSamples, Bools]:
        """Take the missing velocities from positions, except where a track is too new or too fast."""
        derived = self._derive_velocities(samples, users, self._identity, given)
        is_filled = ~has_velocity & (np.hypot(*derived.T) <= MAX_SPEED)
        if (is_lacking := ~(is_filled | has_velocity)).any():
            # By id, since a track that is too fast is taken for a new road user at every sample.
            speeds = np.hypot(*self._derive_velocities(samples, users, "track_key", given).T)
            self._dropped += Counter({"impossible speed": int(np.sum(is_lacking & (speeds > MAX_SPEED)))})
        velocities = np.where(is_filled[:, None], derived, samples.velocities)
        return replace(samples, velocities=velocities), ~is_lacking

    def _derive_velocities(
        self, samples: TrackSamples, users: Records, identity: str, given: FrameInput
    ) -> Floats:
        since_ns = given.end_ns - to_nanoseconds(self._parameters.frame_duration) - LOOKBACK_NS
        earlier = self._tracker.history.samples(identity, given.correction, since_ns)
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


def _means_by_identity(frame: Frame, identities: Ints, lasts: Ints) -> tuple[Floats, Floats]:
    """Return each track's mean position and velocity, over all samples that share its last one's identity."""
    own = identities[lasts]
    if (own[frame.track_rows] == identities).all() and len(set(own.tolist())) == len(own):
        return frame.positions, frame.velocities
    owners = np.unique(identities, return_inverse=True)[1]
    sums = np.zeros((len(identities), 4))
    np.add.at(sums, owners, np.hstack([frame.samples.positions, frame.samples.velocities]))
    means = sums[owners[lasts]] / np.bincount(owners)[owners[lasts], None]
    return means[:, :2], means[:, 2:]
