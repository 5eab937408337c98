"""Formats columns of numbers as CSV with array operations, several times faster than Python does."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ihmmgp_ros.arrays import Floats, Ints

_LARGEST = 4e9  # uint32 holds the whole part


def number_rows(columns: Sequence[tuple[Floats, int]]) -> list[bytes]:
    """Return r blocks of s lines, given each column's (r, s) values and its decimal places, from 1 to 9.

    Trailing zeros are left out. A value that is not finite, or beyond 4e9, gives an empty cell.
    """
    shape = columns[0][0].shape
    characters = []
    for values, places in columns:
        characters += [*_characters(values, places), np.full(shape, ord(","), np.uint8)]
    characters[-1][:] = ord("\n")
    blocks = np.array(characters).transpose(1, 2, 0)
    return [block.tobytes().translate(None, b"\0") for block in blocks]


def _characters(values: Floats, places: int) -> list[NDArray[np.uint8]]:
    """Return an array for each character of the numbers, from left to right. 0 stands for no character."""
    is_shown = np.abs(values) < _LARGEST
    units = np.rint(np.where(is_shown, np.abs(values), 0) * 10**places).astype(np.int64)
    whole = units // 10**places
    wholes = _digits(whole, len(str(whole.max(initial=0))))
    fractions = _digits(units - whole * 10**places, places)
    for outermost_first in (wholes, fractions[::-1]):
        is_significant = np.zeros(values.shape, bool)
        for digit in outermost_first[:-1]:
            is_significant |= digit != ord("0")
            digit *= is_significant
        outermost_first[-1] *= is_shown
    sign, point = (is_shown & (values < 0)) * np.uint8(ord("-")), is_shown * np.uint8(ord("."))
    return [sign, *wholes, point, *fractions]


def _digits(numbers: Ints, count: int) -> list[NDArray[np.uint8]]:
    """Return the characters of the last `count` digits, from left to right."""
    digits, rest = [], numbers.astype(np.uint32)
    for _ in range(count):
        tens = rest // 10
        digits.append((rest - 10 * tens).astype(np.uint8) + ord("0"))
        rest = tens
    return digits[::-1]
