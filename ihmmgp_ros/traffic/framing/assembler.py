"""Makes a frame from its batches: drops impossible samples, and settles their velocities."""

from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import fields, replace
from functools import partial

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, NamedArrays, Strings
from ihmmgp_ros.records import Records, join
from ihmmgp_ros.traffic.frames import Ego, Frame
from ihmmgp_ros.traffic.framing.framer import FrameInput
from ihmmgp_ros.traffic.intake.plausibility import MAX_COORDINATE, MAX_SPEED, MAX_TRACKS, plausible_rows
from ihmmgp_ros.traffic.intake.velocities import velocities_from_positions, velocity_warning
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.road_users import ROAD_USER
from ihmmgp_ros.traffic.tracking.tracker import TrackedBatch, carried, qualified_ids
from ihmmgp_ros.traffic.tracks import TrackSamples, to_nanoseconds

_CHECKED_FRAMES = 20
_TRAIL_NS = to_nanoseconds(2.0)  # reaches the previous sample of even a slow tracker


class FrameAssembler:
    """Turns each frame's input, in order, into a `Frame`.

    Attributes:
        trusts_ids: Whether a track's samples are those of its id, and not those of its road user.
    """

    def __init__(self, parameters: Parameters, dropped: Counter[str]) -> None:
        self._parameters = parameters
        self._dropped = dropped
        self.trusts_ids = False
        self._recent: deque[TrackSamples] = deque(maxlen=_CHECKED_FRAMES)
        self._trail = self._previous = TrackSamples.empty()
        self._ego: Ego | None = None

    def assemble(self, given: FrameInput) -> Frame:
        """Return the frame."""
        if given.starts_episode:
            self._recent.clear()
            self._trail = self._previous = TrackSamples.empty()
        samples, users, has_velocity, z = self._usable_samples(given.batches)
        for jump in given.jumps:
            samples, users, self._trail = jump.carry(samples), carried(users, jump), jump.carry(self._trail)
        if has_velocity.all():
            self._recent.append(samples)
        else:
            names = samples.ids if self.trusts_ids else users["key"].astype(str)
            samples, has_velocity = self._fill_velocities(samples, names, has_velocity, given.end_ns)

        make_frame = partial(
            Frame.from_samples,
            end_ns=given.end_ns,
            starts_episode=given.starts_episode,
            region=self._parameters.region,
        )
        frame = make_frame(samples, z=z)
        if len(frame.track_ids) > MAX_TRACKS:  # ids have turned over, so those that ended first make room
            stays = np.isin(frame.track_rows, np.argsort(-frame.latest.stamps_ns, kind="stable")[:MAX_TRACKS])
            self._dropped[f"over {MAX_TRACKS} tracks in a frame"] += int(np.sum(~stays))
            frame, has_velocity = make_frame(samples[stays], z=z[stays]), has_velocity[stays]
            users = users.compress(stays)
        lasts = np.searchsorted(frame.track_rows, np.arange(len(frame.track_ids)), side="right") - 1
        frame.observed[frame.track_rows[~has_velocity]] = False
        # A frame in which no message came leaves the vehicle where it was.
        self._ego = given.ego if given.ego or given.batches or given.starts_episode else self._ego
        is_blind = not len(samples) and (bool(given.batches) or not given.is_heard)
        frame = replace(
            frame,
            ego=self._ego,
            jumps=given.jumps,
            is_blind=is_blind,
            candidates=frame.observed,
            road_users=users.take(lasts),
            sample_keys=users["key"].copy(),
        )
        return frame if self.trusts_ids else frame.by_road_user()

    def velocity_warning(self) -> str | None:
        """Say how the latest frames' velocities disagree with their positions, if they do."""
        if not self._recent:
            return None
        samples = TrackSamples.concatenate(self._recent)
        return velocity_warning(samples[np.lexsort((samples.stamps_ns, samples.ids))])

    def to_arrays(self) -> NamedArrays:
        """The samples that the next frame's velocities may be taken from."""
        return {column.name: getattr(self._trail, column.name) for column in fields(TrackSamples)}

    def load_arrays(self, arrays: NamedArrays) -> None:
        """Carry on from `to_arrays`."""
        self._trail = TrackSamples(**arrays)

    def _usable_samples(
        self, followed: Sequence[TrackedBatch]
    ) -> tuple[TrackSamples, Records, Bools, Floats]:
        """Return the samples by track and time, their road users, which came with a velocity, and z."""
        if not followed:
            return TrackSamples.empty(), np.zeros(0, ROAD_USER), np.empty(0, bool), np.empty(0)
        parameters, batches = self._parameters, [each.batch for each in followed]
        if parameters.velocity_source == "positions":
            batches = [replace(batch, velocities=None) for batch in batches]
        if not parameters.vehicles_only:
            batches = [replace(batch, is_vehicle=None) for batch in batches]

        counts = [len(batch.ids) for batch in batches]
        samples = TrackSamples(
            np.repeat([batch.stamp_ns for batch in batches], counts),
            np.concatenate([qualified_ids(batch, parameters) for batch in batches]),
            np.concatenate([batch.positions for batch in batches]),
            np.concatenate(
                [np.zeros_like(b.positions) if b.velocities is None else b.velocities for b in batches]
            ),
            np.concatenate(
                [np.ones(len(b.ids), bool) if b.is_vehicle is None else b.is_vehicle for b in batches]
            ),
        )
        has_velocity = np.repeat([batch.velocities is not None for batch in batches], counts)
        rows = plausible_rows(
            samples.stamps_ns, samples.ids, samples.positions, samples.velocities, self._dropped
        )
        z = np.concatenate([np.zeros(len(b.ids)) if b.z is None else b.z for b in batches])[rows]
        users = join(*(each.users for each in followed)).take(rows)
        return samples[rows], users, has_velocity[rows], np.where(np.abs(z) <= MAX_COORDINATE, z, 0.0)

    def _fill_velocities(
        self, samples: TrackSamples, names: Strings, has_velocity: Bools, end_ns: int
    ) -> tuple[TrackSamples, Bools]:
        """Take the missing velocities from positions, except where a track is too new, or leapt."""
        joined = TrackSamples.concatenate([self._trail, replace(samples, ids=names)])
        order = np.lexsort((joined.stamps_ns, joined.ids))
        derived = velocities_from_positions(joined[order])[np.argsort(order)[len(self._trail) :]]
        self._trail = joined[joined.stamps_ns >= end_ns - _TRAIL_NS]
        filled = ~has_velocity & (np.hypot(*derived.T) <= MAX_SPEED)
        if not np.all(filled | has_velocity):
            self._count_leaps(samples, ~(filled | has_velocity))
        self._previous = samples
        velocities = np.where(filled[:, None], derived, samples.velocities)
        return replace(samples, velocities=velocities), has_velocity | filled

    def _count_leaps(self, samples: TrackSamples, lacks_velocity: Bools) -> None:
        """Go by the ids, since a track that leaps passes for a new road user at every sample."""
        joined = TrackSamples.concatenate([self._previous, samples])
        order = np.lexsort((joined.stamps_ns, joined.ids))
        speeds = np.hypot(*velocities_from_positions(joined[order]).T)[
            np.argsort(order)[len(self._previous) :]
        ]
        self._dropped += Counter({"impossible speed": int(np.sum(lacks_velocity & (speeds > MAX_SPEED)))})
