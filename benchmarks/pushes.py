"""Is the work of every `Pipeline.push` bounded? The longest, beside the median of those that close a frame.

Every batch is answered and every frame has paths, as on the node. The work is the same in each run, so a push
counts with the lesser of its CPU times in two, which leaves out what else the machine was doing.
"""

import gc
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.crowds import crowd
from benchmarks.measuring import at_hand, batches_of, print_table, scene_folder
from ihmmgp_ros.traffic import Pipeline, TrackBatch
from ihmmgp_ros.traffic.tracks import DEFAULT_EGO_FRAME, DEFAULT_FRAME_ID, NANOSECONDS, Transform

WAIT = 170.0
"""s. Just less than the past that a site learns again when the vehicle first moves."""
SPEED = 8.0  # m/s


def driving_off(batches: list[TrackBatch], wait: float = WAIT) -> Iterator[TrackBatch]:
    """Add a vehicle that waits 20 m from the middle of a pole's traffic, and then drives through it."""
    x, y = np.median(np.vstack([batch.positions for batch in batches]), axis=0).tolist()
    for batch in batches:
        driven = SPEED * max((batch.stamp_ns - batches[0].stamp_ns) / NANOSECONDS - wait, 0.0)
        frame_id = batch.frame_id or DEFAULT_FRAME_ID
        pose = Transform.level(batch.stamp_ns, frame_id, DEFAULT_EGO_FRAME, x - 20 + driven, y, 0.0)
        yield replace(batch, frame_id=frame_id, transforms=[pose])


def timed_pushes(pipeline: Pipeline, batches: Iterable[TrackBatch]) -> Iterator[tuple[float, bool]]:
    """Yield each push's CPU milliseconds, and whether it closed a frame."""
    for batch in batches:
        started = time.thread_time()
        results = pipeline.push(batch, lambda _: None)
        yield 1e3 * (time.thread_time() - started), bool(results)


def scenes() -> Iterator[tuple[str, list[TrackBatch], float]]:
    """Yield a pole, a vehicle that drives off from it, two drives and a crowd, with shares to time."""
    pole, drive = at_hand("dlr_ut_mixed", "town/a")
    yield f"{pole}, 450 s", list(batches_of(scene_folder(pole), 450)), 1.0
    yield (
        f"driving off after {WAIT:.0f} s there",
        list(driving_off(list(batches_of(scene_folder(pole), WAIT + 40)))),
        1.0,
    )
    yield f"{drive}, 20 minutes", list(batches_of(scene_folder(drive), 1200)), 1.0
    yield f"{drive}, its last sixth", list(batches_of(scene_folder(drive))), 1 / 6  # mature sites wake slowly
    yield "500 objects", list(crowd(500, 60)), 1.0


def row(name: str, batches: list[TrackBatch], share: float) -> list[object]:
    """Return a scene's row. The batches before its last share are only learned from."""
    pipeline, first = Pipeline(), round((1 - share) * len(batches))
    for batch in batches[:first]:
        pipeline.push(batch)
    pipelines = pipeline, Pipeline()
    pipelines[1].load_arrays(pipeline.to_arrays())
    gc.freeze()  # as the node's own process does
    milliseconds, closes = np.min([list(timed_pushes(each, batches[first:])) for each in pipelines], axis=0).T
    median, longest = np.median(milliseconds[closes > 0]), milliseconds.max()
    over = f"{np.sum(milliseconds > 3 * median)} of {len(milliseconds)}"
    return [name, f"{median:.1f} ms", f"{longest:.1f} ms", f"{longest / median:.1f}", over]


def main() -> None:
    """Print the table."""
    header = ["scene", "median that closes a frame", "longest", "ratio", "over 3 times"]
    with threadpool_limits(1):
        print_table("The CPU time of a push", header, (row(*scene) for scene in scenes()))


if __name__ == "__main__":
    main()
