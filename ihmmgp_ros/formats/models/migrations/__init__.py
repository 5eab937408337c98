"""Brings the arrays of earlier formats up to date, one step after another.

A step knows its two formats by heart, and nothing of the pipeline, so that no change to the code can alter
it. The array `unlearned` names the members that a format had nothing for, and those start as in a new model.
"""

from typing import Any

from ihmmgp_ros.formats.models.archive import Archive
from ihmmgp_ros.formats.models.members import read_arrays, read_snapshot
from ihmmgp_ros.formats.models.migrations import format_1, format_2, format_3, format_4, format_5, format_6

_TO_FORMAT_3 = {1: format_1.to_format_3, 2: format_2.to_format_3}
_FROM_FORMAT_3 = (format_3.to_format_4, format_4.to_format_5, format_5.to_format_6, format_6.to_format_7)


def read_earlier_format(archive: Archive, version: int) -> dict[str, Any]:
    """Return a snapshot in the present format."""
    arrays: dict[str, Any]
    if version < 3:
        arrays = _TO_FORMAT_3[version](read_arrays(archive, archive.entries))
    else:
        arrays = format_3.read(archive) if version == 3 else read_snapshot(archive)
    for step in _FROM_FORMAT_3[max(version - 3, 0) :]:
        arrays = step(arrays)
    return arrays
