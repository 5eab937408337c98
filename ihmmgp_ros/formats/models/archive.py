"""An .npz archive that is saved to by appending, so that a copy taken at any moment is whole.

A save appends the arrays that changed and a new zip directory, and touches no earlier byte. Once those are
on disk, it seals the directory's comment. Readers take the last sealed directory, and ignore what follows.
"""

from __future__ import annotations

import ast
import hashlib
import io
import os
import re
import shutil
import struct
import weakref
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any, BinaryIO
from zipfile import ZIP_DEFLATED, ZIP_STORED, ZipFile, ZipInfo

import numpy as np
from numpy.typing import NDArray

from ihmmgp_ros.errors import ModelFileError

Member = tuple[str, NDArray[Any] | ZipInfo]
"""A name and its array, or the entry that the archive has for it already."""

_SEAL = b" ihmmgp save"
_SEAL_SIZE = 64 + len(_SEAL)
_PLAIN_END = re.compile(rb"PK\x05\x06.{16}\0\0\Z", re.DOTALL)  # of a zip file with no comment
_BLOCK = 2**16  # bytes
_LARGEST_COMPRESSED = 2**17  # bytes. Larger arrays are mostly sums, which do not compress
_MOST_UNSYNCED = 2**24  # bytes, so that an exit never waits long for a compaction to give up
_ANY_SIZE, _LARGEST_RATIO = 50e6, 20  # bytes, and beyond them, times the packed size
# numpy's own reader takes ten times as long, which tells with thousands of arrays.
_HEADER = re.compile(rb"\{'descr': (.*), 'fortran_order': (False|True), 'shape': \(([\d, ]*)\), \} *\n")
_LOCAL_HEADER = struct.Struct("<26xHH")  # the lengths of a zip member's name and extra field


