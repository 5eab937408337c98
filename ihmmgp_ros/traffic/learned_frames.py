"""A sample of the frames that a model has learned from, so that it is not scored on them unawares."""

from __future__ import annotations

import hashlib

import numpy as np

from ihmmgp_ros.arrays import Ints
from ihmmgp_ros.state import Array, Stateful
from ihmmgp_ros.traffic.frames import Frame

_KEPT = 8192  # after 100 hours, that is one frame in every 45 s


class LearnedFrames(Stateful):
    """A bottom-k sketch: the smallest hashes of all frames, which are the same in whatever order they come.

    A frame is known by its time and where its traffic is. So a recording may be renamed, cut or converted.
    """

    STATE = {"hashes": Array("_hashes", np.int64, ("n",), shared=True)}

    def __init__(self) -> None:
        self._hashes: Ints = np.zeros(0, np.int64)

    def __contains__(self, frame: Frame) -> bool:
        return bool(len(frame.samples)) and _hash(frame) in self._hashes

    def add(self, frame: Frame) -> None:
        """Note a frame, unless it is empty."""
        if len(frame.samples):
            own = _hash(frame)
            row = np.searchsorted(self._hashes, own)
            if row < _KEPT and own not in self._hashes[row : row + 1]:
                self._hashes = np.insert(self._hashes[: _KEPT - 1], row, own)

    def merge(self, other: LearnedFrames) -> None:
        """Note the frames of another too."""
        self._hashes = np.union1d(self._hashes, other._hashes)[:_KEPT]


def _hash(frame: Frame) -> int:
    centimetres = np.round(100 * frame.samples.positions.mean(axis=0))
    facts = np.array([frame.end_ns, len(frame.samples), *map(int, centimetres)], "<i8")
    return int.from_bytes(hashlib.blake2b(facts.tobytes(), digest_size=8).digest(), "little", signed=True)
