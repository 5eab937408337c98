"""Gap acceptance in closed loop: a vehicle stands at a junction, and turns left once its plan is clear.

SUMO drives the others. The vehicle sees them at 5 Hz, with noise, and begins with a new model. Once it has
set off it never brakes, though they do. A seed may be given on the command line.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from io import StringIO
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import sumo
import traci
from threadpoolctl import threadpool_limits
from traci import constants

from benchmarks.measuring import print_table
from benchmarks.sumo_scenes import CAR, LEFT, STEP, Scene, write_inputs
from ihmmgp_ros.arrays import Floats, Points, as_pairs, unit
from ihmmgp_ros.traffic import LatestPaths, Pipeline, TrackBatch, find_conflicts
from ihmmgp_ros.traffic.conflicts import MARGIN, WIDTH

# Each junction, and the arm from which the vehicle turns.
TURNS = {
    "from a side road": (Scene("priority", flows=(330, 60), turns=(0.2, 0.7, 0.1)), 3),
    "across four lanes": (Scene("priority", 2, (400, 70), (0.25, 0.6, 0.15)), 3),
    "from a main road": (Scene("priority", 2, (620, 70), (0.15, 0.75, 0.1)), 2),
}
PLANNERS = ("find_conflicts", "constant velocity")
COUNT, WARM_UP = 60, 240  # turns, and seconds before the first
SEED = 1  # the defaults were chosen on others
PATIENCE, NEAR_MISS = 40.0, 1.0  # s of standing, and of post-encroachment time
VIEW, NOISE = 85.0, np.array([0.08, 0.25])[:, None, None]  # m; m and m/s
TIMES, PLAN = STEP * np.arange(41), 31  # those of an outcome, and how many of them a plan has
SPARE = 12  # steps before each turn that test the probabilities, on traffic that nobody disturbs
SPEEDS = np.minimum(1.8 * TIMES, 9)
_POSE = (constants.VAR_POSITION, constants.VAR_ANGLE, constants.VAR_SPEED)
_HEEDLESS = 0b100000  # a speed mode, in which SUMO neither gives way nor keeps its distance


class Junction:
    """A running simulation, with every road user's centre, heading and speed at each step so far."""

    def __init__(self, scene: Scene, arm: int, planner: str, seed: int) -> None:
        self.steps: list[dict[str, tuple[complex, complex, float]]] = []
        self.outcomes: list[tuple[float, bool]] = []
        self._planner, self._random, self._pipeline = planner, np.random.default_rng(seed), Pipeline()
        self._pipeline.with_paths = False
        self._lane, self._edges = scene.lanes - 1, [f"in{arm}", f"out{(arm + LEFT) % 4}"]
        traci.route.add("left", self._edges)
        traci.junction.subscribeContext("centre", constants.CMD_GET_VEHICLE_VARIABLE, VIEW, _POSE)
        lanes = [f"in{arm}_{self._lane}"]
        while not lanes[-1].startswith("out"):
            links = traci.lane.getLinks(lanes[-1])
            lanes += [via or to for to, _, _, _, via, *_ in links if to.startswith(self._edges[1])][:1]
        route = np.array([complex(*point) for lane in lanes for point in traci.lane.getShape(lane)])
        self._heading = -(1j**arm)
        self._line = traci.lane.getLength(lanes[0]) - 0.5
        way = self._line - CAR / 2 + STEP * SPEEDS[:PLAN].cumsum()
        self._plan = np.interp(way, np.r_[0, np.abs(np.diff(route)).cumsum()], route)

    def step(self, *, asks: bool = False) -> tuple[bool, dict[str, float]]:
        """Go one step on. If asked, return whether the plan is clear, and each probability of a conflict."""
        traci.simulationStep()
        poses = {}
        for name, values in traci.junction.getContextSubscriptionResults("centre").items():
            front, degrees, speed = map(values.get, _POSE)
            heading = 1j * np.exp(-1j * np.radians(degrees))
            poses[name] = complex(*front) - heading * CAR / 2, heading, speed
        self.steps.append(poses)
        ids = [name for name in poses if name != "ego"]
        places, headings, speeds = np.array([poses[name] for name in ids]).reshape(-1, 3).T
        noise = self._random.normal(0, NOISE, (2, len(ids), 2))
        seen = as_pairs(np.array([places, headings * speeds])) + noise
        if self._planner == "find_conflicts":
            answers = list[LatestPaths]()
            batch = TrackBatch(round(len(self.steps) * STEP * 1e9), ids, *seen, yaw=np.angle(headings))
            self._pipeline.push(batch, answers.append if asks else None)
            if asks:
                found = find_conflicts(answers[0].paths, TIMES[:PLAN], as_pairs(self._plan))
                said = dict(zip(found.track_ids.tolist(), found.probabilities, strict=True))
                return found.is_clear, dict.fromkeys(ids, 0.0) | said
        elif asks:
            places, velocities = seen @ (1, 1j)
            steady = places[:, None] + (velocities * (abs(velocities) > 1))[:, None] * TIMES
            times = encroachment_times(self._plan, steady, headings[:, None].repeat(len(TIMES), axis=1))
            return all(self._follows(ids[row]) for row in np.flatnonzero(times <= MARGIN)), {}
        return False, {}

    def turn(self) -> tuple[float, float]:
        """Make one turn, and return the wait and the least post-encroachment time."""
        first, answers = len(self.steps), [self.step(asks=True) for _ in range(SPARE)]
        for _ in TIMES:
            self.step()
        for step, (_, said) in enumerate(answers, first):
            truth = self._encroachments(step, self._plan)
            others = [name for name in said if not self._follows(name)]
            self.outcomes += [(said[name], truth[name] < MARGIN + STEP) for name in others]  # it is sampled

        traci.vehicle.add("ego", "left", "driver", departLane=str(self._lane), departPos=str(self._line))
        traci.vehicle.setLaneChangeMode("ego", 0)
        traci.vehicle.setSpeed("ego", 0)
        while "ego" not in self.steps[-1]:
            self.step()
        waited, least = 0.0, np.inf
        while waited < PATIENCE and not self.step(asks=True)[0]:
            waited += STEP
        if waited < PATIENCE:
            first = len(self.steps) - 1
            traci.vehicle.setSpeedMode("ego", _HEEDLESS)
            for speed in SPEEDS[1:]:
                traci.vehicle.setSpeed("ego", speed)
                self.step()
            driven = np.array([each["ego"][0] for each in self.steps[first : first + PLAN]])
            times = self._encroachments(first, driven)
            least = min((time for name, time in times.items() if not self._follows(name)), default=np.inf)
        traci.vehicle.remove("ego")
        return min(waited, PATIENCE), least

    def _follows(self, name: str) -> bool:
        """Whether a road user came into view on the vehicle's own arm."""
        first = next(each[name] for each in self.steps[-2000:] if name in each)
        return (first[1] / self._heading).real > 0.9

    def _encroachments(self, first: int, plan: Points) -> dict[str, float]:
        steps = self.steps[first : first + len(TIMES)]
        names, absent = sorted({name for each in steps for name in each} - {"ego"}), (np.nan,) * 3
        poses = np.array([[each.get(name, absent) for each in steps] for name in names], complex)
        places, headings, _ = poses.reshape(-1, len(steps), 3).transpose(2, 0, 1)
        return dict(zip(names, encroachment_times(plan, places, headings), strict=True))


