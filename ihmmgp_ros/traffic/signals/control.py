"""Tells a signal from a stop sign, a give-way line or a jam, by a sequential probability ratio test.

At a signal, drivers wait with nobody to give way to, and their queue then leaves without stopping again.
"""

from __future__ import annotations

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Ints, Records, join, make_records
from ihmmgp_ros.state import Array, Stateful, Table
from ihmmgp_ros.traffic.results import NO_LINE
from ihmmgp_ros.traffic.signals.evidence import Detections, Evidence, are_abreast
from ihmmgp_ros.traffic.signals.labels import SHORTEST_RED, START

_LANE = np.dtype(
    [
        ("waited", "f8"),  # seconds, by its first vehicle
        ("waited_clear", "f8"),  # the latest of them in a row with nobody to give way to
        ("longest_clear", "f8"),
        ("was_jammed", "?"),  # during that wait
        ("since_wait", "f8"),
        ("queue_window", "f8"),  # seconds within which another vehicle is still of the queue that set off
        ("followers", "i8"),  # of the first vehicle, so far; none count after a short wait or a jam
        ("was_passing", "?"),
        ("stop_window", "f8"),  # seconds for which some forecast was sure of stop
        ("quiet", "f8"),  # seconds for which a surprise does not count again
    ]
)

# Log likelihood ratios, of a signal against none.
_CLEAR_WAIT, _CLEAR_TIMES = 1.0, (2.5, 5.0, 10.0)  # each time that such a wait reaches so many seconds
_FOLLOWERS = np.array([0.0, 0.3, 0.3, 0.3, 0.3, 0.0])  # by their place in a queue that leaves unbroken
_JOINT_START, _JOINT_TIME = 1.5, 2.0  # a long wait ends within so many seconds of another lane's
_STOPS_AGAIN = -2.5
_SHORT_WAIT = -0.4
_SURPRISE = -2.0  # a vehicle passes where stop was sure

_SHORT = 6.0  # s
_SURE_FOR = 6.0  # s
_VIOLATION_GAIN, _MOST_VIOLATIONS = 0.07, 0.12
_LINE_LIMIT, _SITE_LIMIT = 6.0, 12.0  # either way, so that any score can be undone
_PROVEN_LINE, _REJECTED_LINE, _PROVEN_SITE = 2.0, -2.0, 10.0


