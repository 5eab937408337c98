"""Saving a full model: the bytes of a day's driving, the start and the exit, and kills at random moments."""

import gc
import logging
import multiprocessing
import os
import re
import shutil
import signal
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from itertools import cycle, groupby, islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.measuring import at_hand, batches_of, print_table, scene_folder
from ihmmgp_ros.arrays import by_prefix, nest, unnest
from ihmmgp_ros.formats.model_file import load_model, save_model
from ihmmgp_ros.formats.models.archive import Archive
from ihmmgp_ros.formats.models.saved_model import take_snapshot
from ihmmgp_ros.formats.models.store import MOST_DEAD, ModelStore
from ihmmgp_ros.state import Snapshot, Stored
from ihmmgp_ros.traffic import Parameters, Pipeline, TrackBatch
from ihmmgp_ros.traffic.grids import cell_key
from ihmmgp_ros.traffic.paths.index import CAPACITY
from ihmmgp_ros.traffic.retention import Retention
from ihmmgp_ros.traffic.simulation import simulate_drive
from ihmmgp_ros.traffic.tracks import to_nanoseconds

SITES, TILES, BLOCKS = 1000, 4096, 4096
LEARNED, MEASURED = 25, 20
"""Saving periods of the drive: those that the model is built from, and those whose saves are counted."""
KILLS = int(sys.argv[1]) if sys.argv[1:] else 1000
PERIOD = Parameters().save_period
_TILE = 64  # m
_APART = 1000 * _TILE  # between copies

Period = list[TrackBatch]


