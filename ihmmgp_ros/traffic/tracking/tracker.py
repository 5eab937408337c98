"""Follows the road users from batch to batch.

The tracker works in coordinates of its own, which never jump, like `odom` in REP 105. A jump of the
localisation only changes the correction that leads from there to the map.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ihmmgp_ros.arrays import Points, Records, as_points
from ihmmgp_ros.state import Array, Part, Parts, Stateful
from ihmmgp_ros.traffic.frames import POSITION_COLUMNS, VECTOR_COLUMNS, Frame, Jump
from ihmmgp_ros.traffic.intake.clock import Tick
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.tracking.history import TrackHistory
from ihmmgp_ros.traffic.tracking.measurements import Measurements
from ihmmgp_ros.traffic.tracking.motion import noise_speeds
from ihmmgp_ros.traffic.tracking.track_table import TableUpdate, TrackTable
from ihmmgp_ros.traffic.tracks import to_nanoseconds

FULL_SCALE_SPEED = 7.0
"""m/s. A scale model's top speed, divided by this, is its scale."""

_ROAD_SPEED = 3.5  # m/s; once any vehicle has been this fast, the scene is a road
_LEAST_SPEED = 0.35  # m/s; anything slower may be a standing car's noise
_SLOW_TIME = 10.0  # s of slow traffic, before the scene counts as a model
_CAR_WIDTH = 1.5  # m; real vehicles cannot be nearer to each other
_LEAST_SCALE = 0.001
_MEASURED_VEHICLES = 32


class SceneScale(Stateful):
    """Assumes a road, unless no vehicle has been fast and they have driven for a while or stand too close."""

    STATE = {"top_speed": Array("_top_speed", least=0), "evidence": Array("_slow_time", least=0)}

    def __init__(self, frame_duration: float) -> None:
        self._frame_duration = frame_duration
        self._top_speed = self._slow_time = 0.0

    @property
    def value(self) -> float:
        """The factor on the tracker's distances and speeds."""
        is_model = self._top_speed < _ROAD_SPEED and self._slow_time >= _SLOW_TIME
        return max(self._top_speed / FULL_SCALE_SPEED, _LEAST_SCALE) if is_model else 1.0

    def update(self, frame: Frame) -> None:
        """Take in a frame's vehicles."""
        if self._top_speed >= _ROAD_SPEED:
            return
        speeds = np.hypot(*frame.velocities.T) * frame.latest.is_vehicle
        self._top_speed = float(speeds.max(initial=self._top_speed))
        if _are_too_close(as_points(frame.positions[frame.latest.is_vehicle])):
            self._slow_time += _SLOW_TIME
        elif np.any(speeds > np.maximum(noise_speeds(frame.road_users), _LEAST_SPEED)):
            self._slow_time += self._frame_duration


def _are_too_close(positions: Points) -> bool:
    """Whether most have two others within a car's width. One other may be the same car under another id."""
    distances = np.abs(positions[:_MEASURED_VEHICLES, None] - positions)
    return len(positions) > 2 and np.median((distances < _CAR_WIDTH).sum(axis=1)) > 2


class TrackStore(Stateful):
    """What is known of the road users as of the last closed frame. The input of open ones is not saved."""

    STATE = {
        "topics": Parts("tables", add="_add_table"),
        "scale": Part("scale"),
        "history": Part("history"),
        "correction": Array("_correction", complex, (2,), transient=True),
    }

    def __init__(self, frame_duration: float, history: TrackHistory) -> None:
        self.tables: list[TrackTable] = []
        self.scale, self.history = SceneScale(frame_duration), history
        self._correction = (1 + 0j, 0j)

    @property
    def correction(self) -> Jump:
        """What leads from the tracker's coordinates to the map's."""
        return Jump(0, *self._correction)

    def add(self, frame: Frame, tables: Iterable[TrackTable]) -> None:
        """Take in a frame, and the tables after each of its batches."""
        self.history.add(frame)
        self.scale.update(frame)
        self.tables = list({table.topic: table for table in (*self.tables, *tables)}.values())
        self._correction = (frame.correction.turn, frame.correction.shift)

    def _add_table(self, _: str) -> None:
        self.tables.append(TrackTable())


class Tracker:
    """Keeps a table of road users for each topic, since each has its own ids and noise."""

    def __init__(self, parameters: Parameters, store: TrackStore) -> None:
        self._parameters, self._scale = parameters, store.scale
        self._tables = {table.topic: table for table in store.tables}
        self._kept: TableUpdate | None = None

    def track(self, tick: Tick) -> TableUpdate:
        """Return a batch's road users. The next batch carries on from them, if this one is in a frame."""
        parameters, batch = self._parameters, tick.batch
        if self._kept:
            self._tables[self._kept.table.topic] = self._kept.table
        # In a moving frame, a track's earlier positions would only contradict its velocity.
        has_velocities = batch.velocities is not None and parameters.velocity_source != "positions"
        if tick.starts_episode or (batch.may_move and has_velocities):
            self._tables = {topic: TrackTable(topic, table.noise) for topic, table in self._tables.items()}
        # A lone topic may have another name after a restart.
        topic = batch.topic if len(parameters.input_topics) > 1 else ""
        update = TableUpdate(
            self._tables.get(topic) or TrackTable(topic),
            Measurements.of(batch, tick.correction, parameters),
            self._scale.value,
            to_nanoseconds(parameters.max_gap),
        )
        self._kept = update if tick.span else None
        return update


def in_map(users: Records, correction: Jump) -> Records:
    """Return road users in the map's coordinates, given them in the tracker's."""
    if correction:
        users = users.copy()
        for name in POSITION_COLUMNS:
            users[name] = correction.turn * users[name] + correction.shift
        for name in VECTOR_COLUMNS:
            users[name] *= correction.turn
    return users
