"""Checks that a recording is plausible as road traffic. If not, its columns or units were misread."""

import logging
import math
from collections import Counter
from collections.abc import Callable

import numpy as np

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.read_options import ReadOptions
from ihmmgp_ros.formats.reader import Overview, Recording
from ihmmgp_ros.traffic.intake.plausibility import MAX_SPEED, describe_drops
from ihmmgp_ros.traffic.parameters import Parameters

LONGEST_STEP = 10.0
"""s between a track's samples. It is a step of 100 Hz in milliseconds."""

_LONGEST_STATED_STEP = 60.0  # s
_SMALLEST_SCENE = 0.02  # m; even a tabletop scene is tens of times as wide
_SLOWEST_SPEED = 1e-3  # m/s; anything slower is probably in degrees a second
_MAX_SPEED_RATIO = 4.5
_UNIT_RATIOS = (3.6, 2.237, 3.281, 0.3048)  # of velocities in km/h, mph or ft/s, and of positions in feet
_SLOWEST_ROAD = 3.0  # m/s; 30 m/s, if frames at 10 Hz are taken for seconds
_FASTEST_ROAD = 60.0  # m/s

_logger = logging.getLogger(__name__)


def check_reading(
    recording: Recording, overview: Overview, parameters: Parameters, tell: Callable[[str], None]
) -> None:
    """Tell in a line what a recording holds, and warn if that is unlikely as road traffic.

    Raises:
        InputError: If it cannot be traffic at any scale.
    """
    if problem := misreading(overview, recording.options, parameters):
        raise InputError(f"{recording.path}: {problem}{dropped_note(recording.dropped)}")
    tell(f"Read {overview}.")
    if overview.motion.usual_speed > _FASTEST_ROAD:
        _logger.warning("that is too fast for a road; are the positions in pixels, or in another unit?")
    elif overview.is_outside_tf and not parameters.fixed_frame:
        _logger.warning(
            f"tf has no transform for frame_id '{overview.where}', so it is learned as if it stood still; "
            f"if it moves, give a bag with its /tf_static, and if not, -p fixed_frame={overview.where}"
        )


def misreading(overview: Overview, options: ReadOptions, parameters: Parameters) -> str:
    """Return the likely cause and its remedy if this cannot be traffic, or else ""."""
    for check in (_check_ids, _check_times, _check_positions):
        if problem := check(overview, options, parameters):
            cause, for_tables, for_bags = problem
            return f"{cause}; {for_tables if overview.is_table else for_bags} (read as {overview})"
    doubt = _doubtful_unit(overview, options, parameters) if overview.is_table else ""
    return doubt and f"{doubt} (read as {overview})"


def dropped_note(dropped: Counter[str]) -> str:
    """Return what ends a refusal: the checks that dropped samples, the one that dropped most first."""
    return f" (dropped: {describe_drops(+dropped)})" if +dropped else ""


_Problem = tuple[str, str, str] | None
"""The cause, and what to do about it in a table and in a bag."""


def _check_ids(overview: Overview, _: ReadOptions, parameters: Parameters) -> _Problem:
    motion, tracker = overview.motion, "a tracker must run first"
    advice = f"{tracker}, or name the ids with --column id=HEADING"
    if overview.vehicles + overview.others == 1 and motion.repeats > 0.1:
        return "one id is in several places at once, so these are detections", advice, tracker
    needs_tracks = parameters.algorithm != "paper" or np.isnan(motion.stated_speed)
    if needs_tracks and overview.duration and np.isnan(motion.step):
        return "no id is seen twice, so these are detections", advice, tracker
    return None


def _check_times(overview: Overview, options: ReadOptions, parameters: Parameters) -> _Problem:
    motion, is_stated = overview.motion, bool(options.time_unit or options.frame_rate)
    in_tables = "if the times are not seconds, give --time-unit or --frame-rate"
    in_bags = "correct the tracker's stamps"
    if motion.step >= (_LONGEST_STATED_STEP if is_stated else LONGEST_STEP) and (
        motion.step > parameters.frame_duration
    ):
        seconds = math.ceil(motion.step)
        otherwise = f", and otherwise -p frame_duration={seconds} -p max_gap={2 * seconds}"
        otherwise *= seconds <= _LONGEST_STATED_STEP  # which is also the longest frame
        return f"a track's samples are {motion.step:g} s apart", in_tables + otherwise, in_bags + otherwise
    is_unchecked = parameters.velocity_source != "input" or _is_tiny(overview)
    if motion.speed_ratio > _MAX_SPEED_RATIO and motion.step >= 1 and not is_unchecked:
        otherwise = ", and otherwise -p velocity_source=positions"
        cause = f"the velocities are {motion.speed_ratio:.4g} times the motion of the positions"
        return cause, in_tables + otherwise, in_bags + otherwise
    return None


def _check_positions(overview: Overview, _: ReadOptions, parameters: Parameters) -> _Problem:
    motion, in_bags = overview.motion, "have the tracker publish metres"
    if motion.speeds[1] == 0 and not (motion.stated_speed > 0 and np.ptp(overview.corners, axis=0).any()):
        columns = "name the positions with --column x=HEADING --column y=HEADING"
        return "nothing moves", f"{columns}, or change --start", "choose another --topic or --start"
    if _is_tiny(overview):
        if (np.abs(overview.corners) <= 180).all():
            advice = "if x is a longitude and y a latitude, give --length-unit deg"
            return "the positions look like degrees", advice, in_bags
        return "it is too small or slow for traffic", "check --length-unit and --time-unit", in_bags
    if motion.speeds[0] > MAX_SPEED and parameters.algorithm != "paper":
        cause = f"the positions move at {motion.speeds[1]:,.0f} m/s"
        return cause, "give their --length-unit, or check --time-unit", in_bags
    return None


def _doubtful_unit(overview: Overview, options: ReadOptions, parameters: Parameters) -> str:
    """Say why a table's units are in doubt and what settles them, or return ""."""
    motion = overview.motion
    if min(motion.speeds[1], motion.usual_speed) > _FASTEST_ROAD and not options.length_unit:
        return "that is too fast for a road; scale pixels to metres, or give --length-unit, even if it is m"
    is_slow = overview.vehicles and motion.speeds[2] < _SLOWEST_ROAD and math.isnan(motion.stated_speed)
    if is_slow and motion.step.is_integer() and not (options.time_unit or options.frame_rate):
        return (
            "that is too slow for a road, so the times may count frames; give --frame-rate or --time-unit s"
        )
    # Seen from a vehicle, the positions move otherwise than the velocities say.
    is_checked = parameters.velocity_source == "input" and not options.ego
    if is_checked and np.isclose(motion.speed_ratio, _UNIT_RATIOS, rtol=0.05).any():
        return (
            f"the velocities are {motion.speed_ratio:.3g} times the motion of the positions; write units in "
            "the headings, as in 'x (ft)' or 'vx (km/h)', or give -p velocity_source=positions"
        )
    return ""


def _is_tiny(overview: Overview) -> bool:
    width = np.ptp(overview.corners, axis=0).max()
    return bool(0 < width < _SMALLEST_SCENE or 0 < overview.motion.speeds[2] < _SLOWEST_SPEED)
