"""Writes files and folders atomically, without touching the inputs or other files.

Each is written under a hidden name beside its destination, and moved there only on success. A file that is
replaced keeps its mode, owner and links, and write protection is respected.
"""

import errno
import glob
import itertools
import os
import shutil
import stat
import uuid
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from ihmmgp_ros.errors import IhmmgpError


class OutputError(IhmmgpError):
    """An output cannot be written where it was asked for."""


@contextmanager
def output_file(path: Path, *, force: bool = False, inputs: Collection[Path] = ()) -> Iterator[Path]:
    """Yield a path to write to, which becomes `path` if the block succeeds.

    Args:
        path: The destination. Missing parents are made.
        force: Whether an existing file may be replaced.
        inputs: Files and folders that must stay as they are, even with `force`.
    """
    with output_folder(path.parent, [path.name], force=force, inputs=inputs) as staged:
        yield staged / path.name


@contextmanager
def output_folder(
    path: Path, names: Collection[str], *, force: bool = False, inputs: Collection[Path] = ()
) -> Iterator[Path]:
    """Yield an empty folder to write files in, which move into `path` if the block succeeds.

    Args:
        path: The destination, which need not exist.
        names: Every file that this kind of output may hold. Those of an earlier run need `force`,
            and are then replaced or removed. Nothing else in the folder is touched.
        force: Whether an earlier run's files may be replaced.
        inputs: Files and folders that must stay as they are, even with `force`.
    """
    path = path.resolve()
    for name in names:
        _check_destination(path / name, force=force, inputs=inputs)
    nearest = next(folder for folder in (path, *path.parents) if folder.exists())
    if not nearest.is_dir():
        raise OutputError(f"{nearest} is a file, not a folder; choose another output")
    if not os.access(nearest, os.W_OK):
        raise OutputError(f"{nearest} is not writable; choose another output")

    with TemporaryDirectory(prefix=".ihmmgp-", dir=nearest) as scratch:
        staged = Path(scratch, "output")
        staged.mkdir()
        yield staged
        if path.exists():
            _move_files(staged, path, names, force=force)
        else:
            path.parent.mkdir(parents=True, exist_ok=True)
            staged.rename(path)


def _check_destination(file: Path, *, force: bool, inputs: Collection[Path]) -> None:
    for source in inputs:
        if file.resolve().is_relative_to(source.resolve()):
            raise OutputError(f"the output would be written into the input {source}; choose another output")
    if file.exists() and not file.is_file():
        raise OutputError(f"{file} exists and is not a plain file; choose another output")
    if file.exists() and not force:
        raise OutputError(f"{file} exists; choose another output, or replace it with --force")
    if is_protected(file):
        raise OutputError(f"{file} is write-protected; choose another output")


def _move_files(staged: Path, folder: Path, names: Collection[str], *, force: bool) -> None:
    written = {file.name for file in staged.iterdir()}
    for name in written:  # again: another run may have finished meanwhile
        _check_destination(folder / name, force=force, inputs=())
    for name in written:
        with draft_for(folder / name) as draft:  # a link may lead to another disk
            inherit(staged / name, folder / name)
            shutil.move(staged / name, draft)
            draft.replace((folder / name).resolve())
    if force:
        for name in set(names) - written:
            (folder / name).unlink(missing_ok=True)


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
