"""Reads model format 4, whose paths came from two small networks that each model had learned from nothing.

Its snippets stay, and the pretrained network reads them. The samples of its last 8 s, which were still
waiting for their outcomes, are left out.
"""

from typing import Any

import numpy as np

_GONE = ("paths/residual/", "paths/modes/", "paths/queue/", "paths/frame_smoother/")
_USER_COLUMNS = {"height": 0.0, "position_std": 0.0, "is_labelled": True, "is_solid": True}


def to_format_5(old: dict[str, Any]) -> dict[str, Any]:
    """Return the snapshot in format 5."""
    new = {name: value for name, value in old.items() if not name.startswith(_GONE)}
    for name in (name for name in old if name.endswith("/users/key")):
        new |= {name[:-3] + column: np.full(len(old[name]), value) for column, value in _USER_COLUMNS.items()}
    return new | {"unlearned": np.array([*old.get("unlearned", ()), "paths/network", "paths/samples"])}
