"""Follows the road users from batch to batch.

The tracker works in coordinates of its own, which never jump, like `odom` in REP 105. A jump of the
localisation only changes the correction that leads from there to the map.
"""

from __future__ import annotations

from collections.abc import Iterable

from ihmmgp_ros.records import Records
from ihmmgp_ros.state import Array, Part, Parts, Stateful
from ihmmgp_ros.traffic.frames import Frame, Jump
from ihmmgp_ros.traffic.intake.clock import Tick
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.road_users import POSITION_COLUMNS, VECTOR_COLUMNS
from ihmmgp_ros.traffic.tracking.history import TrackHistory
from ihmmgp_ros.traffic.tracking.measurements import Measurements
from ihmmgp_ros.traffic.tracking.scale import SceneScale
from ihmmgp_ros.traffic.tracking.track_table import TableUpdate, TrackTable
from ihmmgp_ros.traffic.tracks import to_nanoseconds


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
