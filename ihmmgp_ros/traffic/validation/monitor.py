"""Notices when the traffic has stopped fitting what was learned."""

import math

import numpy as np

from ihmmgp_ros.arrays import Floats, Records
from ihmmgp_ros.state import Array, Part, Stateful
from ihmmgp_ros.traffic.frames import Frame
from ihmmgp_ros.traffic.validation.validator import TrackValidator

_RAISED, _CLEARED = 2.0, 1.5  # times the usual level
_USUAL_MEMORY = 20  # times the recent one

_LANE_SAMPLES = 600  # of driving vehicles: a minute or two at a junction
_LEAST_OFF_LANE = 0.125  # a share that turns and lane changes may explain
_ERROR_SAMPLES = 1200  # more, since each road user's errors come in runs
_LEAST_ERROR = 0.5  # m
_LARGE_JUMP = 10.0  # m; beyond it the lanes no longer overlap, and the roads pass for new ones
_JUMP_WARNING = 60.0  # s

_WARNINGS = {
    "ghosts": "most new tracks follow no road and end within seconds, so only lasting ones are learned from; "
    "check the sensor for dirt, spray or reflections, and the tracker's thresholds",
    "lanes": "traffic is off the known lanes; check the sensor's mounting and calibration, and the "
    "localisation. If the road has changed, this ends once it is learned",
    "errors": "path errors at known sites are twice their usual level; check the tracker's noise, its stamps "
    "and the localisation. If the traffic has changed, this ends once it is learned",
    "localisation": f"the localisation has jumped by over {_LARGE_JUMP:g} m, so some traffic is learned "
    "in the wrong place; check the vehicle's pose against the map",
}


class LevelShift(Stateful):
    """Compares a quantity's recent mean with its mean before that. A lasting level becomes the usual one.

    Args:
        memory: How many samples are recent. Time does not count, so an empty road changes nothing.
        least: The usual level is taken to be at least this.
    """

    STATE = {
        "recent": Array("_recent", float, (2,), least=0),
        "usual": Array("_usual", float, (2,), least=0),
        "is_raised": Array("is_raised", bool),
    }

    def __init__(self, memory: int, least: float) -> None:
        self.is_raised = False
        self._memory, self._least = memory, least
        self._recent, self._usual = np.zeros(2), np.zeros(2)  # each a sum and a count

    def add(self, values: Floats, *, learn: bool = True) -> None:
        """Take in (n,) samples. While nothing is learned, a usual level that is known stays as it is."""
        if not len(values):
            return
        kept = math.exp(-len(values) / self._memory)
        if learn or self._usual[1] < self._memory:
            self._usual = kept ** (1 / _USUAL_MEMORY) * self._usual + (1 - kept) * self._recent
        self._recent = kept * self._recent + (values.sum(), len(values))
        if self._usual[1] >= self._memory:
            recent, usual = (float(total / count) for total, count in (self._recent, self._usual))
            self.is_raised = recent > (_CLEARED if self.is_raised else _RAISED) * max(usual, self._least)


class FitMonitor(Stateful):
    """Judges lanes and paths only on ground that is well known, since new roads fit nothing."""

    STATE = {
        "off_lane": Part("_off_lane"),
        "errors": Part("_errors"),
        "jump_warning": Array("_jump_warning", least=0),
    }

    def __init__(self, validator: TrackValidator, frame_duration: float) -> None:
        self._validator, self._frame_duration = validator, frame_duration
        self._jump_warning = 0.0  # s for which it is still given
        self._off_lane = LevelShift(_LANE_SAMPLES, _LEAST_OFF_LANE)
        self._errors = LevelShift(_ERROR_SAMPLES, _LEAST_ERROR)

    def observe(self, frame: Frame, *, learn: bool) -> None:
        """Take in a validated frame."""
        self._off_lane.add(self._validator.are_off_lane(frame).astype(float), learn=learn)
        self._jump_warning = max(self._jump_warning - self._frame_duration, 0.0)
        if ego := frame.ego:
            for back in (jump.inverse() for jump in frame.jumps):
                if abs((back.turn - 1) * ego.position + back.shift) > _LARGE_JUMP:
                    self._jump_warning = _JUMP_WARNING

    def observe_errors(self, errors: Records, known_site_ids: list[int]) -> None:
        """Take in the PATH_ERROR of some past paths, given the sites that have been watched for long."""
        self._errors.add(errors["error"][np.isin(errors["site"], known_site_ids)])

    def warnings(self) -> dict[str, str]:
        """Say what does not fit at present, by subject, and what to check."""
        is_raised = {
            "ghosts": self._validator.is_flooded,
            "lanes": self._off_lane.is_raised,
            "errors": self._errors.is_raised,
            "localisation": self._jump_warning > 0,
        }
        return {subject: text for subject, text in _WARNINGS.items() if is_raised[subject]}
