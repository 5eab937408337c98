"""Detects a flood of false tracks that last long enough to be confirmed."""

import math

import numpy as np

from ihmmgp_ros.arrays import Bools, Ints
from ihmmgp_ros.records import Records, join, make_records
from ihmmgp_ros.state import Array, Stateful, Table

CLUTTER_LIFETIME = 5.0
"""s. A track that has lasted so long is no clutter."""

_MEMORY = 20.0  # s
_LEAST_CLUTTER = 10  # tracks within that memory; occlusion alone cuts a few short
_LONGEST_UNSEEN = 1.0  # s; a slow tracker is not in every frame
_WATCHED = np.dtype([("key", "i8"), ("is_stray", "?"), ("unseen", "f8")])


class ClutterDetector(Stateful):
    """Counts the tracks that follow no road and soon end, against those that last."""

    STATE = {
        "watched": Table("_watched", _WATCHED),
        "clutter": Array("_clutter", least=0),
        "lasting": Array("_lasting", least=0),
    }

    def __init__(self, frame_duration: float) -> None:
        self._frame_duration = frame_duration
        self._watched: Records = np.zeros(0, _WATCHED)  # the road users that may yet prove to be either
        self._clutter = self._lasting = 0.0

    @property
    def is_flooded(self) -> bool:
        """Whether most of the recent tracks were clutter."""
        return self._clutter > max(self._lasting, _LEAST_CLUTTER)

    def update(self, users: Records) -> None:
        """Count the watched road users that a frame shows to have ended, or to have lasted."""
        known, watched = dict(zip(users["key"].tolist(), users["age"].tolist(), strict=True)), self._watched
        ages = np.array([known.get(key, np.nan) for key in watched["key"].tolist()])
        watched["unseen"] = (watched["unseen"] + self._frame_duration) * np.isnan(ages)
        has_ended, has_lasted = watched["unseen"] > _LONGEST_UNSEEN, ages >= CLUTTER_LIFETIME
        decay = math.exp(-self._frame_duration / _MEMORY)
        self._clutter = decay * self._clutter + np.count_nonzero(has_ended & watched["is_stray"])
        self._lasting = decay * self._lasting + np.count_nonzero(has_lasted)
        self._watched = watched.compress(~(has_ended | has_lasted))

    def unwatched(self, users: Records) -> Records:
        """Return the road users that are young enough to be clutter, and not yet watched."""
        users = users.compress(users["age"] < CLUTTER_LIFETIME)
        return users.compress(~np.isin(users["key"], self._watched["key"])) if len(users) else users

    def watch(self, keys: Ints, is_stray: Bools) -> None:
        """Add (n,) road users, given which of them follow no road."""
        self._watched = join(self._watched, make_records(_WATCHED, key=keys, is_stray=is_stray))
