"""An object's state at one moment. Snapshots share what has not changed, so comparing two skips that."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ihmmgp_ros.arrays import NamedArrays, nest

ORDER = "@order"
"""After a collection's name, the array that lists its keys where the order of the arrays is lost."""

Entry = tuple[str, NDArray[Any], bool]
"""An array's name, the array, and whether it is transient."""


@dataclass(frozen=True, eq=False, slots=True)
class Snapshot:
    """Arrays that nothing will change, so that another thread can write them.

    Attributes:
        own: Knowledge, by name.
        own_transient: Transient state, by name.
        collections: By name, the snapshot of each part, by its key.
        stored: The parts that may be on disk, by the prefix of their names.
    """

    own: NamedArrays = field(default_factory=dict)
    own_transient: NamedArrays = field(default_factory=dict)
    collections: dict[str, dict[Any, Snapshot]] = field(default_factory=dict)
    stored: dict[str, Stored] = field(default_factory=dict)

    @property
    def knowledge(self) -> NamedArrays:
        """All that was learned, by full name."""
        return {name: array for name, array, is_transient in self._members() if not is_transient}

    @property
    def transient(self) -> NamedArrays:
        """All transient state, by full name."""
        return {name: array for name, array, is_transient in self._members() if is_transient}

    def arrays(self) -> NamedArrays:
        """Return both kinds of state together."""
        return {name: array for name, array, _ in self._members()}

    def include(self, name: str, part: Snapshot) -> None:
        """Take in a part's state, under a name unless that is empty. It is for building a snapshot."""
        self.own.update(nest(name, part.own) if name else part.own)
        self.own_transient.update(nest(name, part.own_transient) if name else part.own_transient)
        if part.collections or part.stored:
            prefix = f"{name}/" if name else ""
            self.collections.update((prefix + key, each) for key, each in part.collections.items())
            self.stored.update((prefix + key, each) for key, each in part.stored.items())

    def walk(self, prefix: str = "") -> Iterator[tuple[str, Snapshot]]:
        """Yield this snapshot and those in its collections, with their prefixes. Nothing is read."""
        yield prefix, self
        for name, parts in self.collections.items():
            for key, part in parts.items():
                yield from part.walk(f"{prefix}{name}/{key}/")

    def stored_parts(self, prefix: str = "") -> dict[str, Stored]:
        """Return all that may be on disk, by full prefix."""
        found = {prefix + name: stored for name, stored in self.stored.items()}
        for name, parts in self.collections.items():
            for key in [key for key, part in parts.items() if part.stored or part.collections]:
                found |= parts[key].stored_parts(f"{prefix}{name}/{key}/")
        return found

    def entries(self, other: Snapshot | None = None, prefix: str = "") -> Iterator[Entry]:
        """Yield the arrays, and the order of each collection, but skip what another snapshot shares."""
        other = other or _NOTHING
        yield from ((prefix + name, array, False) for name, array in self.own.items())
        yield from ((prefix + name, array, True) for name, array in self.own_transient.items())
        for name, stored in self.stored.items():
            if other.stored.get(name) is not stored:
                yield from stored.read().entries(None, prefix + name)
        for name, parts in self.collections.items():
            others = other.collections.get(name, {})
            if list(parts) != list(others):
                yield prefix + name + ORDER, np.array(list(map(str, parts)), bytes), False
            for key in [key for key, part in parts.items() if others.get(key) is not part]:
                yield from parts[key].entries(others.get(key), f"{prefix}{name}/{key}/")

    def unshared(self, other: Snapshot | None = None) -> NamedArrays:
        """Return the `entries` by name: all of them, or those that may differ from another snapshot's."""
        return {name: array for name, array, _ in self.entries(other)}

    def _members(self) -> Iterator[Entry]:
        return (entry for entry in self.entries() if not entry[0].endswith(ORDER))


_NOTHING = Snapshot()


class Stored:
    """The state of a part that is not in use. Once it is saved, it need not stay in memory.

    Attributes:
        content: The state, or a function that reads it.
        prefetched: The state, while it is kept in memory because it may soon be needed.
    """

    def __init__(self, content: Snapshot | Callable[[], Snapshot]) -> None:
        self.content = content
        self.prefetched: Snapshot | None = None

    def __reduce__(self) -> tuple[type[Stored], tuple[Snapshot]]:
        return Stored, (self.read(),)  # another process does not have the file open

    def read(self) -> Snapshot:
        """Return the state."""
        content = self.prefetched or self.content  # another thread may replace either
        return content if isinstance(content, Snapshot) else content()

    def size(self) -> float:
        """Return its bytes. They count as infinite while it is on disk, where only large models leave it."""
        content = self.content
        return size_of(content) if isinstance(content, Snapshot) else np.inf


def size_of(snapshot: Snapshot, limit: float = np.inf) -> float:
    """Return a snapshot's bytes, or some number above a limit."""
    size = 0.0
    for _, part in snapshot.walk():
        size += sum(array.nbytes for array in (*part.own.values(), *part.own_transient.values()))
        size += sum(stored.size() for stored in part.stored.values())
        if size > limit:
            break
    return size
