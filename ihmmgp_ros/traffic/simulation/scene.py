"""What a perfect tracker would report of the simulated intersection, and its true lanes."""

import cmath
import itertools
import math
from array import array
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ihmmgp_ros.errors import ParameterError
from ihmmgp_ros.traffic.simulation.intersection import CYCLE, STEP, WAITING_DISTANCE, Car, Intersection
from ihmmgp_ros.traffic.simulation.roads import LANES, STOP_LINE, VIEW, locate
from ihmmgp_ros.traffic.tracks import NANOSECONDS, TrackBatch

_RATE = 10
PERIOD_NS = NANOSECONDS // _RATE
_OFFSETS = np.arange(round(STEP * _RATE))[:, None] / _RATE


@dataclass(frozen=True)
class TrueLane:
    """A lane that leads to a signal.

    Attributes:
        position: x and y of the centre of its first waiting car, in `map`.
        heading: Its direction, in radians.
        stage: The stage that gives it green.
        intersection: Its index in a drive, and otherwise 0.
    """

    position: tuple[float, float]
    heading: float
    stage: int
    intersection: int


def true_lanes(centre: complex = 0, turn: complex = 1, intersection: int = 0) -> tuple[TrueLane, ...]:
    """Return the lanes of an intersection that lies at `centre`, rotated by `turn`."""
    lanes = []
    for lane in LANES:
        route = lane.routes[0]
        point = centre + turn * (route.start - WAITING_DISTANCE * route.direction)
        heading = cmath.phase(turn * route.direction)
        lanes.append(TrueLane((point.real, point.imag), heading, lane.stage, intersection))
    return tuple(lanes)


class Simulation(Iterator[TrackBatch]):
    """The batches of one run, made on demand. Of the past it keeps only the signal's changes.

    Attributes:
        lanes: The true lanes.
    """

    def __init__(self, intersection: Intersection, stamps_ns: range) -> None:
        self.lanes = true_lanes()
        self._onsets_ns = array("q")
        self._stages, self._greens = array("b"), array("b")
        self._batches = itertools.islice(self._run(intersection, stamps_ns.start), len(stamps_ns))

    def __next__(self) -> TrackBatch:
        return next(self._batches)

    def stage_at(self, stamp_ns: int) -> int:
        """Return the true stage, an index into STAGE_NAMES, at any time up to the latest batch."""
        return self._stages[self._change_at(stamp_ns)]

    def is_green(self, stage: int, stamp_ns: int) -> bool:
        """Return whether a stage's light is truly green, at any time up to the latest batch. Amber is not."""
        change = self._change_at(stamp_ns)
        return self._stages[change] == stage and bool(self._greens[change])

    def _change_at(self, stamp_ns: int) -> int:
        changes = bisect_right(self._onsets_ns, stamp_ns)
        if changes == 0:
            raise ValueError(f"nothing has been simulated at {stamp_ns} ns")
        return changes - 1

    def _run(self, intersection: Intersection, start_ns: int) -> Iterator[TrackBatch]:
        for _ in range(round(CYCLE / STEP)):  # So that the first batch already has queues.
            intersection.advance()
        for stamp_ns in itertools.count(start_ns, len(_OFFSETS) * PERIOD_NS):
            signal = intersection.signal
            if not self._stages or (self._stages[-1], self._greens[-1]) != (signal.stage, signal.is_green):
                self._onsets_ns.append(stamp_ns)
                self._stages.append(signal.stage)
                self._greens.append(signal.is_green)
            yield from sample_cars(intersection.cars, stamp_ns)
            intersection.advance()


def simulate(
    duration: float, *, seed: int = 0, demand: float = 1.0, actuated: bool = False, start_ns: int = 0
) -> Simulation:
    """Simulate a four-arm intersection, tracked at 10 Hz in the frame_id `map`.

    Args:
        duration: Seconds of traffic.
        seed: The same seed gives the same traffic.
        demand: Scales the flow. 1 is busy, 0.3 is light, and above about 1.5 the queues never clear.
        actuated: Whether the signal responds to the traffic. If not, its cycle is 91 s.
        start_ns: The first batch's stamp.
    """
    check_amounts(duration=duration, demand=demand)
    stamps_ns = range(start_ns, start_ns + round(duration * NANOSECONDS), PERIOD_NS)
    return Simulation(Intersection(seed=seed, demand=demand, actuated=actuated), stamps_ns)


def check_amounts(**amounts: float) -> None:
    """Refuse an argument that is negative or not finite."""
    for name, value in amounts.items():
        if not 0 <= value < math.inf:
            raise ParameterError(f"{name} must be a finite number and not negative, not {value}")


def sample_cars(cars: list[Car], stamp_ns: int) -> Iterator[TrackBatch]:
    """Sample the cars through one step, in which their accelerations are constant."""
    ids = np.array([car.track_id for car in cars], dtype=str)
    motion = np.array([(car.distance, car.speed, car.acceleration, car.route.length) for car in cars])
    distance, speed, acceleration, length = motion.reshape(-1, 4).T
    speeds = speed + acceleration * _OFFSETS
    distances = distance + (speed + speeds) / 2 * _OFFSETS
    positions, directions = locate([car.route for car in cars], distances)
    velocities = directions * speeds[..., None]
    for i, seen in enumerate((distances >= STOP_LINE - VIEW) & (distances <= length)):
        yield TrackBatch(
            stamp_ns + i * PERIOD_NS, ids[seen], positions[i][seen], velocities[i][seen], frame_id="map"
        )
