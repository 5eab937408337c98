"""The codec for saved state. A class declares its `STATE`, and this module saves, checks and loads it.

State is either knowledge, which is what was learned, or transient, which only lets input that carries
straight on give the same results after a restart.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, cast

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ihmmgp_ros.arrays import NamedArrays, by_prefix, unnest
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.records import are_finite, make_records
from ihmmgp_ros.snapshots import ORDER, Snapshot, Stored


class DamagedStateError(InputError):
    """Saved arrays are missing, impossible, or contradict each other."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"the saved model is damaged: {cause}")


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


class Cached(Stateful):
    """A part whose snapshot is used again until an attribute is set, so that thousands cost little to save.

    That holds only while each member is a single value, a `shared` array, `Stored` or itself `Cached`.
    """

    _memo: Sequence[Snapshot] = ()  # its owner has the same list, so that a change empties both

    def __setattr__(self, name: str, value: Any) -> None:
        if self._memo and getattr(self, name, self) is not value:
            cast("list[Snapshot]", self._memo).clear()
        object.__setattr__(self, name, value)


def encode(owner: Stateful, *, with_transient: bool = True) -> Snapshot:
    """Return an object's state. Without transient state, only unchanging parts keep theirs."""
    owner.before_encode()
    snapshot = Snapshot()
    for member in owner.STATE:
        if with_transient or not member.transient:
            member.encode(owner, snapshot, with_transient=with_transient)
    return snapshot


def decode(
    owner: Stateful,
    arrays: Mapping[str, NDArray[Any]],
    *,
    with_transient: bool = True,
    stored: Mapping[str, Stored] | None = None,
) -> Snapshot:
    """Check saved arrays, load them into a new object, and return what was loaded.

    Transient members may be left as they are. `stored` has the parts that are read when needed, by prefix.
    """
    return _Source(arrays, "", with_transient, stored or {}).load(owner)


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

    @cached_property
    def name(self) -> str:
        """Its name among the arrays. If empty, its arrays lie directly among its owner's."""
        return self.attribute.lstrip("_") if self.key is None else self.key

    @abstractmethod
    def encode(self, owner: Stateful, snapshot: Snapshot, *, with_transient: bool) -> None:
        """Put the attribute's arrays in the owner's snapshot."""

    @abstractmethod
    def decode(self, owner: Stateful, source: _Source, taken: Snapshot) -> None:
        """Set the attribute from the owner's arrays, and note those that it took."""

    def _arrays_in(self, snapshot: Snapshot) -> NamedArrays:
        return snapshot.own_transient if self.transient else snapshot.own

    def _include(self, snapshot: Snapshot, name: str, part: Snapshot) -> None:
        snapshot.include(name, Snapshot(own_transient=part.arrays()) if self.transient else part)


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

    def encode(self, owner: Stateful, snapshot: Snapshot, *, with_transient: bool) -> None:  # noqa: ARG002
        """See `Member`."""
        value = self._value(owner)
        array = value if self.shared else np.array(value, self.dtype)
        if not self.optional or np.count_nonzero(array):
            self._arrays_in(snapshot)[self.name] = array

    def decode(self, owner: Stateful, source: _Source, taken: Snapshot) -> None:
        """See `Member`."""
        initial = self._value(owner)
        shape = [getattr(owner, axis, axis) if isinstance(axis, str) else axis for axis in self.shape]
        if shape and shape[-1] is ...:
            shape[-1:] = np.shape(initial)[len(shape) - 1 :]
        if self.optional and self.name not in source.arrays:
            lengths = [source.lengths.get(axis, 0) if isinstance(axis, str) else axis for axis in shape]
            array = np.zeros(lengths, self.dtype)
        else:
            saved = source.checked(self.name, np.dtype(self.dtype), shape, self.least)
            self._arrays_in(taken)[self.name] = saved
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
class Table(Member):
    """Records, saved as an array for each column. `least` and `shared` are as for an `Array`."""

    dtype: np.dtype[Any]
    _: KW_ONLY
    least: float = -math.inf
    shared: bool = False

    def encode(self, owner: Stateful, snapshot: Snapshot, *, with_transient: bool) -> None:  # noqa: ARG002
        """See `Member`."""
        value = getattr(owner, self.attribute)
        columns = {
            name: value[name] if self.shared else value[name].copy() for name in self.dtype.names or ()
        }
        self._include(snapshot, self.name, Snapshot(columns))

    def decode(self, owner: Stateful, source: _Source, taken: Snapshot) -> None:
        """See `Member`."""
        own = source.under(self.name)
        columns = {
            name: own.checked(name, self.dtype[name].base, ["rows", *self.dtype[name].shape], self.least)
            for name in self.dtype.names or ()
        }
        setattr(owner, self.attribute, make_records(self.dtype, **columns))
        self._include(taken, self.name, Snapshot(columns))


