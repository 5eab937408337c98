"""The change to one array, as a compressed piece of a stream of bytes.

An array's data is a window on a stream, which begins with its data in the archive. A change appends a piece
to the stream and moves the window, so a buffer that gains and loses rows costs only the new ones.
"""

from __future__ import annotations

import json
import zlib
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ihmmgp_ros.formats.models.archive import as_bytes, dtype_of, from_bytes, layout_of, site_of

_NEEDLE = 256  # bytes by which an array's start is sought in its earlier data


class Piece(NamedTuple):
    """The stream's bytes up to `stop`, compressed. An array's latest piece gives its window and layout."""

    site: str
    name: str
    start: int
    stop: int
    layout: str  # empty for an array that is gone
    checksum: int
    data: bytes

    def computed_checksum(self) -> int:
        """Return the CRC-32 of its other fields."""
        return zlib.crc32(self.data, zlib.crc32(repr(tuple(self[:5])).encode()))


def make_piece(name: str, new: NDArray[Any] | None, old: NDArray[Any] | None, start: int, stop: int) -> Piece:
    """Return the piece that turns an array, whose window is given, into another. None is no array."""
    piece = Piece(site_of(name), name, stop, stop, "", 0, b"")
    if new is not None:
        data = as_bytes(new)
        kept = _overlap(as_bytes(old), data) if old is not None and old.nbytes == stop - start else 0
        kept *= kept % new.itemsize == 0
        piece = piece._replace(
            start=stop - kept,
            stop=stop - kept + len(data),
            layout=json.dumps(layout_of(new)),
            data=zlib.compress(data[kept:].reshape(-1, _planes(new.dtype)).T.tobytes(), 1),
        )
    return piece._replace(checksum=piece.computed_checksum())


def assembled(pieces: list[Piece], archived: Callable[[str], NDArray[Any]]) -> NDArray[Any] | None:
    """Return an array from the pieces in its window, or None if it is gone. `archived` reads it by name."""
    latest = pieces[-1]
    if any(piece.checksum != piece.computed_checksum() for piece in pieces):
        raise ValueError(f"a change to {latest.name} fails its checksum")
    if not latest.layout:
        return None
    parts = list(map(_decompressed, pieces))
    begins = pieces[0].stop - len(parts[0])
    if latest.start >= begins:
        parts[0] = parts[0][latest.start - begins :]
    else:
        parts.insert(0, as_bytes(archived(latest.name))[latest.start :].tobytes())
    data = b"".join(parts)
    if len(data) != latest.stop - latest.start:
        raise ValueError(f"a change to {latest.name} is missing")
    return from_bytes(data, *_parsed(latest.layout))


def _planes(dtype: np.dtype[Any]) -> int:
    """Numbers compress better with all their first bytes together, then all their second ones, and so on."""
    return dtype.itemsize if dtype.kind in "fi" else 1


def _decompressed(piece: Piece) -> bytes:
    data, planes = zlib.decompress(piece.data), _planes(dtype_of(_parsed(piece.layout)[0]))
    if planes == 1:
        return data
    return np.frombuffer(data, np.uint8).reshape(planes, len(data) // planes).T.tobytes()


@lru_cache(maxsize=4096)
def _parsed(layout: str) -> Any:
    """Thousands of tiles and blocks share a few layouts."""
    return json.loads(layout)


def _overlap(old: NDArray[np.uint8], new: NDArray[np.uint8]) -> int:
    """Return how many of the new data's first bytes are the old data's last, or 0 if that is not found."""
    if len(old) < _NEEDLE:
        return 0
    if np.array_equal(old, new[: len(old)]):
        return len(old)
    shift = old[: len(old) // 2].tobytes().find(new[:_NEEDLE].tobytes())
    return len(old) - shift if shift > 0 and np.array_equal(old[shift:], new[: len(old) - shift]) else 0
