"""Offline: each frame's situations beside what followed them, which a recording knows in advance."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ihmmgp_ros.records import Records, join, recast
from ihmmgp_ros.traffic.frames import Frame, is_inside
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.prediction.index.snippets import MOMENT_COLUMNS, SNIPPET, SNIPPET_NS, make_snippets
from ihmmgp_ros.traffic.prediction.kinematics import STEPS, TIMES
from ihmmgp_ros.traffic.prediction.situations import TRACK, situations
from ihmmgp_ros.traffic.results import NO_SITE
from ihmmgp_ros.traffic.road_users import TrackStatus
from ihmmgp_ros.traffic.tracking.history import Trails
from ihmmgp_ros.traffic.tracking.motion import chance_speeds
from ihmmgp_ros.traffic.tracks import to_nanoseconds

EXPERIENCE = np.dtype(
    [
        *TRACK.descr,
        *MOMENT_COLUMNS,
        ("jitter", "f4"),
        ("outcomes", "c8", (STEPS,)),  # the offsets that it really reached
        ("is_seen", "?", (STEPS,)),
    ]
)

_ROUND = 16  # frames that are looked up at once


@dataclass(frozen=True)
class Hindsight:
    """A frame, the experiences of those of its tracks that may teach, and their snippets."""

    frame: Frame
    experiences: Records
    snippets: Records


def in_hindsight(frames: Iterable[Frame], parameters: Parameters) -> Iterator[Hindsight]:
    """Yield each judged frame once its future is known. With paths off, nothing is experienced."""
    if not parameters.path_horizon:
        yield from (Hindsight(frame, np.zeros(0, EXPERIENCE), np.zeros(0, SNIPPET)) for frame in frames)
        return
    lead = int(TIMES[-1] / parameters.frame_duration) + 2  # frames
    span = (lead + _ROUND + 1) * parameters.frame_duration
    trails, waiting = Trails(span), list[Frame]()
    for frame in frames:
        if frame.starts_episode or frame.jumps:
            yield from _looked_up(waiting, trails, parameters)
            trails, waiting = Trails(span), []
        trails.add(frame)
        waiting.append(frame)
        if len(waiting) == lead + _ROUND:
            yield from _looked_up(waiting[:_ROUND], trails, parameters)
            del waiting[:_ROUND]
    yield from _looked_up(waiting, trails, parameters)


def _looked_up(frames: list[Frame], trails: Trails, parameters: Parameters) -> Iterator[Hindsight]:
    parts = [_teachers(frame, number, parameters) for number, frame in enumerate(frames)]
    tracks, snippets = join(np.zeros(0, EXPERIENCE), *parts), np.zeros(0, SNIPPET)
    if len(tracks):
        steady = recast(tracks, EXPERIENCE, position=tracks["position"] - tracks["tremble"])
        positions, velocities, is_seen = trails.after(tracks["key"], tracks["stamp_ns"])
        snippets = make_snippets(steady, positions, velocities, is_seen)
        tracks["outcomes"], tracks["is_seen"] = positions[:, 1:] - steady["position"][:, None], is_seen[:, 1:]
    by_frame = (
        np.split(each, each["frame"].searchsorted(range(1, len(frames)))) for each in (tracks, snippets)
    )
    yield from map(Hindsight, frames, *by_frame)


def _teachers(frame: Frame, number: int, parameters: Parameters) -> Records:
    users, is_believed = frame.road_users, frame.verdicts == TrackStatus.CONFIRMED
    is_due = frame.end_ns % SNIPPET_NS < to_nanoseconds(parameters.frame_duration)
    teaches = is_due & is_believed & users["is_vehicle"] & is_inside(frame.positions, parameters.region)
    if not teaches.any():
        return np.zeros(0, EXPERIENCE)
    tracks = situations(users, is_believed)
    return recast(tracks, EXPERIENCE, site=NO_SITE, frame=number, jitter=chance_speeds(users)).compress(
        teaches
    )
