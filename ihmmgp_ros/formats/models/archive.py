"""Reads and writes model.npz, an array at a time. Each inactive site's model is packed into one array."""

from __future__ import annotations

import ast
import hashlib
import json
import os
import re
import struct
import weakref
import zipfile
import zlib
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ihmmgp_ros.arrays import NamedArrays
from ihmmgp_ros.snapshots import Snapshot

_TRANSIENT, _PACKED = "transient/", "packed"
_SITE_MODEL = re.compile(r"sites/\d+/(?!stats/|summary/)")
# numpy's own reader takes ten times as long, which tells with tens of thousands of arrays.
_HEADER = re.compile(rb"\{'descr': (.*), 'fortran_order': (False|True), 'shape': \(([\d, ]*)\), \} *\n")
_LOCAL_HEADER = struct.Struct("<26xHH")  # the lengths of a zip member's name and extra field


class Archive:
    """An open model.npz. It stays readable if the file is replaced or deleted.

    Attributes:
        fingerprint: Changes with the content alone.
        sites: The prefixes of the packed sites.
    """

    def __init__(self, path: Path) -> None:
        with path.open("rb") as file, zipfile.ZipFile(file) as archive:
            self._descriptor = os.dup(file.fileno())
            weakref.finalize(self, os.close, self._descriptor)
            self._members = {
                each.filename.removeprefix(_TRANSIENT).removesuffix(".npy"): (
                    *(each.header_offset, each.compress_size, each.compress_type, each.CRC),
                    each.filename.startswith(_TRANSIENT),
                )
                for each in archive.infolist()
            }
        checksums = np.array([member[3] for member in self._members.values()], "<u4").tobytes()
        self.fingerprint = hashlib.sha256("\n".join(self._members).encode() + checksums).hexdigest()
        self.sites = {name.removesuffix(_PACKED) for name in self._members if name.endswith(f"/{_PACKED}")}

    def __contains__(self, name: str) -> bool:
        """Whether it has an array, or a packed site that may have it."""
        return name in self._members or site_of(name) in self.sites

    def __getitem__(self, name: str) -> NDArray[Any]:
        offset, size, compression, checksum, is_transient = self._members[name]
        filename = f"{_TRANSIENT * is_transient}{name}.npy"
        head = os.pread(self._descriptor, _LOCAL_HEADER.size + len(filename), offset)
        if head[_LOCAL_HEADER.size :] != filename.encode():
            raise ValueError(f"{filename} is not where it is listed")
        data = os.pread(
            self._descriptor, size, offset + _LOCAL_HEADER.size + sum(_LOCAL_HEADER.unpack_from(head))
        )
        if compression != zipfile.ZIP_STORED:
            data = zlib.decompress(data, -zlib.MAX_WBITS)
        if zlib.crc32(data) != checksum:
            raise ValueError(f"{filename} fails its checksum")
        if not (header := _HEADER.match(data, 10)):
            raise ValueError(f"{filename} is not a plain array")
        shape = [int(length) for length in header[3].split(b",") if length.strip()]
        order: Any = "F" if header[2] == b"True" else "C"
        return np.ndarray(shape, dtype_of(header[1].decode()), data, header.end(), order=order)

    def names(self) -> list[str]:
        """Return those of all arrays but the packed sites."""
        return [name for name in self._members if not name.endswith(f"/{_PACKED}")]

    def site(self, prefix: str) -> NamedArrays:
        """Return the arrays of a site's model, by their full names."""
        if prefix not in self.sites:
            return {name: self[name] for name in self._members if name.startswith(prefix) and site_of(name)}
        data = self[prefix + _PACKED].tobytes()
        start, arrays = data.index(b"\n") + 1, {}
        for name, *layout in json.loads(data[:start]):
            arrays[prefix + name] = array = from_bytes(memoryview(data)[start:], *layout)
            start += array.nbytes
        return arrays


def write_archive(snapshot: Snapshot, path: Path) -> None:
    """Write a snapshot, with at most one site read from disk at a time."""
    with zipfile.ZipFile(path, "w") as archive:
        for prefix, part in snapshot.walk():
            arrays = {prefix + name: array for name, array in part.own.items()}
            arrays |= {_TRANSIENT + prefix + name: array for name, array in part.own_transient.items()}
            arrays |= {prefix + name + _PACKED: _packed(each.read()) for name, each in part.stored.items()}
            for name, array in arrays.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, np.asarray(array, order="C"), allow_pickle=False)


def site_of(name: str) -> str:
    """Return the prefix of the site whose model has an array, or "" if it is not a site model's."""
    return found[0] if (found := _SITE_MODEL.match(name)) else ""


def layout_of(array: NDArray[Any]) -> tuple[str, tuple[int, ...]]:
    """Return an array's type, as a .npy header gives it, and its shape."""
    return _description(array.dtype), array.shape


def as_bytes(array: NDArray[Any]) -> NDArray[np.uint8]:
    """Return an array's data, if possible without a copy."""
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8)


def from_bytes(data: bytes | memoryview, description: str, shape: list[int]) -> NDArray[Any]:
    """Return the array at the start of some data, without a copy."""
    return np.ndarray(shape, dtype_of(description), data)


def _packed(snapshot: Snapshot) -> NDArray[np.uint8]:
    """A line of JSON lists each array's name, type and shape, and their data follow."""
    arrays = snapshot.unshared()
    header = json.dumps([(name, *layout_of(array)) for name, array in arrays.items()]) + "\n"
    return np.concatenate([np.frombuffer(header.encode(), np.uint8), *map(as_bytes, arrays.values())])


@lru_cache
def dtype_of(description: str) -> np.dtype[Any]:
    """Return the type that a layout describes."""
    dtype: np.dtype[Any] = np.lib.format.descr_to_dtype(ast.literal_eval(description))
    if dtype.hasobject:
        raise ValueError("it holds Python objects")
    return dtype


@lru_cache
def _description(dtype: np.dtype[Any]) -> str:
    return repr(np.lib.format.dtype_to_descr(dtype))
