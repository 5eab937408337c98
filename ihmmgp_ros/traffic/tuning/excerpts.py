"""What a search learns from: the frames of a recording's busiest sites."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace

from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.pipeline import Pipeline
from ihmmgp_ros.traffic.results import FrameResult
from ihmmgp_ros.traffic.sites.observations import Observation

Excerpt = Sequence[Observation]
"""One site's part of each frame that showed it. Every visit starts an episode."""

_ENOUGH = 1200.0  # s of traffic, beyond which no more sites are taken: over ten signal cycles


def site_finder(parameters: Parameters) -> Pipeline:
    """Return a pipeline that makes frames and sites just as the node would, with one pattern of no cost."""
    flat = {"length_scale": 1e4, "noise_std": 1e3, "gamma": 1e-6, "solver": "sparse"}
    return Pipeline(parameters.updated({**flat, "learn": True, "path_horizon": 0.0}))


def busiest_excerpts(pipeline: Pipeline, results: Iterable[FrameResult]) -> list[Excerpt]:
    """Return the excerpts of the busiest sites, given all of a pipeline's results."""
    by_site: defaultdict[int, list[Observation]] = defaultdict(list)
    was_divided, parameters = False, pipeline.parameters
    for result in results:
        if pipeline.is_divided and not was_divided:  # so far, one site has seen all places at once
            was_divided, by_site = True, defaultdict(list)
        for shown in result.sites:
            own = replace(result.frame, observed=shown.observed, starts_episode=shown.starts_visit)
            by_site[shown.site.site_id].append(pipeline.learner.observer.observation(own))

    excerpts: list[Excerpt] = []
    for excerpt in sorted(by_site.values(), key=lambda frames: -sum(map(len, frames))):
        if any(map(len, excerpt)) and sum(map(len, excerpts)) * parameters.frame_duration < _ENOUGH:
            excerpts.append(excerpt)
    return excerpts
