"""Finds the tables in a file, unpacks and decodes them, and refuses those that are too large."""

from __future__ import annotations

import io
import logging
import math
import os
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from itertools import chain
from pathlib import Path, PurePosixPath
from typing import IO, Any
from warnings import catch_warnings, simplefilter
from xml.parsers import expat

import chardet
import numpy as np
from xopen import xopen

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.file_kinds import SQLITE, ZIP, explaining_damage, starts_with, table_names, xml_parser

MAX_LINES = 50_000_000
MAX_BYTES = 10 * 10**9
"""Unpacked. The NGSIM portal's whole file has 12 million lines, and under 2 GB."""

LONGEST_LINE = 65_536  # characters; NGSIM's lines have about 200
LONGEST_TRACK = 1 << 24  # characters; a track's row, of an hour at 30 Hz, has about half as many
_MAX_COMPRESSION = 200
"""Trajectories compress about tenfold. Only repeated rows reach this ratio."""
_ALWAYS_ALLOWED_BYTES = 200 * 10**6
_MANY_LINES = 5_000_000
_LEAST_ROW_BYTES = 100  # of memory
CHUNK_BYTES = 1 << 18
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xml", ".jsonl", ".parquet", ".gz", ".bz2", ".xz")
# A table has too few words to tell code pages apart: among all of them, the µ of "µs" is lost.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")

_logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Source:
    """Where one table is: a file, a member of an archive, or a `sheet` of a workbook or database."""

    file: Path
    member: str = ""
    sheet: str = ""

    @property
    def name(self) -> str:
        """The name of the file or member, without its folder."""
        return PurePosixPath(self.member).name or self.file.name

    def beside(self, name: str) -> Source | None:
        """Return the file of this name, in any case, in the same folder, if there is one."""
        if not self.member:
            files = [file for file in self.file.parent.iterdir() if file.name.lower() == name.lower()]
            return Source(min(files)) if files else None
        wanted = str(PurePosixPath(self.member).with_name(name)).lower()
        return next((each for each in sources_in(self.file) if each.member.lower() == wanted), None)

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """Yield its bytes, unpacked."""
        with ExitStack() as stack:
            # By its descriptor, or xopen would trust the name over the content.
            stream: IO[bytes] = stack.enter_context(os.fdopen(os.open(self.file, os.O_RDONLY), "rb"))
            stack.enter_context(explaining_damage("this file"))
            if self.member:
                try:
                    stream = stack.enter_context(zipfile.ZipFile(stream).open(self.member))
                except RuntimeError as error:  # encrypted, or packed by an unusual method
                    raise InputError(f"{error}; unpack the archive first") from error
            yield stack.enter_context(xopen(stream, "rb", threads=0))

    def check_text(self) -> None:
        """Refuse a text that is over a limit, before it is parsed. Counting is much faster."""
        size = lines = 0
        with self.open() as stream:
            while chunk := stream.read(CHUNK_BYTES):
                size += len(chunk)
                lines += int(np.count_nonzero(np.frombuffer(chunk, np.uint8) == 10)) or chunk.count(b"\r")
                self.check_size(size, lines)
        check_memory(lines)

    def check_size(self, size: int = 0, lines: int = 0) -> None:
        """Refuse a table that unpacks to too many bytes or lines."""
        advice = "which is the limit; split it by time or place"
        packed_size = self.file.stat().st_size
        if lines > MAX_LINES:
            raise InputError(f"it has over {MAX_LINES:,} lines, {advice}")
        if max(size, 0 if self.member else packed_size) > MAX_BYTES:
            raise InputError(f"it has over {MAX_BYTES / 1e9:g} GB, {advice}")
        if size > max(_ALWAYS_ALLOWED_BYTES, _MAX_COMPRESSION * packed_size):
            raise InputError(
                f"it unpacks to over {_MAX_COMPRESSION} times its size, which is the limit, "
                "so its rows must repeat; check how it was made"
            )


