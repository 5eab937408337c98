"""The codec for saved state. A class declares its `STATE`, and this module saves, checks and loads it.

State is either knowledge, which is what was learned, or transient, which only lets input that carries
straight on give the same results after a restart.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ihmmgp_ros.arrays import NamedArrays, by_prefix, nest, unnest
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.records import make_records


class DamagedStateError(InputError):
    """Saved arrays are missing, impossible, or contradict each other."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"the saved model is damaged: {cause}")


@dataclass(frozen=True)
class Snapshot:
    """An object's state, in arrays that nothing will change, so that another thread can write them."""

    knowledge: NamedArrays = field(default_factory=dict)
    transient: NamedArrays = field(default_factory=dict)

    def arrays(self) -> NamedArrays:
        """Return both kinds of state together."""
        return self.knowledge | self.transient

    def changes_since(self, earlier: Snapshot) -> tuple[NamedArrays, list[str]]:
        """Return the knowledge that is new or has changed, and the names of the arrays that are gone.

        Arrays that both snapshots share are not read, so inactive sites and idle tiles cost almost nothing.
        """
        old = earlier.knowledge
        changed = {name: new for name, new in self.knowledge.items() if not _is_same(old.get(name), new)}
        return changed, [name for name in old if name not in self.knowledge]


class Stateful:
    """Base of the classes that are saved. Members are loaded in the order of `STATE`."""

    STATE: ClassVar[tuple[Member, ...]] = ()

    def to_arrays(self) -> NamedArrays:
        """Return the state, in arrays that nothing will change. Constructor arguments are not included."""
        return encode(self).arrays()

    def load_arrays(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        """Carry on from `to_arrays`. This object must be new, and have the same settings."""
        decode(self, arrays)

    def before_encode(self) -> None:
        """Bring the declared members up to date."""

    def before_decode(self) -> None:
        """Drop what a new object has, and a saved one may lack."""

    def after_decode(self) -> None:
        """Rebuild what follows from the members, and raise `DamagedStateError` if they contradict."""


def encode(owner: Stateful) -> Snapshot:
    """Return an object's state."""
    owner.before_encode()
    snapshot = Snapshot()
    for member in owner.STATE:
        own = member.encode(owner)
        (snapshot.transient if member.transient else snapshot.knowledge).update(own.knowledge)
        snapshot.transient.update(own.transient)
    return snapshot


def decode(owner: Stateful, arrays: Mapping[str, NDArray[Any]], *, with_transient: bool = True) -> None:
    """Check saved arrays, and load them into a new object. Transient members may be left as they are."""
    _Source(arrays, "", with_transient).load(owner)


@dataclass(frozen=True)
class Member(ABC):
    """One attribute that is saved.

    Attributes:
        attribute: Its name. It may be a property with a setter.
        key: Its name among the arrays, if that is not the attribute's without a leading underscore.
        transient: Whether it describes the present, and is not knowledge.
    """

    attribute: str
    _: KW_ONLY
    key: str | None = None
    transient: bool = False

    @property
    def name(self) -> str:
        """Its name among the arrays. If empty, its arrays lie directly among its owner's."""
        return self.attribute.lstrip("_") if self.key is None else self.key

    @abstractmethod
    def encode(self, owner: Stateful) -> Snapshot:
        """Return the attribute's arrays."""

    @abstractmethod
    def decode(self, owner: Stateful, source: _Source) -> None:
        """Set the attribute from the owner's arrays."""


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

    def encode(self, owner: Stateful) -> Snapshot:
        """See `Member`."""
        value = self._value(owner)
        array = value if self.shared else np.array(value, self.dtype)
        return Snapshot() if self.optional and not np.count_nonzero(array) else Snapshot({self.name: array})

    def decode(self, owner: Stateful, source: _Source) -> None:
        """See `Member`."""
        initial = self._value(owner)
        shape = [getattr(owner, axis, axis) if isinstance(axis, str) else axis for axis in self.shape]
        if shape[-1:] == [...]:
            shape[-1:] = np.shape(initial)[len(shape) - 1 :]
        if self.optional and self.name not in source.arrays:
            lengths = [source.lengths.get(axis, 0) if isinstance(axis, str) else axis for axis in shape]
            array = np.zeros(lengths, self.dtype)
        else:
            array = source.checked(self.name, np.dtype(self.dtype), shape, self.least)
        if self.used:
            initial[...] = array
        elif isinstance(initial, list | tuple):
            setattr(owner, self.attribute, type(initial)(array.tolist()))
        else:
            setattr(owner, self.attribute, array if self.shape else array.item())

    def _value(self, owner: Stateful) -> Any:
        value = getattr(owner, self.attribute)
        return value[..., : getattr(owner, self.used)] if self.used else value


@dataclass(frozen=True)
class Table(Member):
    """Records, saved as an array for each column."""

    dtype: np.dtype[Any]
    _: KW_ONLY
    least: float = -math.inf

    def encode(self, owner: Stateful) -> Snapshot:
        """See `Member`."""
        value = getattr(owner, self.attribute)
        return _under(self.name, Snapshot({name: value[name].copy() for name in self.dtype.names or ()}))

    def decode(self, owner: Stateful, source: _Source) -> None:
        """See `Member`."""
        own = source.under(self.name)
        columns = {
            name: own.checked(name, self.dtype[name].base, ["rows", *self.dtype[name].shape], self.least)
            for name in self.dtype.names or ()
        }
        setattr(owner, self.attribute, make_records(self.dtype, **columns))


@dataclass(frozen=True)
class Part(Member):
    """Another `Stateful`, which is loaded in place. Its owner may hold a `Snapshot` of it instead."""

    def encode(self, owner: Stateful) -> Snapshot:
        """See `Member`."""
        value = getattr(owner, self.attribute)
        return _under(self.name, value if isinstance(value, Snapshot) else encode(value))

    def decode(self, owner: Stateful, source: _Source) -> None:
        """See `Member`."""
        source.under(self.name).load(getattr(owner, self.attribute))


@dataclass(frozen=True)
class Parts(Member):
    """A dictionary or a list of `Stateful`s, each saved under its key or index.

    Attributes:
        add: The owner's method that takes a key as text, and adds a new part under it. Without one, the
            parts must exist already.
    """

    add: str = ""

    def encode(self, owner: Stateful) -> Snapshot:
        """See `Member`."""
        value = getattr(owner, self.attribute)
        snapshot = Snapshot()
        for key, part in _items(value):
            own = _under(f"{self.name}/{key}", encode(part))
            snapshot.knowledge.update(own.knowledge)
            snapshot.transient.update(own.transient)
        return snapshot

    def decode(self, owner: Stateful, source: _Source) -> None:
        """See `Member`."""
        groups = by_prefix(unnest(self.name, source.arrays))
        for key in groups if self.add else ():
            getattr(owner, self.add)(key)
        for key, part in _items(getattr(owner, self.attribute)):
            path = f"{source.path}{self.name}/{key}/"
            _Source(groups.get(str(key), {}), path, source.with_transient).load(part)


@dataclass(frozen=True)
class _Source:
    """One object's saved arrays, their path for messages, and the lengths of the axes named so far."""

    arrays: Mapping[str, NDArray[Any]]
    path: str
    with_transient: bool
    lengths: dict[str, int] = field(default_factory=dict)

    def load(self, owner: Stateful) -> None:
        owner.before_decode()
        for member in owner.STATE:
            if self.with_transient or not member.transient:
                member.decode(owner, self)
        owner.after_decode()

    def under(self, name: str) -> _Source:
        if not name:
            return replace(self, lengths={})
        return _Source(unnest(name, self.arrays), f"{self.path}{name}/", self.with_transient)

    def checked(self, name: str, dtype: np.dtype[Any], shape: list[Any], least: float) -> NDArray[Any]:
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
        return array.astype(dtype)


def _is_possible(array: NDArray[Any], dtype: np.dtype[Any], least: float) -> bool:
    if dtype.names:
        return array.dtype == dtype and all(np.isfinite(array[name]).all() for name in dtype.names)
    if dtype.kind == "U":
        return array.dtype.kind == "U"
    return np.can_cast(array.dtype, dtype) and bool(np.all(np.isfinite(array) & (array >= least)))


def _items(parts: dict[Any, Stateful] | list[Stateful]) -> Iterable[tuple[Any, Stateful]]:
    return parts.items() if isinstance(parts, dict) else enumerate(parts)


def _under(name: str, snapshot: Snapshot) -> Snapshot:
    return Snapshot(nest(name, snapshot.knowledge), nest(name, snapshot.transient)) if name else snapshot


def _is_same(old: NDArray[Any] | None, new: NDArray[Any]) -> bool:
    if old is None or (old.shape, old.dtype) != (new.shape, new.dtype):
        return False
    return old.ctypes.data == new.ctypes.data or old.tobytes() == new.tobytes()
