"""A sensor that goes wrong for a while: is that noticed, and is the model as good afterwards?

Each spoiler is a function from batches to batches, and `during` confines one to a stretch of time.
"""

import cmath
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import groupby, islice, takewhile

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.measuring import HORIZON, at_hand, batches_of, print_table, scene_folder
from ihmmgp_ros.arrays import as_pairs, as_points
from ihmmgp_ros.evaluation.cases import step_at
from ihmmgp_ros.traffic import Parameters, Paths, Pipeline, TrackBatch
from ihmmgp_ros.traffic.frames import Jump
from ihmmgp_ros.traffic.simulation import simulate
from ihmmgp_ros.traffic.tracks import DEFAULT_FRAME_ID, NANOSECONDS, to_nanoseconds

Batches = Iterable[TrackBatch]
Spoiler = Callable[[Batches], Batches]

FAULT, REPAIR, RECOVERY, END = 900, 1500, 2100, 2400
"""Seconds. Paths are scored from RECOVERY, ten minutes after the repair, up to END."""
DRIVE_END = 5100
"""Seconds. A drive goes on for an hour after the repair, without paths, to pass its phantom sites."""
MATURE_FAULT = 3600
"""Seconds. By then ten minutes of lost learning matter less."""
CLEAN_SCENES = ("dlr_ut_mixed", "sumo_fixed", "sind_walkers", "nuscenes_boston")
CLEAN_FRAMES = 1200
"""The most that are taken of a clean scene."""

_GHOST_REACH = 80.0  # m from the sensor on each axis
_GHOST_SPEEDS = (3.0, 12.0)  # m/s


def during(batches: Batches, start: float, stop: float, spoil: Spoiler) -> Iterator[TrackBatch]:
    """Spoil the batches whose stamps, in seconds, lie from `start` up to `stop`."""
    for is_spoilt, stretch in groupby(batches, lambda batch: start <= batch.stamp_ns / NANOSECONDS < stop):
        yield from (spoil if is_spoilt else iter)(stretch)


def with_moving_ghosts(
    batches: Batches, count: int = 30, lifetime: float = 3.0, sensor: complex = 0j, seed: int = 0
) -> Iterator[TrackBatch]:
    """Add `count` false vehicles at all times. Each drives straight, anywhere, for `lifetime` seconds.

    `sensor` is in the batches' own coordinate frame. Classes, heights and boxes are dropped.
    """
    random = np.random.default_rng(seed)
    phases, lives = random.uniform(size=count), np.full(count, -1.0)
    starts, velocities = np.zeros(count, complex), np.zeros(count, complex)
    for batch in batches:
        earlier, (lives, ages) = lives, np.divmod(batch.stamp_ns / NANOSECONDS + lifetime * phases, lifetime)
        born = int((is_new := lives != earlier).sum())
        starts[is_new] = sensor + as_points(random.uniform(-_GHOST_REACH, _GHOST_REACH, (born, 2)))
        velocities[is_new] = random.uniform(*_GHOST_SPEEDS, born) * np.exp(2j * np.pi * random.random(born))
        assert batch.velocities is not None
        yield replace(
            batch,
            ids=np.append(batch.ids, [f"ghost {row} {life:.0f}" for row, life in enumerate(lives)]),
            positions=np.vstack([batch.positions, as_pairs(starts + velocities * ages)]),
            velocities=np.vstack([batch.velocities, as_pairs(velocities)]),
            **dict.fromkeys(("is_vehicle", "classes", "z", "vz", "yaw", "length", "width")),
        )


def knocked(
    batches: Batches, shift: complex = 0j, degrees: float = 0.0, sensor: complex = 0j
) -> Iterator[TrackBatch]:
    """Turn all tracks about the sensor, and shift them by some metres, as a knock to its pole does."""
    turn = cmath.rect(1, math.radians(degrees))
    knock = Jump(0, turn, shift + sensor * (1 - turn))
    for batch in batches:
        yield replace(
            batch,
            positions=knock.move(batch.positions),
            velocities=None if batch.velocities is None else knock.rotate(batch.velocities),
            yaw=None if batch.yaw is None else batch.yaw + math.radians(degrees),
        )


def mislocalised(batches: Batches, offset: complex = 42 + 56j) -> Iterator[TrackBatch]:
    """Put the vehicle some metres off in the map, and with it all that it sees."""
    step = np.array([offset.real, offset.imag, 0.0])
    for batch in batches:
        transforms = [
            replace(each, translation=(step + each.translation).tolist())
            if each.parent == DEFAULT_FRAME_ID
            else each
            for each in batch.transforms
        ]
        is_in_map = batch.frame_id in ("", DEFAULT_FRAME_ID)
        yield replace(batch, positions=batch.positions + is_in_map * step[:2], transforms=transforms)


def with_noise(batches: Batches, std: float = 1.0, seed: int = 0) -> Iterator[TrackBatch]:
    """Add white noise to the velocities, in m/s."""
    random = np.random.default_rng(seed)
    for batch in batches:
        yield replace(batch, velocities=random.normal(batch.velocities, std))


