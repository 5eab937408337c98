"""A tf buffer without ROS: looks up the transform between any two frames at a recent time."""

import math
from bisect import bisect_left, bisect_right
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from ihmmgp_ros.traffic.poses import Pose, Twist
from ihmmgp_ros.traffic.tracks import NANOSECONDS, Transform, to_nanoseconds

KEPT_NS = to_nanoseconds(10.0)
"""How much of a link's past is kept, as in tf2."""

REORDERING_NS = to_nanoseconds(1.0)
"""A stamp that is further behind than this may come from a clock that has gone back."""

_MAX_LATE = 1000  # poses
_TWIST_SPAN_NS = to_nanoseconds(0.1)  # averages out the jitter of a fast localisation
_JITTER, _MAX_ACCELERATION = 0.1, 10.0  # m and m/s^2
_ANGULAR_JITTER, _MAX_ANGULAR_ACCELERATION = 0.01, 2.0  # rad and rad/s^2

DIFFERENCE_STEP = 1e-3
"""s over which a velocity is taken from two poses."""

_PRUNE_AT = 256  # links before stale ones are pruned; some trackers add a frame for every object
_UNIT_TOLERANCE = 0.01  # of a quaternion's squared length, as in tf2


class MissingTransformError(LookupError):
    """tf cannot say where a frame was, or not yet. The message says why."""


class Link:
    """A frame's poses, each in the parent that it had then. A static link's one pose holds at all times."""

    def __init__(self, child: str, *, is_static: bool) -> None:
        self.child, self.is_static = child, is_static
        # By REP 105, whatever moves the odometry's frame is a correction.
        self._is_correction = child.rpartition("/")[2] == "odom"
        self._stamps_ns: list[int] = []
        self._parents: list[str] = []
        self._poses: list[Pose] = []
        self._late: deque[tuple[int, str, Pose]] = deque(maxlen=_MAX_LATE)  # since the last timely one
        self._is_rewinding = False

    @property
    def first_ns(self) -> int:
        """The stamp of the oldest pose."""
        return self._stamps_ns[0]

    @property
    def latest_ns(self) -> int:
        """The stamp of the newest pose."""
        return self._stamps_ns[-1]

    def add(self, stamp_ns: int, parent: str, pose: Pose) -> None:
        """Add a pose, however late. If a moving link gets two with the same stamp, it keeps the first.

        One that is too old to be kept is ignored, but two in a row show that the clock has gone back.
        """
        late, is_rewinding, self._is_rewinding = self._late, self._is_rewinding, False
        if self.is_static:
            self._forget(1)
        if self._poses and stamp_ns < self.latest_ns - REORDERING_NS:
            late.append((stamp_ns, parent, pose))
            if is_rewinding or (len(late) > 1 and late[-2][0] < stamp_ns < self.latest_ns - KEPT_NS):
                self._restart()
        else:
            late.clear()
        self._insert(stamp_ns, parent, pose)

    def rewind(self) -> None:
        """Note that the tracks' clock has gone back. The link follows if its last or next pose does too."""
        self._is_rewinding = not self._late
        if self._late:
            self._restart()

    def parent_at(self, stamp_ns: int | None) -> str:
        """Return the frame that `pose_at` is in. None means the newest."""
        if self.is_static or stamp_ns is None:
            return self._parents[-1]
        row = self._row_reaching(stamp_ns)
        return self._parents[row - (self._stamps_ns[row] != stamp_ns)]

    def pose_at(self, stamp_ns: int) -> Pose:
        """Interpolate, and never extrapolate. Up to a change of parent, the last pose holds, as in tf2."""
        if self.is_static:
            return self._poses[0]
        row = self._row_reaching(stamp_ns)
        if self._stamps_ns[row] == stamp_ns:
            return self._poses[row]
        if self._parents[row] != self._parents[row - 1]:
            return self._poses[row - 1]
        start_ns, end_ns = self._stamps_ns[row - 1 : row + 1]
        return self._poses[row - 1].toward(self._poses[row], (stamp_ns - start_ns) / (end_ns - start_ns))

    def twist_at(self, stamp_ns: int) -> Twist:
        """Return the link's velocity at this time, leaving out localisation jumps."""
        if self.is_static or self._is_correction:
            return Twist()
        last = max(self._row_reaching(stamp_ns), 1)
        while 0 < last < len(self._poses) and self._is_jump(last):
            last -= 1
        if not 0 < last < len(self._poses):
            raise MissingTransformError(f"one pose of {self.child} does not show how it moves")
        first, since_ns = last - 1, self._stamps_ns[last] - _TWIST_SPAN_NS
        while first and self._stamps_ns[first] > since_ns and not self._is_jump(first):
            first -= 1
        return self._twist(first, last)

    def jumps_between(self, since_ns: int, until_ns: int) -> bool:
        """Whether the link has a localisation jump between two times."""
        if self.is_static:
            return False
        rows = range(max(bisect_right(self._stamps_ns, since_ns), 1), self._row_reaching(until_ns) + 1)
        return any(map(self._is_jump, rows))

    def _insert(self, stamp_ns: int, parent: str, pose: Pose) -> None:
        row = bisect_left(self._stamps_ns, stamp_ns)
        if self._stamps_ns[row : row + 1] != [stamp_ns]:
            self._stamps_ns.insert(row, stamp_ns)
            self._parents.insert(row, parent)
            self._poses.insert(row, pose)
        self._forget(bisect_left(self._stamps_ns, self.latest_ns - KEPT_NS))

    def _forget(self, count: int) -> None:
        del self._stamps_ns[:count], self._parents[:count], self._poses[:count]

    def _restart(self) -> None:
        """Keep only the poses that have come since the clock went back."""
        self._forget(len(self._poses))
        while self._late:
            self._insert(*self._late.popleft())

    def _row_reaching(self, stamp_ns: int) -> int:
        if not self.first_ns <= stamp_ns <= self.latest_ns:
            first, last, wanted = (ns / NANOSECONDS for ns in (self.first_ns, self.latest_ns, stamp_ns))
            raise MissingTransformError(
                f"{self.parent_at(None)} -> {self.child} is known from {first:.3f} to {last:.3f} s, "
                f"not at {wanted:.3f} s"
            )
        return bisect_left(self._stamps_ns, stamp_ns)

    def _seconds(self, first: int, last: int) -> float:
        return (self._stamps_ns[last] - self._stamps_ns[first]) / NANOSECONDS

    def _twist(self, first: int, last: int) -> Twist:
        return Twist.between(self._poses[first], self._poses[last], self._seconds(first, last))

    def _is_jump(self, row: int) -> bool:
        """Whether the step to this row is inconsistent with both steps before it, as one may be a jump."""
        if self._parents[row] != self._parents[row - 1]:
            return True
        if self._is_correction:
            return self._poses[row] != self._poses[row - 1]
        if row < 3:
            return False
        twist, seconds = self._twist(row - 1, row), self._seconds(row - 1, row)
        return not any(
            math.dist(twist.linear, before.linear) < _JITTER / seconds + _MAX_ACCELERATION * seconds
            and math.dist(twist.angular, before.angular)
            < _ANGULAR_JITTER / seconds + _MAX_ANGULAR_ACCELERATION * seconds
            for before in (self._twist(earlier - 1, earlier) for earlier in (row - 1, row - 2))
        )


