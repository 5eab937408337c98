"""Which patterns there are, and when and for how long each has held."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ihmmgp_ros.arrays import Floats, Ints, NamedArrays
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.model.checks import stored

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


class Ledger:
    """One record for each of the k patterns, by row.

    Attributes:
        ids: The patterns' ids, ascending.
        clock: Frames recorded so far.
    """

    def __init__(self, new_id: Callable[[], int] | None = None) -> None:
        self.ids: list[int] = []
        self.clock = 0
        self._new_id = new_id
        self._next_id = 0
        self._records = np.zeros(0, _RECORD)
        self._stay_id, self._stay_length = -1, 0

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

    def found(self, pattern_id: int) -> None:
        """Add an empty record."""
        if pattern_id < self._next_id:
            raise InputError(f"a new pattern's id must be {self._next_id} or more, not {pattern_id}")
        self.ids.append(pattern_id)
        self._next_id = pattern_id + 1
        self._records = np.append(self._records, np.zeros(1, _RECORD))

    def record(self, row: int) -> None:
        """Count a frame of this pattern. Row k founds a new one."""
        if row == len(self.ids):
            self.found(self._new_id() if self._new_id else self._next_id)
        if self.ids[row] != self._stay_id:
            self._count_stay()
            self._stay_id, self._stay_length = self.ids[row], 0
        self._stay_length += 1
        self.clock += 1
        self._records["frames"][row] += 1
        self._records["weight"][row] += 1
        self._records["last_seen"][row] = self.clock

    def break_off(self) -> None:
        """Drop the running stay, whose true length will never be known."""
        self._stay_id, self._stay_length = -1, 0

    def absorb(self, kept: int, gone: int) -> None:
        """Add one pattern's record to another's."""
        for name in _RECORD.names or ():
            combine = np.maximum if name == "last_seen" else np.add
            self._records[name][kept] = combine(self._records[name][kept], self._records[name][gone])
        if self._stay_id == self.ids[gone]:
            self._stay_id = self.ids[kept]

    def remove(self, row: int) -> int:
        """Drop a pattern's record, and return its id, which is never used again."""
        self._records = np.delete(self._records, row)
        return self.ids.pop(row)

    def usage(self) -> PatternUsage:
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

    def to_arrays(self) -> NamedArrays:
        """Return copies of the records."""
        numbers = {
            "pattern_ids": self.ids,
            "next_id": self._next_id,
            "clock": self.clock,
            "stay": [self._stay_id, self._stay_length],
        }
        arrays: NamedArrays = {name: np.array(value, dtype=np.int64) for name, value in numbers.items()}
        return arrays | {name: self._records[name].copy() for name in _RECORD.names or ()}

    def load_arrays(self, arrays: Mapping[str, NDArray[Any]], patterns: int) -> None:
        """Take back the records."""
        self.ids = stored(arrays, "pattern_ids", (patterns,), np.int64, least=0).tolist()
        self._next_id = int(stored(arrays, "next_id", (), np.int64, least=0))
        self._stay_id, self._stay_length = stored(arrays, "stay", (2,), np.int64).tolist()
        if np.any(np.diff([*self.ids, self._next_id]) <= 0) or self._stay_id not in [-1, *self.ids]:
            raise InputError("the saved model is damaged: its pattern ids contradict each other")
        self._records = np.zeros(patterns, _RECORD)
        for name in _RECORD.names or ():
            column = self._records[name]
            column[...] = stored(arrays, name, column.shape, column.dtype.type, least=0)
        self.clock = int(
            stored(arrays, "clock", (), np.int64, least=self._records["last_seen"].max(initial=0))
        )

    def _count_stay(self) -> None:
        if self._stay_length > 0 and self._stay_id >= 0:
            row = self.ids.index(self._stay_id)
            length_bin = np.searchsorted(_DURATION_EDGES, self._stay_length, side="right") - 1
            self._records["duration_counts"][row, length_bin] += 1
            self._records["duration_sum"][row] += self._stay_length
