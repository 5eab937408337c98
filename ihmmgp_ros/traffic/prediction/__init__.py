"""Where each track may go in the next seconds."""

from ihmmgp_ros.traffic.prediction.predictor import PathPredictor

__all__ = ["PathPredictor"]
