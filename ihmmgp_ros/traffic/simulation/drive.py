"""What a vehicle's tracker would report on laps of a ring road, past several simulated intersections."""

import cmath
import itertools
import math
import random
from array import array
from collections.abc import Iterator

import numpy as np

from ihmmgp_ros.arrays import as_pairs, as_points
from ihmmgp_ros.errors import ParameterError
from ihmmgp_ros.traffic.simulation.intersection import CYCLE, STEP, Car, Intersection
from ihmmgp_ros.traffic.simulation.roads import BUS_LANE, LANES, STOP_LINE
from ihmmgp_ros.traffic.simulation.scene import PERIOD_NS, check_amounts, sample_cars, true_lanes
from ihmmgp_ros.traffic.tracks import (
    DEFAULT_EGO_FRAME,
    DEFAULT_FRAME_ID,
    NANOSECONDS,
    TrackBatch,
    Transform,
    to_nanoseconds,
)

_STRAIGHT, _BEND = 180.0, 120.0  # m; a leg is a straight with its intersection, and half a bend at each end
_LEG = _STRAIGHT + _BEND
_SENSOR_RANGE = 80.0  # m
_CROSS_STAGE = 2  # north-south through; the vehicle drives east
_SHARED_LANE = LANES[2]  # the outer one, eastwards
_STEP_NS, _CYCLE_STEPS = to_nanoseconds(STEP), round(CYCLE / STEP)


class Drive(Iterator[TrackBatch]):
    """The batches of one drive, made on demand, in `base_link` and each with its transform from `map`.

    Attributes:
        centres: (k, 2) of the intersections in `map`, in the order of the drive.
        lanes: The true lanes of them all, without the empty one that the vehicle may use.
    """

    def __init__(
        self,
        intersections: list[Intersection],
        stamps_ns: range,
        *,
        red_wave: bool = False,
        in_traffic: bool = False,
    ) -> None:
        self._route = _SHARED_LANE.routes[0] if in_traffic else BUS_LANE
        count = len(intersections)
        self._curvature = 2 * math.pi / count / _BEND
        self._turns = np.exp(2j * np.pi * np.arange(count) / count)
        # Each leg begins where the last one ends.
        (start, _), (end, _) = self._on_leg(-_LEG / 2), self._on_leg(_LEG / 2)
        self._centres = self._turns * (start * self._turns[1] - end) / (1 - self._turns[1])
        self.centres = as_pairs(self._centres)
        self.lanes = tuple(
            lane for leg in range(count) for lane in true_lanes(self._centres[leg], self._turns[leg], leg)
        )
        self._start_ns, self._red_wave = stamps_ns.start, red_wave
        self._legs, self._stages, self._greens = array("i"), array("b"), array("b")
        self._batches = itertools.islice(self._run(intersections), len(stamps_ns))

    def __next__(self) -> TrackBatch:
        return next(self._batches)

    def stage_at(self, stamp_ns: int) -> tuple[int, int]:
        """Return the intersection nearest the vehicle, and its true stage, up to the latest batch."""
        step = self._step_at(stamp_ns)
        return self._legs[step], self._stages[step]

    def is_green(self, stage: int, stamp_ns: int) -> bool:
        """Return whether a stage's light is truly green, at the intersection nearest the vehicle."""
        step = self._step_at(stamp_ns)
        return self._stages[step] == stage and bool(self._greens[step])

    def _step_at(self, stamp_ns: int) -> int:
        step = (stamp_ns - self._start_ns) // _STEP_NS
        if not 0 <= step < len(self._legs):
            raise ValueError(f"nothing has been simulated at {stamp_ns} ns")
        return step

    def _run(self, intersections: list[Intersection]) -> Iterator[TrackBatch]:
        ego = Car(
            "",
            self._route,
            cruise_speed=12.0,
            max_acceleration=2.0,
            distance=STOP_LINE - _LEG / 2,
            speed=12.0,
        )
        leg, reached = 0, [-_CYCLE_STEPS] * len(intersections)
        for step in itertools.count():
            here = intersections[leg]
            # Only the nearest intersection is simulated. It catches up, skipping all whole cycles but one.
            behind = step - reached[leg]
            for _ in range(min(behind, _CYCLE_STEPS + behind % _CYCLE_STEPS)):
                here.advance()
            if self._red_wave and reached[leg] < 0:
                _advance_to_cross_traffic(here)
            reached[leg] = step
            self._legs.append(leg)
            self._stages.append(here.signal.stage)
            self._greens.append(here.signal.is_green)

            if self._route is not BUS_LANE and ego.distance < 0 and ego not in here.cars:
                here.join(ego, _SHARED_LANE)  # It then drives the vehicle, until that leaves its view.
            others = [car for car in here.cars if car is not ego]
            if is_alone := len(others) == len(here.cars):
                ego.drive_freely()
                ego.stop_for_signal(is_green=here.signal.is_green and here.signal.stage == 0)
                ego.limit_braking(STEP)
            for row, batch in enumerate(sample_cars(others, self._start_ns + step * _STEP_NS)):
                seconds = row * PERIOD_NS / NANOSECONDS
                distance = ego.distance + (ego.speed + ego.acceleration * seconds / 2) * seconds
                yield self._seen(batch, leg, distance - STOP_LINE)
            if is_alone:
                ego.move(STEP)
            if ego.distance - STOP_LINE > _LEG / 2:
                leg, ego.distance = (leg + 1) % len(intersections), ego.distance - _LEG

    def _on_leg(self, along: float) -> tuple[complex, complex]:
        """Return the position and heading, `along` metres past an intersection, in its own coordinates."""
        straight = min(max(along, -_STRAIGHT / 2), _STRAIGHT / 2)
        heading = cmath.exp(1j * self._curvature * (along - straight))
        return straight + 1j * self._route.start.imag + (heading - 1) / (1j * self._curvature), heading

    def _seen(self, batch: TrackBatch, leg: int, along: float) -> TrackBatch:
        """Return the part of an intersection's batch that is in range, as the vehicle sees it."""
        assert batch.velocities is not None
        position, heading = self._on_leg(along)
        points = (as_points(batch.positions) - position) / heading
        in_range = np.abs(points) < _SENSOR_RANGE
        place, yaw = self._centres[leg] + self._turns[leg] * position, cmath.phase(self._turns[leg] * heading)
        pose = Transform.level(
            batch.stamp_ns, DEFAULT_FRAME_ID, DEFAULT_EGO_FRAME, place.real, place.imag, yaw
        )
        return TrackBatch(
            batch.stamp_ns,
            (batch.ids[in_range].astype(int) * len(self._turns) + leg).astype(str),
            as_pairs(points[in_range]),
            as_pairs(as_points(batch.velocities[in_range]) / heading),
            frame_id=DEFAULT_EGO_FRAME,
            transforms=[pose],
        )


