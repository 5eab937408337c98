"""Which member of the archive holds which of a snapshot's arrays.

Every save lists every member, so the many small arrays of a site or a grid share members, called packs.
"""

from __future__ import annotations

import json
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any
from zipfile import ZipInfo

import numpy as np
from numpy.typing import NDArray

from ihmmgp_ros.arrays import NamedArrays, nest, unnest
from ihmmgp_ros.formats.models.archive import Archive, Member, description_of, dtype_of, reading
from ihmmgp_ros.state import Snapshot, Stored

_SITE_MODEL = re.compile(r".*/model(?=/)")
_PACKED_UNDER = re.compile(rf"(?P<grid>.*/blocks)/|({_SITE_MODEL.pattern}|sites/\d+)/")
_PACK = re.compile(r"(.*)/packed[-\d]*")
_LARGEST_PACKED = 2**15  # bytes. A larger array is written only when it has changed itself
_PACKS_PER_GRID = 251  # a prime, so that a road's blocks spread evenly in any direction


@dataclass(frozen=True)
class SiteOnDisk:
    """Reads a site's model from the members under its name."""

    archive: Archive
    name: str
    entries: dict[str, ZipInfo]

    def __call__(self) -> NamedArrays:
        """Return its arrays."""
        return unnest(self.name, read_arrays(self.archive, self.entries))


def read_snapshot(archive: Archive) -> Snapshot:
    """Return an archive's arrays, with the sites' models left on disk."""
    others = {name: entry for name, entry in archive.entries.items() if not _SITE_MODEL.match(name)}
    sites = {name: Stored(from_disk=site) for name, site in sites_on_disk(archive).items()}
    return {**read_arrays(archive, others), **sites}


def sites_on_disk(archive: Archive) -> dict[str, SiteOnDisk]:
    """Return the sites' models in an archive's last save, by name."""
    entries: defaultdict[str, dict[str, ZipInfo]] = defaultdict(dict)
    for name, entry in archive.entries.items():
        if site := _SITE_MODEL.match(name):
            entries[site[0]][name] = entry
    return {name: SiteOnDisk(archive, name, own) for name, own in entries.items()}


def read_arrays(archive: Archive, entries: dict[str, ZipInfo]) -> NamedArrays:
    """Return the arrays in some members, by their full names."""
    arrays: NamedArrays = {}
    with reading(archive.path):
        for name, entry in entries.items():
            array = archive.read(entry)
            arrays |= nest(pack[1], _unpacked(array)) if (pack := _PACK.fullmatch(name)) else {name: array}
    return arrays


def members_of(snapshot: Snapshot, appended_to: Archive | None = None) -> Iterator[Member]:
    """Yield the members that hold a snapshot. Sites are read one at a time, unless the archive has them."""
    yield from _members((name, value) for name, value in snapshot.items() if not isinstance(value, Stored))
    for name, site in snapshot.items():
        if not isinstance(site, Stored):
            continue
        if isinstance(site.from_disk, SiteOnDisk) and site.from_disk.archive is appended_to:
            yield from site.from_disk.entries.items()
        else:
            yield from _members(nest(name, site.read()).items())


def _members(arrays: Iterable[tuple[str, NDArray[Any]]]) -> Iterator[Member]:
    packs: defaultdict[str, NamedArrays] = defaultdict(dict)
    loose: NamedArrays = {}
    for name, array in arrays:
        if array.nbytes <= _LARGEST_PACKED and (prefix := _PACKED_UNDER.match(name)):
            rest = name[prefix.end() :]
            number = f"-{int(rest) % _PACKS_PER_GRID}" if prefix["grid"] else ""
            packs[f"{prefix[0]}packed{number}"][rest] = array
        else:
            loose[name] = array
    # Packs come first, since the order of a site's patterns follows from that of their arrays.
    yield from ((name, _packed(own)) for name, own in packs.items())
    yield from loose.items()


def _packed(arrays: NamedArrays) -> NDArray[np.uint8]:
    """A line of JSON lists each array's name, type and shape, and their data follow."""
    layouts = json.dumps([(name, description_of(array.dtype), array.shape) for name, array in arrays.items()])
    data = b"".join([layouts.encode(), b"\n", *(array.tobytes() for array in arrays.values())])
    return np.frombuffer(data, np.uint8)


def _unpacked(pack: NDArray[np.uint8]) -> NamedArrays:
    layouts, _, data = pack.tobytes().partition(b"\n")
    start, arrays = 0, {}
    for name, description, shape in json.loads(layouts):
        arrays[name] = array = np.ndarray(shape, dtype_of(description), data, start)
        start += array.nbytes
    return arrays
