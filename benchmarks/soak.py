"""48 hours of commutes, new roads, restarts and faults: does anything grow, stall or decay?

Each day has half an hour of commute, some with a fault, and then new roads, which are shifted copies of it.
A day runs in a new process, which loads, saves and exits as the node does. The commute's error is that of the
saved model, frozen, on a stretch that it never learned from. To halve the time, frames last 1 s, and every
other message is left out. `python -m benchmarks.soak HOURS` runs for another length.
"""

import gc
import shutil
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import groupby
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

from benchmarks.faults import Batches, Spoiler, during, mislocalised, with_moving_ghosts
from benchmarks.measuring import HORIZON, at_hand, batches_of, first_path_error, print_table, scene_folder
from ihmmgp_ros.formats.model_file import load_model
from ihmmgp_ros.formats.models.saved_model import take_snapshot
from ihmmgp_ros.formats.models.store import ModelStore
from ihmmgp_ros.traffic import Parameters, Pipeline, TrackBatch
from ihmmgp_ros.traffic.tracks import NANOSECONDS, to_nanoseconds

TRIP, FAULT, DAY = 900, 600, 86_400  # s
COMMUTE_TRIPS, NEW_TRIPS = 2, 10  # each day
HOURS_A_DAY = (COMMUTE_TRIPS + NEW_TRIPS) * TRIP // 3600
PARAMETERS = Parameters(frame_duration=1.0, path_horizon=HORIZON)
_PAUSE, _PLACE_SPACING = 60, 3001.0  # s between trips, and m between copies

Trip = list[TrackBatch]


