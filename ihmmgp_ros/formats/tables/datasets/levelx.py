"""The frame rate and the classes of a levelX recording, from the files beside NN_tracks.csv."""

import logging
import re
from collections import Counter

import numpy as np

from ihmmgp_ros.arrays import Ints, Strings
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.tables.files.sources import Source
from ihmmgp_ros.formats.tables.files.text import open_text
from ihmmgp_ros.formats.tables.header import find_header
from ihmmgp_ros.formats.tables.values.cells import CellReader, TextColumn
from ihmmgp_ros.formats.tables.values.ids import read_ids
from ihmmgp_ros.formats.tables.values.numbers import NumberStyle

_IDS = ("trackId", "id")
_OTHER_HEADINGS = ("recordingId", "locationId", "initialFrame", "numFrames")

_logger = logging.getLogger(__name__)


def frame_rate_beside(tracks: Source) -> float | None:
    """Return the rate in NN_recordingMeta.csv, if that is there."""
    if not (source := _beside(tracks, "recordingMeta")):
        return None
    (rates,), style = _read(source, ("frameRate",))
    rate = style.parse(rates.texts[0])
    if len(rates.texts) > 1 or rate is None or not 0 < rate < np.inf:
        raise InputError(f"{source.name} does not give one frameRate; correct it, or give --frame-rate")
    return rate


def classes_beside(tracks: Source, ids: Strings, rows: Ints) -> TextColumn | None:
    """Return the class of each row from NN_tracksMeta.csv, given (m,) its index among the ids."""
    if not (source := _beside(tracks, "tracksMeta")):
        _logger.warning("no tracksMeta file is beside %s, so all tracks count as vehicles", tracks.name)
        return None
    (listed, classes), style = _read(source, _IDS, ("class",))
    listed_ids, indices, _ = read_ids(listed, style)
    codes = dict(zip(listed_ids[indices].tolist(), classes.codes.tolist(), strict=True))
    unlisted = len(classes.texts)
    own_codes = np.array([codes.get(track, unlisted) for track in ids.tolist()])
    return TextColumn([*classes.texts, f"not in {source.name}"], own_codes[rows])


def _beside(tracks: Source, kind: str) -> Source | None:
    match = re.fullmatch(r"(.*)tracks(\..*)", tracks.name, re.IGNORECASE)
    return match and (tracks.beside(f"{match[1]}{kind}.csv") or tracks.beside(match[1] + kind + match[2]))


def _read(source: Source, *columns: tuple[str, ...]) -> tuple[list[TextColumn], NumberStyle]:
    """Read some columns as text, given the headings that each may have."""
    try:
        with open_text(source) as text:
            known = [*_IDS, *_OTHER_HEADINGS, *columns[-1]]
            header = find_header(text.head, known, fewest_columns=2)
            found = {names[0]: column for names in columns if (column := header.find(*names)) is not None}
            if missing := [names[0] for names in columns if names[0] not in found]:
                raise InputError(f"there is no column {missing[0]}; use the dataset's own file")
            cells = CellReader(text, header, None)
            return list(cells.read({}, found, Counter())[1].values()), cells.style
    except InputError as error:
        raise InputError(f"{source.name}: {error}") from error
