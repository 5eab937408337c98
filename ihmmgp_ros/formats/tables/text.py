"""From a file to text, whatever its compression, encoding and line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

from ihmmgp_ros.errors import InputError

MAX_LINE_LENGTH = 65_536
"""Characters. NGSIM's lines have about 200."""

_HEAD_LENGTH = 4 * MAX_LINE_LENGTH
_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_BYTE_ORDER_MARKS = {  # UTF-32 first: its mark starts as UTF-16's does
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CONTROL_CHARACTER = re.compile("[\x01-\x08\x0e-\x19\x1c-\x1f]")


class TableText(io.TextIOBase):
    """A table's text, to be read once, which refuses overlong lines as it goes.

    Attributes:
        head: The first lines, for working out the table's form.
        line_count: The lines that have been read or skipped.
    """

    def __init__(self, stream: io.TextIOBase) -> None:
        self._stream = stream
        self.line_count, self._suffix = 0, ""
        self._pending = self._read_lines()
        if len(_CONTROL_CHARACTER.findall(self._pending, endpos=4096)) > 8:
            raise InputError("this is neither text nor a ROS 2 bag; save the table as CSV")
        self.head = self._pending.split("\n")[:-1]

    def start_rows(self, skipped_lines: int, suffix: str) -> None:
        """Make `read` leave out the first lines of `head`, and add a suffix to every other line."""
        self._pending = self._pending.split("\n", skipped_lines)[-1]
        self.line_count, self._suffix = skipped_lines, suffix

    def read(self, size: int | None = -1, /) -> str:  # noqa: ARG002
        """Return some more whole lines, or "" at the end."""
        text, self._pending = self._pending or self._read_lines(), ""
        self.line_count += text.count("\n")
        return text.replace("\n", f"{self._suffix}\n")

    def _read_lines(self) -> str:
        text = self._stream.read(_HEAD_LENGTH) + self._stream.readline(MAX_LINE_LENGTH + 1)
        start = 0
        while len(text) - start > MAX_LINE_LENGTH:
            end = text.rfind("\n", start, start + MAX_LINE_LENGTH + 1)
            if end < 0:
                line = self.line_count + text.count("\n", 0, start) + 1
                raise InputError(f"line {line} has over {MAX_LINE_LENGTH:,} characters; is this a table?")
            start = end + 1
        text = text.removesuffix("\x1a")  # DOS's end of file
        if text and not text.endswith("\n"):
            text += "\n"
        return text.replace("\0", "\ufffd")  # pandas would end a number at a NUL


@contextmanager
def open_text(path: Path) -> Iterator[TableText]:
    """Open a text file, or one packed with gzip, bzip2, xz or zip."""
    with ExitStack() as stack:
        file = stack.enter_context(path.open("rb"))
        try:
            stream = _unpacked(file, stack)
            # The code page of text that is not UTF-8 cannot be known. Escaped, its ids stay distinct.
            text = io.TextIOWrapper(stream, _encoding(stream.peek(4)), errors="backslashreplace")
            yield TableText(stack.enter_context(text))
        except (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
            raise InputError(f"it is cut off or damaged ({error}); copy it again") from error


def _unpacked(stream: Any, stack: ExitStack) -> Any:
    if stream.peek(4).startswith((b"PK\x03\x04", b"PK\x05\x06")):
        stream = stack.enter_context(_only_table(stack.enter_context(zipfile.ZipFile(stream))))
    for signature, unpack in _UNPACKERS.items():
        if stream.peek(len(signature)).startswith(signature):
            return stack.enter_context(unpack(stream))
    return stream


def _only_table(archive: zipfile.ZipFile) -> Any:
    names = [item.filename for item in archive.infolist() if not item.is_dir()]
    if {"[Content_Types].xml", "content.xml"} & set(names):
        raise InputError("this is a spreadsheet's own format; save it as CSV")
    names = [name for name in names if not PurePosixPath(name).name.lower().startswith((".", "readme"))]
    tables = [name for name in names if name.lower().endswith((".csv", ".tsv", ".txt", ".gz"))] or names
    if len(tables) != 1:
        raise InputError(f"the archive must hold one table, not {tables[:10]}; unpack it and name one")
    try:
        return archive.open(tables[0])
    except RuntimeError as error:  # encrypted, or packed by an unusual method
        raise InputError(f"{error}; unpack the archive first") from error


def _encoding(start: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows by the zero half of each ASCII character.
    zeros = [byte == 0 for byte in start[:4]]
    if zeros == [False, True, False, True]:
        return "utf-16-le"
    if zeros == [True, False, True, False]:
        return "utf-16-be"
    return "utf-8-sig"
