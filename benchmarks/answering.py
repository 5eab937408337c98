"""Answers the messages on standard input, and writes the CPU seconds of each answer to standard output.

`releases` runs this file on an earlier release too, so it uses only what that has.
"""

import gc
import pickle
import sys
import time

from ihmmgp_ros.formats.messages.cdr import Serialised
from ihmmgp_ros.formats.messages.tracked_objects import read_tracked_objects
from ihmmgp_ros.publishing.path_messages import predicted_objects
from ihmmgp_ros.traffic import LatestPaths, Parameters, Pipeline


def answer(pipeline: Pipeline, message: Serialised) -> float:
    """Return the time from the bytes of a TrackedObjects to those of its PredictedObjects."""
    started, finished = time.process_time(), []
    tracked = read_tracked_objects(message)

    def reply(latest: LatestPaths) -> None:
        predicted_objects(tracked, latest, "map")
        finished.append(time.process_time())

    pipeline.push(tracked.batch("/tracks"), reply)
    return finished[0] - started


def main() -> None:
    """Serve until the input ends."""
    pipeline = Pipeline(Parameters(path_horizon=15))
    pipeline.with_paths = False
    gc.freeze()  # as the node's own process does
    while sys.stdin.buffer.peek():
        message = pickle.load(sys.stdin.buffer)
        pickle.dump(answer(pipeline, Serialised(*message)), sys.stdout.buffer)
        sys.stdout.flush()


if __name__ == "__main__":
    main()
