"""The codec for saved state. A class declares its `STATE`, and this module saves, checks and loads it.

State is either knowledge, which is what was learned, or transient, which only lets input that carries
straight on give the same results after a restart.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Container, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ihmmgp_ros.arrays import NamedArrays, are_finite, by_prefix, make_records, nest, unnest
from ihmmgp_ros.errors import InputError


class DamagedStateError(InputError):
    """Saved arrays are missing, impossible, or contradict each other."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"the saved model is damaged: {cause}")


@dataclass(eq=False)
class Stored:
    """The arrays of a part that is not in use. They are in memory, on disk, or both."""

    arrays: NamedArrays | None = None
    from_disk: Callable[[], NamedArrays] | None = None

    def __reduce__(self) -> tuple[type[Stored], tuple[NamedArrays]]:
        return Stored, (self.read(),)  # another process does not have the file open

    def read(self) -> NamedArrays:
        """Return the arrays."""
        if (arrays := self.arrays) is not None:  # another thread may drop them
            return arrays
        assert self.from_disk
        return self.from_disk()


Snapshot = dict[str, NDArray[Any] | Stored]
"""An object's state, in arrays that nothing will change, so that another thread can write them."""


class Stateful:
    """Base of the classes that are saved.

    `STATE` gives the members by their saved names, which are part of the model format, in the order in which
    they are loaded. The arrays of one with an empty name lie directly among its owner's.
    """

    STATE: ClassVar[Mapping[str, Member]] = {}

    def to_arrays(self, *, with_transient: bool = True) -> NamedArrays:
        """Return the state, in arrays that nothing will change. Constructor arguments are not included."""
        arrays: NamedArrays = {}
        for name, value in self.snapshot(with_transient=with_transient).items():
            arrays |= nest(name, value.read()) if isinstance(value, Stored) else {name: value}
        return arrays

    def load_arrays(
        self,
        arrays: Mapping[str, NDArray[Any] | Stored],
        *,
        with_transient: bool = True,
        unlearned: Container[str] = (),
    ) -> None:
        """Check saved arrays, and carry on from them. This object must be new, and have the same settings.

        Args:
            arrays: As `to_arrays` or `snapshot` gave them.
            with_transient: If not, transient members stay as they are.
            unlearned: The full names of other members that stay as they are.
        """
        _Source(arrays, "", with_transient, unlearned).load(self)

    def snapshot(self, *, with_transient: bool = True) -> Snapshot:
        """Return the state, without reading any of it from disk."""
        snapshot: Snapshot = {}
        self.encode(snapshot, "", with_transient=with_transient)
        return snapshot

    def encode(self, snapshot: Snapshot, prefix: str, *, with_transient: bool) -> None:
        """Put the state in a snapshot, with a prefix before each name."""
        self.before_encode()
        for name, member in self.STATE.items():
            if with_transient or not member.transient:
                member.encode(self, snapshot, prefix + name, with_transient)

    def before_encode(self) -> None:
        """Bring the declared members up to date."""

    def before_decode(self) -> None:
        """Drop what a new object has, and a saved one may lack."""

    def after_decode(self) -> None:
        """Rebuild what follows from the members, and raise `DamagedStateError` if they contradict."""


@dataclass(frozen=True)
class Member(ABC):
    """One attribute that is saved.

    Attributes:
        attribute: Its name. It may be a property with a setter.
        transient: Whether it describes the present, and is not knowledge.
    """

    attribute: str
    _: KW_ONLY
    transient: bool = False

    @abstractmethod
    def encode(self, owner: Stateful, snapshot: Snapshot, path: str, with_transient: bool) -> None:
        """Put the attribute's arrays in a snapshot, given its full name."""

    @abstractmethod
    def decode(self, owner: Stateful, source: _Source, name: str) -> None:
        """Set the attribute from the owner's arrays, given its name among them."""


