"""Reads model format 2, whose arrays have other names, and do not say which of them are transient.

Its count grids were one array of blocks, and its sites' statistics were one table. The training samples that
were still waiting for their outcomes, those of the last 8 s, are left out. It knew only
vehicles, and had no stop lines.
"""

import hashlib
import json
import re

import numpy as np

from ihmmgp_ros.arrays import NamedArrays, as_points, nest, recast, unnest

SNIPPET = np.dtype(
    [
        ("position", "c16"),
        ("heading", "c8"),
        *((name, "f4") for name in ("speed", "acceleration", "jerk", "curvature", "waited")),
        *((f"leader_{name}", "f4") for name in ("closeness", "speed", "acceleration")),
        ("class", "i4"),
        ("site", "i8"),
        ("frame", "i8"),
        ("progress", "f4", (16,)),
        ("directions", "c8", (16,)),
        ("reach", "f4"),
    ]
)
"""As format 3 has it."""
UNLEARNED = ("site_map/next_ids/line", "monitor")
"""What format 1 has nothing for either."""

_UNLEARNED = (
    *("tracker/correction", "detector/recent/traffic", "detector/recent/traffic_headers"),
    *("detector/crossings/waiting", "validator/clutter"),
)
_ADDED_COLUMNS = ("average_step", "step_noise", "class", "z", "rise", "run", "has_jumped", "is_replaced")
_FULL_SCALE_SPEED = 7.0  # m/s
_RENAMED = {
    r"^framing/": "framer/",
    r"^follower/(\d+)/": r"tracker/topics/\1/",
    r"/users/name$": "/users/track_key",
    r"/users/tremble$": "/users/jitter",
    r"/users/rest$": "/users/stop_position",
    r"/users/rested$": "/users/stop_duration",
    r"/users/is_original$": "/users/is_initial",
    r"^survey/recent/": "detector/recent/",
    r"^atlas/frames$": "site_map/frames",
    r"^current_site$": "site_map/current_id",
    r"/occupancy/(\d+)/": r"/occupancy/patterns/\1/",
    r"/clock/cycle$": "/cycle/period",
    r"/clock/spells/": "/cycle/runs/",
    r"/clock/wagers/credit$": "/cycle/skill/score",
    r"/clock/wagers/open/due$": "/cycle/skill/open/due",
    r"/clock/wagers/open/ours$": "/cycle/skill/open/periodic",
    r"/clock/wagers/open/theirs$": "/cycle/skill/open/nearest",
    r"^paths/tiles/(.*)": r"paths/tiles/\1/snippets",
}


def to_format_3(old: NamedArrays) -> NamedArrays:
    """Return the arrays in format 3. Those that it does not have stay among them, unread."""
    parameters = json.loads(str(old["parameters"]))
    scale = min(parameters["signal_std"] / 2, 1.0)  # that of the scene followed from a parameter
    new = {_renamed(name): array for name, array in old.items()}
    new |= {
        "projection": np.array(""),
        "is_refined": np.array(False),
        "mode": np.array([old["takes_tracks_as_given"], old["survey/is_closed"]]),
        "site_map/is_divided": ~old["atlas/is_undivided"],
        **_spread("site_map/next_ids", ("site", "pattern"), old["atlas/next_ids"]),
        **_spread("validator", ("seen", "lasting"), old["judge/counts"]),
        **_spread("validator/lanes", ("origin", "axis"), old["judge/lanes/layout"]),
        **nest("validator/lanes", _blocks(unnest("judge/lanes", old))),
        **nest("detector/crossings", _blocks(unnest("survey/crossings", old))),
        **nest("tracker/history", _history(unnest("trail", old), has_keys=not old["takes_tracks_as_given"])),
        "validator/lanes/scale": np.array(scale),
        "tracker/scale/top_speed": np.array(_FULL_SCALE_SPEED * scale * bool(old["atlas/frames"])),
        "tracker/scale/evidence": old["atlas/frames"] * parameters["frame_duration"],
    }
    for row, topic in enumerate(old["follower/topics"]):
        zeros = np.zeros(len(old[f"follower/{row}/users/key"]), bool)
        users = dict.fromkeys(_ADDED_COLUMNS, zeros) | {"size": np.zeros((len(zeros), 2))}
        new |= nest(f"tracker/topics/{row}", {"topic": np.array(topic), **nest("users", users)})
    stats = unnest("atlas/sites", old) | {"traffic": old["atlas/sites/busyness"]}
    for row, site_id in enumerate(site_ids := stats.pop("id").tolist()):
        new |= nest(f"sites/{site_id}/stats", {name: np.array(column[row]) for name, column in stats.items()})
        names = ("now", "since", "agreement", "unsearched")
        new |= _spread(f"sites/{site_id}/cycle", names, old[f"sites/{site_id}/clock/state"])
    new["unlearned"] = np.array(
        [*UNLEARNED, *_UNLEARNED, *(f"sites/{each}/model/signals" for each in site_ids)]
    )
    return new | nest(
        "paths/tiles", {name: recast(each, SNIPPET) for name, each in unnest("paths/tiles", new).items()}
    )


def _renamed(name: str) -> str:
    for pattern, replacement in _RENAMED.items():
        name = re.sub(pattern, replacement, name)
    return name


def _spread(prefix: str, names: tuple[str, ...], values: np.ndarray) -> NamedArrays:
    return nest(prefix, {name: np.array(value) for name, value in zip(names, values, strict=True)})


def _blocks(grid: NamedArrays) -> NamedArrays:
    return {
        f"blocks/{key}/counts": counts
        for key, counts in zip(grid["blocks"].tolist(), grid["counts"], strict=True)
    }


def _history(trail: NamedArrays, *, has_keys: bool) -> NamedArrays:
    """Its ids were the road users' keys, as text, or else the input's."""
    if has_keys:
        keys = trail["ids"].astype(np.int64)
    else:
        names = (each.encode(errors="surrogatepass") for each in trail["ids"].tolist())
        keys = np.frombuffer(b"".join(hashlib.blake2b(name, digest_size=8).digest() for name in names), "<i8")
    return {
        "key": keys,
        "track_key": keys,
        "stamp_ns": trail["stamps_ns"],
        "position": as_points(trail["positions"]),
        "velocity": as_points(trail["velocities"]),
        "reported": as_points(trail["velocities"]),
        "turn": np.ones(len(keys), complex),
    }
