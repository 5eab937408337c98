"""Green light optimal speed advice, in closed loop: how many stops does coasting on the countdowns avoid?

A vehicle drives up to the simulated fixed signal again and again, in an empty lane beside the traffic, and
learns the junction only from what it sees on those passes. It always obeys the true light, and advice only
slows it. Each driver sets out at the same moments.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.measuring import print_table
from ihmmgp_ros.traffic import Parameters, Pipeline, Transform
from ihmmgp_ros.traffic.simulation import simulate

SEED = 0
LEARNING_PASSES, SCORED_PASSES = 20, 80
INTERVALS = (130.0, 200.0)  # s from one start to the next, so that it meets every phase
STEP = 0.5  # s
BEFORE, AFTER = 300.0, 100.0  # m from the line, where a pass begins and ends
SENSOR_RANGE, LANE_WIDTH = 80.0, 3.5  # m
CRUISING, SLOWEST, STANDING = 13.0, 4.0, 0.5  # m/s
ACCELERATION, COASTING, BRAKING, HARDEST_BRAKING = 2.0, 0.8, 2.5, 4.0  # m/s^2
CLEARANCE = 20.0  # m before the line, at which it aims to be as the green begins


@dataclass(frozen=True)
class Light:
    """Whether it is green, and the seconds until it next turns green, and until it next stops being so."""

    is_green: bool
    until_go: float
    until_stop: float


Adviser = Callable[[int, float], Light | None]
"""Takes the step, and the vehicle's metres before the line."""


class Junction:
    """The traffic at each step, and the light of its eastward kerb lane."""

    def __init__(self, duration: float) -> None:
        simulation = simulate(duration, seed=SEED)
        self.batches = [batch for batch in simulation if batch.stamp_ns % round(STEP * 1e9) == 0]
        self.lane = min(
            (lane for lane in simulation.lanes if lane.heading == 0), key=lambda lane: lane.position[1]
        )
        self.is_green = np.array([simulation.is_green(self.lane.stage, b.stamp_ns) for b in self.batches])
        self._pipeline = Pipeline(Parameters(path_horizon=0))

    def true_light(self, step: int, _distance: float) -> Light:
        """An `Adviser` that knows the plan."""
        changes = np.diff(self.is_green[step:].astype(int))
        until_go, until_stop = (STEP * (1 + np.argmax(changes == change)) for change in (1, -1))
        return Light(self.is_green[step], until_go, until_stop)

    def estimated_light(self, step: int, distance: float) -> Light | None:
        """An `Adviser` that gives the pipeline what the vehicle sees, and finds its line as by a map."""
        batch, (x, y) = self.batches[step], np.subtract(self.lane.position, (distance, LANE_WIDTH))
        is_seen = np.linalg.norm(batch.positions - (x, y), axis=1) < SENSOR_RANGE
        seen = {name: getattr(batch, name)[is_seen] for name in ("ids", "positions", "velocities")}
        pose = Transform.level(batch.stamp_ns, "map", "base_link", x, y, 0.0)
        for result in self._pipeline.push(replace(batch, **seen, transforms=[pose])):
            signals, age = result.signals, (batch.stamp_ns - result.frame.end_ns) / 1e9
            for row, line in enumerate(signals.lines):
                is_own = math.dist(line.position, self.lane.position) < LANE_WIDTH / 2
                if is_own and age <= STEP and np.isfinite(signals.until_go[row]):
                    until_go, until_stop = signals.until_go[row] - age, signals.until_stop[row] - age
                    return Light(signals.go[row] > 0.5, until_go, until_stop)
        return None


def advised_speed(light: Light | None, distance: float) -> float:
    """Return the highest steady speed that meets a green."""
    if not light or distance < CLEARANCE or (light.is_green and distance / CRUISING < light.until_stop):
        return CRUISING
    return min(max((distance - CLEARANCE) / max(light.until_go, STEP), SLOWEST), CRUISING)


def drive(junction: Junction, start: int, adviser: Adviser) -> tuple[float, float]:
    """Return the seconds for which the vehicle stood in one pass, and those that the pass took."""
    step, distance, speed, stood, is_stopping = start, BEFORE, CRUISING, 0.0, False
    while distance > -AFTER:
        wanted = advised_speed(adviser(step, distance), distance)
        speed = min(max(wanted, speed - COASTING * STEP), speed + ACCELERATION * STEP)
        can_stop = speed**2 < 2 * HARDEST_BRAKING * distance
        if is_stopping := not junction.is_green[step] and (is_stopping or can_stop):
            speed = min(speed, math.sqrt(2 * BRAKING * distance), distance / (2 * STEP))
        step, distance, stood = step + 1, distance - speed * STEP, stood + STEP * (speed < STANDING)
    return stood, STEP * (step - start)


def rows() -> Iterator[list[object]]:
    """Yield each driver's figures."""
    times = np.random.default_rng(SEED).uniform(*INTERVALS, LEARNING_PASSES + SCORED_PASSES).cumsum()
    junction = Junction(times[-1] + 2 * INTERVALS[1])
    advisers: dict[str, Adviser] = {
        "none": lambda *_: None,
        "the true timing": junction.true_light,
        "ours": junction.estimated_light,
    }
    for name, adviser in advisers.items():
        passes = [drive(junction, round(time / STEP), adviser) for time in times]
        stood, took = np.transpose(passes[LEARNING_PASSES:])
        yield [name, np.count_nonzero(stood), f"{stood.mean():.1f} s", f"{took.mean():.1f} s"]


def main() -> None:
    """Print the table."""
    header = ["advice", f"stops in {SCORED_PASSES} passes", "mean standing", "mean pass"]
    with threadpool_limits(1):
        print_table("Coasting to a green", header, rows())


if __name__ == "__main__":
    main()
