"""All that is learned of one site's signal, and the step that updates it with one frame.

Every frame:      traffic -> evidence at each line -> alignment with the past -> probability, countdowns
Every 10 seconds: places -> lines;  history of evidence -> labels -> groups -> timeline
"""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Ints
from ihmmgp_ros.state import Array, DamagedStateError, Part, Stateful
from ihmmgp_ros.traffic.results import Signals, StopLine
from ihmmgp_ros.traffic.signals.alignment import Alignment
from ihmmgp_ros.traffic.signals.calibration import RangeCalibration
from ihmmgp_ros.traffic.signals.control import SignalTest
from ihmmgp_ros.traffic.signals.countdown import countdowns
from ihmmgp_ros.traffic.signals.evidence import Detections, Evidence
from ihmmgp_ros.traffic.signals.history import EvidenceHistory
from ihmmgp_ros.traffic.signals.lines import StopLines
from ihmmgp_ros.traffic.signals.places import WaitingPlaces
from ihmmgp_ros.traffic.signals.probability import OwnEvidence, stop_floors
from ihmmgp_ros.traffic.signals.timeline import Timeline
from ihmmgp_ros.traffic.signals.traffic import Traffic

_FIT_INTERVAL = 10.0  # s of watching
_CAUTION = 0.002  # votes for stop, so that a forecast with hardly any votes is not sure of go
_SURE_STOP, _SURE_STOP_TIME = 0.05, 9  # a probability of go, and the seconds for which it stays below that
_KINDS = np.array(Evidence)


