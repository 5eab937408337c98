"""The one place that holds the road users' motion and history.

The tracker works in coordinates of its own, which never jump, like `odom` in REP 105. A jump of the
localisation only changes the correction that leads from there to the map.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ihmmgp_ros.arrays import Floats, Ints, Strings
from ihmmgp_ros.records import Records, join, make_records
from ihmmgp_ros.state import Array, Part, Parts, Stateful
from ihmmgp_ros.traffic.frames import Frame, Jump
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.road_users import POSITION_COLUMNS, ROAD_USER, VECTOR_COLUMNS
from ihmmgp_ros.traffic.tracking.history import TrackHistory
from ihmmgp_ros.traffic.tracking.measurements import Measurements
from ihmmgp_ros.traffic.tracking.scale import SceneScale
from ihmmgp_ros.traffic.tracking.track_table import TableUpdate, TrackTable
from ihmmgp_ros.traffic.tracks import TrackBatch, to_nanoseconds, track_keys

_KEPT_CORRECTIONS = 1000  # a slow topic's batch needs the one that held at its stamp


@dataclass(frozen=True)
class TrackedBatch:
    """A batch, the correction at its stamp, and its update of the road users, if motion is estimated."""

    batch: TrackBatch
    correction: Jump
    update: TableUpdate | None = None

    def corrected(self, correction: Jump) -> TrackBatch:
        """Return the batch in the map as it is under a later correction."""
        batch = self.batch
        if correction is self.correction:
            return batch
        jump = self.correction.inverse().then(correction)
        with np.errstate(invalid="ignore", over="ignore"):  # what is not finite is counted later
            velocities = None if batch.velocities is None else jump.rotate(batch.velocities)
            return replace(batch, positions=jump.move(batch.positions), velocities=velocities)


class Tracker(Stateful):
    """Keeps a table of road users for each topic, since each has its own ids and noise.

    Args:
        parameters: The pipeline's.
        history: An empty one.
        estimates_motion: If not, every id is taken as a road user, and only the history is kept.
    """

    STATE = {
        "topics": Parts("_closed_tables", add="_add_table"),
        "scale": Part("scale"),
        "history": Part("history"),
        "correction": Array("_closed_correction", complex, (2,), transient=True),
    }

    def __init__(
        self, parameters: Parameters, history: TrackHistory, *, estimates_motion: bool = True
    ) -> None:
        self.history = history
        self.scale = SceneScale(parameters.frame_duration)
        self._parameters, self._estimates_motion = parameters, estimates_motion
        self._tables: dict[str, TrackTable] = {}
        self._corrections = deque([Jump()], maxlen=_KEPT_CORRECTIONS)
        self._previewed: TrackedBatch | None = None
        # As of the last closed frame. Only that is saved, since the input of open frames is not.
        self._closed_tables: list[TrackTable] = []
        self._closed_correction = (1 + 0j, 0j)

    def preview(self, batch: TrackBatch, jump: Jump | None = None) -> tuple[Measurements, Records]:
        """Return a batch's (n,) road users, in the map. Nothing is kept, since it may yet be dropped."""
        correction = self.correction_at(batch.stamp_ns)
        correction = correction.then(jump) if jump else correction
        update = self._update_table(batch, correction)
        self._previewed = TrackedBatch(batch, correction, update)
        return update.measured, _in_map(update.users, correction)

    def update(self, batch: TrackBatch) -> TrackedBatch:
        """Track a batch, after any jump that came with it has been applied."""
        correction, previewed = self.correction_at(batch.stamp_ns), self._previewed
        if not self._estimates_motion:
            return TrackedBatch(batch, correction)
        update = previewed.update if previewed and previewed.batch is batch else None
        update = update or self._update_table(batch, correction)
        self._tables[update.table.topic], self._previewed = update.table, None
        return TrackedBatch(batch, correction, update)

    def apply(self, jump: Jump) -> None:
        """Allow for a jump of the localisation, from its stamp on."""
        self._corrections.append(self._corrections[-1].then(jump))

    def correction_at(self, stamp_ns: int) -> Jump:
        """Return what leads from the tracker's coordinates to the map's, at a recent time."""
        for correction in reversed(self._corrections):
            if correction.stamp_ns <= stamp_ns:
                break
        return correction

    def start_episode(self) -> None:
        """Forget the road users, but not the input's noise."""
        self._tables = {topic: TrackTable(topic, table.noise) for topic, table in self._tables.items()}
        self._corrections, self._previewed = deque([Jump()], maxlen=_KEPT_CORRECTIONS), None

    def road_users(
        self, batches: Sequence[TrackedBatch], rows: Ints, ids: Strings, correction: Jump
    ) -> Records:
        """Return the (m,) road users of these rows of the batches, which have these ids, in the map."""
        if not (self._estimates_motion and batches):
            keys = track_keys(ids)
            return make_records(ROAD_USER, key=keys, track_key=keys)
        return _in_map(join(*(each.update.users for each in batches if each.update)).take(rows), correction)

    def close_frame(self, frame: Frame, batches: Sequence[TrackedBatch], reported: Floats) -> None:
        """Take in a frame that was made from these batches, and its samples' (m, 2) reported velocities."""
        self.history.add(frame, reported)
        self.scale.update(frame)
        updated = (each.update.table for each in batches if each.update)
        self._closed_tables = list(
            {table.topic: table for table in (*self._closed_tables, *updated)}.values()
        )
        self._closed_correction = (frame.correction.turn, frame.correction.shift)

    def rewind(self) -> None:
        """Go back to the end of the last closed frame."""
        self._tables = {table.topic: table for table in self._closed_tables}
        self._corrections = deque([Jump(0, *self._closed_correction)], maxlen=_KEPT_CORRECTIONS)

    def after_decode(self) -> None:
        """See `Stateful`."""
        self.rewind()

    def _update_table(self, batch: TrackBatch, correction: Jump) -> TableUpdate:
        parameters = self._parameters
        # A lone topic may have another name after a restart.
        topic = batch.topic if len(parameters.input_topics) > 1 else ""
        return TableUpdate(
            self._tables.get(topic) or TrackTable(topic),
            Measurements.of(batch, correction, parameters),
            self.scale.value,
            to_nanoseconds(parameters.max_gap),
        )

    def _add_table(self, _: str) -> None:
        self._closed_tables.append(TrackTable())


def _in_map(users: Records, correction: Jump) -> Records:
    if correction:
        users = users.copy()
        for name in POSITION_COLUMNS:
            users[name] = correction.turn * users[name] + correction.shift
        for name in VECTOR_COLUMNS:
            users[name] *= correction.turn
    return users
