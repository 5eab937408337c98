"""Training samples: a road user's situation, and how it then moved."""

from collections.abc import Mapping

import numpy as np

from ihmmgp_ros.arrays import Ints, Records, Singles, join, recast
from ihmmgp_ros.state import Array, Stateful, Table
from ihmmgp_ros.traffic.frames import Frame, TrackStatus, is_inside, learned_share
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.paths.kinematics import STEPS, TIMES
from ihmmgp_ros.traffic.paths.situations import TRACK
from ihmmgp_ros.traffic.paths.surroundings import OTHER_INPUTS, OTHERS
from ihmmgp_ros.traffic.results import PATH_STEP
from ihmmgp_ros.traffic.sites.forecast.pattern_history import PatternHistory
from ihmmgp_ros.traffic.tracking.history import TrackHistory
from ihmmgp_ros.traffic.tracks import to_nanoseconds
from ihmmgp_ros.traffic.validation.validator import PARKED_ANYWHERE

MOMENT_COLUMNS = [("site", "i8"), ("frame", "i8")]
"""The site in view that a vehicle was near, if any, and the frame count of that site's history."""

SAMPLE_COLUMNS = [
    *((name, TRACK[name]) for name in TRACK.names or ()),
    ("others", "f2", (OTHER_INPUTS, OTHERS)),
    *MOMENT_COLUMNS,
    ("end_ns", "i8"),  # of its frame
    ("outcomes", "c8", (1 + STEPS,)),  # the offsets that it reached, from its position without jitter
    ("velocities", "c8", (1 + STEPS,)),
    ("is_seen", "?", (1 + STEPS,)),
]
SAMPLE = np.dtype(SAMPLE_COLUMNS)

OUTCOME_NS = to_nanoseconds(TIMES[-1])
"""How long a sample waits for its outcome."""
BATCH_FRAMES = 5
"""Frames whose samples are learned from at once. Odd, so that batches do not keep step with the input."""

_PERIOD_NS = to_nanoseconds(PATH_STEP)  # however short the frames, a road user gives one sample in each
_MOST_PARKED = 4  # samples in a frame. A queue on new ground passes for parked, so the network learns of both
_TIMES = np.append(0.0, TIMES)


def new_history(parameters: Parameters) -> TrackHistory:
    """Return an empty history that is long enough to give every sample's outcome."""
    return TrackHistory(parameters.frame_duration, TIMES[-1] + (BATCH_FRAMES + 3) * parameters.frame_duration)


def record_moments(samples: Records, histories: Mapping[int, PatternHistory]) -> None:
    """Note in one frame's samples how far the histories of their sites have come."""
    for site_id, history in histories.items():
        samples["frame"][samples["site"] == site_id] = history.frame_count


class SampleQueue(Stateful):
    """Holds each sample until the tracker's history has its outcome. A subclass may add columns."""

    DTYPE = SAMPLE
    STATE = {"pending": Table("_pending", SAMPLE), "frames": Array("_frames", np.int64)}

    def __init__(self, parameters: Parameters, history: TrackHistory) -> None:
        self._frame_ns, self._history = to_nanoseconds(parameters.frame_duration), history
        self._pending: Records = np.zeros(0, self.DTYPE)
        self._region, self._frames = parameters.region, 0

    def select(self, frame: Frame) -> Ints:
        """Return the rows of a frame's tracks that give a sample, once in a period. A crowd takes turns."""
        is_selected = frame.statuses != TrackStatus.RENAMED.value
        is_selected &= frame.road_users["stop_duration"] < PARKED_ANYWHERE  # or cones would fill the index
        if self._frame_ns < _PERIOD_NS:
            periods = (np.append(self._pending["end_ns"], frame.end_ns) - self._frame_ns) // _PERIOD_NS
            is_selected &= ~np.isin(
                frame.road_users["key"], self._pending["key"][periods[:-1] == periods[-1]]
            )
        is_seen, turn = is_inside(frame.positions, self._region), frame.end_ns // self._frame_ns
        is_parked = frame.statuses == TrackStatus.PARKED.value
        rows, parked = np.flatnonzero(is_seen & ~is_parked), np.flatnonzero(is_seen & is_parked & is_selected)
        rows = np.append(
            rows[learned_share(len(rows), turn)], parked[learned_share(len(parked), turn, _MOST_PARKED)]
        )
        return rows.compress(is_selected[rows])

    def samples(self, frame: Frame, tracks: Records, others: Singles, site_ids: Ints) -> Records:
        """Return (n,) samples without outcomes, given a frame's tracks, their surroundings and sites."""
        return recast(tracks, self.DTYPE, others=others, site=site_ids, end_ns=frame.end_ns)

    def push(self, samples: Records) -> None:
        """Add a frame's samples."""
        self._pending = join(self._pending, samples)

    def pop_due(self, frame: Frame) -> Records:
        """Count a frame that the history holds. Every few frames, return the samples that are complete."""
        self._frames += 1
        is_due = (self._pending["end_ns"] + OUTCOME_NS <= frame.end_ns) & (self._frames % BATCH_FRAMES == 0)
        return self._pop(int(is_due.sum()))

    def pop_all(self) -> Records:
        """Return all samples with as much of their outcomes as there is. Call it before an episode starts."""
        return self._pop(len(self._pending))

    def clear(self) -> None:
        """Drop all samples."""
        self._pending = self._pending[:0]

    def _pop(self, count: int) -> Records:
        due, self._pending = self._pending[:count].copy(), self._pending[count:]
        if count:
            offsets, due["velocities"], due["is_seen"] = self._history.motion_after(
                due["key"], due["stamp_ns"], _TIMES
            )
            due["outcomes"] = offsets + due["jitter"][:, None]
        return due
