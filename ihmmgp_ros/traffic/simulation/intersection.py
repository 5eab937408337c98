"""The simulated cars and their signal, stepped together.

A car follows the Intelligent Driver Model (Treiber, Hennecke and Helbing, 2000). The signal has four stages,
on a fixed plan or actuated by the traffic.
"""

import itertools
import math
import random
from collections import defaultdict, deque
from collections.abc import Collection
from dataclasses import dataclass

from ihmmgp_ros.traffic.simulation.roads import LANES, Lane, Route

CAR_LENGTH = 4.5
_STANDING_GAP = 2.0
_TIME_GAP = 1.1
_COMFORTABLE_BRAKING = 2.0
_FIRM_BRAKING = 3.5
_CORNERING = 2.5  # Sideways acceleration, in m/s^2.

WAITING_DISTANCE = (CAR_LENGTH + _STANDING_GAP) / 2
"""Metres from the stop line back to the centre of the first waiting car."""

STAGE_NAMES = ("east-west through", "east-west left", "north-south through", "north-south left")
"""A stage lasts from the start of its green to the start of the next stage's."""

_PLANNED_GREENS = (25.0, 11.0, 20.0, 11.0)
_CLEARANCE = 6.0  # Amber and all-red: long enough for the last car to leave the crossing.
_SHORTEST_GREEN = 6.0
_LONGEST_EXTENSION = 1.5  # Times the planned green.

CYCLE = sum(_PLANNED_GREENS) + len(_PLANNED_GREENS) * _CLEARANCE
"""Seconds, of the fixed plan."""

STEP = 0.5
"""Seconds between a driver's decisions."""

_ENTRY = -130.0  # Far outside the view, so that cars have settled when they are first seen.
_ENTRY_SPACING = 20.0
_DETECTOR = -30.0
_ROUTES_PART = 8.0  # Metres past the stop line at which a turning car is out of its lane's way.


@dataclass(slots=True)
class Car:
    """A car and its driver, in SI units.

    Attributes:
        track_id: Never reused.
        route: Its way through the intersection.
        cruise_speed: The desired speed on a free road.
        max_acceleration: The driver's acceleration from rest.
        distance: The position of its centre along the route, negative before the stop line.
        speed: Never negative.
        acceleration: Held until the next step.
        is_stopping: Whether the driver has decided to stop for the signal.
    """

    track_id: str
    route: Route
    cruise_speed: float
    max_acceleration: float
    distance: float
    speed: float
    acceleration: float = 0.0
    is_stopping: bool = False

    def drive_freely(self) -> None:
        """Choose the acceleration for an empty road, slowing for the turn."""
        wanted = self.cruise_speed
        if self.route.curvature and self.distance < self.route.turn_length:
            # The model lags behind a falling target, so the target falls at half the braking rate.
            before_turn = max(-self.distance - CAR_LENGTH, 0.0)
            wanted = min(
                wanted, math.sqrt(_CORNERING / abs(self.route.curvature) + _COMFORTABLE_BRAKING * before_turn)
            )
        self.acceleration = max(self.max_acceleration * (1 - (self.speed / wanted) ** 4), -_FIRM_BRAKING)

    def follow(self, spacing: float, speed_ahead: float) -> None:
        """Slow down for a car whose centre is `spacing` metres ahead."""
        closing = (self.speed - speed_ahead) / (2 * math.sqrt(self.max_acceleration * _COMFORTABLE_BRAKING))
        wanted_gap = _STANDING_GAP + self.speed * max(_TIME_GAP + closing, 0.0)
        gap = max(spacing - CAR_LENGTH, 0.1)
        self.acceleration = min(self.acceleration, self.max_acceleration * (1 - (wanted_gap / gap) ** 2))

    def stop_for_signal(self, *, is_green: bool) -> None:
        """Stop at the line, unless the signal is green or changed too late."""
        room = -self.distance - CAR_LENGTH / 2
        self.is_stopping = not is_green and (self.is_stopping or self.speed**2 < 2 * _FIRM_BRAKING * room)
        if self.is_stopping:
            unhindered = self.acceleration
            self.follow(room + CAR_LENGTH + _STANDING_GAP / 2, 0.0)
            # The model overreacts to a sudden amber, for which firm braking is known to be enough.
            self.acceleration = min(unhindered, max(self.acceleration, -_FIRM_BRAKING))

    def limit_braking(self, step: float) -> None:
        """Limit the braking so that the car comes to rest, and does not reverse."""
        self.acceleration = max(self.acceleration, -self.speed / step)

    def move(self, step: float) -> None:
        """Advance by `step` seconds."""
        self.distance += (self.speed + self.acceleration * step / 2) * step
        self.speed = max(self.speed + self.acceleration * step, 0.0)


