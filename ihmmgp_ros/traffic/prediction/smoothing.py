"""Smooths each first path's speeds over time, so that it does not jump when its neighbours change."""

import numpy as np

from ihmmgp_ros.arrays import Floats, Records, join, make_records
from ihmmgp_ros.state import Stateful, Table
from ihmmgp_ros.traffic.intake.plausibility import MAX_TRACKS
from ihmmgp_ros.traffic.prediction.geometry import interpolate_rows
from ihmmgp_ros.traffic.prediction.kinematics import MAX_BRAKING, STEPS, TIMES
from ihmmgp_ros.traffic.results import PATH_STEP
from ihmmgp_ros.traffic.tracks import NANOSECONDS

_LATEST = np.dtype([("key", "i8"), ("stamp_ns", "i8"), ("lengths", "f8", (STEPS,))])
_LAGS = np.array([0.135, 0.135, 0.005])  # s by which the average trails, at any rate; by class


class Smoother(Stateful):
    """An exponential moving average of the speed that is predicted for each road user at each moment."""

    STATE = {"latest": Table("_latest", _LATEST)}

    def __init__(self) -> None:
        self._latest: Records = np.zeros(0, _LATEST)

    def smooth(self, tracks: Records, lengths: Floats) -> Floats:
        """Return the (n, s) lengths of the steps, averaged with those that were last returned for each."""
        if len(self._latest) and len(tracks):
            earlier = self._latest.take(np.searchsorted(self._latest["key"], tracks["key"]), mode="clip")
            seconds = (tracks["stamp_ns"] - earlier["stamp_ns"])[:, None] / NANOSECONDS
            lags = _LAGS[tracks["class"], None]
            weights = lags / (lags + np.abs(seconds)) * (earlier["key"] == tracks["key"])[:, None]
            then = interpolate_rows(TIMES + seconds, np.tile(TIMES, (len(tracks), 1)), earlier["lengths"])
            # After an impossible change of speed, the tracker has corrected itself.
            weights *= np.abs(then - lengths[:, :STEPS])[:, :1] < MAX_BRAKING * PATH_STEP**2
            changes = weights * (then - lengths[:, :STEPS])
            lengths = np.maximum(lengths + changes.take(np.arange(lengths.shape[1]), axis=1, mode="clip"), 0)
        self._keep(tracks, lengths)
        return lengths

    def _keep(self, tracks: Records, lengths: Floats) -> None:
        """Those of earlier calls stay for a while, since several topics take turns."""
        new = make_records(
            _LATEST, key=tracks["key"], stamp_ns=tracks["stamp_ns"], lengths=lengths[:, :STEPS]
        )
        is_recent = np.abs(self._latest["stamp_ns"] - new["stamp_ns"].max(initial=0)) < NANOSECONDS
        both = join(new, self._latest.compress(is_recent))[: 2 * MAX_TRACKS]
        self._latest = both.take(np.unique(both["key"], return_index=True)[1])
