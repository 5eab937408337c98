"""One integer for a square grid's column and row. Model files hold these keys, so they must not change."""

from typing import TypeVar

from ihmmgp_ros.arrays import Ints

_ROWS = 2**32  # in a column, half of them negative

_Index = TypeVar("_Index", int, Ints)


def cell_key(column: _Index, row: _Index) -> _Index:
    """Return the key of a cell, or those of many. Keys sort by column, and then by row."""
    return column * _ROWS + row


def cell_of(key: int) -> complex:
    """Return a key's cell, as column + i row."""
    column, row = divmod(key + _ROWS // 2, _ROWS)
    return complex(column, row - _ROWS // 2)