@dataclass(frozen=True)
class Chain:
    """The way from a source frame to a target frame. Which links it takes may change with time."""

    links: dict[str, Link]
    source: str
    target: str

    @property
    def moving_links(self) -> list[Link]:
        """The links that now join the frames, and are not static."""
        try:
            return self._moving_links(None)
        except MissingTransformError:
            return []

    @property
    def moves_source(self) -> bool:
        """Whether tf moves the source within the target, as it does a vehicle within a map."""
        return any(link.child in _ancestry(self.links, self.source, None) for link in self.moving_links)

    def latest_velocity(self) -> complex:
        """Return the source's level velocity in the target, without localisation jumps, or else 0."""
        try:
            stamp_ns = min((link.latest_ns for link in self.moving_links), default=0)
            now, later = self.pose_at(stamp_ns), self.pose_after(stamp_ns, DIFFERENCE_STEP)
        except MissingTransformError:
            return 0j
        return (complex(*later.translation[:2]) - complex(*now.translation[:2])) / DIFFERENCE_STEP

    def pose_at(self, stamp_ns: int) -> Pose:
        """Return the source's pose in the target."""
        return self._compose(stamp_ns, lambda link: link.pose_at(stamp_ns))

    def pose_after(self, stamp_ns: int, seconds: float) -> Pose:
        """Extrapolate the pose by `seconds` at constant velocity, leaving out localisation jumps."""
        return self._compose(
            stamp_ns, lambda link: link.pose_at(stamp_ns) @ link.twist_at(stamp_ns).over(seconds)
        )

    def jump_between(self, since_ns: int, until_ns: int) -> Pose | None:
        """Return the rigid correction that a localisation jump caused in the target frame, if any."""
        jumped = [link for link in self._moving_links(until_ns) if link.jumps_between(since_ns, until_ns)]
        if not jumped or any(link.parent_at(since_ns) != link.parent_at(until_ns) for link in jumped):
            return None

        def without_jump(link: Link) -> Pose:
            if link not in jumped:
                return link.pose_at(until_ns)
            return link.pose_at(since_ns) @ link.twist_at(since_ns).over((until_ns - since_ns) / NANOSECONDS)

        return self.pose_at(until_ns) @ self._compose(until_ns, without_jump).inverse()

    def _moving_links(self, stamp_ns: int | None) -> list[Link]:
        return [link for side in self._sides(stamp_ns) for link in side if not link.is_static]

    def _sides(self, stamp_ns: int | None) -> tuple[list[Link], list[Link]]:
        """Return the links that lead up from the source, and from the target, to where they meet."""
        upward, downward = (_ancestry(self.links, end, stamp_ns) for end in (self.source, self.target))
        if upward[-1] != downward[-1]:
            for top in (upward[-1], downward[-1]):
                if link := self.links.get(top):
                    link.parent_at(stamp_ns)  # raises, and says which times it knows
            raise MissingTransformError(f"nothing in tf joins {self.source} to {self.target}")
        return (
            [self.links[frame] for frame in upward if frame not in downward],
            [self.links[frame] for frame in downward if frame not in upward],
        )

    def _compose(self, stamp_ns: int, pose_of: Callable[[Link], Pose]) -> Pose:
        pose, (from_source, from_target) = Pose(), self._sides(stamp_ns)
        for link in from_source:
            pose = pose_of(link) @ pose
        for link in reversed(from_target):
            pose = pose_of(link).inverse() @ pose
        return pose


