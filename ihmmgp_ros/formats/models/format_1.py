"""Reads model format 1, which knew one site, and so kept that site's arrays at the top.

Its history of patterns was there twice, under `forecast/` and `paths/`, padded to an hour with -1. Its
snippets were the columns of one ring under `paths/snippets/`, whose next row was `count` mod 32,768.
"""

import math

import numpy as np

from ihmmgp_ros.arrays import NamedArrays, nest, unnest
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.model.checks import stored
from ihmmgp_ros.records import from_columns
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.pipeline import Pipeline
from ihmmgp_ros.traffic.prediction.index.snippet_index import SnippetIndex
from ihmmgp_ros.traffic.prediction.index.snippets import SNIPPET
from ihmmgp_ros.traffic.results import NO_SITE
from ihmmgp_ros.traffic.sites.forecast.cycle import CycleEstimator

_RING = 32_768
_UNCHANGED = ("frame_id", "origin", "framing/", "trail/", "merged", "paths/log_scales")
_OF_THE_SITE = ("filter/", "occupancy/", "age_frames")


def upgraded(old: NamedArrays, parameters: Parameters) -> NamedArrays:
    """Return the arrays in format 2: one site, which goes on seeing all traffic."""
    if missing := [name for name in ("frame_id", "origin", "merged", "age_frames") if name not in old]:
        raise KeyError(missing[0])
    # Frames that passed while paths were off are in one history only, and then the two counts differ.
    site_of_snippets = 0 if old["paths/frame_count"] == old["forecast/frame_count"] else NO_SITE
    return {
        **Pipeline(parameters).to_arrays(),
        **{name: array for name, array in old.items() if name.startswith(_UNCHANGED)},
        **nest("sites/0", {name: array for name, array in old.items() if name.startswith(_OF_THE_SITE)}),
        **nest("sites/0/history", _history(unnest("forecast", old))),
        **nest("sites/0/clock", CycleEstimator(parameters.frame_duration).to_arrays()),
        **nest("atlas/sites", _facts(old)),
        **nest("paths/tiles", _tiles(unnest("paths/snippets", old), site_of_snippets)),
        "paths/habits/shares": np.array([0.0, 0.0, 1.0]),  # its analogues have long earned their say
        "atlas/next_ids": np.array([1, old["filter/history/next_id"]]),
        "atlas/frames": old["forecast/frame_count"],
        "takes_tracks_as_given": np.array(True),
        "survey/is_closed": np.array(True),
        "current_site": np.array(0),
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


def _facts(old: NamedArrays) -> NamedArrays:
    sums = [
        stored(old, f"occupancy/{each}/sums", (None, 4)) for each in old["occupancy/pattern_ids"].tolist()
    ]
    vehicles, _, x, y = np.concatenate([np.zeros((1, 4)), *sums]).sum(axis=0).tolist()
    frames = int(old["forecast/frame_count"])
    facts = {
        "centre": complex(x, y) / (vehicles or 1),
        "vehicles": math.ceil(vehicles),
        "frames": frames,
        "visits": int(old["forecast/episodes"][0]),
        "last_seen": frames,
        "visit_frames": int(old["age_frames"]),
    }
    return {name: np.array([value]) for name, value in facts.items()}


def _tiles(old: NamedArrays, site_id: int) -> NamedArrays:
    count = int(stored(old, "count", (), np.int64, least=0))
    ring = from_columns(SNIPPET, old | {"site": np.full(len(old["frame"]), site_id)})
    if len(ring) != min(count, _RING):
        raise InputError(f"{len(ring)} saved snippets do not match their count of {count}")
    memory = SnippetIndex()
    memory.add(np.roll(ring, -(count % _RING)) if count > _RING else ring)
    return memory.to_arrays()
