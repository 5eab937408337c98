"""The layout: four arms around (0, 0), with traffic on the right. A point is a complex number, x + iy."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ihmmgp_ros.arrays import Floats, as_pairs

LANE_WIDTH = 3.5
STOP_LINE = 15.0
"""Metres from the centre. Turns begin there."""
VIEW = 60.0
"""Metres from the centre to which vehicles are tracked."""


@dataclass(frozen=True, eq=False)
class Route:
    """A way through: straight to the stop line, round a quarter circle if it turns, and straight on.

    Attributes:
        start: Where it crosses the stop line. Distances along a route count from there.
        direction: Its unit direction at that point.
        curvature: Of the turn, positive to the left. 0 goes straight through.
        turn_length: Metres round the turn.
        length: Metres from the stop line until it leaves the view.
        exit_lane: The direction and lane number by which it leaves.
    """

    start: complex
    direction: complex
    curvature: float
    turn_length: float
    length: float
    exit_lane: tuple[complex, int]


@dataclass(frozen=True, eq=False)
class Lane:
    """A lane that leads to a stop line.

    Attributes:
        stage: The signal stage that gives it green.
        flow: Vehicles an hour, at ordinary demand.
        routes: The ways on from it.
        shares: How often each of them is taken.
    """

    stage: int
    flow: float
    routes: tuple[Route, ...]
    shares: tuple[float, ...] = (1.0,)


def _route(direction: complex, lane: int, exit_lane: int, turn: int) -> Route:
    """Lanes count outwards from 0, on the road's axis. `turn` is 1 for left, -1 for right, or 0."""
    start = direction * complex(-STOP_LINE, -lane * LANE_WIDTH)
    if turn == 0:
        return Route(start, direction, 0.0, 0.0, STOP_LINE + VIEW, (direction, exit_lane))
    radius = STOP_LINE + turn * exit_lane * LANE_WIDTH
    turn_length = radius * math.pi / 2
    length = turn_length + VIEW - (radius - turn * lane * LANE_WIDTH)
    return Route(start, direction, turn / radius, turn_length, length, (direction * turn * 1j, exit_lane))


def _arm(direction: complex, through_stage: int, through_flow: float, left_flow: float) -> list[Lane]:
    left, right = _route(direction, 0, 1, turn=1), _route(direction, 2, 2, turn=-1)
    inner, outer = (_route(direction, lane, lane, turn=0) for lane in (1, 2))
    return [
        Lane(through_stage + 1, left_flow, (left,)),
        Lane(through_stage, through_flow, (inner,)),
        Lane(through_stage, through_flow, (outer, right), shares=(0.6, 0.4)),
    ]


LANES = (*_arm(1, 0, 290, 140), *_arm(-1, 0, 260, 130), *_arm(1j, 2, 210, 120), *_arm(-1j, 2, 230, 130))

BUS_LANE = _route(1, 3, 3, turn=0)
"""Eastwards beside the other lanes, and empty."""


def locate(routes: Sequence[Route], distances: Floats) -> tuple[Floats, Floats]:
    """Return the positions and unit directions, both (s, n, 2), at (s, n) distances along n routes."""
    start = np.array([route.start for route in routes], dtype=complex)
    direction = np.array([route.direction for route in routes], dtype=complex)
    turned = np.clip(distances, 0.0, np.array([route.turn_length for route in routes]))
    angle = turned * np.array([route.curvature for route in routes])
    half_turn = np.exp(0.5j * angle)
    chord = turned * np.sinc(angle / (2 * np.pi)) * half_turn
    heading = direction * half_turn**2
    # The angle is 0 before the turn, so one term covers the straights on both sides of it.
    position = start + direction * chord + heading * (distances - turned)
    return as_pairs(position), as_pairs(heading)