@dataclass(frozen=True)
class Array(Member):
    """An array, a list or tuple of numbers, or with no shape, a single number or text.

    Attributes:
        dtype: Saved values must convert to it without loss, and be finite.
        shape: A name stands for the owner's attribute of that name, or else for any length that is the same
            in all of the owner's members. A final `...` stands for the remaining axes of a new owner's value.
        least: The lowest possible value.
        optional: Whether it is left out while it is all zero.
        shared: Whether the owner never writes to it in place, so that it needs no copy.
        used: The owner's attribute that says how much of the last axis is in use. Only that part is saved.
    """

    dtype: DTypeLike = float
    shape: tuple[Any, ...] = ()
    _: KW_ONLY
    least: float = -math.inf
    optional: bool = False
    shared: bool = False
    used: str = ""

    def encode(self, owner: Stateful, snapshot: Snapshot, path: str, with_transient: bool) -> None:  # noqa: ARG002
        """See `Member`."""
        value = self._value(owner)
        array = value if self.shared else np.array(value, self.dtype)
        if not self.optional or np.count_nonzero(array):
            snapshot[path] = array

    def decode(self, owner: Stateful, source: _Source, name: str) -> None:
        """See `Member`."""
        initial = self._value(owner)
        shape = [getattr(owner, axis, axis) if isinstance(axis, str) else axis for axis in self.shape]
        if shape and shape[-1] is ...:
            shape[-1:] = np.shape(initial)[len(shape) - 1 :]
        if self.optional and name not in source.arrays:
            lengths = [source.lengths.get(axis, 0) if isinstance(axis, str) else axis for axis in shape]
            array = np.zeros(lengths, self.dtype)
        else:
            saved = source.checked(name, np.dtype(self.dtype), shape, self.least)
            array = saved.astype(self.dtype, copy=not self.shared)
        if self.used:
            initial[...] = array
        elif isinstance(initial, (list, tuple)):
            setattr(owner, self.attribute, type(initial)(array.tolist()))
        else:
            setattr(owner, self.attribute, array if self.shape else array.item())

    def _value(self, owner: Stateful) -> Any:
        value = getattr(owner, self.attribute)
        return value[..., : getattr(owner, self.used)] if self.used else value


@dataclass(frozen=True)
class Arrays(Member):
    """A dictionary of records that the owner never writes to. Its keys come back as text."""

    dtype: np.dtype[Any]

    def encode(self, owner: Stateful, snapshot: Snapshot, path: str, with_transient: bool) -> None:  # noqa: ARG002
        """See `Member`."""
        snapshot.update((f"{path}/{key}", rows) for key, rows in getattr(owner, self.attribute).items())

    def decode(self, owner: Stateful, source: _Source, name: str) -> None:
        """See `Member`."""
        own = source.under(name)
        setattr(owner, self.attribute, {key: own.checked(key, self.dtype, [key]) for key in own.arrays})


@dataclass(frozen=True)
class Table(Member):
    """Records, saved as an array for each column. `least` and `shared` are as for an `Array`."""

    dtype: np.dtype[Any]
    _: KW_ONLY
    least: float = -math.inf
    shared: bool = False

    def encode(self, owner: Stateful, snapshot: Snapshot, path: str, with_transient: bool) -> None:  # noqa: ARG002
        """See `Member`."""
        value, prefix = getattr(owner, self.attribute), _as_prefix(path)
        for name in self.dtype.names or ():
            snapshot[prefix + name] = value[name] if self.shared else value[name].copy()

    def decode(self, owner: Stateful, source: _Source, name: str) -> None:
        """See `Member`."""
        own = source.under(name)
        columns = {
            column: own.checked(column, dtype.base, ["rows", *dtype.shape], self.least)
            for column, (dtype, *_) in (self.dtype.fields or {}).items()
        }
        setattr(owner, self.attribute, make_records(self.dtype, **columns))


