"""Writes output files and folders atomically, without touching the inputs or other files.

Each is written in a hidden folder beside its destination, and moved there only on success.
"""

import os
import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from ihmmgp_ros.errors import IhmmgpError
from ihmmgp_ros.formats.outputs.safe_files import draft_for, inherit, is_protected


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