class Text:
    """A source as text, in the encoding that its first `size` bytes have."""

    def __init__(self, source: Source, size: int) -> None:
        with source.open() as stream:
            found = chardet.detect(stream.read(size), max_bytes=size, include_encodings=_ENCODINGS)
        if not found["encoding"]:
            raise InputError("this is neither text nor a bag, xlsx or Parquet; save the table as CSV")
        self._source, self._encoding = source, found["encoding"]

    @contextmanager
    def open(self) -> Iterator[IO[str]]:
        """Yield it with plain line ends. Escaping a stray byte keeps distinct ids distinct."""
        with self._source.open() as stream:
            yield io.TextIOWrapper(stream, self._encoding, "backslashreplace")

    def blocks(self, longest_line: int = LONGEST_LINE) -> Iterator[str]:
        """Yield it in blocks of whole lines. Only a block's last line can be too long."""
        with self.open() as text:
            while block := text.read(LONGEST_LINE):
                start = block.rfind("\n") + 1
                block += text.readline(longest_line + 1)
                if len(block[start:].rstrip("\n")) > longest_line:
                    raise InputError(
                        f"the line that starts {block[start : start + 20]!r} has over {longest_line:,} "
                        "characters; is this a table?"
                    )
                # DOS ends a file with Ctrl-Z, and pandas would end a number at a NUL.
                block = block.removesuffix("\x1a").replace("\0", "\ufffd")
                yield block if block.endswith("\n") else block + "\n"


def lines_of(blocks: Iterable[str]) -> Iterator[str]:
    """Split blocks of text into lines."""
    return chain.from_iterable(map(io.StringIO, blocks))


def check_memory(lines: int) -> None:
    """Raise if a table cannot fit in the memory of the machine, process or container. Warn if it is long."""
    caps = [math.inf]
    with suppress(ImportError, OSError, ValueError):
        import resource  # Windows lacks it

        caps.append(os.sysconf("SC_PHYS_PAGES") * resource.getpagesize())
        caps.append(resource.getrlimit(resource.RLIMIT_AS)[0])
        caps.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    if any(0 < cap < lines * _LEAST_ROW_BYTES for cap in caps):
        raise MemoryError
    if lines > _MANY_LINES:
        _logger.warning("reading %s lines, which takes a while", f"{lines:,}")


@contextmanager
def open_workbook(file: Path) -> Iterator[Any]:
    """Yield an openpyxl workbook, once its size and its XML have proved harmless."""
    import openpyxl  # late, since few tables need it

    with explaining_damage("this workbook"), file.open("rb") as stream:
        with zipfile.ZipFile(stream) as archive:
            Source(file).check_size(sum(item.file_size for item in archive.infolist()))
            for item in archive.infolist():
                with archive.open(item) as part:
                    _check_prolog(part)
        with catch_warnings():
            simplefilter("ignore")  # they are about styles
            workbook = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        with closing(workbook):
            yield workbook


def sources_in(file: Path) -> list[Source]:
    """Return each table that a file may hold."""
    if starts_with(file, SQLITE) and (names := table_names(file)):
        return [Source(file, sheet=name) for name in names]
    if not starts_with(file, *ZIP):
        return [Source(file)]
    with explaining_damage("this archive"), zipfile.ZipFile(file) as archive:
        names = [item.filename for item in archive.infolist() if not item.is_dir()]
    if "xl/workbook.xml" in names:
        with open_workbook(file) as workbook:
            return [Source(file, sheet=sheet.title) for sheet in workbook.worksheets]
    if {"[Content_Types].xml", "content.xml"} & set(names):
        raise InputError("this is a document, but no xlsx workbook; save it as CSV")
    names = [name for name in names if not PurePosixPath(name).name.lower().startswith((".", "readme"))]
    if not names:
        raise InputError("the archive is empty")
    tables = [name for name in names if name.lower().endswith(_TABLE_SUFFIXES)]
    return [Source(file, name) for name in tables or names]


def _check_prolog(part: IO[bytes]) -> None:
    """Pass a part of a workbook through our parser up to its first element, as openpyxl's has no guard."""
    parser, tags = xml_parser(), []
    parser.StartElementHandler = lambda tag, _: tags.append(tag)
    with suppress(expat.ExpatError):  # a part may be a picture
        while not tags and (chunk := part.read(1 << 16)):
            parser.Parse(chunk)
