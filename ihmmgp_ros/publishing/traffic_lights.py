"""Matches learned stop lines to a Lanelet2 map's traffic lights, and fills Autoware's message for them."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path
from typing import Any

import numpy as np

from ihmmgp_ros.formats.lanelet_map import LaneStop, read_lane_stops
from ihmmgp_ros.formats.messages.factory import MessageFactory, make_stamp
from ihmmgp_ros.traffic.results import SURE, Signals, StopLine
from ihmmgp_ros.traffic.tracks import to_nanoseconds

_PACKAGE = "autoware_perception_msgs/msg"
LIGHTS_TYPE, GROUP_TYPE = f"{_PACKAGE}/TrafficLightGroupArray", f"{_PACKAGE}/TrafficLightGroup"

# The first vehicle's centre waits some 3 m before the paint: more for a bus, and less if drivers creep.
_LEAST_SETBACK, _GREATEST_SETBACK = -3.0, 10.0
_GREATEST_ANGLE = np.radians(40)
_CIRCLE, _SOLID_ON = 1, 2
_RANGE_COVERAGE = 0.8  # the least share of true times that a range is meant to hold


class Colour(IntEnum):
    """With the values of Autoware's TrafficLightElement."""

    UNKNOWN = 0
    RED = 1
    GREEN = 3


@dataclass(frozen=True)
class LightState:
    """What one of the map's traffic lights shows.

    Attributes:
        light_id: The regulatory element's id.
        colour: Red includes amber.
        confidence: The least probability of that colour among its lines.
        changes: Each coming colour, with the seconds until it: the latest for green, the earliest for red.
    """

    light_id: int
    colour: Colour = Colour.UNKNOWN
    confidence: float = 0.0
    changes: tuple[tuple[Colour, float], ...] = ()


class TrafficLights:
    """The lights of `lanelet_map`. Autoware's messages have `predictions` only from 1.8."""

    def __init__(self, lanelet_map: str, *, with_predictions: bool = True) -> None:
        self._path = Path(lanelet_map).expanduser()
        self._with_predictions = with_predictions
        self._latest_line: StopLine | None = None
        self._has_matched = False
        self._stops = stops = read_lane_stops(self._path)
        self._positions = np.array([stop.position for stop in stops])
        self._directions = np.array([stop.direction for stop in stops])
        self._widths = np.array([stop.width for stop in stops])
        self._turns: dict[int, set[str]] = defaultdict(set)
        self._lights_of: dict[int, frozenset[int]] = defaultdict(frozenset)
        for stop in stops:
            self._turns[stop.light_id].add(stop.turn)
            self._lights_of[stop.lanelet_id] |= {stop.light_id}

    @property
    def warning(self) -> str:
        """Say so if there have been stop lines, and none has ever matched the map."""
        if self._has_matched or self._latest_line is None:
            return ""
        x, y = self._latest_line.position
        return (
            f"no stop line, such as that at ({x:.0f}, {y:.0f}), lies at a traffic light of {self._path}; "
            "check that lanelet_map has the coordinates of the tracks, under its map_projector_info.yaml"
        )

    def states(self, signals: Signals) -> list[LightState]:
        """Return the state of each light that has a line in view, in order of id."""
        rows: dict[int, list[int]] = defaultdict(list)
        seen_turns: dict[int, set[str]] = defaultdict(set)
        for row, line in enumerate(signals.lines):
            stops = self._stops_ahead(line)
            # Where a lane's turns have different lights, its traffic does not tell which of them is green.
            is_ambiguous = len({self._lights_of[stop.lanelet_id] for stop in stops}) > 1
            for stop in stops:
                rows[stop.light_id].append(row)
                if not is_ambiguous:
                    seen_turns[stop.light_id].add(stop.turn)
        self._has_matched |= bool(rows)
        if signals.lines:
            self._latest_line = signals.lines[0]
        # A turn that no line stands for may have a red arrow.
        return [
            _state(light_id, signals, own, may_be_green=seen_turns[light_id] == self._turns[light_id])
            for light_id, own in sorted(rows.items())
        ]

    def message(self, make: MessageFactory, stamp_ns: int, states: Iterable[LightState]) -> Any:
        """Return a TrafficLightGroupArray."""
        groups = []
        for state in states:
            fields = {"elements": [_make_element(make, state.colour, state.confidence)]}
            if self._with_predictions:
                fields["predictions"] = _make_predictions(make, stamp_ns, state)
            groups.append(make(GROUP_TYPE, traffic_light_group_id=state.light_id, **fields))
        return make(LIGHTS_TYPE, stamp=make_stamp(make, stamp_ns), traffic_light_groups=groups)

    def _stops_ahead(self, line: StopLine) -> list[LaneStop]:
        """Return the map's stops that lie just ahead of a line, in its lane."""
        turn = np.exp(-1j * line.heading)
        offsets = (self._positions - complex(*line.position)) * turn
        is_ahead = (
            (offsets.real > _LEAST_SETBACK)
            & (offsets.real < _GREATEST_SETBACK)
            & (np.abs(offsets.imag) < self._widths / 2)
            & ((self._directions * turn).real > np.cos(_GREATEST_ANGLE))
        )
        return [self._stops[index] for index in np.flatnonzero(is_ahead).tolist()]


def _state(light_id: int, signals: Signals, rows: list[int], *, may_be_green: bool) -> LightState:
    """Combine the lines of one light. An unknown value is NaN, which fails every comparison."""
    go, stop = float(signals.go[rows].min()), 1 - float(signals.go[rows].max())
    latest_go, earliest_stops = signals.until_go_ranges[rows, 1].max(), signals.until_stop_ranges[rows, 0]
    earliest_stop = np.fmin.reduce(earliest_stops)
    red = ((Colour.RED, float(earliest_stop)),) if np.isfinite(earliest_stop) else ()
    if go >= SURE and may_be_green:
        return LightState(light_id, Colour.GREEN, go, red)
    if stop >= SURE:
        # A green is predicted only for a time at which no line's green is likely to have ended.
        is_due = may_be_green and latest_go < earliest_stops.min()
        changes = ((Colour.GREEN, float(latest_go)), *red) if is_due else ()
        return LightState(light_id, Colour.RED, stop, changes)
    return LightState(light_id)


def _make_predictions(make: MessageFactory, stamp_ns: int, state: LightState) -> list[Any]:
    reliability = _RANGE_COVERAGE * state.confidence
    return [
        make(
            f"{_PACKAGE}/PredictedTrafficLightState",
            predicted_stamp=make_stamp(make, stamp_ns + to_nanoseconds(seconds)),
            simultaneous_elements=[_make_element(make, colour, reliability)],
            reliability=reliability,
            information_source="INTERNAL_ESTIMATION",
        )
        for colour, seconds in state.changes
    ]


def _make_element(make: MessageFactory, colour: Colour, confidence: float) -> Any:
    lamp = {} if colour is Colour.UNKNOWN else {"shape": _CIRCLE, "status": _SOLID_ON}
    return make(f"{_PACKAGE}/TrafficLightElement", color=colour.value, confidence=confidence, **lamp)