def _advance_to_cross_traffic(intersection: Intersection) -> None:
    """Run an intersection until the cross street's green has just begun."""
    for stage in (_CROSS_STAGE - 1, _CROSS_STAGE):
        while intersection.signal.stage != stage:
            intersection.advance()


def simulate_drive(
    duration: float,
    *,
    intersections: int = 4,
    seed: int = 0,
    start_ns: int = 0,
    red_wave: bool = False,
    in_traffic: bool = False,
) -> Drive:
    """Simulate laps past intersections like `simulate`'s, 300 m apart. The vehicle stops at red lights.

    Args:
        duration: Seconds of driving.
        intersections: How many lie on the ring.
        seed: The same seed gives the same traffic.
        start_ns: The first batch's stamp.
        red_wave: Time the signals so that the vehicle waits for cross traffic at each on its first lap.
            Otherwise their offsets are random. They share one cycle, so the vehicle may then pass
            an intersection on green in every lap, and never see its cross traffic.
        in_traffic: Queue in the outer lane with the other cars, not in an empty lane beside them.
    """
    check_amounts(duration=duration)
    if intersections < 2:
        raise ParameterError(f"a ring needs 2 or more intersections, not {intersections}")
    chance, ring = random.Random(seed), []
    for _ in range(intersections):
        ring.append(Intersection(seed=chance.getrandbits(32), demand=1.0, actuated=False))
        for _ in range(chance.randrange(_CYCLE_STEPS)):  # so that the signals are out of step
            ring[-1].signal.advance(STEP, calls=())
    stamps_ns = range(start_ns, start_ns + to_nanoseconds(duration), PERIOD_NS)
    return Drive(ring, stamps_ns, red_wave=red_wave, in_traffic=in_traffic)
