"""Reads model format 5, which left two of the signals' arrays out while they were zero.

It did not note when each line's green was last shown, so none is sure until a vehicle shows it again.
"""

from functools import partial
from typing import Any

import numpy as np

from ihmmgp_ros.state import Stored

_LONG_AGO = 60.0  # s


def to_format_6(old: dict[str, Any]) -> dict[str, Any]:
    """Return a snapshot in format 6, or likewise a site's arrays. A site that is on disk stays there."""
    new = dict(old)
    for name, value in old.items():
        if isinstance(value, Stored):
            new[name] = Stored(from_disk=partial(_read_site, value))
        elif name.endswith("signals/fitted"):
            for own in ("plan_start", "own_evidence/credit"):
                new.setdefault(name.removesuffix("fitted") + own, np.array(0.0))
        elif name.endswith("signals/own_evidence/log_odds"):
            new[name.removesuffix("log_odds") + "age"] = np.full(len(value), _LONG_AGO)
    return new


def _read_site(site: Stored) -> dict[str, Any]:
    return to_format_6(site.read())