@dataclass(frozen=True)
class Part(Member):
    """Another `Stateful`, which is loaded in place. Its owner may hold it as `Stored` instead."""

    def encode(self, owner: Stateful, snapshot: Snapshot, path: str, with_transient: bool) -> None:
        """See `Member`."""
        part: Stateful | Stored = getattr(owner, self.attribute)
        if isinstance(part, Stored):
            snapshot[path] = part
        else:
            part.encode(snapshot, _as_prefix(path), with_transient=with_transient)

    def decode(self, owner: Stateful, source: _Source, name: str) -> None:
        """See `Member`."""
        if isinstance(stored := source.arrays.get(name), Stored):
            setattr(owner, self.attribute, stored)
        else:
            source.under(name).load(getattr(owner, self.attribute))


@dataclass(frozen=True)
class Parts(Member):
    """A dictionary or a list of `Stateful`s, each saved under its key or index.

    Attributes:
        add: The owner's method that takes a key as text, and adds a new part under it. Without one, the
            parts must exist already.
    """

    add: str = ""

    def encode(self, owner: Stateful, snapshot: Snapshot, path: str, with_transient: bool) -> None:
        """See `Member`."""
        for key, part in self._parts(owner).items():
            part.encode(snapshot, f"{path}/{key}/", with_transient=with_transient)

    def decode(self, owner: Stateful, source: _Source, name: str) -> None:
        """See `Member`."""
        groups = by_prefix(unnest(name, source.arrays))
        for key in groups if self.add else ():
            getattr(owner, self.add)(key)
        for key, part in self._parts(owner).items():
            source.holding(groups.get(str(key), {}), f"{name}/{key}").load(part)

    def _parts(self, owner: Stateful) -> dict[Any, Stateful]:
        parts = getattr(owner, self.attribute)
        return parts if isinstance(parts, dict) else dict(enumerate(parts))


@dataclass(slots=True)
class _Source:
    """One object's saved arrays, their prefix, and the lengths of the axes named so far."""

    arrays: Mapping[str, Any]
    path: str
    with_transient: bool
    unlearned: Container[str]
    lengths: dict[str, int] = field(default_factory=dict)

    def load(self, owner: Stateful) -> None:
        owner.before_decode()
        for name, member in owner.STATE.items():
            if (self.with_transient or not member.transient) and self.path + name not in self.unlearned:
                member.decode(owner, self, name)
        owner.after_decode()

    def under(self, name: str) -> _Source:
        return self.holding(unnest(name, self.arrays) if name else self.arrays, name)

    def holding(self, arrays: Mapping[str, Any], name: str) -> _Source:
        return _Source(arrays, _as_prefix(self.path + name), self.with_transient, self.unlearned)

    def checked(
        self, name: str, dtype: np.dtype[Any], shape: list[Any], least: float = -math.inf
    ) -> NDArray[Any]:
        if name not in self.arrays:
            raise DamagedStateError(f"it lacks {self.path}{name}, or is from another solver")
        array = np.asarray(self.arrays[name])
        for axis, length in zip(shape, array.shape, strict=False):
            if isinstance(axis, str):
                self.lengths.setdefault(axis, length)
        if array.shape != (expected := tuple(self.lengths.get(axis, axis) for axis in shape)):
            raise DamagedStateError(f"{self.path}{name} has shape {array.shape}, not {expected}")
        if not _is_possible(array, dtype, least):
            raise DamagedStateError(f"{self.path}{name} holds impossible values")
        return array


def _is_possible(array: NDArray[Any], dtype: np.dtype[Any], least: float) -> bool:
    if dtype.names:
        return array.dtype == dtype and are_finite(array)
    if dtype.kind == "U":
        return array.dtype.kind == "U"
    if array.dtype != dtype and not np.can_cast(array.dtype, dtype):
        return False
    if not array.shape and array.dtype.kind != "c":  # many times faster
        return bool(least <= (value := array.item()) and math.isfinite(value))
    is_finite = array.dtype.kind in "biu" or np.isfinite(array).all()
    return bool(is_finite and (least == -math.inf or (array >= least).all()))


def _as_prefix(path: str) -> str:
    return path and path.removesuffix("/") + "/"
