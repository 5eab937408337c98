"""Replaces a file atomically, and respects its write protection, mode, owner and links."""

import errno
import glob
import itertools
import os
import shutil
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def draft_for(path: Path) -> Iterator[Path]:
    """Yield an empty temporary file beside `path`, which is deleted unless `put` moves it into place."""
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    for abandoned in path.parent.glob(f".{glob.escape(path.name)}.{'?' * 32}.part"):
        abandoned.unlink(missing_ok=True)
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.part")
    try:
        draft.touch(exist_ok=False)
        yield draft
    finally:
        draft.unlink(missing_ok=True)


def inherit(file: Path, original: Path) -> None:
    """Give a file the owner and mode of another, if that exists. Its owner may always write to it."""
    try:
        status = original.stat()
    except FileNotFoundError:
        return
    # Only root may give a file away, and some systems have neither owners nor modes.
    for owner in ((-1, status.st_gid), (status.st_uid, -1)):
        with suppress(OSError, AttributeError):
            os.chown(file, *owner)
    with suppress(OSError):
        file.chmod(stat.S_IMODE(status.st_mode) | stat.S_IWUSR)


def put(draft: Path, path: Path) -> None:
    """Move a file that has been `sync`ed into place. A link keeps pointing at it."""
    path = path.resolve()
    if is_protected(path):
        raise PermissionError(errno.EACCES, "it is write-protected", str(path))
    draft.replace(path)
    sync(path.parent)


def sync(path: Path) -> None:
    """Wait until a file, or the names in a folder, would survive a power cut."""
    if os.name != "posix":
        return
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def is_protected(path: Path) -> bool:
    """Whether a file's mode forbids writing to it. A rename would ignore that, and so would root."""
    return path.exists() and not (path.stat().st_mode & 0o222 and os.access(path, os.W_OK))


def free_name(path: Path, label: str) -> Path:
    """Return the first of NAME.label.npz, NAME.label-2.npz and so on that is not taken."""
    names = (f"{path.stem}.{label}{f'-{n}' if n > 1 else ''}{path.suffix}" for n in itertools.count(1))
    return next(other for other in map(path.with_name, names) if not os.path.lexists(other))


def keep_beside(path: Path, label: str) -> Path:
    """Copy a file that is about to be replaced, and return the copy."""
    kept = free_name(path, label)
    # Not a hard link: if the replacement failed, a copy onto either name would overwrite both.
    with draft_for(kept) as draft:
        inherit(draft, path)
        shutil.copyfile(path, draft)
        sync(draft)
        put(draft, kept)
    return kept
