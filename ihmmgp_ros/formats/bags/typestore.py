"""The message types that bags are read and written with, and the decoding of a topic by them."""

import logging
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

from rosbags.interfaces.typing import Typesdict
from rosbags.serde import SerdeError
from rosbags.typesys import Stores, TypesysError, get_types_from_idl, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.messages import DEFINITIONS
from ihmmgp_ros.formats.messages.autoware import AUTOWARE_TYPES, read_objects
from ihmmgp_ros.formats.messages.cdr import LITTLE_ENDIAN, Serialised
from ihmmgp_ros.formats.messages.object_lists import CARLA_TYPE
from ihmmgp_ros.resources import share_path

_IDL_SEPARATOR = "=" * 80 + "\nIDL: "
_HEADER = "std_msgs/msg/Header"

_logger = logging.getLogger(__name__)


@cache
def known_types(distribution: Stores = Stores.ROS2_HUMBLE) -> Typestore:
    """Return a store of the standard messages, this package's, and those in DEFINITIONS."""
    types = _parse("ihmmgp_ros", share_path("msg"))
    for package in DEFINITIONS.iterdir():
        types |= _parse(package.name, package / "msg")
    return _store(types, distribution)


class Decoder:
    """Deserialises a topic's messages by the bag's definition if it has one, and else by ours.

    Autoware's go to our own parser, after conversion if their layout or byte order is not the one it knows.
    """

    def __init__(self, type_name: str, definition: str) -> None:
        self._type_name = type_name
        try:
            self._types = _embedded_types(type_name, definition) if definition else None
            if self._types:
                self._types.get_msgdef(type_name)
        except (TypesysError, KeyError):
            _logger.warning("the bag's definition of %s is incomplete; using the usual one", type_name)
            self._types = None
        self._is_parsable = type_name in AUTOWARE_TYPES and _is_ours(self._types, type_name)

    def decode(self, data: bytes) -> Any:
        """Return the message, as `read_tracks` or `read_transforms` takes it."""
        name = self._type_name
        try:
            if name not in AUTOWARE_TYPES:
                return self._deserialise(data)
            if not (self._is_parsable and data.startswith(LITTLE_ENDIAN)):
                data = bytes(known_types().serialize_cdr(self._deserialise(data), name, little_endian=True))
        except (SerdeError, IndexError) as error:
            raise InputError(f"its data is not a {name} ({error})") from error
        return read_objects(Serialised(name, data))

    def _deserialise(self, data: bytes) -> Any:
        try:
            message: Any = (self._types or known_types()).deserialize_cdr(data, self._type_name)
        except SerdeError:
            if self._types or self._type_name != CARLA_TYPE:
                raise
            # CARLA's bridge mostly runs on Foxy, whose SolidPrimitive has no polygon.
            message = known_types(Stores.ROS2_FOXY).deserialize_cdr(data, self._type_name)
        if self._type_name == CARLA_TYPE:
            for item in message.objects:  # so that it can be written to another bag
                if not hasattr(item.shape, "polygon"):
                    item.shape.polygon = known_types().types["geometry_msgs/msg/Polygon"](points=[])
        return message


def ros2_definition(type_name: str, ros1_definition: str) -> str:
    """Return the definition of what `ros1_to_cdr` gives, or "" if there is none."""
    try:
        return _ros1_types(type_name, ros1_definition).generate_msgdef(type_name, ros_version=2)[0]
    except (TypesysError, KeyError):
        return ""


def ros1_to_cdr(data: bytes, type_name: str, ros1_definition: str) -> bytes:
    """Convert a message of ROS 1. A malformed one becomes empty, which a `Decoder` then refuses."""
    try:
        return bytes(_ros1_types(type_name, ros1_definition).ros1_to_cdr(data, type_name))
    except (SerdeError, TypesysError, KeyError):
        return b""


@lru_cache(maxsize=256)
def _ros1_types(type_name: str, definition: str) -> Typestore:
    """Return the type as the bag defines it, but with ROS 2's header, which has no `seq`."""
    return _store(get_types_from_msg(definition, type_name) | {_HEADER: known_types().fielddefs[_HEADER]})


@lru_cache(maxsize=8)
def _embedded_types(type_name: str, definition: str) -> Typestore:
    """Return a store of one type and its parts, exactly as a bag defines them."""
    if not definition.startswith(_IDL_SEPARATOR):
        return _store(get_types_from_msg(definition, type_name))
    types: Typesdict = {}
    for part in definition.split(_IDL_SEPARATOR)[1:]:
        _, *lines = part.splitlines()  # the first names the part
        types |= get_types_from_idl("\n".join(line for line in lines if not line.startswith("#include")))
    return _store(types)


def _store(types: Typesdict, base: Stores = Stores.EMPTY) -> Typestore:
    store = get_typestore(base)
    store.register(types)
    return store


def _is_ours(store: Typestore | None, type_name: str) -> bool:
    """Whether any types that a bag defines in this one's package have the fields that DEFINITIONS gives."""
    if store is None:
        return True
    package = type_name.partition("/")[0]
    ours, theirs = _parse(package, DEFINITIONS / package / "msg"), store.fielddefs
    return all(ours[name][1] == theirs[name][1] for name in ours.keys() & theirs.keys())


def _parse(package: str, folder: Path) -> Typesdict:
    types: Typesdict = {}
    for file in folder.glob("*.msg"):
        types |= get_types_from_msg(file.read_text(encoding="utf-8"), f"{package}/msg/{file.stem}")
    return types
