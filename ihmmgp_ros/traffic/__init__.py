"""From track samples to frames, patterns, forecasts and paths. What is named here is public."""

from importlib import import_module
from typing import TYPE_CHECKING

from ihmmgp_ros.traffic.conflicts import Conflicts, find_conflicts
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.results import (
    Forecast,
    FrameResult,
    LatestPaths,
    Paths,
    PatternState,
    Signals,
    Site,
    SiteResult,
    StopLine,
    VelocityField,
)
from ihmmgp_ros.traffic.tracks import RoadUserClass, TrackBatch, Transform

if TYPE_CHECKING:
    from ihmmgp_ros.traffic.pipeline import Pipeline

__all__ = [
    "Conflicts",
    "Forecast",
    "FrameResult",
    "LatestPaths",
    "Parameters",
    "Paths",
    "PatternState",
    "Pipeline",
    "RoadUserClass",
    "Signals",
    "Site",
    "SiteResult",
    "StopLine",
    "TrackBatch",
    "Transform",
    "VelocityField",
    "find_conflicts",
]


def __getattr__(name: str) -> object:
    """Import `Pipeline` when it is asked for. Only it needs scipy, which is slow to load."""
    if name != "Pipeline":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return import_module(f"{__name__}.pipeline").Pipeline
