"""Which patterns there are, and when and for how long each has held."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from ihmmgp_ros.arrays import Floats, Ints
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.state import Array, DamagedStateError, Stateful, Table

# Four bins to each doubling, from one frame to 2^20.
_DURATION_EDGES: Ints = np.unique(np.round(2 ** (np.arange(81) / 4))).astype(np.int64)

_RECORD = np.dtype(
    [
        ("frames", np.int64),
        ("weight", np.float64),
        ("last_seen", np.int64),
        ("duration_sum", np.int64),
        ("duration_counts", np.int64, _DURATION_EDGES.shape),
    ]
)


@dataclass(frozen=True)
class PatternUsage:
    """How k patterns shared the frames that were learned from.

    A stay is a run of frames in one pattern. It counts once another pattern has followed it.

    Attributes:
        pattern_ids: (k,) ascending.
        frames: (k,) frames spent in each.
        shares: (k,) the same, as shares that sum to 1.
        stays: (k,) the number of stays.
        mean_durations: (k,) their mean length in frames; NaN with no stay yet.
        duration_edges: (b,) the least length, in frames, of the stays in each bin. The last bin is open.
        duration_counts: (k, b) stays by length.
    """

    pattern_ids: Ints
    frames: Ints
    shares: Floats
    stays: Ints
    mean_durations: Floats
    duration_edges: Ints
    duration_counts: Ints


class UsageCounter(Stateful):
    """One record for each of the k patterns, by row.

    Attributes:
        ids: The patterns' ids, ascending.
        clock: Frames recorded so far.
    """

    STATE = {
        "pattern_ids": Array("ids", np.int64, ("k",), least=0),
        "next_id": Array("_next_id", np.int64, least=0),
        "clock": Array("clock", np.int64, least=0),
        "stay": Array("_stay", np.int64, (2,), transient=True),
        "": Table("_records", _RECORD, least=0),
    }

    def __init__(self, new_id: Callable[[], int] | None = None) -> None:
        self.ids: list[int] = []
        self.clock = 0
        self._new_id = new_id
        self._next_id = 0
        self._records = np.zeros(0, _RECORD)
        self._stay = [-1, 0]  # the running stay's pattern id and length

    @property
    def frames(self) -> Ints:
        """(k,) frames spent in each pattern."""
        return self._records["frames"]

    @property
    def weights(self) -> Floats:
        """(k,) frames spent in each pattern, less what has been forgotten. A view."""
        return self._records["weight"]

    @property
    def idle_frames(self) -> Ints:
        """(k,) frames since each pattern last held."""
        last_seen: Ints = self._records["last_seen"]
        return self.clock - last_seen

    def add(self, pattern_id: int) -> None:
        """Add an empty record."""
        if pattern_id < self._next_id:
            raise InputError(f"a new pattern's id must be {self._next_id} or more, not {pattern_id}")
        self.ids.append(pattern_id)
        self._next_id = pattern_id + 1
        self._records = np.append(self._records, np.zeros(1, _RECORD))

    def record(self, row: int) -> None:
        """Count a frame of this pattern. Row k creates a new one."""
        if row == len(self.ids):
            self.add(self._new_id() if self._new_id else self._next_id)
        if self.ids[row] != self._stay[0]:
            self._count_stay()
            self._stay = [self.ids[row], 0]
        self._stay[1] += 1
        self.clock += 1
        self._records["frames"][row] += 1
        self._records["weight"][row] += 1
        self._records["last_seen"][row] = self.clock

    def drop_stay(self) -> None:
        """Drop the running stay, whose true length will never be known."""
        self._stay = [-1, 0]

    def absorb(self, kept: int, gone: int) -> None:
        """Add one pattern's record to another's."""
        for name in _RECORD.names or ():
            combine = np.maximum if name == "last_seen" else np.add
            self._records[name][kept] = combine(self._records[name][kept], self._records[name][gone])
        if self._stay[0] == self.ids[gone]:
            self._stay[0] = self.ids[kept]

    def remove(self, row: int) -> int:
        """Drop a pattern's record, and return its id, which is never used again."""
        self._records = np.delete(self._records, row)
        return self.ids.pop(row)

    def summary(self) -> PatternUsage:
        """Return each pattern's share of time and durations."""
        records = self._records.copy()
        stays = records["duration_counts"].sum(axis=1)
        return PatternUsage(
            pattern_ids=np.array(self.ids, dtype=np.int64),
            frames=records["frames"],
            shares=records["frames"] / records["frames"].sum(),
            stays=stays,
            mean_durations=records["duration_sum"] / np.where(stays, stays, np.nan),
            duration_edges=_DURATION_EDGES.copy(),
            duration_counts=records["duration_counts"],
        )

    def renumber(self, new_ids: Mapping[int, int]) -> None:
        """Replace ids, in a way that keeps their order."""
        self.ids = [new_ids.get(old, old) for old in self.ids]
        self._stay[0] = new_ids.get(self._stay[0], self._stay[0])
        self._next_id = max([self._next_id - 1, *self.ids]) + 1

    def after_decode(self) -> None:
        """See `Stateful`."""
        are_ascending = np.all(np.diff([*self.ids, self._next_id]) > 0)
        if not (are_ascending and len(self._records) == len(self.ids) and self._stay[0] in [-1, *self.ids]):
            raise DamagedStateError("its pattern ids contradict each other")
        if np.any(self.idle_frames < 0):
            raise DamagedStateError("a pattern was last seen in the future")

    def _count_stay(self) -> None:
        pattern_id, length = self._stay
        if length > 0 and pattern_id >= 0:
            row = self.ids.index(pattern_id)
            length_bin = np.searchsorted(_DURATION_EDGES, length, side="right") - 1
            self._records["duration_counts"][row, length_bin] += 1
            self._records["duration_sum"][row] += length