def ghosts_around_the_vehicle(batches: Batches) -> Iterator[TrackBatch]:
    """Add the flood of ghosts wherever the vehicle is, 15 s at a time."""
    for turn, group in groupby(batches, lambda batch: batch.stamp_ns // to_nanoseconds(15)):
        some = list(group)
        sensor = complex(*some[0].transforms[0].translation[:2]) + complex(*some[0].origin)
        yield from with_moving_ghosts(some, sensor=sensor, seed=turn)


FAULTS: dict[str, Spoiler] = {
    "none": iter,
    "ghosts": ghosts_around_the_vehicle,
    "70 m off": mislocalised,
    "3 m off": partial(mislocalised, offset=3j),
}


@dataclass
class Day:
    """What a day cost. A push's milliseconds are CPU time, and count only if it closed a frame."""

    pushes: list[float] = field(default_factory=list)
    longest_snapshot: float = 0.0
    warnings: Counter[str] = field(default_factory=Counter)
    sites: int = 0
    memory: float = 0.0
    written: float = 0.0


def moved(trip: Trip, start: float, shift: complex = 0j) -> Iterable[TrackBatch]:
    """Return a trip at another time and place."""
    delay_ns = to_nanoseconds(start) - trip[0].stamp_ns
    later = (
        replace(
            batch,
            stamp_ns=batch.stamp_ns + delay_ns,
            transforms=[replace(each, stamp_ns=each.stamp_ns + delay_ns) for each in batch.transforms],
        )
        for batch in trip
    )
    return mislocalised(later, shift) if shift else later


def route(number: int, trips: list[Trip]) -> Iterator[TrackBatch]:
    """Yield a day's batches. Its commute takes these trips, and the new roads are copies of them."""
    starts = number * DAY + (TRIP + _PAUSE) * np.arange(COMMUTE_TRIPS + NEW_TRIPS, dtype=float)
    for row, start in enumerate(starts.tolist()):
        shift = (row >= COMMUTE_TRIPS) * _PLACE_SPACING * complex(1 + number, row)
        batches = moved(trips[row % len(trips)], start, shift)
        yield from batches if row else during(batches, start, start + FAULT, FAULTS[fault_on(number)])


def fault_on(number: int) -> str:
    """Return a day's fault. The first days have none, so that there is something to compare with."""
    return list(FAULTS)[number % len(FAULTS) * (number >= len(FAULTS))]


def drive(model: Path, number: int, trips: list[Trip], *, with_prefetch: bool = True) -> Day:
    """Start from the saved model, drive for a day, and exit."""
    day, store = Day(), ModelStore(model, "soak")
    pipeline = store.load() if model.exists() else Pipeline(PARAMETERS)
    pipeline.with_paths = False
    store.claim()
    gc.freeze()  # as the node's own process does
    for batch in route(number, trips):
        started = time.thread_time()
        if not pipeline.push(batch):
            continue
        day.pushes.append(1e3 * (time.thread_time() - started))
        if with_prefetch:
            store.prefetch(pipeline.learner.site_map.stored_nearby())  # the node does so on another thread
        if len(day.pushes) % round(PARAMETERS.save_period / PARAMETERS.frame_duration) == 0:
            started = time.thread_time()
            snapshot = take_snapshot(pipeline, with_transient=False)
            day.longest_snapshot = max(day.longest_snapshot, 1e3 * (time.thread_time() - started))
            store.save(snapshot)
            if store.is_bloated:
                store.compact()
            day.warnings.update(list(pipeline.warnings()))
    pipeline.flush()
    store.save(take_snapshot(pipeline))
    status = Path("/proc/self/status").read_text()
    day.memory = int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    day.sites, day.written = len(pipeline.sites), psutil.Process().io_counters().write_chars / 1e6
    return day


def commute_error(model: Path, trip: Trip) -> float:
    """Return the first path's mean error, of the saved model."""
    pipeline = load_model(model, learn=False)
    return first_path_error(pipeline.parameters, pipeline.run(trip))


def in_new_process(function: Callable[..., Any], *arguments: object) -> Any:
    """Return a function's result, from a process that inherits no memory."""
    with ProcessPoolExecutor(1, get_context("spawn"), threadpool_limits, (1,)) as pool:
        return pool.submit(function, *arguments).result()


def town_trips() -> list[Trip]:
    """Return a drive through the town, cut into trips."""
    batches = list(batches_of(scene_folder(*at_hand("town/a"))))[::2]
    by_trip = groupby(batches, lambda batch: (batch.stamp_ns - batches[0].stamp_ns) // NANOSECONDS // TRIP)
    return [list(trip) for _, trip in by_trip]


def rows(folder: Path, days: int, trips: list[Trip], held_out: Trip) -> Iterator[list[object]]:
    """Yield each day's row."""
    model = folder / "model.npz"
    for number in range(days):
        todays = [trips[(COMMUTE_TRIPS * number + row) % len(trips)] for row in range(COMMUTE_TRIPS)]
        day = in_new_process(drive, model, number, todays)
        size = sum(file.stat().st_size for file in folder.iterdir()) / 1e6
        times = np.median(day.pushes), max(day.pushes), day.longest_snapshot
        yield [
            *((1 + number) * HOURS_A_DAY, fault_on(number), day.sites),
            *(f"{each:.0f}" for each in (day.memory, size, day.written / HOURS_A_DAY)),
            *(f"{each:.1f}" for each in times),
            f"{in_new_process(commute_error, model, held_out):.2f}",
            ", ".join(f"{subject} {count}" for subject, count in day.warnings.items()),
        ]


def prefetch_row(folder: Path, number: int, trips: list[Trip], *, with_prefetch: bool) -> list[object]:
    """Drive one more day on a copy of the last model."""
    with TemporaryDirectory() as copy:
        shutil.copytree(folder, copy, dirs_exist_ok=True)
        model = Path(copy, "model.npz")
        day = in_new_process(partial(drive, with_prefetch=with_prefetch), model, number, trips)
    pushes = np.array(day.pushes)
    over = f"{np.sum(pushes > 3 * np.median(pushes))} of {len(pushes)}"
    return ["with" if with_prefetch else "without", f"{np.median(pushes):.1f}", f"{pushes.max():.1f}", over]


def main() -> None:
    """Print the tables."""
    hours = int(sys.argv[1]) if sys.argv[1:] else 48
    header = [
        *("hours", "fault", "sites", "peak memory, MB", "files, MB", "written, MB an hour"),
        *("median push, ms", "longest push, ms", "longest snapshot, ms", "commute's error, m"),
        "minutes with warnings",
    ]
    *trips, held_out = town_trips()
    with TemporaryDirectory() as name:
        folder, days = Path(name), hours // HOURS_A_DAY
        print_table(f"A soak of {hours} simulated hours", header, rows(folder, days, trips, held_out))
        print_table(
            "One more day",
            ["prefetch", "median push, ms", "longest push, ms", "over 3 times"],
            (prefetch_row(folder, days, trips[:COMMUTE_TRIPS], with_prefetch=each) for each in (True, False)),
        )


if __name__ == "__main__":
    main()
