"""A recording as the commands open it: summarised for the user, and refused if it is implausible."""

import logging
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.reader import Listener, Overview, OverviewBuilder, Recording
from ihmmgp_ros.formats.reading.misreading import check_reading, dropped_note
from ihmmgp_ros.formats.reading.options import ReadOptions
from ihmmgp_ros.formats.recording import is_bag, open_unchecked
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.tracks import TrackBatch

_logger = logging.getLogger(__name__)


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
    with open_unchecked(path, options) as recording:
        yield CheckedRecording(recording, path, options, parameters, tell)


def common_projection(known: str, own: str, source: Path) -> str:
    """Return the projection of a model and of its input, either of which may have none."""
    if known and own and known != own:
        advice = "convert its table again with" if is_bag(source) else "use"
        raise InputError(
            f"{source} is on the map {own}, and the model on {known}; {advice} --projection {known}"
        )
    return known or own
