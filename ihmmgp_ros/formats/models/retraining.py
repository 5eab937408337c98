"""Trains the network on the snippets of a model from an earlier release, which had other networks."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from ihmmgp_ros.arrays import Floats, Points, Records, recast
from ihmmgp_ros.traffic.frames import ROAD_USER, TREND_TIMES, TrackStatus
from ihmmgp_ros.traffic.paths.index import SnippetIndex
from ihmmgp_ros.traffic.paths.kinematics import TIMES, differences
from ihmmgp_ros.traffic.paths.penalties import Penalties
from ihmmgp_ros.traffic.paths.predictor import RECALLED_SAMPLE, PathPredictor
from ihmmgp_ros.traffic.paths.recall import recall
from ihmmgp_ros.traffic.paths.situations import SITUATION_COLUMNS, situations
from ihmmgp_ros.traffic.paths.surroundings import describe_surroundings
from ihmmgp_ros.traffic.sites.forecast.pattern_history import PatternHistory
from ihmmgp_ros.traffic.sites.site_map import SiteMap
from ihmmgp_ros.traffic.tracking.motion import BLOCK, STANDING_SPEEDS
from ihmmgp_ros.traffic.tracking.track_table import USUAL_SIZES

_SITES = 6  # the busiest; each must be read from disk
_EXAMPLES, _RATE_FACTOR = 20_000, 4.0  # a frozen model gets no later chance, so it trains hard
# Snippets say nothing of the tracker, so it is taken for a good one at 10 Hz, and the road for a town's.
_TRACKED = {"age": 7.5, "samples": 75, "covariance": 0.03**2, "step_noise": 0.03, "top_speed": 12.0}


def train_on_snippets(predictor: PathPredictor, site_map: SiteMap, frame_duration: float) -> None:
    """Train on the snippets as if they had just been seen. They hold no lights, and no tracker's noise."""
    snippets, frames = predictor.index.snippets(), list[Records]()
    busiest = Counter(filter(site_map.sites.__contains__, snippets["site"].tolist())).most_common(_SITES)
    for site_id, _ in busiest:
        own, history = snippets.compress(snippets["site"] == site_id), site_map.sites[site_id].model.history
        frames += _samples(predictor.index, own, history, frame_duration, _EXAMPLES // len(busiest))
    predictor.learn_from(frames, _RATE_FACTOR)
    predictor.trainer.forget_examples()


def _samples(
    index: SnippetIndex, snippets: Records, history: PatternHistory, frame_duration: float, most: int
) -> Iterator[Records]:
    """Yield the samples of some of a site's later frames, with what the snippets before each would recall."""
    patterns, replayed = (
        history.pattern_ids[: history.frame_count][::-1].tolist(),
        PatternHistory(frame_duration),
    )
    first, site_id = history.frame_count - len(patterns), int(snippets["site"][0])
    snippets = snippets.compress(snippets["frame"] > first + len(patterns) // 3)
    for frame, pattern_id in enumerate(patterns, first + 1):
        replayed.add(pattern_id, starts_episode=False, learn=True)
        if frame % (len(snippets) // most + 1) or not len(
            own := snippets.compress(snippets["frame"] == frame)
        ):
            continue
        _, by_lag = Penalties.at_present({site_id: replayed}, frame_duration).by_site[site_id]
        by_lag[: round(TIMES[-1] / frame_duration) + 1] = 1e3  # these, and all later ones, were not yet known
        tracks = _tracks_like(own)
        samples = recast(
            tracks, RECALLED_SAMPLE, others=describe_surroundings(tracks.copy(), None), end_ns=frame
        )
        samples["outcomes"][:, 1:] = (differences(own["progress"]) * own["directions"]).cumsum(axis=1)
        samples["is_seen"][:, 1:] = own["progress"] <= own["reach"][:, None]
        samples["snippets"] = recall(index, tracks, Penalties({site_id: (frame, by_lag)}, frame_duration))
        yield samples


def _tracks_like(snippets: Records) -> Records:
    """Return the situations of road users that had moved as some snippets did."""
    speeds, headings, jerks = (snippets[name][:, None] for name in ("speed", "heading", "jerk"))
    accelerations = snippets["acceleration"][:, None] + 1j * snippets["curvature"][:, None] * (speeds**2 + 4)

    def velocities(lags: Floats) -> Points:
        past = speeds - lags * accelerations + lags**2 / 4 * jerks
        return np.asarray(headings * (np.maximum(past.real, 0) + 1j * past.imag))

    users = recast(
        snippets,
        ROAD_USER,
        **_TRACKED,
        **dict.fromkeys(["has_moved", "is_labelled", "is_solid"], True),
        key=1 + np.arange(len(snippets)),
        motion=headings * np.hstack([speeds, accelerations, jerks]),
        measured=(headings * speeds)[:, 0],
        trends=velocities(TREND_TIMES),
        blocks=velocities(BLOCK * np.arange(1.0, 5)),
        size=USUAL_SIZES[snippets["class"]],
        stop_duration=snippets["waited"],
        is_moving=snippets["speed"] > STANDING_SPEEDS[snippets["class"]],
    )
    users["average_step"] = users["blocks"][:, 0]
    users["top_speed"] = np.maximum(users["top_speed"], snippets["speed"])
    tracks = situations(users, np.full(len(users), TrackStatus.CONFIRMED.value), None)
    for name, _ in SITUATION_COLUMNS:
        tracks[name] = snippets[name]
    return tracks