@dataclass
class Trial:
    """A pipeline, the times at which it warned by subject, and the errors of its first paths."""

    pipeline: Pipeline
    warned: defaultdict[str, list[float]] = field(default_factory=lambda: defaultdict(list))
    errors: list[float] = field(default_factory=list)
    frames: int = 0

    def branch(self, horizon: float = HORIZON) -> "Trial":
        """Return a trial that carries on from this one's model. A horizon of 0 turns paths off."""
        pipeline = Pipeline(Parameters(path_horizon=horizon))
        pipeline.load_arrays(self.pipeline.to_arrays())
        return Trial(pipeline)

    def run(self, batches: Batches, truth: Batches = ()) -> "Trial":
        """Learn from batches. Given the true ones, also score the paths."""
        positions = {
            (track_id, batch.stamp_ns): position
            for batch in truth
            for track_id, position in zip(batch.ids, as_points(batch.positions), strict=True)
        }
        self.pipeline.with_paths = bool(positions)
        for batch in batches:
            for result in self.pipeline.push(batch):
                self.frames += 1
                for subject in self.pipeline.warnings():
                    self.warned[subject].append(result.frame.end_ns / NANOSECONDS)
                if result.paths:
                    self._score(result.paths, positions)
        return self

    def warnings(self) -> str:
        """Say when each warning was given."""
        spans = (
            f"{subject} {span[0]:.0f}-{span[-1]:.0f} s"
            for subject, times in self.warned.items()
            for span in np.split(times, 1 + np.flatnonzero(np.diff(times) > 1))
        )
        return ", ".join(spans) or "none"

    def size(self) -> str:
        """Count the sites and their patterns."""
        sites = self.pipeline.sites
        return f"{len(sites)}, {sum(len(site.pattern_ids) for site in sites)}"

    def _score(self, paths: Paths, truth: Mapping[tuple[str, int], complex]) -> None:
        is_first = paths.modes == 0
        due = zip(paths.track_ids[is_first], paths.stamps_ns[is_first] + to_nanoseconds(HORIZON), strict=True)
        for key, end in zip(due, as_points(paths.positions[is_first, step_at(HORIZON)]), strict=True):
            if key in truth:
                self.errors.append(abs(end - truth[key]))


def between(batches: list[TrackBatch], start: float, stop: float) -> list[TrackBatch]:
    """Return the batches whose stamps, in seconds, lie from `start` up to `stop`."""
    return [batch for batch in batches if start <= batch.stamp_ns / NANOSECONDS < stop]


def new_trial() -> Trial:
    """Return one that has learned nothing."""
    return Trial(Pipeline(Parameters(path_horizon=HORIZON)))


def compared(
    batches: list[TrackBatch], faults: Mapping[str, tuple[Spoiler, float]], delay: float = 0.0
) -> Iterator[tuple[list[object], Trial]]:
    """Yield a row and a trial without a fault, and then for each one, which is given with its end.

    `delay` puts every time off by some seconds.
    """
    start, recovery, end = (time + delay for time in (FAULT, RECOVERY, END))
    restart = start - 10  # so that the fault begins while the pipeline runs
    clean, undisturbed = new_trial().run(between(batches, 0, restart)), 0.0
    for name, (spoil, stop) in {"none": (iter, REPAIR), **faults}.items():
        spoilt, trial = list(during(batches, start, stop + delay, spoil)), clean.branch()
        trial.warned.update(deepcopy(clean.warned))
        scored = between(spoilt, recovery, end)
        error = float(np.mean(trial.run(between(spoilt, restart, recovery)).run(scored, scored).errors))
        undisturbed = undisturbed or error
        yield (
            [name, trial.warnings(), trial.size(), f"{error:.3f} m", f"{error / undisturbed - 1:+.1%}"],
            trial,
        )


def pole_rows() -> Iterator[list[object]]:
    """Yield a row for each fault of a sensor at the simulated intersection, tracked at 2 Hz."""
    shifted = partial(knocked, shift=cmath.rect(3, 0.6))  # along neither road
    faults: dict[str, tuple[Spoiler, float]] = {
        "30 ghosts of 3 s": (with_moving_ghosts, REPAIR),
        "knocked by 3 m": (shifted, REPAIR),
        "knocked by 5 degrees": (partial(knocked, degrees=5, sensor=20 + 20j), REPAIR),
        "noise of 1 m/s": (with_noise, REPAIR),
        "lanes moved by 3 m for good": (shifted, END),
    }
    return (row for row, _ in compared(list(islice(simulate(END, seed=1), 0, None, 5)), faults))


def drive_rows(name: str) -> Iterator[list[object]]:
    """Yield a drive's rows, what becomes of the phantom sites, and the rows of a later fault."""
    batches = list(
        takewhile(lambda batch: batch.stamp_ns < DRIVE_END * NANOSECONDS, batches_of(scene_folder(name)))
    )
    faults = {"localisation 70 m off": (mislocalised, REPAIR)}
    rows, trials = zip(*compared(batches, faults), strict=True)
    yield from rows
    later = trials[-1].branch(horizon=0).run(between(batches, END, DRIVE_END))
    yield [
        f"the same, up to {batches[-1].stamp_ns / NANOSECONDS:.0f} s",
        later.warnings(),
        later.size(),
        "",
        "",
    ]
    for (fault, *figures), _ in compared(batches, faults, MATURE_FAULT - FAULT):
        yield [f"{fault}, from {MATURE_FAULT} s", *figures]


def clean_row(name: str) -> list[object]:
    """Return what a clean scene warns of."""
    trial = new_trial()
    trial.run(takewhile(lambda _: trial.frames < CLEAN_FRAMES, batches_of(scene_folder(name))))
    return [name, trial.frames, trial.warnings()]


def main() -> None:
    """Print the tables."""
    header = ["fault", "warnings", "sites, patterns", "error at 5 s", "against none"]
    with threadpool_limits(1):
        print_table(f"A pole, with a fault from {FAULT} to {REPAIR} s", header, pole_rows())
        for name in at_hand("town/a"):
            print_table(f"The same in a vehicle, on {name}", header, drive_rows(name))
        print_table("Clean scenes", ["scene", "frames", "warnings"], map(clean_row, at_hand(*CLEAN_SCENES)))


if __name__ == "__main__":
    main()
