"""A batch as the tracker takes it in."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Ints, Points, Strings, as_points
from ihmmgp_ros.traffic.frames import Jump
from ihmmgp_ros.traffic.intake.plausibility import MAX_COORDINATE, MAX_SPEED
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.tracks import RoadUserClass, TrackBatch, track_keys

_LARGEST_SIZE = 60.0  # m; a road train


@dataclass(frozen=True)
class Measurements:
    """The n tracks of a batch in the tracker's coordinates, with 0 for what is missing or impossible.

    Attributes:
        is_valid: (n,) which have nothing impossible.
        headings: (n,) of length 1, from the input's yaw.
        sizes: (n, 2) lengths and widths.
    """

    stamp_ns: int
    track_keys: Ints
    positions: Points
    velocities: Points
    has_position: Bools
    has_velocity: Bools
    is_valid: Bools
    is_vehicle: Bools
    classes: Ints
    headings: Points
    sizes: Floats
    z: Floats
    heights: Floats
    position_stds: Floats
    is_solid: Bools

    @staticmethod
    def of(batch: TrackBatch, correction: Jump, parameters: Parameters) -> Measurements:
        """Convert a batch, given the correction that leads from the tracker's coordinates to its own."""
        count = len(batch.ids)
        has_position = np.abs(batch.positions).max(axis=1, initial=0) <= MAX_COORDINATE
        positions = np.where(has_position, as_points(batch.positions), 0)
        velocities, has_velocity, is_valid = np.zeros(count, complex), np.zeros(count, bool), has_position
        if batch.velocities is not None and parameters.velocity_source != "positions":
            has_velocity = np.abs(batch.velocities).max(axis=1, initial=0) <= MAX_SPEED
            velocities = np.where(has_velocity, as_points(batch.velocities), 0)
            is_valid = has_position & has_velocity
        headings = np.zeros(count, complex)
        if batch.yaw is not None:
            headings = np.exp(1j * _within(batch.yaw, MAX_COORDINATE, count)) * np.isfinite(batch.yaw)
        if correction:
            back = correction.inverse()
            headings *= back.turn
            positions, velocities = back.turn * positions + back.shift, back.turn * velocities
        is_vehicle = np.ones(count, bool)
        if batch.is_vehicle is not None and parameters.vehicles_only:
            is_vehicle = batch.is_vehicle
        return Measurements(
            stamp_ns=batch.stamp_ns,
            track_keys=_distinct_keys(qualified_ids(batch, parameters)),
            positions=positions,
            velocities=velocities,
            has_position=has_position,
            has_velocity=has_velocity,
            is_valid=is_valid,
            is_vehicle=is_vehicle,
            classes=RoadUserClass.OTHER.value * ~is_vehicle if batch.classes is None else batch.classes,
            headings=headings,
            sizes=np.array([_within(each, _LARGEST_SIZE, count) for each in (batch.length, batch.width)]).T,
            z=_within(batch.z, MAX_COORDINATE, count),
            heights=_within(batch.height, _LARGEST_SIZE, count),
            position_stds=_within(batch.position_std, _LARGEST_SIZE, count),
            is_solid=np.ones(count, bool) if batch.is_solid is None else batch.is_solid,
        )


def qualified_ids(batch: TrackBatch, parameters: Parameters) -> Strings:
    """Return the batch's ids as results give them: "TOPIC:ID" where several topics are merged."""
    return np.char.add(f"{batch.topic}:", batch.ids) if len(parameters.input_topics) > 1 else batch.ids


def _within(values: Floats | None, limit: float, count: int) -> Floats:
    return np.zeros(count) if values is None else np.where(np.abs(values) <= limit, values, 0)


def _distinct_keys(ids: Strings) -> Ints:
    """Objects that share an id are still separate road users."""
    keys = track_keys(ids)
    if len(set(keys.tolist())) == len(keys):
        return keys
    seen: Counter[int] = Counter()
    distinct = []
    for key in keys.tolist():
        distinct.append(key ^ seen[key])
        seen[key] += 1
    return np.array(distinct, np.int64)