class TransformTree:
    """Every frame's link to its parent."""

    def __init__(self) -> None:
        self._links: dict[str, Link] = {}

    def __len__(self) -> int:
        return len(self._links)

    def add(self, transform: Transform) -> bool:
        """Take a transform. Return False for one that is invalid, as in tf2."""
        parent, child = transform.parent.lstrip("/"), transform.child.lstrip("/")
        length = math.hypot(*transform.rotation)
        is_rigid = abs(length * length - 1) < _UNIT_TOLERANCE and math.isfinite(sum(transform.translation))
        if not (is_rigid and parent and child) or child == parent:
            return False
        link = self._links.get(child)
        if link is None or link.is_static != transform.is_static:
            self._prune(transform.stamp_ns)
            link = self._links[child] = Link(child, is_static=transform.is_static)
        x, y, z, w = (part / length for part in transform.rotation)
        link.add(transform.stamp_ns, parent, Pose(transform.translation, (x, y, z, w)))
        return True

    def rewind(self) -> None:
        """Note that the tracks' clock has gone back, so that poses from before are not taken for later."""
        for link in self._links.values():
            link.rewind()

    def chain(self, source: str, target: str) -> Chain:
        """Return the way between two frames, which need not be joined."""
        return Chain(self._links, source, target)

    def has_parent(self, frame_id: str) -> bool:
        """Whether tf says where a frame is."""
        return frame_id in self._links

    def steady_frame(self, frame_id: str) -> str:
        """Return the root of the frame's tree if a moving link is between them, or else the frame."""
        *frames, root = _ancestry(self._links, frame_id, None)
        return frame_id if all(self._links[frame].is_static for frame in frames) else root

    def _prune(self, now_ns: int) -> None:
        if len(self._links) >= _PRUNE_AT:
            self._links = {
                child: link
                for child, link in self._links.items()
                if link.is_static or abs(now_ns - link.latest_ns) <= KEPT_NS
            }


def _ancestry(links: dict[str, Link], frame_id: str, stamp_ns: int | None) -> list[str]:
    """Return a frame, its parent and so on, as far as they are known at a time. None means the newest."""
    frames = [frame_id]
    while link := links.get(frames[-1]):
        try:
            parent = link.parent_at(stamp_ns)
        except MissingTransformError:
            break
        if parent in frames:
            return frames[: 1 + frames.index(_root_of_loop(links, frames[frames.index(parent) :]))]
        frames.append(parent)
    return frames


def _root_of_loop(links: dict[str, Link], loop: list[str]) -> str:
    """Return the frame whose link is ignored: one that is no longer published, or else the last to appear."""
    since_ns, order = max(links[frame].latest_ns for frame in loop) - REORDERING_NS, list(links)
    return max(loop, key=lambda frame: (links[frame].latest_ns < since_ns, order.index(frame)))
