"""Finds a bag's storage files, and brings each into a state that rosbags can open."""

import io
import logging
import re
import shutil
import sqlite3
import struct
import sys
from collections.abc import Iterator
from contextlib import closing
from itertools import chain
from pathlib import Path, PurePath
from tempfile import mkdtemp
from typing import Any, BinaryIO

import lz4.frame
import yaml

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.file_kinds import MCAP, ROS1_BAG, SQLITE, ZSTD, starts_with

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

METADATA = "metadata.yaml"
PROJECTION_KEY = "projection"
_STORAGE_NAME = re.compile(r"[^.].*\.(db3|mcap)(\.zstd)?")
_PART_NAME = re.compile(r"(.+)_(\d+)(\.db3|\.mcap|\.bag)(\.zstd)?")

# An mcap file is a series of records between two signatures. A chunk is a record that holds others.
_RECORD = struct.Struct("<BQ")  # kind, size
_CHUNK_START = struct.Struct("<28xI")  # times, size and checksum, then the length of the compression's name
_FOOTER, _CHUNK, _DATA_END = 0x02, 0x06, 0x0F
_END_WITHOUT_INDEX = _RECORD.pack(_FOOTER, 20) + bytes(20) + MCAP

_logger = logging.getLogger(__name__)


def listed_files(folder: Path) -> list[str]:
    """Return the storage files that a folder's metadata names; none, if that is absent or damaged."""
    try:
        names = [PurePath(name).name for name in _metadata(folder)["relative_file_paths"]]
    except (LookupError, TypeError):
        return []
    return [name for name in names if _STORAGE_NAME.fullmatch(name)]


def noted_projection(path: Path) -> str:
    """Return the projection in the metadata of a bag's folder, or beside one of its files, or ""."""
    folder = path if path.is_dir() else path.parent
    try:
        is_own = path.is_dir() or path.name in (METADATA, *listed_files(folder))
        return str(_metadata(folder)["custom_data"][PROJECTION_KEY]) if is_own else ""
    except (LookupError, TypeError):
        return ""


def storage_files(path: Path) -> list[Path]:
    """Return a bag's storage files in the order of recording, given its folder or one file."""
    if path.name == METADATA:
        path = path.parent
    if not path.is_dir():
        return [path]

    # `ros2 bag play` leaves unpacked copies beside compressed files. The sort lets the original win.
    names = sorted(file.name for file in path.iterdir() if _STORAGE_NAME.fullmatch(file.name))
    present = {name.removesuffix(".zstd"): path / name for name in names}
    if not present:
        raise InputError(f"{path} holds no .db3 or .mcap file; give a bag's own folder, or a table")
    listed = [name.removesuffix(".zstd") for name in listed_files(path)]
    found = [name for name in listed if name in present]
    if not found:
        return [present[name] for name in sorted(present, key=_in_counting_order)]
    if missing := [name for name in listed if name not in present]:
        _logger.warning("%s lacks %s; reading the rest", path, ", ".join(missing))
    if others := [name for name in present if name not in listed]:
        _logger.warning("%s: not reading %s, which %s does not list", path, ", ".join(others), METADATA)
    return [present[name] for name in found]


def first_part(file: Path) -> Path | None:
    """Return the first file of a split bag, given a later one, if it lies beside that."""
    match = _PART_NAME.fullmatch(file.name)
    if not match or not int(match[2]) or file.is_dir():
        return None
    firsts = (file.with_name(f"{match[1]}_0{match[3]}{ending}") for ending in ("", ".zstd"))
    return next((first for first in firsts if first.is_file()), None)


def make_readable(file: Path, scratch: Path) -> Path:
    """Return the file itself, or a decompressed or repaired copy of it in `scratch`."""
    name = file.name
    if starts_with(file, ZSTD):
        file = _unpacked(file, scratch)
    if starts_with(file, SQLITE):
        return _with_log_merged(file, scratch)
    if starts_with(file, MCAP):
        return _with_end_restored(file, name, scratch)
    if not starts_with(file, ROS1_BAG):
        raise InputError(f"{name} is not a ROS 2 bag, in sqlite3 or mcap, nor a ROS 1 bag")
    return file


def unpack_message(data: bytes) -> bytes:
    """Undo per-message compression. CDR never starts with zstd's signature, so no metadata is needed."""
    return zstd.decompress(data) if data[: len(ZSTD)] == ZSTD else data


def _metadata(folder: Path) -> Any:
    try:
        return yaml.safe_load((folder / METADATA).read_bytes())["rosbag2_bagfile_information"]
    except (OSError, yaml.YAMLError):
        return {}


def _in_counting_order(name: str) -> list[str]:
    """Sort bag_2 before bag_10."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", name)]


def _new_path(scratch: Path) -> Path:
    return Path(mkdtemp(dir=scratch), "storage")


def _unpacked(file: Path, scratch: Path) -> Path:
    unpacked = _new_path(scratch)
    try:
        with zstd.open(file, "rb") as source, unpacked.open("wb") as target:
            shutil.copyfileobj(source, target)
    except (EOFError, zstd.ZstdError) as error:
        raise InputError(f"{file} cannot be unpacked ({error}); copy it again") from error
    return unpacked


def _with_log_merged(file: Path, scratch: Path) -> Path:
    # A killed recorder leaves its last messages in the write-ahead log, which a read-only open ignores.
    log = file.with_name(f"{file.name}-wal")
    if log.is_file() and log.stat().st_size:
        merged = _new_path(scratch)
        shutil.copyfile(file, merged)
        shutil.copyfile(log, f"{merged}-wal")
        with closing(sqlite3.connect(merged)) as database:
            database.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        return merged
    return file


def _with_end_restored(file: Path, name: str, scratch: Path) -> Path:
    """Copy the whole records of a cut-off mcap file, those in an unfinished chunk too, to a valid one."""
    with file.open("rb") as source:
        size = file.stat().st_size
        source.seek(max(len(MCAP), size - len(MCAP)))
        if source.read() == MCAP:
            return file
        _logger.warning("%s is cut off; reading the messages before the cut", name)
        source.seek(len(MCAP))
        with (repaired := _new_path(scratch)).open("wb") as target:
            target.writelines(chain([MCAP], _whole_records(source, size), [_END_WITHOUT_INDEX]))
    return repaired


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