@dataclass(frozen=True)
class Part(Member):
    """Another `Stateful`, which is loaded in place. Its owner may hold it as `Stored` instead."""

    def encode(self, owner: Stateful, snapshot: Snapshot, *, with_transient: bool) -> None:
        """See `Member`."""
        if isinstance(value := getattr(owner, self.attribute), Stored):
            self._include(snapshot, self.name, Snapshot(stored={"": value}))
        else:
            self._include(snapshot, self.name, encode(value, with_transient=with_transient))

    def decode(self, owner: Stateful, source: _Source, taken: Snapshot) -> None:
        """See `Member`."""
        own = source.under(self.name)
        if stored := own.stored.get(own.path):
            setattr(owner, self.attribute, stored)
            self._include(taken, self.name, Snapshot(stored={"": stored}))
        else:
            self._include(taken, self.name, own.load(getattr(owner, self.attribute)))


@dataclass(frozen=True)
class Parts(Member):
    """A dictionary or a list of `Stateful`s, each saved under its key or index. They may be `Cached`.

    Attributes:
        add: The owner's method that takes a key as text, and adds a new part under it. Without one, the
            parts must exist already.
    """

    add: str = ""

    def encode(self, owner: Stateful, snapshot: Snapshot, *, with_transient: bool) -> None:
        """See `Member`."""
        parts = {
            key: memo[0] if (memo := getattr(part, "_memo", ())) else _encode_part(part, with_transient)
            for key, part in self._parts(owner).items()
        }
        self._include(snapshot, "", Snapshot(collections={self.name: parts}))

    def decode(self, owner: Stateful, source: _Source, taken: Snapshot) -> None:
        """See `Member`."""
        groups, parts = by_prefix(unnest(self.name, source.arrays)), {}
        order = source.arrays.get(self.name + ORDER)
        keys = list(groups) if order is None else order.astype(str).tolist()
        for key in keys if self.add else ():
            getattr(owner, self.add)(key)
        for key, part in self._parts(owner).items():
            arrays, path = groups.pop(str(key), {}), f"{source.path}{self.name}/{key}/"
            parts[key] = loaded = _Source(arrays, path, source.with_transient, source.stored).load(part)
            if owners := _unchanging(part):
                # Loading may have left members out, or turned a part into a stored one.
                is_whole = source.with_transient or not any(m.transient for o in owners for m in o.STATE)
                is_as_taken = is_whole and (len(owners) == 1 or loaded.stored)
                _remember(owners, loaded if is_as_taken else encode(part))
        self._include(taken, "", Snapshot(collections={self.name: parts}))

    def _parts(self, owner: Stateful) -> dict[Any, Stateful]:
        parts = getattr(owner, self.attribute)
        return parts if isinstance(parts, dict) else dict(enumerate(parts))


@dataclass(slots=True)
class _Source:
    """One object's saved arrays, their path for messages, and the lengths of the axes named so far."""

    arrays: Mapping[str, NDArray[Any]]
    path: str
    with_transient: bool
    stored: Mapping[str, Stored]
    lengths: dict[str, int] = field(default_factory=dict)

    def load(self, owner: Stateful) -> Snapshot:
        owner.before_decode()
        taken = Snapshot()
        for member in owner.STATE:
            if self.with_transient or not member.transient:
                member.decode(owner, self, taken)
        owner.after_decode()
        return taken

    def under(self, name: str) -> _Source:
        if not name:
            return replace(self, lengths={})
        return _Source(unnest(name, self.arrays), f"{self.path}{name}/", self.with_transient, self.stored)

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


def _encode_part(part: Stateful, with_transient: bool) -> Snapshot:
    owners = _unchanging(part)
    snapshot = encode(part, with_transient=with_transient or bool(owners))
    _remember(owners, snapshot)
    return snapshot


def _unchanging(owner: Stateful) -> list[Cached]:
    """Return an object and its parts, if their state cannot change unless an attribute is set."""
    if not isinstance(owner, Cached):
        return []
    owners = [owner]
    for member in owner.STATE:
        if isinstance(member, Array) and (member.shared or not member.shape):
            continue
        if not isinstance(member, Part):
            return []
        if not isinstance(part := getattr(owner, member.attribute), Stored):
            if not (inner := _unchanging(part)):
                return []
            owners += inner
    return owners


def _remember(owners: list[Cached], snapshot: Snapshot) -> None:
    memo = [snapshot]
    for owner in owners:
        owner._memo = memo
