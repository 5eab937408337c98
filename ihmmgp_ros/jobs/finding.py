"""Finds the recordings among files and folders, and what belongs to each."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.read_options import TABLE_OPTIONS, ReadOptions
from ihmmgp_ros.formats.recording import is_bag

_STORAGE = re.compile(r"(.*?)(_\d+)?\.(db3|mcap)(\.zstd)?")
_OTHER_RECORDING = re.compile(
    r".*\.(bag|csv|tsv|txt|xml|jsonl|parquet|xlsx|sqlite3?|zip|gz|bz2|xz)", re.IGNORECASE
)
_COMPANION = re.compile(r"readme.*|(.*[\W_])?ego([\W_].*)?|.*(recording|tracks)meta\..*", re.IGNORECASE)


def is_one_recording(paths: list[Path]) -> bool:
    """Whether this is a single table or bag, and no folder of them."""
    return len(paths) == 1 and (not paths[0].is_dir() or _is_bag_folder(paths[0]))


def find_recordings(paths: Iterable[Path], ego: Path | None = None) -> list[Path]:
    """Return each recording once, in an order of its own. A file that is named like `ego` is none."""
    found: dict[Path, Path] = {}
    for path in paths:
        if not path.exists():
            raise InputError(f"{path} does not exist; check the path")
        if not (own := list(_recordings_in(path, ego.name if ego else "", set()))):
            raise InputError(f"{path} holds no bag and no table; check the path")
        found |= {each.resolve(): each for each in own}
    return [found[key] for key in sorted(found)]


def options_for(path: Path, options: ReadOptions) -> ReadOptions:
    """Leave the options for tables out of a bag's, and give a table the poses that lie beside it."""
    if is_bag(path):
        return replace(options, **{name: getattr(ReadOptions(), name) for name in TABLE_OPTIONS})
    if options.ego:
        return replace(options, ego=path.with_name(Path(options.ego).name))
    stem = path.name.split(".")[0]
    names = [f"{stem}_ego", stem.replace("tracks", "ego")] if "tracks" in stem else [f"{stem}_ego"]
    beside = (file for file in path.parent.iterdir() if file.name.split(".")[0] in names)
    return replace(options, ego=min(beside, default=None))


def _recordings_in(path: Path, ego_name: str, entered: set[Path]) -> Iterator[Path]:
    if not path.is_dir() or _is_bag_folder(path):
        yield path
    elif path.resolve() not in entered:  # links may lead in a circle
        entered.add(path.resolve())
        for child in sorted(path.glob("[!.]*")):
            is_companion = child.name == ego_name or _COMPANION.fullmatch(child.name)
            if child.is_dir() or _STORAGE.fullmatch(child.name):
                yield from _recordings_in(child, ego_name, entered)
            elif _OTHER_RECORDING.fullmatch(child.name) and not is_companion:
                yield child


def _is_bag_folder(folder: Path) -> bool:
    """Without metadata, a bag's files are numbered under one name."""
    if (folder / "metadata.yaml").exists():
        return True
    stems = {match[1] for file in folder.glob("[!.]*") if (match := _STORAGE.fullmatch(file.name))}
    others = (file for file in folder.glob("[!.]*") if not _COMPANION.fullmatch(file.name))
    return len(stems) == 1 and not any(
        file.is_dir() or _OTHER_RECORDING.fullmatch(file.name) for file in others
    )
