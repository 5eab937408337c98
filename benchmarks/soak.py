"""Hours of simulated traffic and ghosts through the pipeline, with paths: does anything grow or decay?"""

import sys
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import groupby

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

from benchmarks.ghosts import with_ghosts
from benchmarks.measuring import print_table
from ihmmgp_ros.formats.model_file import take_snapshot
from ihmmgp_ros.traffic import FrameResult, Pipeline
from ihmmgp_ros.traffic.simulation import simulate
from ihmmgp_ros.traffic.tracks import to_nanoseconds

HOURS = int(sys.argv[1]) if sys.argv[1:] else 12
"""The memory of paths is full after seven."""
SHOWN = (1, 2, 3, 7, 9, 12, 18, 24)
HOUR_NS = to_nanoseconds(3600)


@dataclass
class Hour:
    """What one hour of traffic cost and showed."""

    cpu: float = 0.0
    simulator_cpu: float = 0.0
    frames: int = 0
    stages: defaultdict[int, Counter[int]] = field(default_factory=lambda: defaultdict(Counter))
    least_path_variance: float = np.inf

    def add(self, result: FrameResult, stage: int) -> None:
        """Count a frame, whose true signal stage is given."""
        self.frames += 1
        self.stages[result.state.pattern_id][stage] += 1
        if result.paths is not None and self.frames % 10 == 0:
            least = np.linalg.eigvalsh(result.paths.covariances).min(initial=np.inf)
            self.least_path_variance = min(self.least_path_variance, least)

    def accuracy(self, before: "Hour") -> float:
        """Name each pattern after the stage it mostly met in the hour before. An unnamed one is wrong."""
        names = {pattern_id: met.most_common(1)[0][0] for pattern_id, met in before.stages.items()}
        return sum(met[names[i]] for i, met in self.stages.items() if i in names) / self.frames


def hours_of_traffic(pipeline: Pipeline) -> Iterator[Hour]:
    """Run the pipeline, and pause after each hour."""
    traffic = simulate(HOURS * 3600, seed=1, actuated=True)
    half_frame_ns = to_nanoseconds(pipeline.parameters.frame_duration / 2)
    for _, batches in groupby(with_ghosts(traffic), lambda batch: batch.stamp_ns // HOUR_NS):
        hour, finished = Hour(), time.process_time()
        for batch in batches:
            started = time.process_time()
            hour.simulator_cpu += started - finished
            results = pipeline.push(batch)
            hour.cpu += time.process_time() - started
            for result in results:
                hour.add(result, traffic.stage_at(result.frame.end_ns - half_frame_ns))
            finished = time.process_time()
        yield hour


def least_field_variance(pipeline: Pipeline) -> float:
    """Return the least eigenvalue of any field's covariance, at the places where it has seen traffic."""
    model = pipeline.filter
    covariances = (model.predict(i, pipeline.field(i).positions)[1] for i in model.pattern_ids.tolist())
    return float(min(np.linalg.eigvalsh(covariance).min() for covariance in covariances))


def main() -> None:
    """Print the table."""
    pipeline, before, rows = Pipeline(), None, []
    with threadpool_limits(1):
        for number, hour in enumerate(hours_of_traffic(pipeline), start=1):
            row = {
                "hour": number,
                "ms per frame": f"{1e3 * hour.cpu / hour.frames:.2f}",
                # The simulator's work never changes, so this ratio cancels the machine's drift.
                "times the simulator's": f"{hour.cpu / hour.simulator_cpu:.1f}",
                "memory, MB": f"{psutil.Process().memory_info().rss / 1e6:.0f}",
                "model file, MB": f"{sum(a.nbytes for a in take_snapshot(pipeline).values()) / 1e6:.1f}",
                "patterns": len(pipeline.filter.pattern_ids),
                "stage accuracy": f"{hour.accuracy(before):.3f}" if before else "",
                "least field variance": f"{least_field_variance(pipeline):.1e}",
                "least path variance": f"{hour.least_path_variance:.1e}",
            }
            print(*row.values(), file=sys.stderr)  # it takes long
            if number in SHOWN:
                rows.append(row)
            before = hour
    print_table(f"A soak of {HOURS} simulated hours", list(rows[0]), (list(row.values()) for row in rows))


if __name__ == "__main__":
    main()
