"""All that is learned of one site's signal, and the steps that update it with one frame.

Every frame:      traffic -> evidence at each line -> (the site's alignment and cycle) -> go, countdowns
Every 10 seconds: places -> lines;  history of evidence -> labels -> groups -> timeline
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ihmmgp_ros.arrays import Floats, Ints, Records
from ihmmgp_ros.state import Array, DamagedStateError, Part, Stateful
from ihmmgp_ros.traffic.results import Signals, StopLine
from ihmmgp_ros.traffic.signals.control import SignalTest
from ihmmgp_ros.traffic.signals.countdown import HORIZONS, RangeCalibration, countdowns
from ihmmgp_ros.traffic.signals.cycle import ONSET, PLAN_SPAN, Cycle
from ihmmgp_ros.traffic.signals.evidence import Detections, Evidence, Traffic, are_abreast
from ihmmgp_ros.traffic.signals.labels import SHORTEST_RED, SPAN, EvidenceHistory
from ihmmgp_ros.traffic.signals.lines import StopLines, WaitingPlaces
from ihmmgp_ros.traffic.signals.probability import BOUNDS, Belief
from ihmmgp_ros.traffic.signals.timeline import Profile, Timeline

Align = Callable[[Floats], Floats]
"""Takes the log likelihood of the present under each past frame, and returns their weights. Both by lag."""

_FIT_INTERVALS = (2.0, 10.0)  # s of watching, until there are lines and from then on
# Evidence lasts for many frames, so each second of it counts only as so many observations.
_PASSING_RATE, _WAITING_RATE = 2.0, 0.5
_CAUTION = 0.002  # votes for stop, so that a forecast with hardly any votes does not say go
_UNKNOWN = 0.3  # the forecast of a light that has never been seen to go
_REFUTED = 0.011  # the weight of a cycle that the latest traffic has gone wholly against
_SLIP = 4.0  # s by which a phase may be out, when it becomes stale


class SignalEstimator(Stateful):
    """Finds the stop lines, and estimates their lights.

    Args:
        frame_duration: In seconds.
        site_id: Whose lines they are.
        new_id: Gives a line its id.

    Attributes:
        latest: The estimates of the last frame.
        stop_lines: The lines that a signal governs, as of the last fit.
    """

    STATE = {
        "places": Part("_places"),
        "lines": Part("_lines"),
        "history": Part("_history"),
        "test": Part("_test"),
        "own_evidence": Part("_belief"),
        "ranges": Part("_ranges"),
        "plan_start": Array("_plan_start"),
        "fitted": Array("_fitted", np.int64, least=0),
        "unfitted_time": Array("_unfitted_time", least=0),
    }

    def __init__(self, frame_duration: float, site_id: int, new_id: Callable[[], int]) -> None:
        self.latest = Signals()
        self.stop_lines: tuple[StopLine, ...] = ()
        self._frame_duration, self._site_id, self._new_id = frame_duration, site_id, new_id
        self._places, self._lines = WaitingPlaces(frame_duration), StopLines(frame_duration)
        self._history, self._test = EvidenceHistory(frame_duration), SignalTest(frame_duration)
        self._belief, self._ranges = Belief(frame_duration), RangeCalibration()
        self._fitted, self._unfitted_time = 0, 0.0  # the frames that the timeline is made of, and s since
        self._plan_start = 0.0  # the time before which the lights may have had another plan
        self._timeline: Timeline | None = None
        self._folded: tuple[object, Profile | None] = None, None

    @property
    def greens(self) -> Records:
        """The ONSETs of the known greens."""
        timeline = self._current_timeline()
        return timeline.greens if timeline else np.zeros(0, ONSET)

    def is_deserted(self, traffic: Traffic) -> bool:
        """Whether the lines have long been empty, as they are at night. Such frames are not worth keeping."""
        is_empty = not traffic.vehicles["gives_evidence"].any()
        return is_empty and len(self._lines) > 0 and self._history.is_quiet

    def detect(
        self, traffic: Traffic, junction: complex | None, *, starts_visit: bool, learn: bool
    ) -> Detections:
        """Look at a frame from each line, given the site's centre if that is a junction's."""
        if starts_visit:
            self._start_visit()
            self._belief.credit *= max(1 - self._history.absence(traffic.end) / PLAN_SPAN, 0)
        if self._history.absence(traffic.end) > SPAN:
            self._plan_start = traffic.end
        if learn:
            self._places.update(traffic)
            self._unfitted_time += self._frame_duration
            if self._unfitted_time >= _FIT_INTERVALS[bool(self.stop_lines)]:
                self._fit(junction)
        seen = Detections.of(self._lines.table, traffic, self._frame_duration)
        if learn:
            self._history.add(traffic.end, seen.evidence)
        return seen

    def estimate(
        self, traffic: Traffic, seen: Detections, align: Align, cycle: Cycle, *, learn: bool
    ) -> None:
        """Update the lights with what `detect` gave."""
        lines, end = self._lines.table, traffic.end
        go, expects_stop = np.full(len(lines), np.nan), np.zeros(len(lines), bool)
        until = np.full((2, len(lines), 3), np.nan)
        if timeline := self._current_timeline():
            # A lane that turns on red shows nothing by going.
            evidence = seen.evidence * ((seen.evidence < Evidence.PASSING.value) | lines["obeys"])
            votes, shown = self._forecast(timeline, evidence, end, align, cycle)
            groups, is_known = timeline.groups, np.isfinite(timeline.green_shares)[timeline.groups]
            for_go, for_stop = votes[:, groups, : round(SHORTEST_RED)]
            forecast = np.where(is_known[:, None], for_go / (for_go + for_stop + _CAUTION), _UNKNOWN)
            expects_stop = forecast.max(axis=1) < BOUNDS[0]
            if self._shows_new_plan(timeline, evidence, end, cycle):
                self._plan_start = end
            vouches = (self._plan_start < timeline.shared) & (timeline.shared <= end)
            self._belief.observe(evidence, timeline, vouches, shown / (for_go[:, 0] + _CAUTION))
            go = self._belief.go(forecast[:, 0], self._test.confidence)
            by_group = self._ranges.calibrated(countdowns(votes, timeline.members @ (go > 0.5)))
            until[:, is_known] = by_group[:, groups[is_known]]
        self._test.update(seen, expects_stop, lines)
        if learn:
            self._lines.count(seen, go)
            self._ranges.update(seen.evidence * lines["obeys"], end, until[0])
        until[0, :, 1] = np.maximum(until[0, :, 1] - traffic.lag, 0)  # past greens were seen to begin so late
        self.latest = self._governed(go, until)

    def carried_on(self, cycle: Cycle, end: float) -> Signals:
        """Return the lights at a time while the site is out of view, by its cycle alone."""
        timeline, profile = self._current_timeline(), self._profile(cycle, end)
        if not (timeline and profile and cycle.weight > BOUNDS[0]):
            return Signals.unknown(self.stop_lines)
        slip = _SLIP * profile.staleness(end)
        nearby = profile.votes[profile.phases(end + (1 + slip) * np.linspace(-1, 1, 9))]
        go = np.interp((nearby[:, 0] > nearby[:, 1]).mean(axis=0), (0, 1), (1 - BOUNDS[1], BOUNDS[1]))
        votes = profile.votes[profile.phases(end + HORIZONS)].transpose(1, 2, 0)
        go[votes[..., 0].sum(axis=0) < _CAUTION] = np.nan  # no visit has shown this phase
        until = self._ranges.calibrated(countdowns(votes, go > 0.5))
        until = np.maximum(until + slip * np.array([0, -1, 1]), 0)
        return self._governed(go[timeline.groups], until[:, timeline.groups])

    def renumber(self, first_id: int, new_id: Callable[[], int]) -> None:
        """Give other ids to the lines from an id on."""
        self._lines.renumber(first_id, new_id)
        self.stop_lines = self._lines.describe(self._site_id)

    def after_decode(self) -> None:
        """See `Stateful`."""
        lines, (frames, columns) = len(self._lines), self._history.evidence.shape
        if {len(self._test), columns} != {lines} or self._fitted > frames:
            raise DamagedStateError("its stop lines contradict their evidence")
        if any(len(part) != lines for part in (self._belief, self._ranges)):
            self._start_visit()
        self.stop_lines = self._lines.describe(self._site_id)

    def _start_visit(self) -> None:
        self._test.reset()
        for part in (self._belief, self._ranges):
            part.select(np.zeros(0, np.int64), len(self._lines))

    def _fit(self, junction: complex | None) -> None:
        """Bring the lines up to date with the places, and the timeline with the history."""
        kept, added = self._lines.move_to(self._places.one_for_each_lane(junction))
        for part in (self._history, self._test, self._belief, self._ranges):
            part.select(kept, added)
        self._history.trim()
        self._lines.table["obeys"] = self._test.obeys
        self._fitted, self._unfitted_time, self._timeline = len(self._history), 0.0, None
        if timeline := self._current_timeline():
            # Unlike a bus stop, a signal holds several lanes: together, in turn, or side by side.
            is_related = timeline.peers | timeline.rivals | timeline.abreast
            is_proven = self._test.is_proven
            holds_several = ((is_related & is_proven)[is_proven].sum(axis=1) > 1).any()
            self._lines.govern(is_proven & holds_several, timeline.peers, self._new_id)
        self._lines.summarise()
        self.stop_lines = self._lines.describe(self._site_id)

    def _current_timeline(self) -> Timeline | None:
        """Return the timeline, which is made when it is first needed. A site with no signal needs none."""
        if not (self._test.is_signalised and self._fitted and len(self._lines)):
            return None
        if self._timeline is None:
            frames, evidence = self._history.frames[: self._fitted], self._history.evidence[: self._fitted]
            self._timeline = Timeline.of(frames, evidence, self._lines.table, self._frame_duration)
            self._folded = None, None
        return self._timeline

    def _profile(self, cycle: Cycle, end: float) -> Profile | None:
        """Return the timeline folded by the cycle, if its phase holds at a time."""
        if not (cycle.period and (timeline := self._current_timeline())):
            return None
        if self._folded[0] != (plan := (cycle.period, cycle.since)):
            self._folded = plan, timeline.fold(*plan)
        profile = self._folded[1]
        return profile if profile and 0 <= profile.staleness(end) <= 1 else None

    def _forecast(
        self, timeline: Timeline, evidence: Ints, end: float, align: Align, cycle: Cycle
    ) -> tuple[Floats, Floats]:
        """Return the (2, g, h) votes for go and for stop, and the (m,) present ones that were `shown`."""
        passes, waits, brakes = (
            timeline.members @ (evidence == kind.value)
            for kind in (Evidence.PASSING, Evidence.WAITING, Evidence.BRAKING)
        )
        passes &= ~waits  # that vehicle may be running the red
        counts = np.concatenate([_PASSING_RATE * passes, _WAITING_RATE * ((waits | brakes) & ~passes)])
        counts *= self._frame_duration
        fits = counts @ timeline.log_likelihoods
        weights = align(np.pad(fits[::-1], (len(self._history) - len(fits), 0)))[::-1][: len(fits)]
        weights = weights / weights.sum()
        fit = -np.log(weights @ np.exp(-fits))  # that of the weights before this frame
        votes, shown = timeline.following(weights), weights @ timeline.shown

        if profile := self._profile(cycle, end):
            phases = profile.phases(end + HORIZONS)
            gain = counts @ profile.log_likelihoods[:, phases[0]] - fit
            fit += np.log1p(cycle.weight * np.expm1(gain))
            cycle.score(gain)
            votes += cycle.weight * (profile.votes[phases] - votes)
            shown += cycle.weight * (profile.shown[phases[0]] - shown)
        self._belief.score(float(fit))
        return votes.transpose(1, 2, 0), shown

    def _shows_new_plan(self, timeline: Timeline, evidence: Ints, end: float, cycle: Cycle) -> bool:
        """Whether the cycle has failed, or two neighbours go that have never gone together."""
        passes = evidence == Evidence.PASSING.value
        are_neighbours = are_abreast(self._lines.table.compress(passes), lanes=1)
        has_failed = cycle.weight < _REFUTED and self._profile(cycle, end) is not None
        return has_failed or bool((timeline.rivals[passes][:, passes] & are_neighbours).any())

    def _governed(self, go: Floats, until: Floats) -> Signals:
        """Keep the governed lines' share of (m,) probabilities and (2, m, 3) countdowns."""
        rows = self._lines.governed_rows()
        until_go, until_stop = until[:, rows]
        return Signals(
            self.stop_lines, go[rows], until_go[:, 0], until_go[:, 1:], until_stop[:, 0], until_stop[:, 1:]
        )