class SignalEstimator(Stateful):
    """Finds the stop lines, and estimates their lights.

    Args:
        frame_duration: In seconds.
        site_id: Whose lines they are.
        new_id: Gives a line its id.

    Attributes:
        latest: The estimates of the last frame.
    """

    STATE = {
        "places": Part("_places"),
        "lines": Part("_lines"),
        "history": Part("_history"),
        "test": Part("_test"),
        "alignment": Part("_alignment"),
        "own_evidence": Part("_own_evidence"),
        "ranges": Part("_ranges"),
        "fitted": Array("_fitted", np.int64, least=0),
        "unfitted_time": Array("_unfitted_time", least=0),
    }

    def __init__(self, frame_duration: float, site_id: int, new_id: Callable[[], int]) -> None:
        self.latest = Signals()
        self._frame_duration, self._site_id, self._new_id = frame_duration, site_id, new_id
        self._places, self._lines = WaitingPlaces(frame_duration), StopLines(frame_duration)
        self._history, self._test = EvidenceHistory(frame_duration), SignalTest(frame_duration)
        self._alignment, self._ranges = Alignment(frame_duration), RangeCalibration()
        self._own_evidence = OwnEvidence(frame_duration)
        self._timeline: Timeline | None = None
        self._fitted, self._unfitted_time = 0, 0.0  # the frames that the timeline is made of, and s since
        self._described: tuple[StopLine, ...] = ()

    @property
    def stop_lines(self) -> tuple[StopLine, ...]:
        """The lines that a signal governs, as of the last fit."""
        return self._described

    def step(
        self, traffic: Traffic, pattern_id: int, junction: complex | None, *, starts_visit: bool, learn: bool
    ) -> None:
        """Take in a frame, with its pattern and the site's centre if that is a junction's."""
        if starts_visit:
            self._start_visit()
        if learn:
            self._places.update(traffic)
            self._unfitted_time += self._frame_duration
            if self._unfitted_time >= _FIT_INTERVAL:
                self._fit(junction)
        if not len(self._lines):
            self.latest = Signals()
            return

        seen = Detections.of(self._lines.table, traffic, self._frame_duration)
        go, until_go, until_stop, expects_stop = self._estimate(seen.evidence, traffic.end, pattern_id)
        until_go, until_stop = self._ranges.calibrated(until_go, until_stop)
        self._test.update(seen, expects_stop, self._lines.table)
        if learn:
            self._history.add(traffic.end, pattern_id, seen.evidence)
            self._lines.count(seen, go)
            self._ranges.update(seen.evidence * self._lines.table["obeys"], traffic.end, until_go)
        until_go[:, 1] = np.maximum(until_go[:, 1] - traffic.lag, 0)  # past greens were seen to begin so late
        rows = self._lines.governed_rows()
        until_go, until_stop = until_go[rows], until_stop[rows]
        self.latest = Signals(
            self._described, go[rows], until_go[:, 0], until_go[:, 1:], until_stop[:, 0], until_stop[:, 1:]
        )

    def rename_patterns(self, new_ids: Mapping[int, int]) -> None:
        """Give patterns' frames to other ids."""
        self._history.rename(new_ids)

    def renumber(self, first_id: int, new_id: Callable[[], int]) -> None:
        """Give other ids to the lines from an id on."""
        self._lines.renumber(first_id, new_id)
        self._described = self._lines.describe(self._site_id)

    def after_decode(self) -> None:
        """See `Stateful`."""
        lines, (frames, columns) = len(self._lines), self._history.evidence.shape
        if {len(self._test), columns} != {lines} or self._fitted > frames:
            raise DamagedStateError("its stop lines contradict their evidence")
        if any(len(part) != lines for part in (self._own_evidence, self._ranges)):
            self._start_visit()
        self._described = self._lines.describe(self._site_id)

    def _start_visit(self) -> None:
        self._alignment.reset()
        self._test.reset()
        self._own_evidence.reset(len(self._lines))
        self._ranges.reset(len(self._lines))

    def _fit(self, junction: complex | None) -> None:
        """Bring the lines up to date with the places, and the timeline with the history."""
        kept, added = self._lines.move_to(self._places.one_for_each_lane(junction))
        for part in (self._history, self._test, self._own_evidence, self._ranges):
            part.select(kept, added)
        self._alignment.drop(self._history.trim())
        self._lines.table["obeys"] = self._test.obeys
        self._fitted, self._unfitted_time, self._timeline = len(self._history), 0.0, None
        if timeline := self._current_timeline():
            is_proven = self._test.is_proven & (timeline.cycles > 0)[timeline.groups]
            self._lines.govern(is_proven, timeline.groups, self._new_id)
        self._lines.summarise()
        self._described = self._lines.describe(self._site_id)

    def _current_timeline(self) -> Timeline | None:
        """Return the timeline, which is made when it is first needed. A site with no signal needs none."""
        if not (self._test.is_signalised and self._fitted and len(self._lines)):
            return None
        if self._timeline is None:
            frames, evidence = self._history.frames[: self._fitted], self._history.evidence[: self._fitted]
            self._timeline = Timeline.of(frames, evidence, self._lines.table, self._frame_duration)
        return self._timeline

    def _estimate(self, evidence: Ints, end: float, pattern_id: int) -> tuple[Floats, Floats, Floats, Bools]:
        """Return each line's probability of go, its two countdowns, and whether stop is sure for a while."""
        if (timeline := self._current_timeline()) is None:
            unknown = np.full((len(evidence), 3), np.nan)
            return unknown[:, 0], unknown, unknown, np.zeros(len(evidence), bool)
        is_unreliable = (evidence == Evidence.PASSING.value) & ~self._lines.table["obeys"]
        shows = timeline.members @ ((evidence * ~is_unreliable)[:, None] == _KINDS)
        # A vehicle that passes while another of its group waits may be running the red.
        shows[shows[:, Evidence.PASSING] & shows[:, Evidence.WAITING], Evidence.PASSING] = False
        is_alike = self._history.frames["pattern_id"][: self._fitted] == pattern_id
        votes = self._alignment.step(timeline, end, shows, is_alike)

        groups, (for_go, for_stop) = timeline.groups, votes[..., :_SURE_STOP_TIME]
        forecast = (for_go / (for_go + for_stop + _CAUTION))[groups]
        go = self._own_evidence.update(forecast[:, 0], shows[groups])
        go = np.minimum(go, 1 - stop_floors(timeline, self._test, self._own_evidence.is_empty))
        until_go, until_stop = (each[groups] for each in countdowns(votes, timeline.members @ (go > 0.5)))

        is_unknown = timeline.cycles[groups] == 0
        go[is_unknown] = until_go[is_unknown] = until_stop[is_unknown] = np.nan
        return go, until_go, until_stop, ~is_unknown & (forecast.max(axis=1) < _SURE_STOP)