def encroachment_times(plan: Points, places: Points, headings: Points) -> Floats:
    """Return the least seconds between each of n cars' use of any ground and the plan's."""
    rows, steps, own = np.nonzero(np.abs(places[..., None] - plan) < CAR + WIDTH)
    offsets, theirs = places[rows, steps] - plan[own], headings[rows, steps]
    ours, overlaps = unit(np.gradient(plan) + 1e-6 * (plan[-1] - plan[0]))[own], np.ones(len(rows), bool)
    for axis in (ours, 1j * ours, theirs, 1j * theirs):  # by the separating axis theorem
        turns = np.array([ours, theirs]) / axis
        reaches = (CAR * np.abs(turns.real) + WIDTH * np.abs(turns.imag)).sum(axis=0) / 2
        overlaps &= np.abs((offsets / axis).real) < reaches
    times = np.full(len(places), np.inf)
    np.minimum.at(times, rows[overlaps], STEP * np.abs(steps - own)[overlaps])
    return times


@contextmanager
def simulation(scene: Scene, seed: int) -> Iterator[None]:
    """Run SUMO, with TraCI connected to it."""
    with TemporaryDirectory() as work:
        write_inputs(scene, Path(work), WARM_UP + COUNT * 2 * PATIENCE, np.random.default_rng(seed))
        options = f"--step-length {STEP} --seed {seed} --collision.action none --time-to-teleport -1"
        files = ["-n", f"{work}/net.xml", "-r", f"{work}/trips.xml", "--no-warnings", "--no-step-log"]
        with redirect_stdout(StringIO()):
            traci.start([f"{sumo.SUMO_HOME}/bin/sumo", *files, *options.split()])
        try:
            yield
        finally:
            traci.close()


def rows(seed: int, outcomes: list[tuple[float, bool]]) -> Iterator[list[object]]:
    """Yield a row for each planner and turn, and gather each probability with its outcome."""
    for planner in PLANNERS:
        for name, (scene, arm) in TURNS.items():
            with simulation(scene, seed):
                junction = Junction(scene, arm, planner, seed)
                for _ in range(round(WARM_UP / STEP)):
                    junction.step()
                waits, times = np.array([junction.turn() for _ in range(COUNT)]).T
            outcomes += junction.outcomes
            yield [planner, name, sum(times < NEAR_MISS), sum(waits == PATIENCE), f"{waits.mean():.1f}"]


def main(seed: int = SEED) -> None:
    """Print the tables."""
    outcomes: list[tuple[float, bool]] = []
    with threadpool_limits(1):
        header = ["planner", "turn", "near misses", "never went", "mean wait, s"]
        print_table(f"{COUNT} left turns each", header, rows(seed, outcomes))
    table = pd.DataFrame(outcomes, columns=["said", "happened"])
    bins = table.groupby(pd.cut(table["said"], [-1, 0, 0.05, 0.2, 0.5, 0.8, 1]), observed=True)
    cells = ([len(own), *(f"{each:.3f}" for each in own.mean())] for _, own in bins)
    print_table("Probabilities of a conflict", ["cases", "mean probability", "share that happened"], cells)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