class Archive:
    """An open archive. It stays readable if the file is replaced or deleted.

    Attributes:
        path: The file's name, for messages.
        entries: Those of the last finished save, by the names of their arrays.
        size: The file's, when it was opened or last saved to.
        end: Where the last finished save ends.
        backups: What is read instead, if the file has been overwritten in place, as by cp.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.backups = Backups()
        with reading(path), _Head(path) as file:
            self._descriptor = os.dup(file.fileno())
            weakref.finalize(self, os.close, self._descriptor)
            self.size, self._tail = _fingerprint(self._descriptor)
            sealed = 0 if _PLAIN_END.search(self._tail) else _last_seal(self._descriptor, self.size)
            self._is_sealed, self.end = bool(sealed), sealed or self.size
            file.end = self.end
            with ZipFile(file) as archive:
                self.entries = {entry.filename.removesuffix(".npy"): entry for entry in archive.infolist()}
            check_unpacked_size(self.live_size, self.size)

    @property
    def live_size(self) -> int:
        """The bytes of its arrays when unpacked, without those that later saves have replaced."""
        return sum(entry.file_size for entry in self.entries.values())

    def read(self, entry: ZipInfo) -> NDArray[Any]:
        """Return an array of this save or an earlier one."""
        try:
            return self._read(entry)
        except Exception as error:
            if not self._is_intact():
                if (array := self.backups.read(entry)) is not None:
                    return array
                raise ModelFileError(
                    f"{self.path} was overwritten while in use, and the earlier model's sites with it; "
                    "start again from the new file"
                ) from error
            raise damaged(self.path, error) from error

    def equals(self, path: Path) -> bool:
        """Whether a file holds what this archive did when it was opened or last saved to."""
        with path.open("rb") as file:
            return _fingerprint(file.fileno()) == (self.size, self._tail)

    def append(self, members: Iterable[Member]) -> bool:
        """Save these members in place of the last. Return False if it takes a new file instead."""
        if not (self._is_sealed and self.path.exists()):
            return False
        changes = [(name, self._unchanged(name, content) or content) for name, content in members]
        with self.path.open("r+b", buffering=0) as raw:
            status = os.fstat(raw.fileno())
            # A file with a second name may be somebody's backup, so it must not change.
            is_own = os.path.samestat(status, os.fstat(self._descriptor)) and status.st_nlink == 1
            if not (is_own and self.equals(self.path)):
                return False
            try:
                with open(raw.fileno(), "r+b", closefd=False) as file:
                    entries = _write_unsealed(file, changes)
                    if not self._is_intact():
                        return False
                    _seal(file, entries.values())
            except OSError:
                if self._is_intact():
                    raw.truncate(self.size)  # a full disk gets its room back
                raise
        if not self._is_intact():
            return False
        self.size, self._tail = _fingerprint(self._descriptor)
        self.entries, self.end = entries, self.size
        return True

    def _is_intact(self) -> bool:
        """Whether nobody has written over what it has read."""
        return _tail_before(self._descriptor, self.size) == self._tail

    def _unchanged(self, name: str, content: NDArray[Any] | ZipInfo) -> ZipInfo | None:
        entry = self.entries.get(name)
        return (
            entry if entry and isinstance(content, np.ndarray) and entry.comment == _digest(content) else None
        )

    def _read(self, entry: ZipInfo) -> NDArray[Any]:
        name = entry.filename.encode()
        head = os.pread(self._descriptor, _LOCAL_HEADER.size + len(name), entry.header_offset)
        if head[_LOCAL_HEADER.size :] != name:
            raise ValueError(f"{entry.filename} is not where it is listed")
        start = entry.header_offset + _LOCAL_HEADER.size + sum(_LOCAL_HEADER.unpack_from(head))
        data = os.pread(self._descriptor, min(entry.compress_size, self.size), start)
        if entry.compress_type != ZIP_STORED:
            data = zlib.decompressobj(-zlib.MAX_WBITS).decompress(data, entry.file_size + 1)
        if (len(data), zlib.crc32(data)) != (entry.file_size, entry.CRC):
            raise ValueError(f"{entry.filename} fails its checksum")
        if not (header := _HEADER.match(data, 10)):
            raise ValueError(f"{entry.filename} is not a plain array")
        shape = [int(length) for length in header[3].split(b",") if length.strip()]
        order: Any = "F" if header[2] == b"True" else "C"
        return np.ndarray(shape, dtype_of(header[1].decode()), data, header.end(), order=order)


class Backups:
    """Copies of an archive's arrays, in a file with no name. They go by content, to outlast compaction."""

    def __init__(self) -> None:
        self.size = 0
        self._places: dict[tuple[str, int, bytes], tuple[int, int] | None] = {}  # a length and a start
        self._file: IO[bytes] | None = None

    def add(self, archive: Archive, entry: ZipInfo) -> None:
        """Check an array, and copy it unless the disk is nearly full, since saves need the room more."""
        if (key := (entry.filename, entry.CRC, entry.comment)) in self._places:
            return
        np.save(array := io.BytesIO(), archive.read(entry))
        self._places[key], folder = None, archive.path.parent
        with suppress(OSError):
            if not self._file:  # beside the model if possible, since the temporary folder may be in memory
                self._file = TemporaryFile(buffering=0, dir=folder if os.access(folder, os.W_OK) else None)  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            if shutil.disk_usage(folder).free > archive.size:
                self._places[key] = self._file.write(array.getbuffer()), self.size
                self.size = self._file.tell()

    def read(self, entry: ZipInfo) -> NDArray[Any] | None:
        """Return an array, if it was copied."""
        if self._file and (place := self._places.get((entry.filename, entry.CRC, entry.comment))):
            return np.asarray(np.load(io.BytesIO(os.pread(self._file.fileno(), *place))))
        return None


def write_archive(path: Path, members: Iterable[Member]) -> None:
    """Write a new archive, and wait until it is on disk."""
    with path.open("wb") as file:
        _seal(file, _write_unsealed(file, members).values())


