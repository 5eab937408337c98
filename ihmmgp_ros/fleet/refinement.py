"""Refines what a pipeline has just learned from one recording."""

from ihmmgp_ros.fleet.fleet import Fleet
from ihmmgp_ros.fleet.frame_log import FrameLog
from ihmmgp_ros.jobs.workers import Workers
from ihmmgp_ros.traffic.pipeline import Pipeline
from ihmmgp_ros.traffic.results import NO_SITE


def refined(
    pipeline: Pipeline, before: Pipeline, frames: FrameLog, workers: Workers
) -> tuple[Pipeline, dict[tuple[int, int], int]]:
    """Return a refined copy of a pipeline, given the one that it was before these frames.

    The patterns come with it, by frame number and site. Under NO_SITE is that of the site which is current
    in the second pass, for frames that came before it was found.
    """
    frames.flush()
    copy = Pipeline(pipeline.parameters)
    copy.load_arrays(pipeline.to_arrays())
    patterns = {}
    for learned, _ in Fleet(copy, workers).learn({"": frames}, refine=True, before=before):
        for number, is_current, _, pattern_id in learned.refined.tolist():
            patterns[number, learned.site.site_id] = pattern_id
            if is_current:
                patterns[number, NO_SITE] = pattern_id
    return copy, patterns
