"""Each signal group's past lights, as votes for go and for stop: by frame, and by phase of the cycle."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ihmmgp_ros.arrays import Bools, Floats, Ints, Points, Records, make_records
from ihmmgp_ros.traffic.signals.countdown import HORIZONS
from ihmmgp_ros.traffic.signals.cycle import ONSET
from ihmmgp_ros.traffic.signals.evidence import Evidence, are_abreast
from ihmmgp_ros.traffic.signals.labels import (
    SHORTEST_RED,
    SPAN,
    START,
    Labels,
    group_lines,
    overlaps,
    time_since,
    time_until,
)

_NEARBY_VOTE, _NEARBY_TIME = 0.15, 6.0  # of an unlabelled frame beside a label, and the s in which it fades
_WEAK_VOTE = 0.1  # of a conflicting green, and of the prior
_INTERGREEN = 3.0  # s from the end of one green to the start of a conflicting one; the amber alone takes that
# The share of the lesser go that conflicting groups may seem to have in common, and more at right angles.
_MOST_OVERLAP, _CROSSING_OVERLAP = 0.05, 0.1
_PROFILE_TRUST = 3.0  # a mean of several cycles needs less of the prior than one frame does
_CONTRARY = 0.05  # the likelihood of evidence against the light, such as a red-light runner
_STRAY_TIME, _STRAY_SHARE = 3.0, 0.03  # s of go, and of its group's, that stray tracks may give a lane
_SAMPLES = (np.arange(32) + 0.5) / 32


@dataclass(frozen=True)
class Profile:
    """The votes of all cycles of a fixed plan, averaged at each of b phases.

    Attributes:
        period: In seconds.
        first: The time from which it was watched.
        last: That of the latest start of a green.
        votes: (b, 2, g).
        shown: (b, m) as a timeline's.
        log_likelihoods: (2 g, b) likewise.
    """

    period: float
    first: float
    last: float
    votes: Floats
    shown: Floats
    log_likelihoods: Floats

    def staleness(self, time: float) -> float:
        """From 0 to 1 while its phase holds. Errors add up, so that is about as long as it was watched."""
        return (time - self.last) / min(self.last - self.first, SPAN)

    def phases(self, times: Floats) -> Ints:
        """Return the row of each time."""
        return _phases(times, self.period, len(self.votes))


@dataclass(frozen=True)
class Timeline:
    """What n past frames show of the lights of m lines in g groups.

    Attributes:
        frame_duration: In seconds.
        ends: (n,) each frame's, in seconds.
        groups: (m,) each line's.
        members: (g, m) which lines each group has.
        peers: (m, m) which lines are of one group.
        rivals: (m, m) which are never green together.
        abreast: (m, m) which are of one approach.
        greens: The ONSET of each green that a vehicle was waiting for.
        green_shares: (g,) of the time; NaN for a group that has never been seen to go.
        votes: (n + 1, 2, g) for go and for stop, up to 1. The last row has none.
        shown: (n, m) the votes for go that a line's own vehicles bore out, then or later in that green.
        shared: (m, m) the latest time at which the first line was seen to share the second one's green.
        log_likelihoods: (2 g, n) of a vehicle passing at each group, and then of one waiting, against chance.
        visit_ends: (n,) the first row after each frame's visit.
    """

    frame_duration: float
    ends: Floats
    groups: Ints
    members: Bools
    peers: Bools
    rivals: Bools
    abreast: Bools
    greens: Records
    green_shares: Floats
    votes: Floats
    shown: Floats
    shared: Floats
    log_likelihoods: Floats
    visit_ends: Ints

    @staticmethod
    def of(frames: Records, evidence: NDArray[np.int8], lines: Records, frame_duration: float) -> Timeline:
        """Label the (n, m) evidence of some frames and lines."""
        visits, evidence = frames["starts_visit"].cumsum(), np.ascontiguousarray(evidence.T)
        clock = frame_duration * np.arange(len(frames)) + SPAN * visits  # no label reaches across a gap
        labels = Labels.of(evidence, clock)
        groups, counts = group_lines(lines, labels, frame_duration)
        members = groups == np.arange(groups.max() + 1)[:, None]
        flows, starts = labels.flows & counts[:, None], labels.starts & lines["obeys"][:, None]
        stop = _any_of(members, labels.stop)
        go = _any_of(members, flows | starts) & ~stop

        conflicts = _conflicts(go, lines["heading"][members.argmax(axis=1)])
        is_cut_off = _any_of(conflicts, time_until(go, clock) <= _INTERGREEN) & ~go
        votes = _votes(go, stop, is_cut_off, clock) * (clock < clock[-1] - START)  # later labels may change
        shares = (votes[0].sum(axis=1) + 1) / (votes.sum(axis=(0, 2)) + 3)
        onsets = go & _any_of(members, starts)
        onsets[:, 1:] &= time_since(go, clock)[:, :-1] > SHORTEST_RED
        rows, kinds = np.nonzero(onsets.T)

        peers, own_go = groups == groups[:, None], (labels.flows | labels.starts) & go[groups]
        until_red = np.minimum(time_until(stop | is_cut_off, clock), SPAN)
        is_shown = time_until(own_go, clock) < until_red[groups]
        together = own_go[:, None, ::-1] & own_go[:, ::-1]
        # A lane that has not been seen to find its light green on arriving may get it only on demand.
        arrives = own_go & (time_since(evidence == Evidence.WAITING.value, clock) > SHORTEST_RED)
        strays = _STRAY_TIME / frame_duration + _STRAY_SHARE * go.sum(axis=1)[groups]
        shares_green = peers & together.any(axis=2) & (arrives.sum(axis=1) > strays)[:, None]
        return Timeline(
            frame_duration=frame_duration,
            ends=frames["end"],
            groups=groups,
            members=members,
            peers=peers,
            rivals=conflicts[groups][:, groups],
            abreast=are_abreast(lines, lanes=2),
            greens=make_records(ONSET, time=frames["end"][rows], kind=kinds),
            green_shares=np.where(go.any(axis=1), shares, np.nan),
            votes=np.pad(votes, [(0, 0), (0, 0), (0, 1)]).transpose(2, 0, 1).copy(),
            shown=(votes[0, groups] * is_shown).T.copy(),
            shared=np.where(shares_green, frames["end"][::-1][together.argmax(axis=2)], -np.inf),
            log_likelihoods=_log_likelihoods(votes, shares),
            visit_ends=np.searchsorted(visits, visits, side="right"),
        )

    def inseparable(self, waits: Bools) -> Bools:
        """Return which (m, m) pairs of peers no new phasing has parted, given the (m,) lines that wait.

        One parts them to let a turn go. It has not, if the turn beside the second line is waiting, or if
        both are of one approach whose turn has its own light already.
        """
        has_own_light = (self.abreast & ~self.peers).any(axis=1)
        return np.asarray((self.abreast & self.rivals) @ waits | (self.abreast & has_own_light))

    def following(self, weights: Floats) -> Floats:
        """Return the (h, 2, g) mean votes at the HORIZONS after frames that are drawn by (n,) weights."""
        rows: Ints = np.minimum(np.searchsorted(weights.cumsum(), _SAMPLES), len(weights) - 1)[:, None]
        later = rows + np.rint(HORIZONS / self.frame_duration).astype(np.int64)
        later[later >= self.visit_ends[rows]] = len(weights)
        past = self.votes.reshape(len(weights) + 1, -1)
        votes = past.take(later, axis=0).sum(axis=0) / len(_SAMPLES)
        votes[0] = weights @ past[:-1]
        return np.asarray(votes.reshape(len(HORIZONS), 2, -1))

    def fold(self, period: float, since: float) -> Profile | None:
        """Average the cycles from a time on, unless no green began after that."""
        if (last := self.greens["time"].max(initial=since)) <= since:
            return None
        count = max(round(period / self.frame_duration), 1)
        phases = _phases(self.ends, period, count)
        weights = np.exp(np.abs(self.ends - last) / -SPAN) * (self.ends >= since)
        totals = np.bincount(phases, weights, count) + 1

        def means(columns: Floats) -> Floats:
            return np.array([np.bincount(phases, weights * each, count) / totals for each in columns.T])

        votes = np.array([means(self.votes[:-1, state]) for state in range(2)])
        log_likelihoods = _log_likelihoods(_PROFILE_TRUST * votes, np.nan_to_num(self.green_shares))
        return Profile(
            period, since, float(last), votes.transpose(2, 0, 1).copy(), means(self.shown).T, log_likelihoods
        )


def _any_of(members: Bools, rows: Bools) -> Bools:
    return np.asarray(overlaps(members, rows.T) > 0)


def _conflicts(go: Bools, headings: Points) -> Bools:
    """Return which (g, g) pairs of groups are never green together, given a heading of each."""
    common = overlaps(go, go)
    shares = _MOST_OVERLAP + _CROSSING_OVERLAP * (headings * headings.conj()[:, None]).imag ** 2
    return np.asarray(common < shares * np.minimum(common.diagonal(), common.diagonal()[:, None]))


def _votes(go: Bools, stop: Bools, is_cut_off: Bools, clock: Floats) -> Floats:
    """Return (2, g, n) votes. A frame with no label gets weak ones from conflicts and the nearest labels."""
    votes = np.zeros((2, *go.shape))
    for distance in (time_since, time_until):
        to_go, to_stop = distance(go, clock), distance(stop | is_cut_off, clock)
        nearby = _NEARBY_VOTE * np.exp(np.minimum(to_go, to_stop) / -_NEARBY_TIME)
        votes += nearby * np.array([to_go < to_stop, to_stop < to_go])
    votes[1, is_cut_off] = _WEAK_VOTE
    return np.where(go | stop, np.array([go, stop]), votes)


def _log_likelihoods(votes: Floats, green_shares: Floats) -> Floats:
    chances = np.array([green_shares, 1 - green_shares])[..., None]
    probabilities = (votes + _WEAK_VOTE * chances) / (votes.sum(axis=0) + _WEAK_VOTE)
    return np.concatenate(np.log((_CONTRARY + probabilities) / (_CONTRARY + chances)))


def _phases(times: Floats, period: float, count: int) -> Ints:
    return np.asarray(np.rint(times % period * (count / period)).astype(np.int64) % count)
