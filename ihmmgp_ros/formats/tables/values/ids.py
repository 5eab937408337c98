"""Track ids from a table's text."""

import re
from collections import Counter

import numpy as np

from ihmmgp_ros.arrays import Bools, Ints, Strings
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.tables.rows import TrackRows, count_drops
from ihmmgp_ros.formats.tables.values.cells import TextColumn
from ihmmgp_ros.formats.tables.values.numbers import NumberStyle

MAX_ID_LENGTH = 256

_MISSING = re.compile(r"|[-+]?(nan|inf)|#?n/a|null", re.IGNORECASE)
_SCIENTIFIC = re.compile(r"\d(?:[.,](\d+))?e\+(\d{1,3})", re.IGNORECASE)


def read_ids(column: TextColumn, style: NumberStyle) -> tuple[Strings, Ints, Bools]:
    """Return the (k,) sorted ids, (m,) each row's index among them, and (m,) which rows have an id."""
    for text in column.texts:
        if len(text) > MAX_ID_LENGTH:
            raise InputError(f"the id {text[:20]}... has over {MAX_ID_LENGTH} characters; shorten it")
        if (match := _SCIENTIFIC.fullmatch(text)) and int(match[2]) > max(len(match[1] or ""), 8):
            raise InputError(f"the id {text} has lost digits, as in a spreadsheet; export the ids as text")

    texts = ["" if _MISSING.fullmatch(text) else text for text in column.texts]
    ids, codes = np.unique(np.array(_without_formatting(texts, style), dtype=str), return_inverse=True)
    return ids, codes[column.codes], (ids != "")[codes][column.codes]


def tracked_rows(rows: TrackRows, has_id: Bools, dropped: Counter[str]) -> Bools:
    """Return (m,) False where several rows share a time and the id -1, which then means "no track"."""
    is_untracked: Bools = (rows.ids == "-1")[rows.tracks]
    if np.all(is_untracked | ~has_id):
        raise InputError(
            "no row has a track's id, so these are detections; "
            "run a tracker on them first, or name the ids with --column id=HEADING"
        )
    is_shared = len(np.unique(rows.stamps_ns[is_untracked])) < is_untracked.sum()
    return count_drops(~(is_untracked & is_shared), "not tracked", dropped)


def _without_formatting(texts: list[str], style: NumberStyle) -> list[str]:
    """Turn 7.0 and 1,234 back into 7 and 1234, unless fractions are part of the ids, as in 7.1."""
    numbers = {text: style.parse(text) for text in texts if re.search(r"\d[.,' \u00a0\u202f]\d", text)}
    if all(number is not None and number.is_integer() and abs(number) < 2**53 for number in numbers.values()):
        return [f"{numbers[text]:.0f}" if text in numbers else text for text in texts]
    return texts
