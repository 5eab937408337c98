"""Where each track may go in the next seconds."""

from ihmmgp_ros.traffic.paths.predictor import PathPredictor

__all__ = ["PathPredictor"]
