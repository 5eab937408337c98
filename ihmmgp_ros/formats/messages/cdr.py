"""Reads and writes ROS's little-endian CDR, for messages too large to go through Python objects."""

import struct
from dataclasses import dataclass

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.traffic.tracks import NANOSECONDS

LITTLE_ENDIAN = b"\0\1"
_START = 4  # bytes of encapsulation header; alignment counts from its end
_COUNT, _TIME = struct.Struct("<I"), struct.Struct("<iI")
_PADDINGS = [bytes(size) for size in range(8)]
_MALFORMED = "malformed message (do both ends have the same definition?)"


@dataclass(frozen=True)
class Serialised:
    """A message that is ready to be published or stored."""

    type_name: str
    data: bytes


class Reader:
    """Reads fields in order, and raises `InputError` if the data is big-endian or ends early."""

    def __init__(self, data: bytes) -> None:
        if not data.startswith(LITTLE_ENDIAN):
            raise InputError("not little-endian CDR")
        self._data, self.offset = data, _START

    def take(self, size: int, alignment: int = 1) -> bytes:
        """Return the next bytes, after any padding."""
        start = self.offset + (_START - self.offset) % alignment
        self.offset = start + size
        if self.offset > len(self._data):
            raise InputError(_MALFORMED)
        return self._data[start : self.offset]

    def count(self) -> int:
        """Return the length of a sequence."""
        return int.from_bytes(self.take(4, 4), "little")

    def header(self) -> tuple[int, str]:
        """Return a Header's stamp in nanoseconds, and its frame_id."""
        seconds, nanoseconds = _TIME.unpack(self.take(_TIME.size, 4))
        try:
            return seconds * NANOSECONDS + nanoseconds, self.take(self.count())[:-1].decode()
        except UnicodeDecodeError as error:
            raise InputError(_MALFORMED) from error


class Writer:
    """Appends fields to a message that starts with a std_msgs/Header."""

    def __init__(self, type_name: str, stamp_ns: int, frame_id: str) -> None:
        self._type_name = type_name
        self._parts: list[bytes | memoryview] = [LITTLE_ENDIAN.ljust(_START, b"\0")]
        self._size = 0
        self.put(time_bytes(stamp_ns))
        self.put(text_bytes(frame_id), 4)

    def put(self, data: bytes | memoryview, alignment: int = 1) -> None:
        """Add bytes, after any padding. They are copied only once, by `finish`."""
        padding = -self._size % alignment
        self._parts += _PADDINGS[padding], data
        self._size += padding + len(data)

    def count(self, count: int) -> None:
        """Add the length of a sequence."""
        self.put(_COUNT.pack(count), 4)

    def finish(self) -> Serialised:
        """Return the message."""
        return Serialised(self._type_name, b"".join(self._parts))


def text_bytes(text: str) -> bytes:
    """Return a string."""
    data = text.encode(errors="replace") + b"\0"
    return _COUNT.pack(len(data)) + data


def time_bytes(nanoseconds: int) -> bytes:
    """Return a Time or a Duration."""
    return _TIME.pack(*divmod(nanoseconds, NANOSECONDS))


def stamp_of(data: bytes) -> int:
    """Return the stamp of a message that starts with a Header, or 0 if it cannot be read."""
    if not data.startswith(LITTLE_ENDIAN) or len(data) < _START + _TIME.size:
        return 0
    seconds, nanoseconds = _TIME.unpack_from(data, _START)
    return int(seconds * NANOSECONDS + nanoseconds)
