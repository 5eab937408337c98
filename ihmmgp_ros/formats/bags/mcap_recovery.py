"""Repairs a truncated mcap file, such as one whose recorder was killed.

An mcap file is a series of records between two signatures. Most messages lie in chunk records,
each a series of records again, which may be compressed.
"""

import io
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import lz4.frame

from ihmmgp_ros.formats.bags.zstandard import zstd
from ihmmgp_ros.formats.reading.signatures import MCAP

_RECORD = struct.Struct("<BQ")  # kind, size
_CHUNK_START = struct.Struct("<28xI")  # times, size and checksum, then the length of the compression's name
_FOOTER, _CHUNK, _DATA_END = 0x02, 0x06, 0x0F
_END_WITHOUT_INDEX = _RECORD.pack(_FOOTER, 20) + bytes(20) + MCAP


def is_whole(file: Path) -> bool:
    """Whether the file has its closing signature."""
    with file.open("rb") as stream:
        stream.seek(max(len(MCAP), file.stat().st_size - len(MCAP)))
        return stream.read() == MCAP


def recover(file: Path, repaired: Path) -> None:
    """Copy every whole record, those in an unfinished chunk too, into a valid file without an index."""
    with file.open("rb") as source, repaired.open("wb") as target:
        target.write(source.read(len(MCAP)))
        target.writelines(_whole_records(source, file.stat().st_size))
        target.write(_END_WITHOUT_INDEX)


def _whole_records(stream: BinaryIO, end: int) -> Iterator[bytes]:
    while len(start := stream.read(_RECORD.size)) == _RECORD.size:
        kind, size = _RECORD.unpack(start)
        if kind in (0, _FOOTER, _DATA_END):  # a power cut can leave zeros
            return
        content = stream.read(min(size, end - stream.tell()))
        if len(content) == size:
            yield start + content
        elif kind == _CHUNK:
            records = _start_of_chunk(content)
            yield from _whole_records(io.BytesIO(records), len(records))


def _start_of_chunk(content: bytes) -> bytes:
    """Return as much of an unfinished chunk's records as can be unpacked."""
    if len(content) < _CHUNK_START.size:
        return b""
    name_end = _CHUNK_START.size + _CHUNK_START.unpack_from(content)[0]
    compression, packed = content[_CHUNK_START.size : name_end], content[name_end + 8 :]
    if compression == b"zstd":
        return zstd.ZstdDecompressor().decompress(packed)
    if compression == b"lz4":
        return bytes(lz4.frame.LZ4FrameDecompressor().decompress(packed))
    return b"" if compression else packed
