"""A recording's frames on disk."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from ihmmgp_ros.jobs.workers import Spool
from ihmmgp_ros.traffic.frames import Frame, is_inside

_FRAMES_AT_ONCE = 64


class FrameLog:
    """Only the frames since the fixed frame last changed are given back, as a young model starts over too.

    Attributes:
        count: All that were added.
        skipped: How many of the first ones are in another fixed frame.
        road_users: The number of road users inside `region`, summed over the others.
        has_moved: Whether they were seen from a vehicle on the move.
    """

    def __init__(self, scratch: Path, region: Sequence[float] = ()) -> None:
        self.count = self.skipped = self.road_users = 0
        self.has_moved = False
        self.frame_id = ""
        self._spool, self._region = Spool(scratch), region
        self._waiting: list[Frame] = []

    def add(self, frame: Frame, frame_id: str) -> None:
        """Take the next frame, and the fixed frame that it is in."""
        if frame_id != self.frame_id:
            self.frame_id, self.skipped, self.road_users = frame_id, self.count, 0
        self.count += 1
        self.road_users += int(is_inside(frame.positions, self._region).sum())
        self.has_moved |= bool(frame.ego and frame.ego.has_moved)
        self._waiting.append(frame)
        if len(self._waiting) == _FRAMES_AT_ONCE:
            self.flush()

    def flush(self) -> None:
        """Write the frames that wait."""
        self._spool.append(self._waiting)
        self._waiting = []

    def __iter__(self) -> Iterator[Frame]:
        frames = (frame for some in self._spool for frame in some)
        return (frame for number, frame in enumerate(frames) if number >= self.skipped)
