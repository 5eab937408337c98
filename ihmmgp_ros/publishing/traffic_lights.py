"""Fills Autoware's TrafficLightGroupArray for the traffic lights of a Lanelet2 map."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ihmmgp_ros.formats.maps.lanelet_map import read_lane_stops
from ihmmgp_ros.formats.messages.factory import MessageFactory, make_stamp
from ihmmgp_ros.publishing.light_states import Colour, LightMatcher, LightState
from ihmmgp_ros.traffic.results import Signals, StopLine
from ihmmgp_ros.traffic.tracks import to_nanoseconds

_PACKAGE = "autoware_perception_msgs/msg"
LIGHTS_TYPE, GROUP_TYPE = f"{_PACKAGE}/TrafficLightGroupArray", f"{_PACKAGE}/TrafficLightGroup"

_CIRCLE, _SOLID_ON = 1, 2
_RANGE_COVERAGE = 0.8  # the least share of true times that a range is meant to hold


class TrafficLights:
    """The lights of `lanelet_map`. Autoware's messages have `predictions` only from 1.8."""

    def __init__(self, lanelet_map: str, *, with_predictions: bool = True) -> None:
        self._path = Path(lanelet_map).expanduser()
        self._matcher = LightMatcher(read_lane_stops(self._path))
        self._with_predictions = with_predictions
        self._latest_line: StopLine | None = None
        self._has_matched = False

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
        """Return what each light that has a line in view shows."""
        states = self._matcher.states(signals)
        self._has_matched |= bool(states)
        if signals.lines:
            self._latest_line = signals.lines[0]
        return states

    def message(self, make: MessageFactory, stamp_ns: int, states: Iterable[LightState]) -> Any:
        """Return a TrafficLightGroupArray."""
        groups = []
        for state in states:
            fields = {"elements": [_make_element(make, state.colour, state.confidence)]}
            if self._with_predictions:
                fields["predictions"] = _make_predictions(make, stamp_ns, state)
            groups.append(make(GROUP_TYPE, traffic_light_group_id=state.light_id, **fields))
        return make(LIGHTS_TYPE, stamp=make_stamp(make, stamp_ns), traffic_light_groups=groups)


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
