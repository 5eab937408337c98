"""Opens any table or bag of tracks."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats import file_kinds
from ihmmgp_ros.formats.file_kinds import is_database
from ihmmgp_ros.formats.misreading import misreading
from ihmmgp_ros.formats.read_options import ReadOptions
from ihmmgp_ros.formats.reader import Recording
from ihmmgp_ros.traffic.parameters import Parameters

__all__ = ["ReadOptions", "Recording", "common_projection", "is_bag", "open_recording", "open_unchecked"]
_DEFAULTS = ReadOptions()

_logger = logging.getLogger(__name__)


@contextmanager
def open_recording(path: Path | str, options: ReadOptions = _DEFAULTS) -> Iterator[Recording]:
    """Open a table or a bag, recognised by its content. Notes for the user are logged as warnings.

    Raises:
        InputError: It cannot be read, or could be read in more than one way.
    """
    with open_unchecked(Path(path), options) as recording:
        # Only a warning, since a caller of the API may intend such data.
        if (overview := recording.overview()) and (problem := misreading(overview, options, Parameters())):
            _logger.warning("%s: %s", path, problem)
        yield recording


@contextmanager
def open_unchecked(path: Path, options: ReadOptions) -> Iterator[Recording]:
    """Open a table or a bag, for a caller who checks what it holds."""
    # Imported late: pandas and rosbags each take a good part of a short run to load.
    if is_bag(path):
        from ihmmgp_ros.formats.bags.bag_tracks import BagRecording
        from ihmmgp_ros.formats.bags.reader import open_bag

        with open_bag(path) as bag:
            yield BagRecording(bag, options)
    else:
        from ihmmgp_ros.formats.tables.table_tracks import TableRecording

        yield TableRecording(path, options)


def is_bag(path: Path) -> bool:
    """Whether the path looks like a bag, even a damaged one."""
    if not path.exists():
        raise InputError(f"{path} does not exist; check the path")
    if path.is_file() and is_database(path):
        return False
    if path.is_dir() or path.name.endswith((".bag", ".db3", ".mcap", ".zstd", "metadata.yaml")):
        return True
    bag_signatures = file_kinds.MCAP, file_kinds.SQLITE, file_kinds.ROS1_BAG
    return path.is_file() and file_kinds.starts_with(path, *bag_signatures)


def common_projection(known: str, own: str, source: Path) -> str:
    """Return the projection of a model and of its input, either of which may have none."""
    if known and own and known != own:
        advice = "convert its table again with" if is_bag(source) else "use"
        raise InputError(
            f"{source} is on the map {own}, and the model on {known}; {advice} --projection {known}"
        )
    return known or own
