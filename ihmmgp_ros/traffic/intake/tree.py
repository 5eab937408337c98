"""A tf buffer without ROS: looks up the transform between any two frames at a recent time."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from ihmmgp_ros.traffic.intake.links import KEPT_NS, Link, MissingTransformError
from ihmmgp_ros.traffic.poses import Pose
from ihmmgp_ros.traffic.tracks import NANOSECONDS, Transform

_PRUNE_AT = 256  # links before stale ones are pruned; some trackers add a frame for every object
_UNIT_TOLERANCE = 0.01  # of a quaternion's squared length, as in tf2


@dataclass(frozen=True)
class Chain:
    """The links that lead up from a source frame, and from a target frame, to where they meet."""

    from_source: list[Link]
    from_target: list[Link]

    @property
    def moving_links(self) -> list[Link]:
        """The links that are not static."""
        return [link for link in self.from_source + self.from_target if not link.is_static]

    def pose_at(self, stamp_ns: int) -> Pose:
        """Return the source's pose in the target."""
        return self._compose(lambda link: link.pose_at(stamp_ns))

    def pose_after(self, stamp_ns: int, seconds: float) -> Pose:
        """Extrapolate the pose by `seconds` at constant velocity, leaving out localisation jumps."""
        return self._compose(lambda link: link.pose_at(stamp_ns) @ link.twist_at(stamp_ns).over(seconds))

    def jump_between(self, since_ns: int, until_ns: int) -> Pose | None:
        """Return the rigid correction that a localisation jump caused in the target frame, if any."""
        jumped = [link for link in self.moving_links if link.jumps_between(since_ns, until_ns)]
        if not jumped:
            return None

        def without_jump(link: Link) -> Pose:
            if link not in jumped:
                return link.pose_at(until_ns)
            return link.pose_at(since_ns) @ link.twist_at(since_ns).over((until_ns - since_ns) / NANOSECONDS)

        return self.pose_at(until_ns) @ self._compose(without_jump).inverse()

    def _compose(self, pose_of: Callable[[Link], Pose]) -> Pose:
        pose = Pose()
        for link in self.from_source:
            pose = pose_of(link) @ pose
        for link in reversed(self.from_target):
            pose = pose_of(link).inverse() @ pose
        return pose


class TransformTree:
    """Every frame's link to its parent."""

    def __init__(self) -> None:
        self._links: dict[str, Link] = {}

    def __len__(self) -> int:
        return len(self._links)

    def add(self, transform: Transform) -> bool:
        """Take a transform. Return False for one that tf2 would refuse, or that closes a loop."""
        parent, child = transform.parent.lstrip("/"), transform.child.lstrip("/")
        length = math.hypot(*transform.rotation)
        is_rigid = abs(length * length - 1) < _UNIT_TOLERANCE and math.isfinite(sum(transform.translation))
        if not (is_rigid and parent and child) or child in self._ancestry(parent):
            return False
        link = self._links.get(child)
        if link is None or (link.parent, link.is_static) != (parent, transform.is_static):
            self._prune(transform.stamp_ns)
            link = self._links[child] = Link(parent, child, is_static=transform.is_static)
        x, y, z, w = (part / length for part in transform.rotation)
        link.add(transform.stamp_ns, Pose(transform.translation, (x, y, z, w)))
        return True

    def chain(self, source: str, target: str) -> Chain:
        """Return the links between two frames."""
        upward, downward = self._ancestry(source), self._ancestry(target)
        if upward[-1] != downward[-1]:
            raise MissingTransformError(f"nothing in tf joins {source} to {target}")
        return Chain(
            [self._links[frame] for frame in upward if frame not in downward],
            [self._links[frame] for frame in downward if frame not in upward],
        )

    def steady_frame(self, frame_id: str) -> str:
        """Return the root of the frame's tree if a moving link is between them, or else the frame."""
        root = self._ancestry(frame_id)[-1]
        return root if self.chain(frame_id, root).moving_links else frame_id

    def _ancestry(self, frame_id: str) -> list[str]:
        frames = [frame_id]
        while link := self._links.get(frames[-1]):
            frames.append(link.parent)
        return frames

    def _prune(self, now_ns: int) -> None:
        if len(self._links) >= _PRUNE_AT:
            self._links = {
                child: link
                for child, link in self._links.items()
                if link.is_static or abs(now_ns - link.latest_ns) <= KEPT_NS
            }