class Signal:
    """Says which stage has green. Times are in seconds."""

    def __init__(self, *, actuated: bool) -> None:
        self.stage = 0
        self.is_green = True
        self._actuated = actuated
        self._elapsed = 0.0

    def advance(self, step: float, calls: Collection[int]) -> None:
        """Let time pass. `calls` are the stages with a vehicle near a stop line."""
        self._elapsed += step
        if self.is_green and self._green_is_over(calls):
            self.is_green, self._elapsed = False, 0.0
        elif not self.is_green and self._elapsed >= _CLEARANCE:
            self.stage, self.is_green, self._elapsed = self._next_stage(calls), True, 0.0

    def _green_is_over(self, calls: Collection[int]) -> bool:
        planned = _PLANNED_GREENS[self.stage]
        if not self._actuated:
            return self._elapsed >= planned
        others_wait = any(stage != self.stage for stage in calls)
        due = planned * _LONGEST_EXTENSION if self.stage in calls else _SHORTEST_GREEN
        return others_wait and self._elapsed >= due

    def _next_stage(self, calls: Collection[int]) -> int:
        count = len(STAGE_NAMES)
        following = [(self.stage + ahead) % count for ahead in range(1, count)]
        return next((stage for stage in following if self._actuated and stage in calls), following[0])


class Intersection:
    """The state of the traffic. `demand` scales every lane's flow."""

    def __init__(self, *, seed: int, demand: float, actuated: bool) -> None:
        self.signal = Signal(actuated=actuated)
        self._demand = demand
        self._random = random.Random(seed)
        self._track_ids = itertools.count()
        self._lanes: dict[Lane, deque[Car]] = {lane: deque() for lane in LANES}

    @property
    def cars(self) -> list[Car]:
        """Every car, in or out of view."""
        return [car for cars in self._lanes.values() for car in cars]

    def advance(self) -> None:
        """Move on by one step, and let every driver decide on the next."""
        for lane, cars in self._lanes.items():
            for car in cars:
                car.move(STEP)
            while cars and cars[0].distance > cars[0].route.length:
                cars.popleft()
            self._admit(lane, cars)
        self.signal.advance(STEP, self._calls())
        for lane, cars in self._lanes.items():
            _approach(cars, is_green=self.signal.is_green and self.signal.stage == lane.stage)
        everyone = self.cars
        _leave([car for car in everyone if car.distance > 0])
        for car in everyone:
            car.limit_braking(STEP)

    def join(self, car: Car, lane: Lane) -> None:
        """Take in a car that comes from afar, in place of any that are too near in front of it or behind."""
        cars = self._lanes[lane]
        while cars and cars[-1].distance < car.distance + _ENTRY_SPACING:
            cars.pop()
        cars.append(car)

    def _admit(self, lane: Lane, cars: deque[Car]) -> None:
        """Let a car arrive at random. A lane that is full turns it away."""
        if self._random.random() >= self._demand * lane.flow * STEP / 3600:
            return
        (route,) = self._random.choices(lane.routes, lane.shares)
        cruise_speed, max_acceleration = self._random.uniform(11.5, 14.5), self._random.uniform(1.5, 2.3)
        distance, speed = _ENTRY, cruise_speed
        if cars:
            spacing = cars[-1].distance - _ENTRY
            if spacing < -3 * _ENTRY_SPACING:
                return
            distance = min(_ENTRY, cars[-1].distance - _ENTRY_SPACING)
            speed = min(speed, cars[-1].speed + max(spacing, 0.0) / 8)
        cars.append(Car(str(next(self._track_ids)), route, cruise_speed, max_acceleration, distance, speed))

    def _calls(self) -> set[int]:
        return {
            lane.stage for lane, cars in self._lanes.items() for car in cars if _DETECTOR < car.distance < 0
        }


def _approach(cars: deque[Car], *, is_green: bool) -> None:
    """Drive the cars that came by one lane, the foremost first."""
    ahead = None
    for car in cars:
        car.drive_freely()
        if ahead and car.distance < _ROUTES_PART:
            car.follow(ahead.distance - car.distance, ahead.speed)
        car.stop_for_signal(is_green=is_green)
        ahead = car


def _leave(cars: list[Car]) -> None:
    """Past the stop line, follow whoever is ahead on the way to the same exit lane."""
    exits = defaultdict(list)
    for car in cars:
        exits[car.route.exit_lane].append(car)
    for leaving in exits.values():
        for ahead, car in itertools.pairwise(sorted(leaving, key=_distance_left)):
            car.follow(_distance_left(car) - _distance_left(ahead), ahead.speed)


def _distance_left(car: Car) -> float:
    return car.route.length - car.distance
