"""Opens any table or bag of tracks."""

import logging
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats import file_kinds
from ihmmgp_ros.formats.file_kinds import is_database
from ihmmgp_ros.formats.misreading import check_reading, dropped_note
from ihmmgp_ros.formats.read_options import ReadOptions
from ihmmgp_ros.formats.reader import Listener, Overview, OverviewBuilder, Recording
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.tracks import TrackBatch

__all__ = [
    "CheckedRecording",
    "ReadOptions",
    "Recording",
    "common_projection",
    "is_bag",
    "open_checked",
    "open_recording",
]

_DEFAULTS = ReadOptions()

_logger = logging.getLogger(__name__)


@contextmanager
def open_recording(path: Path | str, options: ReadOptions = _DEFAULTS) -> Iterator[Recording]:
    """Open a table or a bag, recognised by its content. Notes for the user are logged as warnings.

    Raises:
        InputError: It cannot be read, or could be read in more than one way.
    """
    with _open_unchecked(Path(path), options) as recording:
        if overview := recording.overview():
            try:
                check_reading(overview, options, Parameters(), is_table=True)
            except InputError as error:  # only a warning, since a caller of the API may intend such data
                _logger.warning("%s: %s", path, error)
        yield recording


@contextmanager
def _open_unchecked(path: Path, options: ReadOptions) -> Iterator[Recording]:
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


class CheckedRecording(Recording):
    """A table is checked at once, and a bag when it has first been read through.

    Args:
        tell: Is called with a one-line summary of the recording.
    """

    def __init__(
        self,
        recording: Recording,
        path: Path,
        options: ReadOptions,
        parameters: Parameters,
        tell: Callable[[str], None],
    ) -> None:
        self.topics, self.batch_count = recording.topics, recording.batch_count
        self.dropped, self.projection = recording.dropped, recording.projection
        self._recording, self._path, self._tell = recording, path, tell
        self._options, self._parameters = options, parameters
        self._is_checked = False
        if overview := recording.overview():
            self._check(overview, is_table=True)

    def messages(self) -> Iterator[tuple[TrackBatch, str | None, Any]]:
        """See `Recording`."""
        builder = OverviewBuilder()
        for message in self._recording.messages():
            if not self._is_checked:
                builder.add(message[0])
            yield message
        if overview := builder.overview(self.projection):
            self._check(overview, is_table=False)

    def listen(self, type_names: Collection[str], listener: Listener) -> list[str]:
        """See `Recording`."""
        return self._recording.listen(type_names, listener)

    def _check(self, overview: Overview, *, is_table: bool) -> None:
        try:
            warning = check_reading(overview, self._options, self._parameters, is_table=is_table)
        except InputError as error:
            raise InputError(f"{self._path}: {error}{dropped_note(self.dropped)}") from error
        self._is_checked = True
        self._tell(f"Read {overview}.")
        if warning:
            _logger.warning(warning)


@contextmanager
def open_checked(
    path: Path, options: ReadOptions, parameters: Parameters, tell: Callable[[str], None]
) -> Iterator[CheckedRecording]:
    """Open a table or a bag."""
    with _open_unchecked(path, options) as recording:
        yield CheckedRecording(recording, path, options, parameters, tell)


def common_projection(known: str, own: str, source: Path) -> str:
    """Return the projection of a model and of its input, either of which may have none."""
    if known and own and known != own:
        advice = "convert its table again with" if is_bag(source) else "use"
        raise InputError(
            f"{source} is on the map {own}, and the model on {known}; {advice} --projection {known}"
        )
    return known or own
