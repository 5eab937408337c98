"""The evidence of past frames, labelled as go or stop in hindsight, and the lines whose labels agree."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ihmmgp_ros.arrays import Bools, Floats, Ints, Records, join
from ihmmgp_ros.state import Array, DamagedStateError, Stateful, Table
from ihmmgp_ros.traffic.signals.evidence import Evidence, are_abreast

_FRAME = np.dtype([("end", "f8"), ("starts_visit", "?")])
SPAN = 1800.0
"""s of watching that are kept. After an absence as long, neither a phase nor a plan is relied on."""
_DESERTED = 120.0  # s
_MOST_FRAMES = 16_384

START = 4.0
"""s. A vehicle that sets off at its line has passed it within this time."""
SHORTEST_RED = 10.0
"""s."""

_SHORTEST_GREEN = 5.0  # s
_DECISION = 3.0  # s before a vehicle stands, since when its light cannot have been green
_REACTION = 1.0  # s of a wait's end, in which the light may be green already
_COMMITMENT = (1.5, 3.5)  # s before passing. The light was green then, but may be amber by the line

_LEAST_AGREEMENT = 2.0  # s of go in common
_CROSSING_AGREEMENT = 8.0  # s more, for lines at right angles, which seldom share a light
_DISAGREEMENT_COST = 10.0  # times as much agreement outweighs it


class EvidenceHistory(Stateful):
    """Oldest first.

    Attributes:
        frames: (n,) each one's end in seconds, and whether it follows a gap.
        evidence: (n, m) of Evidence.
    """

    STATE = {
        "frames": Table("frames", _FRAME),
        "evidence": Array("evidence", np.int8, ("n", "m"), least=0, shared=True),
    }

    def __init__(self, frame_duration: float) -> None:
        self.frames: Records = np.zeros(0, _FRAME)
        self.evidence: NDArray[np.int8] = np.zeros((0, 0), np.int8)
        self._frame_duration = frame_duration

    def __len__(self) -> int:
        return len(self.frames)

    @property
    def is_quiet(self) -> bool:
        """Whether no line has shown anything for minutes."""
        return not self.evidence[-round(_DESERTED / self._frame_duration) - 1 :].any()

    def absence(self, end: float) -> float:
        """Return the seconds between its last frame and a time."""
        return float(abs(end - self.frames["end"][-1])) if len(self) else np.inf

    def add(self, end: float, evidence: Ints) -> None:
        """Add a frame's (m,) evidence."""
        follows = len(self) and 0 < end - self.frames["end"][-1] < 1.5 * self._frame_duration
        self.frames = join(self.frames, np.array([(end, not follows)], _FRAME))
        self.evidence = np.concatenate([self.evidence, evidence[None].astype(np.int8)])

    def trim(self) -> None:
        """Forget the frames that are too old."""
        excess = max(len(self) - min(round(SPAN / self._frame_duration), _MOST_FRAMES), 0)
        self.frames, self.evidence = self.frames[excess:], self.evidence[excess:]

    def select(self, kept: Ints, added: int) -> None:
        """Keep some lines, and add others of which nothing is known."""
        self.evidence = np.pad(self.evidence[:, kept], [(0, 0), (0, added)])

    def after_decode(self) -> None:
        """See `Stateful`."""
        if len(self.evidence) != len(self.frames):
            raise DamagedStateError("the evidence at its stop lines contradicts its frames")


@dataclass(frozen=True)
class Labels:
    """What the traffic showed of m lines' lights in n frames. Most frames of a quiet lane have no label.

    Attributes:
        stop: (m, n).
        flows: (m, n) go, since vehicles drove through.
        starts: (m, n) go, since one set off. A turn on red looks the same.
    """

    stop: Bools
    flows: Bools
    starts: Bools

    @staticmethod
    def of(evidence: NDArray[np.int8], clock: Floats) -> Labels:
        """Label (m, n) evidence, given the (n,) ascending times."""
        waits, passes = evidence == Evidence.WAITING.value, evidence == Evidence.PASSING.value
        since_wait, until_wait = time_since(waits, clock), time_until(waits, clock)
        since_pass = time_since(passes, clock)
        sets_off, has_passed = passes & (since_wait <= START), since_pass < since_wait
        until_start = time_until(sets_off, clock)

        is_reacting = (until_start < START + _REACTION) & (time_until(~waits, clock) <= _REACTION)
        is_between_waits = (since_wait + until_wait < SHORTEST_RED) & ~has_passed
        stop = ((until_wait <= _DECISION) | is_between_waits) & ~is_reacting & ~passes

        until_flow = _time_until_after(passes & ~sets_off, clock, _COMMITMENT[0])
        flows = (until_flow <= _COMMITMENT[1]) | ((since_pass + until_flow < SHORTEST_RED) & has_passed)
        starts = (since_wait <= _SHORTEST_GREEN) & ((until_start <= START) | has_passed)
        is_open = ~(stop | waits)
        return Labels(stop, flows & is_open, starts & is_open)


def time_since(is_event: Bools, clock: Floats) -> Floats:
    """Return the (m, n) seconds since each row's last event, given the (n,) ascending times."""
    return np.asarray(clock - np.maximum.accumulate(np.where(is_event, clock, -np.inf), axis=1))


def time_until(is_event: Bools, clock: Floats) -> Floats:
    """Return the same until the next."""
    return time_since(is_event[:, ::-1], -clock[::-1])[:, ::-1]


def _time_until_after(is_event: Bools, clock: Floats, least: float) -> Floats:
    """Return the same until the next that is at least so many seconds away."""
    upcoming = np.pad(clock + time_until(is_event, clock), [(0, 0), (0, 1)], constant_values=np.inf)
    return np.asarray(upcoming[:, np.searchsorted(clock, clock + least)] - clock)


def group_lines(lines: Records, labels: Labels, frame_duration: float) -> tuple[Ints, Bools]:
    """Return the (m,) group of each line, counted from 0, and which lines' go labels count for it.

    A lane that turns on red also goes with other lights than its own, so it may only follow a lane beside it.
    """
    go = labels.flows | labels.starts
    agreement = frame_duration * overlaps(go, go)
    against = frame_duration * _DISAGREEMENT_COST * overlaps(labels.stop, labels.flows)
    sines = (lines["heading"] * lines["heading"].conj()[:, None]).imag
    scores = agreement - against - against.T - _CROSSING_AGREEMENT * sines**2
    obeys = lines["obeys"]
    groups = _clustered(np.where(obeys & obeys[:, None], scores, -np.inf))

    scores = np.where(are_abreast(lines, lanes=1) & obeys, agreement - against, -np.inf)
    follows = ~obeys & (scores.max(axis=1) >= _LEAST_AGREEMENT)
    groups[follows] = groups[scores.argmax(axis=1)[follows]]
    return np.unique(groups, return_inverse=True)[1].astype(np.int64), ~follows


def overlaps(some: Bools, others: Bools) -> Floats:
    """Return for how many columns each pair of rows holds together."""
    return np.asarray(some.astype(np.float32) @ others.T.astype(np.float32), float)


def _clustered(scores: Floats) -> Ints:
    """Merge the pair of clusters with the highest sum of scores, for as long as that is enough."""
    clusters = np.arange(len(scores))
    np.fill_diagonal(scores, -np.inf)
    while scores.max() >= _LEAST_AGREEMENT:
        kept, gone = divmod(int(scores.argmax()), len(scores))
        clusters[clusters == gone] = kept
        scores[kept] = scores[:, kept] = scores[kept] + scores[gone]
        scores[gone] = scores[:, gone] = -np.inf
    return clusters
