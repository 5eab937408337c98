"""Scratch files, through which the processes of one run pass data that is too large to hold."""

from __future__ import annotations

import os
import pickle
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import mkstemp
from typing import Any

import lz4.frame

from ihmmgp_ros.formats.outputs.destinations import OutputError

_SIZE_BYTES = 8


class Spool:
    """A file of objects. It gets a new name, so a task that is run again never reads its earlier output."""

    def __init__(self, folder: Path) -> None:
        with _explained(folder):
            handle, name = mkstemp(dir=folder)
        os.close(handle)
        self.file = Path(name)

    def append(self, item: Any) -> int:
        """Add an object, and return its place."""
        data = lz4.frame.compress(pickle.dumps(item, pickle.HIGHEST_PROTOCOL))
        with _explained(self.file.parent), self.file.open("ab") as stream:
            place = stream.tell()
            stream.writelines([len(data).to_bytes(_SIZE_BYTES, "little"), data])
        return place

    def read(self, places: Iterable[int]) -> Iterator[Any]:
        """Yield the objects at these places."""
        with self.file.open("rb") as stream:
            for place in places:
                stream.seek(place)
                yield _next_object(stream)

    def __iter__(self) -> Iterator[Any]:
        with self.file.open("rb") as stream:
            while stream.peek(1):
                yield _next_object(stream)

    @staticmethod
    def holding(folder: Path, item: Any) -> Spool:
        """Return one with a single object."""
        (spool := Spool(folder)).append(item)
        return spool

    def first(self) -> Any:
        """Return the first object."""
        (item,) = self.read([0])
        return item


def _next_object(stream: Any) -> Any:
    return pickle.loads(lz4.frame.decompress(stream.read(int.from_bytes(stream.read(_SIZE_BYTES), "little"))))


@contextmanager
def _explained(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OutputError(f"cannot write scratch files in {folder}: {error.strerror}") from error
