"""Reads model format 6, whose network lacked two inputs, and was drawn towards weights that it did not hold.

It keeps that network, which is drawn towards itself from now on. The examples that it was training on are
left out, with the samples of its last 8 s.
"""

from typing import Any

import numpy as np

_NETWORK = "paths/network/"
_GONE = (f"{_NETWORK}optimiser", f"{_NETWORK}examples", f"{_NETWORK}replays_due", "paths/samples")
_NEW_ROWS = {2_880: 48, 6_672: 32, 10_320: 160}  # where the two go in each layer, and how wide that is


def to_format_7(old: dict[str, Any]) -> dict[str, Any]:
    """Return the snapshot in format 7."""
    new = {name: value for name, value in old.items() if not name.startswith(_GONE)}
    if (weights := old.get(f"{_NETWORK}weights")) is not None and weights.size > max(_NEW_ROWS):
        places = np.repeat(list(_NEW_ROWS), [2 * width for width in _NEW_ROWS.values()])
        new[f"{_NETWORK}weights"] = new[f"{_NETWORK}anchor"] = np.insert(weights, places, 0)
    return new | {"unlearned": np.array([*old.get("unlearned", ()), *_GONE])}