def check_unpacked_size(unpacked: float, packed: float) -> None:
    """Refuse a file that would fill the memory. No model compresses nearly so well."""
    if unpacked > _ANY_SIZE + _LARGEST_RATIO * packed:
        raise ValueError(f"its {packed / 1e6:.0f} MB would unpack to {unpacked / 1e6:,.0f} MB")


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn any failure into one line that names the file."""
    try:
        yield
    except ModelFileError:
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError) as error:
        raise ModelFileError(f"cannot read the model {path}: {error.strerror}") from error
    except Exception as error:  # zipfile and numpy report damage with a dozen kinds of exception
        raise damaged(path, error) from error


def damaged(path: Path, error: Exception) -> ModelFileError:
    """Return the error for a file that cannot be understood."""
    cause = f"it lacks {error}" if isinstance(error, KeyError) else error
    return ModelFileError(f"{path} is damaged or not a model file ({cause}); restore it, or use another path")


@lru_cache
def dtype_of(description: str) -> np.dtype[Any]:
    """Return the type that a .npy header describes."""
    dtype: np.dtype[Any] = np.lib.format.descr_to_dtype(ast.literal_eval(description))
    if dtype.hasobject or not dtype.itemsize:
        raise ValueError("it holds what is not plain data")
    return dtype


@lru_cache
def description_of(dtype: np.dtype[Any]) -> str:
    """Return a type as a .npy header describes it."""
    return repr(np.lib.format.dtype_to_descr(dtype))


class _Head(io.FileIO):
    """A file up to `end`, since zipfile looks for the directory at a file's end."""

    end = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return super().seek(self.end + offset) if whence == os.SEEK_END else super().seek(offset, whence)

    def read(self, size: int | None = -1) -> bytes:
        left = max(self.end - self.tell(), 0)
        return super().read(left if size is None or size < 0 else min(size, left))


def _last_seal(descriptor: int, size: int) -> int:
    """Return where the last seal ends, or 0 if there is none."""
    if os.pread(descriptor, 2, 0) == b"PK":
        for start in reversed(range(0, size, _BLOCK)):
            block = os.pread(descriptor, min(_BLOCK + len(_SEAL), size - start), start)
            if (found := block.rfind(_SEAL)) >= 0:
                return start + found + len(_SEAL)
    return 0


def _seal(file: BinaryIO, entries: Iterable[ZipInfo]) -> None:
    """It begins with a digest of all arrays, so that a file's tail tells it from any other."""
    file.seek(-_SEAL_SIZE, os.SEEK_CUR)
    file.write(hashlib.sha256(b"".join(entry.comment for entry in entries)).hexdigest().encode() + _SEAL)
    _sync(file)


def _fingerprint(descriptor: int) -> tuple[int, bytes]:
    size = os.fstat(descriptor).st_size
    return size, _tail_before(descriptor, size)


def _tail_before(descriptor: int, end: int) -> bytes:
    return os.pread(descriptor, min(_BLOCK, end), max(end - _BLOCK, 0))


def _write_unsealed(file: BinaryIO, members: Iterable[Member]) -> dict[str, ZipInfo]:
    synced = start = file.seek(0, os.SEEK_END)
    entries: dict[str, ZipInfo] = {}
    with ZipFile(file, "w") as archive:
        archive.comment = bytes(_SEAL_SIZE)
        for name, content in members:
            if isinstance(content, ZipInfo):
                entries[name] = content
                continue
            # Compressing spares the disk in saves that add little. A whole model would take too long.
            is_compressed = start and content.nbytes <= _LARGEST_COMPRESSED
            entries[name] = _write(archive, name, content, ZIP_DEFLATED if is_compressed else ZIP_STORED)
            if file.tell() > synced + _MOST_UNSYNCED:
                synced = _sync(file)
        archive.filelist = list(entries.values())
    _sync(file)
    return entries


def _write(archive: ZipFile, name: str, array: NDArray[Any], compression: int) -> ZipInfo:
    entry = ZipInfo(f"{name}.npy")
    entry.compress_type = compression
    entry.comment, entry.file_size = _digest(array), array.nbytes  # by the size, zipfile chooses ZIP64
    with archive.open(entry, "w") as member:
        np.lib.format.write_array(member, np.asarray(array, order="C"), allow_pickle=False)
    return entry


def _digest(array: NDArray[Any]) -> bytes:
    """With only the 32 bits of zip's own checksum, a change would be missed every few decades."""
    digest = hashlib.sha256(f"{description_of(array.dtype)}{array.shape}".encode())
    digest.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return digest.hexdigest()[:12].encode()


def _sync(file: BinaryIO) -> int:
    file.flush()
    os.fsync(file.fileno())
    return file.tell()
