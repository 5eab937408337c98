"""Short scenes on many roads, with what SUMO lacks: emergency stops, bends, obstacles and clutter."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

from ihmmgp_ros.traffic import RoadUserClass
from training.trajectories import STEP, Trajectory, waves

VEHICLE, CYCLIST, PEDESTRIAN, OTHER = RoadUserClass
_LANE = 3.5  # m
_POINTS = 2000  # of a route
_APART = 2500.0  # m between roads


def roads(count: int, duration: float, random: np.random.Generator) -> list[Trajectory]:
    """Return the traffic of so many roads."""
    trajectories = []
    for number in range(count):
        origin, turn = _APART * complex(*divmod(number, 12)), np.exp(1j * random.uniform(0, 7))
        for each in _Road(round(duration / STEP), random).traffic():
            each.points, each.heading = origin + turn * each.points, turn * each.heading
            trajectories.append(each)
    return trajectories


class _Road:
    """One lane, which may fork, and the road users of one class that follow each other along it."""

    def __init__(self, steps: int, random: np.random.Generator) -> None:
        self._steps, self._random = steps, random
        self._kind = RoadUserClass(random.choice(3, p=[0.82, 0.07, 0.11]))
        slowest, fastest = [(4.5, random.choice([14, 20, 38])), (2.5, 7.5), (0.2, 2.2)][self._kind]
        self._speed = random.triangular(slowest, random.uniform(slowest, fastest), fastest)
        if self._kind == PEDESTRIAN and random.random() < 0.7:
            self._speed = random.normal(1.3, 0.15)  # most walk at much the same pace
        self._way = np.linspace(0, self._speed * random.uniform(14, 30), _POINTS)
        self._curvatures = [self._bends()]
        if self._speed < 17 and random.random() < 0.55:
            place = random.uniform(0.3, 0.7) * self._way[-1]
            corners = [
                self._curvatures[0] + self._corner(place, side) for side in random.permutation([1, -1])
            ]
            self._curvatures = [self._curvatures[0], *corners][random.integers(2) : random.integers(2, 4)]
        self._shares = random.dirichlet(np.ones(len(self._curvatures)))
        self._unrest = random.choice([0, 0, 0.5, 1, 1, 2]) if self._kind == VEHICLE else random.uniform(0, 2)
        self._is_dense = random.random() < 0.6
        # At one place they may have to wait for a while: for an obstacle, or for a light that nobody sees.
        self._halt = random.uniform(0.35, 0.8) * self._way[-1] if random.random() < 0.45 else math.inf
        self._halt_steps = random.uniform(-0.5, 0.4) * steps, random.uniform(0.25, 1.0) * steps

    def traffic(self) -> Iterator[Trajectory]:
        """Yield everything that a tracker would see here."""
        random, ahead = self._random, np.full(self._steps + 1, math.inf)
        first, start = 0, random.uniform(0, 0.45) * self._way[-1]
        if self._halt < math.inf and self._kind != PEDESTRIAN and random.random() < 0.7:
            self._halt_steps = 0, self._halt_steps[1]
            start = max(self._halt - self._speed * random.uniform(3.5, 10) - self._speed**2 / 12 - 8, 0)
            yield self._obstacle()
        for _ in range(random.choice([1, 2, 4, 8, 20] if len(self._shares) == 1 else [2, 8, 20])):
            if first > self._steps - 50:
                break
            curvatures = self._curvatures[random.choice(len(self._shares), p=self._shares)]
            progress = self._drive(first, start, curvatures, ahead)
            yield self._placed(first, progress, curvatures)
            if self._kind != PEDESTRIAN:
                ahead = np.full(self._steps + 1, math.inf)
                ahead[first : first + len(progress)] = progress
            headway = random.uniform(1.4, 3.5) if self._is_dense else random.uniform(3, 12)
            start -= headway * self._speed + 5
            first, start = first + round(max(-start, 0) / self._speed / STEP), max(start, 0)
            if ahead[min(first, self._steps)] - start < 8 + self._speed:  # the queue reaches back to here
                break
        yield from self._bystanders()

    def _bends(self) -> np.ndarray:
        random, way = self._random, self._way
        sharpest = min(3.2 / self._speed**2, [1 / 25, 1 / 15, 1 / 12][self._kind])
        shape = random.choice(["straight", "bend", "winding"], p=[0.45, 0.38, 0.17])
        if shape == "winding":
            return sharpest / 3 * waves(random, way / self._speed, 10, 50)
        start, stop = random.uniform([-0.4, 0.6], [0.5, 1.5]) * way[-1]
        bend = gaussian_filter1d(1.0 * (way > start) * (way < stop), random.uniform(40, 150))
        return bend * sharpest * random.uniform(-1, 1) * (shape == "bend")

    def _corner(self, place: float, side: int) -> np.ndarray:
        radius = self._random.uniform(*[(6, 22), (3, 12), (1, 4)][self._kind])
        is_in = (self._way > place) & (self._way < place + radius * self._random.normal(np.pi / 2, 0.25))
        return side / radius * gaussian_filter1d(1.0 * is_in, radius / 6 / self._way[1])

    def _drive(self, first: int, start: float, curvatures: np.ndarray, ahead: np.ndarray) -> np.ndarray:
        """Return the progress at each step, by the intelligent driver model with a driver who errs."""
        random, steps = self._random, self._steps - first
        accel, decel, grip, headway = random.uniform([0.9, 1.0, 1.3, 0.9], [2.6, 3.2, 4.2, 1.5])
        gap = random.uniform(6, 8.5) if self._kind == VEHICLE else 3.0
        usual = (
            self._speed * (1 + 0.08 * self._unrest * random.normal()) * random.choice([1, 0.55], p=[0.9, 0.1])
        )
        alarm = random.choice([0, 1]) * random.uniform(
            0.5, 5.5
        )  # m/s^2; some keep their speed until they need so much
        wishes = usual * np.exp(0.07 * self._unrest * waves(random, np.arange(steps) * STEP, 10, 60))
        # It slows for a bend in time, though never for one that the road's speed allows.
        limits = np.maximum(
            grip, 1.05 * usual**2 * np.abs(curvatures) * (np.abs(curvatures) * usual**2 < 4.8)
        )
        limits = limits / np.maximum(np.abs(curvatures), 1e-4) + 1.2 * decel * self._way
        limits = np.sqrt(np.minimum.accumulate(limits[::-1])[::-1] - 1.2 * decel * self._way)
        # One in three stops of its own accord, gently or in an emergency.
        braking, stop_from = (
            random.uniform(*[(1, 8.5), (0.7, 3), (0.7, 2)][self._kind]),
            random.uniform(20, 600),
        )
        stop_steps = random.choice([0.5, 1, 1, 1, 1]) * usual / braking / STEP
        stop_steps += (stop_steps * braking * STEP > 0.9 * usual) * random.uniform(
            25, random.choice([200, 900])
        )
        place, speed, acceleration = start, min(wishes[0], np.interp(start, self._way, limits)), 0.0
        speed *= random.choice([0, 1], p=[0.08, 0.92]) if speed < 17 else 1
        lag, progress = STEP / random.uniform(0.1, 0.6), []
        is_held = start < self._halt - gap
        for step in range(steps):
            progress.append(place)
            if place >= self._way[-1]:
                break
            wish = min(wishes[step], limits[int(place / self._way[1])])
            wanted = max(accel * (1 - (speed / wish) ** 4), -1.5 * decel)
            here, next_place = ahead[first + step : first + step + 2].tolist()
            leaders = [(here, (next_place - here) / STEP)] if here + next_place < math.inf else []
            if self._halt_steps[0] <= first + step < self._halt_steps[1]:
                leaders += [(self._halt, 0.0)] if is_held else []
            else:
                is_held = place + speed**2 / 8 < self._halt - gap
            for where, its_speed in leaders:
                room, closing = max(where - place - gap, 0.1), speed - its_speed
                if alarm and closing > 1.5:
                    alarm = 0.01 if (needed := closing**2 / (2 * room)) > alarm else alarm
                    wanted = min(wanted, -1.15 * needed) if needed > alarm else min(wanted, 0.3)
                else:
                    safe = 2 + max(speed * headway + speed * closing / (2 * math.sqrt(accel * decel)), 0)
                    wanted = min(wanted, accel * (1 - (safe / (room + 2)) ** 2))
            if stop_from <= step < stop_from + stop_steps:
                wanted = min(wanted, -braking)
            acceleration += lag * (max(wanted, -9) - acceleration)
            speed = max(speed + STEP * acceleration, 0)
            acceleration *= speed > 0
            place += STEP * speed
        return np.array(progress)

    def _placed(self, first: int, progress: np.ndarray, curvatures: np.ndarray) -> Trajectory:
        random, kind = self._random, self._kind
        across = self._unrest * [0.12, 0.25, 0.35][kind] * waves(random, progress / self._speed, 8, 50)
        if kind == VEHICLE and random.random() < (0.55 if self._speed > 10 else 0.15):
            seconds = (progress - random.uniform(0, self._way[-1])) / self._speed
            across += (
                random.choice([-_LANE, _LANE])
                * (1 - np.cos(np.pi * (seconds / random.uniform(2.5, 6.5)).clip(0, 1)))
                / 2
            )
        points, directions = self._at(progress, curvatures)
        return Trajectory(
            first, points + 1j * directions * across, kind, [4.6, 1.7, 0.5][kind], directions[0]
        )

    def _at(self, progress: np.ndarray, curvatures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        directions = np.exp(1j * curvatures.cumsum() * self._way[1])
        points = directions.cumsum() * self._way[1]
        heading = np.interp(progress, self._way, directions)
        return np.interp(progress, self._way, points) + heading * np.maximum(
            progress - self._way[-1], 0
        ), heading

    def _obstacle(self) -> Trajectory:
        """It stands in the lane, and then drives or walks off, or vanishes."""
        random = self._random
        kind = RoadUserClass(random.choice(4, p=[0.6, 0.05, 0.2, 0.15]))
        length = [random.choice([4.6, 4.6, 12, 18]), 1.7, 0.5, 1.0][kind]
        moving = np.maximum(np.arange(self._steps) - self._halt_steps[1] + 15, 0) * STEP
        moving = moving[moving < (1.5 if kind == OTHER else 5)]
        progress = self._halt + (length - 4.6) / 2 + 0.9 * moving**2 * (kind < PEDESTRIAN)
        points, directions = self._at(progress, self._curvatures[0])
        across = random.normal(0, 0.4) + 1.3 * moving * (kind == PEDESTRIAN)
        return Trajectory(0, points + 1j * directions * across, kind, length, directions[0])

    def _bystanders(self) -> Iterator[Trajectory]:
        """Yield those that are in nobody's way: parked cars, bushes, and traffic in the next lane."""
        random, times = self._random, np.arange(self._steps) * STEP
        side = random.choice([1j, -1j])
        for _ in range(random.choice([0, 0, 1, 3])):
            (point,), (direction,) = self._at(random.uniform(0, self._way[-1], 1), self._curvatures[0])
            points = np.full(self._steps, point + side * direction * random.uniform(2.6, 6))
            if random.random() < 0.6:
                yield Trajectory(0, points, VEHICLE, 4.6, direction)
                continue
            # A cluster's centre wanders, as its leaves move and other parts come into view.
            memory, smoothing = np.exp(-STEP / random.uniform(0.4, 4)), random.uniform(0.5, 5)
            wander = gaussian_filter1d(
                lfilter([1], [1, -memory], random.normal(size=(self._steps, 2)) @ [1, 1j]), smoothing
            )
            yield Trajectory(0, points + wander / wander.std() * random.uniform(0.05, 0.9), OTHER, 1.5)
        speed, offset = self._speed * random.choice([-1, 1, 0.6, 1.2]), -side * _LANE
        for _ in range(random.choice([0, 0, 1, 3]) * (self._kind == VEHICLE and len(self._curvatures) == 1)):
            progress = self._way[-1] / 2 + speed * (times - random.uniform(0, times[-1]))
            if len(steps := np.flatnonzero((progress > 0) & (progress < self._way[-1]))) > 30:
                points, directions = self._at(progress[steps], self._curvatures[0])
                yield Trajectory(
                    steps[0], points + offset * directions, VEHICLE, 4.6, np.sign(speed) * directions[0]
                )