def periods_of_drive() -> list[Period]:
    """Return the batches of a drive, by saving period."""
    batches = batches_of(scene_folder(*at_hand("town/a")))
    groups = groupby(batches, lambda batch: batch.stamp_ns // to_nanoseconds(PERIOD))
    return [list(some) for _, some in islice(groups, LEARNED + MEASURED + 2)]


def drive(pipeline: Pipeline, batches: Period) -> None:
    """Learn from batches."""
    pipeline.with_paths = False
    for batch in batches:
        pipeline.push(batch)


def copies(parts: dict[str, Any], total: int) -> Iterator[tuple[int, str, Any]]:
    """Yield the number of a copy, and a part's key and value, until a collection has so many parts."""
    for index, (key, part) in zip(range(len(parts), total), cycle(parts.items())):
        yield index // len(parts), key, part


def filled(learned: Pipeline) -> Pipeline:
    """Add distant copies of the sites, tiles and blocks, until the model is full. They are never visited."""
    for site in learned.learner.site_map.sites.values():
        site.deactivate()
    own: dict[str, Any] = learned.snapshot()
    arrays, first_id = dict(own), int(own["site_map/next_ids/site"])
    for site_id, (copy, _, site) in enumerate(copies(by_prefix(unnest("sites", own)), SITES), first_id):
        place = {"centre": site["stats/centre"] + copy * _APART, "visit_frames": np.array(0)}
        arrays |= nest(
            f"sites/{site_id}", site | nest("stats", place) | {"model": Stored(site["model"].read())}
        )
    arrays["site_map/next_ids/site"] = np.array(first_id + SITES)
    places = {"site_map": list(map(int, by_prefix(unnest("sites", arrays))))}

    each = (CAPACITY - len(learned.learner.predictor.index)) // TILES + 1
    for copy, key, chunks in copies(by_prefix(unnest("paths/tiles", own)), TILES):
        (x, y), snippets = map(int, key.split(",")), np.resize(next(iter(chunks.values())), each)
        snippets["position"] += copy * _APART
        arrays[f"paths/tiles/{x + copy * _APART},{y}/0"] = snippets
    tiles = by_prefix(unnest("paths/tiles", arrays))
    places["paths"] = [cell_key(*(int(each) // _TILE for each in key.split(","))) for key in tiles]

    for grid in ("validator/lanes", "validator/lanes/directions", "detector/crossings"):
        for copy, key, block in copies(unnest(f"{grid}/blocks", own), BLOCKS):
            arrays[f"{grid}/blocks/{int(key) + 1000 * copy}"] = block
        places[grid] = list(map(int, unnest(f"{grid}/blocks", arrays)))
    for store, keys in places.items():
        (retention := Retention()).use(keys)
        arrays |= nest(f"{store}/usage", retention.to_arrays())
    (full := Pipeline(Parameters(max_sites=SITES))).load_arrays(arrays)
    return full


def from_proc(file: str, name: str) -> int:
    """Return one of this process's figures."""
    return int(re.findall(rf"\b{name}:\s*(\d+)", Path("/proc/self", file).read_text())[0])


def start_to_exit(path: Path, periods: list[Period]) -> dict[str, str]:
    """Start, drive, save and exit as the node does. Times are CPU time, and then wall time."""
    spans: dict[str, list[tuple[float, float]]] = {}

    def timed(name: str, work: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        cpu, wall, result = time.process_time(), time.monotonic(), work(*arguments, **options)
        spans.setdefault(name, []).append((time.process_time() - cpu, time.monotonic() - wall))
        return result

    def start() -> tuple[ModelStore, Pipeline]:
        (store := ModelStore(path, "benchmark")).claim()
        pipeline = store.load() if path.exists() else Pipeline()
        pipeline.push(periods[0][0], lambda _: None)
        return store, pipeline

    threadpool_limits(1)
    store, pipeline = timed("first answer", start)
    gc.freeze()
    timed("backup of the sites", store.prefetch, set())
    written = np.zeros(2)
    for batches in (periods[0][1:], *periods[1:]):
        drive(pipeline, batches)
        snapshot: Snapshot = timed("longest snapshot", take_snapshot, pipeline, with_transient=False)
        written -= [from_proc("io", name) for name in ("wchar", "write_bytes")]
        timed("longest save", store.save, snapshot)
        written += [from_proc("io", name) for name in ("wchar", "write_bytes")]
    timed("exit", lambda: store.save(take_snapshot(pipeline)))
    timed("compaction", store.compact)
    store.release()
    daily = (
        written / len(periods) * 86_400 / PERIOD / 1e9 * (1 + 1 / MOST_DEAD)
    )  # with its share of compactions
    return {
        **{name: "{:.0f} ms ({:.0f})".format(*1e3 * np.max(each, axis=0)) for name, each in spans.items()},
        "GB a day: wchar, write_bytes": "{:.2f}, {:.2f}".format(*daily) if len(periods) == MEASURED else "",
        "peak memory": f"{from_proc('status', 'VmHWM') * 1024 / 1e6:.0f} MB",
        "on disk": f"{sum(file.stat().st_size for file in path.parent.iterdir()) / 1e6:.0f} MB",
    }


def runs(folder: Path) -> None:
    """Print a row for each run, which has a process of its own."""
    periods, learned, path = periods_of_drive(), Pipeline(), folder / "full/model.npz"
    for batches in periods[: LEARNED - 1]:
        drive(learned, batches)
    drive(full := filled(learned), periods[LEARNED - 1])
    save_model(full, path)
    plan = {
        "empty": (folder / "empty/model.npz", periods[:1]),
        "full": (path, periods[LEARNED : LEARNED + MEASURED]),
        "full, started again": (path, periods[-2:]),
    }
    rows = {}
    for name, arguments in plan.items():
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            rows[name] = process.submit(start_to_exit, *arguments).result()
    title = f"{len(full.sites):,} sites and {len(full.learner.predictor.index):,} snippets"
    print_table(title, ["model", *rows["full"]], ([name, *row.values()] for name, row in rows.items()))


def frames_of(pipeline: Pipeline) -> int:
    """Return how many frames a model has learned from."""
    return int(pipeline.to_arrays(with_transient=False)["site_map/frames"])


def save_until_killed(path: Path, batches: Period, pipe: int) -> None:
    """Save after each frame, and report the frames before and after each save."""
    store = ModelStore(path, "benchmark")
    pipeline = store.load()
    for batch in batches:
        if pipeline.push(batch):
            frames = frames_of(pipeline)
            snapshot = take_snapshot(pipeline, with_transient=frames % 4 == 0)
            os.write(pipe, b"%d " % frames)
            store.save(snapshot)
            os.write(pipe, b"%d " % frames)
            if store.is_bloated:
                store.compact()


def kills(folder: Path) -> None:
    """Copy the file of a process that saves, kill it, and start the next from what it left."""
    batches, pipeline = list(simulate_drive(600))[::5], Pipeline()
    drive(pipeline, batches[:200])
    save_model(pipeline, path := folder / "model.npz")
    shutil.copy(path, first := folder / "first.npz")
    random, tally = np.random.default_rng(0), Counter[str]()
    for kill in range(KILLS):
        if kill % 50 == 0:  # so that the model stays small, and the benchmark short
            save_model(pipeline := load_model(first), path)
        reading, writing = os.pipe()
        if not (child := os.fork()):
            try:
                save_until_killed(path, batches[frames_of(pipeline) + 1 :], writing)
            finally:
                os._exit(1)
        os.close(writing)
        with os.fdopen(reading, "rb", buffering=0) as pipe:
            reports = pipe.read(100)
            time.sleep(random.uniform(0, 0.1))
            os.set_blocking(reading, False)
            reports += pipe.read(10_000) or b""
            finished = [frames_of(pipeline), *map(int, reports.split())][::2][-1]
            shutil.copyfile(path, copy := folder / "copy.npz")
            os.kill(child, signal.SIGKILL)
            status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
            counts = [frames_of(pipeline), *map(int, (reports + pipe.read()).split())]
        archive, pipeline = Archive(path), load_model(path)
        tally["during a save"] += len(counts) % 2 == 0
        tally["with an unfinished tail"] += archive.end < archive.size
        tally["during a compaction"] += any(folder.glob(".*.part"))
        for draft in folder.glob(".*.part"):
            draft.unlink()
        tally["models that lack a finished save"] += status != -signal.SIGKILL or frames_of(pipeline) not in (
            counts[::2][-1],
            counts[-1],
        )
        tally["copies that lack one"] += frames_of(load_model(copy)) < finished
    print_table("Kills", ["kills", *tally], [[KILLS, *tally.values()]])


def main() -> None:
    """Print the tables."""
    logging.disable(logging.WARNING)  # of each unfinished save
    for measure in (kills, runs):
        with TemporaryDirectory() as folder, threadpool_limits(1):
            measure(Path(folder))


if __name__ == "__main__":
    main()
