"""From track samples to frames, patterns, forecasts and paths. What is named here is public."""

from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.pipeline import Pipeline
from ihmmgp_ros.traffic.results import (
    Forecast,
    FrameResult,
    LatestPaths,
    Paths,
    PatternState,
    Site,
    SiteResult,
    VelocityField,
)
from ihmmgp_ros.traffic.tracks import RoadUserClass, TrackBatch, Transform

__all__ = [
    "Forecast",
    "FrameResult",
    "LatestPaths",
    "Parameters",
    "Paths",
    "PatternState",
    "Pipeline",
    "RoadUserClass",
    "Site",
    "SiteResult",
    "TrackBatch",
    "Transform",
    "VelocityField",
]
