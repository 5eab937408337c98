"""Do sites that are out of view cost anything? A route of 100 sites beside one of 6."""

import resource
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.measuring import print_table
from ihmmgp_ros.formats.model_file import save_model
from ihmmgp_ros.formats.models.saved_model import take_snapshot
from ihmmgp_ros.traffic import Parameters, Pipeline, TrackBatch
from ihmmgp_ros.traffic.simulation import simulate_drive

DURATION = 4 * 3600
"""Seconds: over two laps of the long route."""
STRETCH = 600
"""Batches. The two routes take turns, so that the machine's drift falls on both."""


@dataclass
class Route:
    """A pipeline on a drive, and the CPU seconds of each of its frames."""

    pipeline: Pipeline
    batches: Iterator[TrackBatch]
    seconds: list[float] = field(default_factory=list)
    pending: float = 0.0

    def drive_on(self) -> None:
        """Learn from the next stretch."""
        for _, batch in zip(range(STRETCH), self.batches, strict=False):
            started = time.process_time()
            results = self.pipeline.push(batch)
            self.pending += time.process_time() - started
            if results:
                self.seconds.append(self.pending)
                self.pending = 0.0


def route_of(count: int) -> Route:
    """The sites are listed, since a vehicle that passes one on green may see no crossing traffic."""
    drive = simulate_drive(DURATION, intersections=count)
    return Route(Pipeline(Parameters(sites=drive.centres.ravel().tolist())), drive)


def saving(pipeline: Pipeline) -> list[str]:
    """Return the time for which a save holds up frames, and the file's size."""
    started = time.process_time()
    take_snapshot(pipeline)
    held_up = time.process_time() - started
    with TemporaryDirectory() as folder:
        save_model(pipeline, path := Path(folder, "model.npz"))
        return [f"{1e3 * held_up:.1f} ms", f"{path.stat().st_size / 1e6:.0f} MB"]


def main() -> None:
    """Print the table."""
    routes = [route_of(6), route_of(100)]
    with threadpool_limits(1):
        for _ in range(DURATION * 10 // STRETCH):
            for route in routes:
                route.drive_on()
    rows = [
        [
            sum(site.visits > 0 for site in route.pipeline.sites),
            sum(len(site.pattern_ids) for site in route.pipeline.sites),
            f"{1e3 * np.mean(route.seconds):.2f} ms",
            f"{sum(route.seconds) / sum(routes[0].seconds):.2f}",
            f"{1e3 * np.quantile(route.seconds, 0.99):.1f} ms",
            *saving(route.pipeline),
        ]
        for route in routes
    ]
    header = ["sites", "patterns", "CPU a frame", "ratio", "99th percentile", "a save stalls", "model file"]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
    print_table(
        f"{DURATION // 3600} hours on a ring road; the process with both peaks at {peak:.0f} MB", header, rows
    )


if __name__ == "__main__":
    main()
