"""Tells a phantom site, such as a wrong localisation leaves, by its lack of cross traffic."""

import numpy as np

from ihmmgp_ros.traffic.frames import Frame
from ihmmgp_ros.traffic.sites.known_site import SiteStats
from ihmmgp_ros.traffic.tracks import to_nanoseconds

_REACH = 30.0  # m from a junction's centre, which takes in the heads of its queues
_PASS_NS = to_nanoseconds(120.0)  # longer than a signal's cycle, so that one wait counts once
_MOST_PASSES = 5
_ESTABLISHED = 300.0  # s in view with cross traffic, which takes a vehicle many laps


def count_evidence(stats: SiteStats, frame: Frame) -> None:
    """Note, in place, whether a validated frame shows a site's junction, and any cross traffic in it."""
    users = frame.road_users
    positions, headings = users["position"][frame.observed], users["heading"][frame.observed]
    is_in_range = False
    if ego := frame.ego:
        # The sensors reach at least as far as the farthest track.
        is_in_range = abs(stats.centre - ego.position) < np.abs(positions - ego.position).max(initial=0)
        positions, headings = np.append(positions, ego.position), np.append(headings, ego.heading)
    headings = headings[(np.abs(positions - stats.centre) < _REACH) & (headings != 0)]

    stats.uncrossed_frames += 1
    if (is_in_range or len(headings)) and abs(frame.end_ns - stats.passed_ns) > _PASS_NS:
        stats.uncrossed_passes, stats.passed_ns = stats.uncrossed_passes + 1, frame.end_ns
    if len(headings):
        turns = headings * stats.heading.conjugate()
        if (np.abs(turns.imag) > np.abs(turns.real)).any():  # by more than 45 degrees
            stats.uncrossed_frames = stats.uncrossed_passes = 0
        stats.heading = complex(headings[0])


def is_phantom(stats: SiteStats, frame_duration: float) -> bool:
    """Whether it has shown no cross traffic again and again, and for longer than it was watched before.

    An established site never is, since a quiet night or a closed side road looks the same.
    """
    crossed_frames = stats.frames - stats.uncrossed_frames
    is_doubtful = stats.uncrossed_passes > _MOST_PASSES and stats.uncrossed_frames > crossed_frames
    return is_doubtful and crossed_frames * frame_duration < _ESTABLISHED
