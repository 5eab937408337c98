"""Reads model format 2, whose arrays have other names, and do not say which of them are transient.

Its count grids were one array of blocks, and its sites' statistics were one table. The training samples that
were still waiting for their outcomes, those of the last 8 s, are left out. It knew only
vehicles, and had no mode model and no stop lines.
"""

import re

import numpy as np

from ihmmgp_ros.arrays import NamedArrays, as_points, nest, unnest
from ihmmgp_ros.records import recast
from ihmmgp_ros.traffic.count_grid import sparse
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.pipeline import Pipeline
from ihmmgp_ros.traffic.prediction.calibration import PathKind
from ihmmgp_ros.traffic.prediction.index.snippets import SNIPPET
from ihmmgp_ros.traffic.prediction.kinematics import KNOTS
from ihmmgp_ros.traffic.prediction.mlp import with_more_inputs
from ihmmgp_ros.traffic.prediction.residual.features import INPUTS
from ihmmgp_ros.traffic.road_users import ROAD_USER
from ihmmgp_ros.traffic.sites.site_model import SiteModel
from ihmmgp_ros.traffic.tracking.scale import FULL_SCALE_SPEED
from ihmmgp_ros.traffic.tracks import RoadUserClass, track_keys

_ADDED = (
    *("tracker/correction", "site_map/next_ids/line", "detector/recent/traffic"),
    *("paths/queue/", "paths/modes/", "paths/frame_smoother/", "paths/residual/steps_due"),
    *("detector/crossings/waiting/", "validator/clutter/", "monitor/"),
)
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
    r"^paths/habits/shares$": "paths/habits/weights",
    r"^paths/habits/": "paths/residual/",
    r"^paths/tiles/(.*)": r"paths/tiles/\1/snippets",
}


def upgraded(old: NamedArrays, parameters: Parameters) -> NamedArrays:
    """Return the arrays in the present format. Those that it no longer has stay among them, unread."""
    empty = Pipeline(parameters).to_arrays()
    new = {name: array for name, array in empty.items() if name.startswith(_ADDED)}
    new |= {"projection": np.array(""), "is_refined": np.array(False)}
    new |= {_renamed(name): array for name, array in old.items()}
    new |= {
        "mode": np.array([old["takes_tracks_as_given"], old["survey/is_closed"]]),
        "site_map/is_divided": ~old["atlas/is_undivided"],
        **_spread("site_map/next_ids", ("site", "pattern"), old["atlas/next_ids"]),
        **_spread("validator", ("seen", "lasting"), old["judge/counts"]),
        **_spread("validator/lanes", ("origin", "axis"), old["judge/lanes/layout"]),
        **nest("validator/lanes", _blocks(unnest("judge/lanes", old))),
        **nest("detector/crossings", _blocks(unnest("survey/crossings", old))),
        **nest("tracker/history", _history(unnest("trail", old), has_keys=not old["takes_tracks_as_given"])),
        # The scale of the scene followed from a parameter.
        "validator/lanes/scale": np.array(parameters.scale),
        "tracker/scale/top_speed": np.array(FULL_SCALE_SPEED * parameters.scale * bool(old["atlas/frames"])),
        "tracker/scale/evidence": old["atlas/frames"] * parameters.frame_duration,
    }
    for row, topic in enumerate(old["follower/topics"]):
        new[f"tracker/topics/{row}/topic"] = np.array(topic)
        users = np.zeros(len(old[f"follower/{row}/users/key"]), ROAD_USER)
        new = nest(f"tracker/topics/{row}/users", {name: users[name] for name in ROAD_USER.names or ()}) | new
    stats = unnest("atlas/sites", old) | {"traffic": old["atlas/sites/busyness"]}
    for row, site_id in enumerate(stats["id"].tolist()):
        new |= nest(f"sites/{site_id}/stats", {name: np.array(column[row]) for name, column in stats.items()})
        new |= nest(f"sites/{site_id}/signals", SiteModel(parameters).signals.to_arrays())
        names = ("now", "since", "agreement", "unsearched")
        new |= _spread(f"sites/{site_id}/cycle", names, old[f"sites/{site_id}/clock/state"])
    return new | _predictor(new, empty)


def log_scales_at_knots(old: NamedArrays, empty: NamedArrays) -> NamedArrays:
    """Return the calibration of either earlier format, which had a factor for every step of a first path."""
    log_scales = empty[name := "paths/modes/calibration/log_scales"].copy()
    log_scales[: PathKind.ALTERNATIVE] = old["paths/log_scales"][:, KNOTS]
    return {name: log_scales}


def _predictor(renamed: NamedArrays, empty: NamedArrays) -> NamedArrays:
    """The MLP's new inputs start with no weight, so it predicts as it did."""
    old, weights = unnest("paths/residual", renamed), empty["paths/residual/weights"].copy()
    weights[RoadUserClass.VEHICLE], inputs = old["weights"], old["examples/inputs"]
    added = INPUTS - inputs.shape[1]
    network = with_more_inputs(old["network/state"], inputs.shape[1], added)
    return {
        **log_scales_at_knots(renamed, empty),
        **nest(
            "paths/tiles",
            {name: recast(each, SNIPPET) for name, each in unnest("paths/tiles", renamed).items()},
        ),
        "paths/residual/weights": weights,
        "paths/residual/network/state": network,
        "paths/residual/network/average": network[1],
        "paths/residual/examples/inputs": np.pad(inputs, [(0, 0), (0, added)]),
    }


def _renamed(name: str) -> str:
    for pattern, replacement in _RENAMED.items():
        name = re.sub(pattern, replacement, name)
    return name


def with_sparse_blocks(arrays: NamedArrays) -> NamedArrays:
    """Convert any dense blocks of the count grids, which early files of format 3 have too."""
    return dict(
        (name.removesuffix("counts") + "entries", sparse(array)) if is_dense_block(name) else (name, array)
        for name, array in arrays.items()
    )


def is_dense_block(name: str) -> bool:
    """Whether an array holds every count of a block."""
    return name.endswith("/counts") and "/blocks/" in name


def _spread(prefix: str, names: tuple[str, ...], values: np.ndarray) -> NamedArrays:
    return nest(prefix, {name: np.array(value) for name, value in zip(names, values, strict=True)})


def _blocks(grid: NamedArrays) -> NamedArrays:
    return {
        f"blocks/{key}/counts": counts
        for key, counts in zip(grid["blocks"].tolist(), grid["counts"], strict=True)
    }


def _history(trail: NamedArrays, *, has_keys: bool) -> NamedArrays:
    """Its ids were the road users' keys, as text, or else the input's."""
    keys = trail["ids"].astype(np.int64) if has_keys else track_keys(trail["ids"])
    return {
        "key": keys,
        "track_key": keys,
        "stamp_ns": trail["stamps_ns"],
        "position": as_points(trail["positions"]),
        "velocity": as_points(trail["velocities"]),
        "reported": as_points(trail["velocities"]),
        "turn": np.ones(len(keys), complex),
    }
