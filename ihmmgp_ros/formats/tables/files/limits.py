"""How large a table may be. It is read whole, so one that is too large is refused before it is parsed."""

import logging
import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO

import numpy as np

from ihmmgp_ros.errors import InputError

MAX_LINES = 50_000_000
MAX_BYTES = 10 * 10**9
"""Unpacked. The NGSIM portal's whole file has 12 million lines, and under 2 GB."""

_MAX_COMPRESSION = 200
"""Trajectories compress about tenfold. Only repeated rows reach this ratio."""
_ALWAYS_ALLOWED_BYTES = 200 * 10**6
_MANY_LINES = 5_000_000
_LEAST_ROW_BYTES = 100  # of memory
_CHUNK_BYTES = 1 << 20

_logger = logging.getLogger(__name__)


def measure_text(stream: IO[bytes], packed_size: int) -> int:
    """Return a text's size in bytes, and raise if it is over a limit. Counting is faster than parsing."""
    size = lines = 0
    for chunk in chunks_within_limits(stream):
        size += len(chunk)
        lines += int(np.count_nonzero(np.frombuffer(chunk, np.uint8) == ord("\n"))) or chunk.count(b"\r")
        check_lines(lines)
        check_compression(size, packed_size)
    check_memory(lines)
    return size


def chunks_within_limits(stream: IO[bytes]) -> Iterator[bytes]:
    """Yield a stream's bytes, and raise once they are too many."""
    size = 0
    while chunk := stream.read(_CHUNK_BYTES):
        size += len(chunk)
        check_bytes(size)
        yield chunk


def check_lines(count: int) -> None:
    """Refuse too many lines."""
    if count > MAX_LINES:
        raise InputError(f"it has over {MAX_LINES:,} lines, which is the limit; split it by time or place")


def check_bytes(size: int) -> None:
    """Refuse too many bytes."""
    if size > MAX_BYTES:
        raise InputError(f"it has over {MAX_BYTES / 1e9:g} GB, which is the limit; split it by time or place")


def check_compression(size: int, packed_size: int) -> None:
    """Refuse a small file that unpacks to a great deal."""
    if size > max(_ALWAYS_ALLOWED_BYTES, _MAX_COMPRESSION * packed_size):
        raise InputError(
            f"it unpacks to over {_MAX_COMPRESSION} times its size, which is the limit, "
            "so its rows must repeat; check how it was made"
        )


def check_memory(lines: int) -> None:
    """Raise if the table cannot fit in memory, and warn if reading it will be slow."""
    if lines * _LEAST_ROW_BYTES > _memory_allowed():
        raise MemoryError
    if lines > _MANY_LINES:
        _logger.warning("reading %s lines, which takes a while", f"{lines:,}")


def _memory_allowed() -> float:
    """Return the smallest known memory limit in bytes: the machine's, the process's or the container's."""
    caps = [math.inf]
    with suppress(ImportError, OSError, ValueError):
        import resource  # Windows lacks it

        caps += [
            os.sysconf("SC_PHYS_PAGES") * resource.getpagesize(),
            resource.getrlimit(resource.RLIMIT_AS)[0],
        ]
        caps.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(cap for cap in caps if cap > 0)
