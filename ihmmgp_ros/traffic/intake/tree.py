"""A tf buffer without ROS: looks up the transform between any two frames at a recent time."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from ihmmgp_ros.traffic.intake.links import KEPT_NS, REORDERING_NS, Link, MissingTransformError
from ihmmgp_ros.traffic.poses import Pose
from ihmmgp_ros.traffic.tracks import NANOSECONDS, Transform

DIFFERENCE_STEP = 1e-3
"""s over which a velocity is taken from two poses."""

_PRUNE_AT = 256  # links before stale ones are pruned; some trackers add a frame for every object
_UNIT_TOLERANCE = 0.01  # of a quaternion's squared length, as in tf2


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
