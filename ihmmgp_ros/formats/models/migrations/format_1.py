"""Reads model format 1, which knew one site, and so kept that site's arrays at the top.

Its history of patterns was there twice, under `forecast/` and `paths/`, padded to an hour with -1. Its
snippets were the columns of one ring under `paths/snippets/`, whose next row was `count` mod 32,768.
"""

import math

import numpy as np

from ihmmgp_ros.arrays import NamedArrays, make_records, nest, unnest
from ihmmgp_ros.formats.models.migrations.format_2 import SNIPPET, UNLEARNED

_RING = 32_768
_TILE = 64  # m
_UNLEARNED = ("tracker", "detector", "validator", "sites/0/model/cycle", "sites/0/model/signals")


def to_format_3(old: NamedArrays) -> NamedArrays:
    """Return the arrays in format 3: one site, which goes on seeing all raw tracks."""
    # Frames that passed while paths were off are in one history only, and then the two counts differ.
    site_of_snippets = 0 if old["paths/frame_count"] == old["forecast/frame_count"] else -1
    occupancy = {name: each for name, each in unnest("occupancy", old).items() if "/" in name}
    return {
        **{name: old[name] for name in ("parameters", "frame_id", "origin", "merged")},
        "unlearned": np.array([*UNLEARNED, *_UNLEARNED]),
        "projection": np.array(""),
        "is_refined": np.array(False),
        "mode": np.array([True, True]),
        "framer/clock": old["framing/clock"],
        "site_map/is_divided": np.array(False),
        "site_map/frames": old["forecast/frame_count"],
        "site_map/current_id": np.array(0),
        "site_map/next_ids/site": np.array(1),
        "site_map/next_ids/pattern": old["filter/history/next_id"],
        "sites/0/age_frames": old["age_frames"],
        **nest("sites/0/filter", unnest("filter", old)),
        **nest("sites/0/history", _history(unnest("forecast", old))),
        **nest("sites/0/occupancy/patterns", occupancy),
        **nest("sites/0/stats", _stats(old)),
        **nest("paths/tiles", _tiles(unnest("paths/snippets", old), site_of_snippets)),
    }


def _history(old: NamedArrays) -> NamedArrays:
    filled = slice(int(old["frame_count"]))
    return {
        "pattern_ids": old["pattern_ids"][filled],
        "episodes": old["episodes"][filled],
        "frame_count": old["frame_count"],
        "mismatches": old["recent/mismatches"][:, filled],
        "is_unbroken": old["recent/is_unbroken"],
    }


def _stats(old: NamedArrays) -> NamedArrays:
    sums = [old[f"occupancy/{each}/sums"] for each in old["occupancy/pattern_ids"].tolist()]
    vehicles, _, x, y = np.concatenate([np.zeros((1, 4)), *sums]).sum(axis=0).tolist()
    frames = int(old["forecast/frame_count"])
    stats = {
        "centre": complex(x, y) / (vehicles or 1),
        "vehicles": math.ceil(vehicles),
        "visits": old["forecast/episodes"][0],
        "visit_frames": old["age_frames"],
        **dict.fromkeys(("frames", "last_seen"), frames),
        **dict.fromkeys(("is_junction", "is_listed", "height", "quiet_frames", "traffic"), False),
    }
    return {name: np.array(value) for name, value in stats.items()}


def _tiles(old: NamedArrays, site_id: int) -> NamedArrays:
    columns = {name: old[name] for name in SNIPPET.names or () if name not in ("site", "class")}
    count = int(old["count"])
    if any(len(column) != min(count, _RING) or not np.isfinite(column).all() for column in columns.values()):
        raise ValueError(f"its snippets are not {count} possible ones")
    snippets = np.roll(make_records(SNIPPET, **columns, site=site_id), -count if count > _RING else 0)
    centres = _TILE * np.round(snippets["position"] / _TILE)
    return {
        f"{centre.real + 0:.0f},{centre.imag + 0:.0f}/snippets": snippets[centres == centre]
        for centre in dict.fromkeys(centres.tolist())
    }