class SignalTest(Stateful):
    """Keeps a score for each of m lines, and one for their site.

    Attributes:
        is_signalised: Whether the site's score has proved a signal, and has not since fallen below zero.
        violation_rates: (m,) the recent share of each line's departures that no green explains.
    """

    STATE = {
        "is_signalised": Array("is_signalised", bool),
        "site_score": Array("_site_score"),
        "scores": Array("_scores", float, ("m",)),
        "violation_rates": Array("violation_rates", float, ("m",)),
        "lanes": Table("_lanes", _LANE, transient=True),
    }

    def __init__(self, frame_duration: float) -> None:
        self.is_signalised = False
        self._frame_duration = frame_duration
        self._site_score = 0.0
        self._scores: Floats = np.zeros(0)
        self.violation_rates: Floats = np.zeros(0)
        self._lanes: Records = np.zeros(0, _LANE)

    def __len__(self) -> int:
        return len(self._scores)

    @property
    def confidence(self) -> float:
        """From 0 to 1. It falls as soon as the site's traffic stops behaving as at a signal."""
        return min(max(2 * self._site_score / _PROVEN_SITE - 1, 0.0), 1.0)

    @property
    def is_proven(self) -> Bools:
        """(m,) whether each line has behaved as at a signal."""
        return self._scores >= _PROVEN_LINE

    @property
    def obeys(self) -> Bools:
        """(m,) whether each line's vehicles wait for a light, as far as is known, and not for a gap."""
        return (self._scores > _REJECTED_LINE) & (self.violation_rates < _MOST_VIOLATIONS)

    def reset(self) -> None:
        """Start a visit."""
        self._lanes = _unwatched(len(self))

    def select(self, kept: Ints, added: int) -> None:
        """Keep some lines, and add others of which nothing is known."""
        self._scores, self.violation_rates = (
            np.pad(each[kept], (0, added)) for each in (self._scores, self.violation_rates)
        )
        self._lanes = join(self._lanes.take(kept), _unwatched(added))

    def update(self, seen: Detections, expects_stop: Bools, lines: Records) -> None:
        """Take in a frame, and at which of the (m,) lines stop is sure."""
        lanes, is_passing = self._lanes, seen.evidence == Evidence.PASSING.value
        passes, is_leaving = is_passing & ~lanes["was_passing"], lanes["queue_window"] > 0
        lanes["was_passing"] = is_passing
        lanes["stop_window"] = np.where(expects_stop, _SURE_FOR, lanes["stop_window"] - self._frame_duration)
        lanes["quiet"] -= self._frame_duration
        is_red = lanes["stop_window"] > 0
        surprises = passes & is_red & (lanes["quiet"] <= 0)
        lanes["quiet"][surprises] = SHORTEST_RED

        ratios = self._score_waits(seen)
        if passes.any():
            ratios += self._score_passes(passes, passes & is_leaving, is_red & lines["has_peers"])
        if not (ratios.any() or surprises.any()):
            return
        # A surprise may be the forecast's fault. If it cost a line its labels, more would follow.
        counted = ratios + _SURPRISE * surprises
        # Some lanes of a signalised junction may turn on red, or give way in a slip road.
        if self.is_proven.sum() >= (~(obeys := self.obeys)).sum():
            is_excused = (lines["id"] == NO_LINE) | are_abreast(lines, lanes=2) @ (self.is_proven & obeys)
            counted *= obeys | ~is_excused
        self._site_score = min(max(self._site_score + float(counted.sum()), -_SITE_LIMIT), _SITE_LIMIT)
        self._scores = (self._scores + ratios).clip(-_LINE_LIMIT, _LINE_LIMIT)
        self.is_signalised = self._site_score >= (0 if self.is_signalised else _PROVEN_SITE)

    def after_decode(self) -> None:
        """See `Stateful`."""
        if len(self._lanes) != len(self):
            self.reset()

    def _score_waits(self, seen: Detections) -> Floats:
        """Return the log likelihood ratios of the vehicles that wait in this frame."""
        lanes, step = self._lanes, self._frame_duration
        waits = seen.evidence == Evidence.WAITING.value
        stops_again = waits & (lanes["queue_window"] > 0)
        self.violation_rates += _VIOLATION_GAIN * stops_again
        lanes["waited"] += waits * step
        lanes["since_wait"] = ~waits * (lanes["since_wait"] + step)
        lanes["queue_window"] = ~waits * (lanes["queue_window"] - step)
        lanes["was_jammed"] |= waits & seen.is_jammed
        is_clear = waits & ~(seen.must_yield | lanes["was_jammed"])
        lanes["waited_clear"] = is_clear * (lanes["waited_clear"] + step)

        before = lanes["longest_clear"].copy()
        lanes["longest_clear"] = np.maximum(before, lanes["waited_clear"])
        reached = np.searchsorted(_CLEAR_TIMES, [before, lanes["longest_clear"]], side="right")
        return np.asarray(_STOPS_AGAIN * stops_again + _CLEAR_WAIT * (reached[1] - reached[0]))

    def _score_passes(self, passes: Bools, follows: Bools, is_on_red: Bools) -> Floats:
        """Return those of the vehicles that begin to pass. Some follow a queue, and some go on red."""
        lanes = self._lanes
        sets_off = passes & (lanes["waited"] > 0) & (lanes["since_wait"] <= START)
        is_short = lanes["waited"] < _SHORT
        is_released = sets_off & ~(is_short | lanes["was_jammed"])
        has_just_left = (lanes["queue_window"] > SHORTEST_RED - _JOINT_TIME) & (lanes["followers"] == 0)
        is_joint = is_released & ((is_released | has_just_left).sum() > 1)
        lanes["followers"] = np.where(sets_off, len(_FOLLOWERS) * ~is_released, lanes["followers"] + follows)
        self.violation_rates += _VIOLATION_GAIN * sets_off * (is_on_red - self.violation_rates)
        lanes["queue_window"][sets_off] = SHORTEST_RED
        lanes["waited"][passes] = lanes["longest_clear"][passes] = lanes["was_jammed"][passes] = 0
        followers = follows * _FOLLOWERS.take(lanes["followers"], mode="clip")
        return np.asarray(_SHORT_WAIT * (sets_off & is_short) + _JOINT_START * is_joint + followers)


def _unwatched(count: int) -> Records:
    """Return new lanes. The first wait that is seen may have begun long before, so it is not a short one."""
    return make_records(_LANE, waited=np.full(count, _SHORT), since_wait=SHORTEST_RED)
