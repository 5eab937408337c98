"""Each signal group's past lights, as votes for go and for stop: by frame, and by phase of the cycle."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ihmmgp_ros.arrays import Bools, Floats, Ints, Points, Records
from ihmmgp_ros.traffic.signals.groups import group_lines, overlaps
from ihmmgp_ros.traffic.signals.labels import SHORTEST_RED, Labels, time_since, time_until
from ihmmgp_ros.traffic.signals.period import find_period

_BETWEEN_VISITS = 1000.0  # s; so long that no label reaches across
_HINDSIGHT = 4.0  # s that a frame's label takes to settle
_NEARBY_VOTE, _NEARBY_TIME = 0.15, 6.0  # of an unlabelled frame beside a label, and the s in which it fades
_CONFLICT_VOTE = 0.1
_INTERGREEN = 3.0  # s from the end of one green to the start of a conflicting one; the amber alone takes that
# The share of the lesser go that conflicting groups may seem to have in common, and more at right angles.
_MOST_OVERLAP, _CROSSING_OVERLAP = 0.05, 0.1
_PRIOR_VOTE = 0.1
_PROFILE_TRUST = 3.0  # a mean of several cycles needs less of the prior than one frame does
_CONTRARY = 0.05  # the likelihood of evidence against the light, such as a red-light runner
_CALLED_SHARE = 0.75  # of a group's greens
_USUAL_CYCLE = 90.0  # s
_MEMORY = 1800.0  # s in which a frame's weight fades


@dataclass(frozen=True)
class CycleProfile:
    """The votes of all cycles of a fixed plan, averaged at each of b phases.

    Attributes:
        period: In seconds.
        valid: The times between which its phase can be trusted.
        votes: (b, 2, g).
        log_likelihoods: (2 g, b), as a timeline's.
    """

    period: float
    valid: tuple[float, float]
    votes: Floats
    log_likelihoods: Floats

    def phases(self, times: Floats) -> Ints:
        """Return the row of each time."""
        return _phases(times, self.period, len(self.votes))


@dataclass(frozen=True)
class Timeline:
    """What n past frames show of the lights of g groups.

    Attributes:
        groups: (m,) each line's.
        members: (g, m) which lines each group has.
        cycles: (g,) how many greens each one has shown, but no more than usual cycles would give.
        may_need_call: (g,) whether a vehicle was waiting for most of them, as at a light on demand.
        votes: (n + 1, 2, g) for go and for stop, up to 1. The last row has none.
        log_likelihoods: (2 g, n) of a vehicle passing at each group, and then of one waiting, against chance.
        visit_ends: (n,) the first row after each frame's visit.
        prior: (n,) the weight of each frame, which falls with its age. They sum to 1.
        profile: None unless a fixed plan holds.
    """

    groups: Ints
    members: Bools
    cycles: Floats
    may_need_call: Bools
    votes: Floats
    log_likelihoods: Floats
    visit_ends: Ints
    prior: Floats
    profile: CycleProfile | None

    @staticmethod
    def of(frames: Records, evidence: NDArray[np.int8], lines: Records, frame_duration: float) -> Timeline:
        """Label the (n, m) evidence of some frames and lines."""
        visits = frames["starts_visit"].cumsum()
        clock = frame_duration * np.arange(len(frames)) + _BETWEEN_VISITS * visits
        labels = Labels.of(np.ascontiguousarray(evidence.T), clock)
        groups, counts = group_lines(lines, labels, frame_duration)
        members = groups == np.arange(groups.max() + 1)[:, None]
        flows, starts = labels.flows & counts[:, None], labels.starts & lines["obeys"][:, None]
        stop = _any_of(members, labels.stop)
        go = _any_of(members, flows | starts) & ~stop

        conflicts = _conflicts(go, lines["heading"][members.argmax(axis=1)])
        votes = _votes(go, stop, conflicts, clock) * (clock < clock[-1] - _HINDSIGHT)
        shares = (votes[0].sum(axis=1) + 1) / (votes.sum(axis=(0, 2)) + 3)
        begins = go.copy()
        begins[:, 1:] &= time_since(go, clock)[:, :-1] > SHORTEST_RED
        onsets = begins & _any_of(members, starts)
        prior = np.exp(frame_duration * np.arange(-len(frames), 0) / _MEMORY)
        return Timeline(
            groups=groups,
            members=members,
            cycles=np.minimum(begins.sum(axis=1), len(frames) * frame_duration / _USUAL_CYCLE),
            may_need_call=onsets.sum(axis=1) >= _CALLED_SHARE * begins.sum(axis=1),
            votes=np.pad(votes, [(0, 0), (0, 0), (0, 1)]).transpose(2, 0, 1).copy(),
            log_likelihoods=_log_likelihoods(votes, shares),
            visit_ends=np.searchsorted(visits, visits, side="right"),
            prior=prior / prior.sum(),
            profile=_cycle_profile(frames["end"], votes, shares, onsets, frame_duration),
        )


def _any_of(members: Bools, rows: Bools) -> Bools:
    return np.asarray(overlaps(members, rows.T) > 0)


def _conflicts(go: Bools, headings: Points) -> Bools:
    """Return which (g, g) pairs of groups are never green together, given a heading of each."""
    common = overlaps(go, go)
    shares = _MOST_OVERLAP + _CROSSING_OVERLAP * (headings * headings.conj()[:, None]).imag ** 2
    return np.asarray(common < shares * np.minimum(common.diagonal(), common.diagonal()[:, None]))


def _votes(go: Bools, stop: Bools, conflicts: Bools, clock: Floats) -> Floats:
    """Return (2, g, n) votes. A frame with no label gets weak ones from conflicts and the nearest labels."""
    is_cut_off = _any_of(conflicts, time_until(go, clock) <= _INTERGREEN) & ~go
    votes = np.zeros((2, *go.shape))
    for distance in (time_since, time_until):
        to_go, to_stop = distance(go, clock), distance(stop | is_cut_off, clock)
        nearby = _NEARBY_VOTE * np.exp(np.minimum(to_go, to_stop) / -_NEARBY_TIME)
        votes += nearby * np.array([to_go < to_stop, to_stop < to_go])
    votes[1, is_cut_off] = _CONFLICT_VOTE
    return np.where(go | stop, np.array([go, stop]), votes)


def _log_likelihoods(votes: Floats, green_shares: Floats) -> Floats:
    chances = np.array([green_shares, 1 - green_shares])[..., None]
    probabilities = (votes + _PRIOR_VOTE * chances) / (votes.sum(axis=0) + _PRIOR_VOTE)
    return np.concatenate(np.log((_CONTRARY + probabilities) / (_CONTRARY + chances)))


def _cycle_profile(
    ends: Floats, votes: Floats, shares: Floats, onsets: Bools, frame_duration: float
) -> CycleProfile | None:
    rows, groups = np.nonzero(onsets.T)
    period, first = find_period(ends[rows], groups)
    if not period:
        return None
    count, latest = round(period / frame_duration), float(ends[rows[-1]])
    ends, votes = ends[rows[first] :], votes[..., rows[first] :]
    phases, weights = _phases(ends, period, count), np.exp(np.abs(ends - ends[-1]) / -_MEMORY)
    sums = np.array([[np.bincount(phases, weights * row, count) for row in state] for state in votes])
    means = sums / (np.bincount(phases, weights, count) + 1)
    # The error of the period adds up, so a phase holds about as long again as it was watched.
    valid = (latest, latest + min(abs(latest - ends[0]), _MEMORY))
    return CycleProfile(
        period, valid, means.transpose(2, 0, 1).copy(), _log_likelihoods(_PROFILE_TRUST * means, shares)
    )


def _phases(times: Floats, period: float, count: int) -> Ints:
    return np.asarray(np.rint(times % period * (count / period)).astype(np.int64) % count)
