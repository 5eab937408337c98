"""Brings every batch into the one coordinate frame that the model learns in."""

from __future__ import annotations

import math
from collections import Counter, defaultdict, deque
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ihmmgp_ros.arrays import Floats, as_pairs, as_points
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.traffic.frames import Ego, Jump
from ihmmgp_ros.traffic.intake.drift import DriftDetector
from ihmmgp_ros.traffic.intake.tree import (
    DIFFERENCE_STEP,
    REORDERING_NS,
    Chain,
    MissingTransformError,
    TransformTree,
)
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.poses import Pose
from ihmmgp_ros.traffic.results import Reply
from ihmmgp_ros.traffic.tracks import NANOSECONDS, TrackBatch, Transform, to_nanoseconds

_MAX_WAITING = 1000  # batches; a paused clock never lets their time run out
_STANDING_RADIUS = 2.0  # m by which a pose may wander while its frame stands
_GIVE_TF = "give tf from a fixed frame to it (with a table, --ego and --frame-id base_link)"


@dataclass(frozen=True)
class PlacedBatch(TrackBatch):
    """A batch in the fixed frame, unless tf could not place it.

    Attributes:
        is_placed: If not, it is in its own frame, and is only answered.
        placement: The pose of the frame that it came in, if that was another.
        ego: The vehicle, if tf has one.
        jump: Of the localisation, since the batch before.
        may_move: Whether its frame seems to move after all.
        moves: Whether that is certain.
    """

    is_placed: bool = True
    placement: Pose | None = None
    ego: Ego | None = None
    jump: Jump | None = None
    may_move: bool = False
    moves: bool = False

    def __post_init__(self) -> None:
        """The arrays come from a `TrackBatch`, which has checked and copied them."""

    @staticmethod
    def unplaced(batch: TrackBatch) -> PlacedBatch:
        """Return a batch in its own frame, of which nothing is known."""
        return PlacedBatch(**vars(batch), is_placed=False, may_move=True)


Request = tuple[PlacedBatch, Reply | None]
"""A batch, and who awaits its paths."""


class Placer:
    """Holds each batch until tf can place it, for `max_wait` at most, and not at all while tf is out.

    Attributes:
        frame_id: The fixed frame. Empty until a parameter, a model or some tracks name one.
        origin: The map position of that frame's (0, 0).
    """

    def __init__(self, parameters: Parameters, dropped: Counter[str]) -> None:
        self.frame_id = parameters.fixed_frame.lstrip("/")
        self.origin = (0.0, 0.0)
        self._parameters = parameters
        self._ego_frame = parameters.ego_frame.lstrip("/")
        self._dropped = dropped
        self._tree = TransformTree()
        self._waiting: deque[tuple[TrackBatch, Reply | None]] = deque()
        self._jumps = JumpDetector()
        self._drifts: defaultdict[str, DriftDetector] = defaultdict(DriftDetector)  # by topic
        self._has_velocities = False
        self._given_origin = (0.0, 0.0)
        self._first_pose: Pose | None = None
        self._has_moved = False
        self._latest_ego: tuple[int, Ego | None] = 0, None
        self._failures: dict[str, str] = {}  # by topic, while tf is out
        self._stamps_ns: dict[str, int] = {}  # each topic's last

    def add_transforms(self, transforms: Iterable[Transform]) -> None:
        """Take transforms. Call `release` for the batches that were waiting for it."""
        for transform in transforms:
            if not self._tree.add(transform):
                self._dropped["invalid transform"] += 1

    def add(self, batch: TrackBatch, reply: Reply | None = None) -> None:
        """Queue a batch.

        Raises:
            InputError: If it is in another frame than the model, and nothing suggests that there is tf.
        """
        source = batch.frame_id.lstrip("/")
        if source and len(batch.ids) and not self.frame_id:
            self.frame_id = self._tree.steady_frame(source)
        if self._needs_tf(batch) and not (self._tree or self._parameters.fixed_frame):
            raise InputError(
                f"the input is in frame_id '{source}' but the model is in '{self.frame_id}'; "
                "publish tf between them, or start a new model"
            )
        if batch.stamp_ns < self._stamps_ns.get(batch.topic, batch.stamp_ns) - REORDERING_NS:
            self._tree.rewind()
        self._stamps_ns[batch.topic] = batch.stamp_ns
        self._waiting.append((batch, reply))

    def release(self, *, wait: bool = True) -> list[Request]:
        """Return, in order, the batches that tf has placed, and those whose transform never came."""
        released: list[Request] = []
        while self._waiting:
            batch, reply = self._waiting[0]
            try:
                placed = self._place(batch)
                self._failures.pop(batch.topic, None)
            except MissingTransformError as error:
                if wait and self._may_wait(batch):
                    break
                cause = f"no transform from {batch.frame_id.lstrip('/')} to {self.frame_id}"
                self._dropped += Counter({cause: len(batch.ids)})
                self._failures[batch.topic] = f"{cause}: {error}"
                placed = PlacedBatch.unplaced(batch)
            self._waiting.popleft()
            released.append((placed, reply))
        return released

    def pose_of(self, frame_id: str, stamp_ns: int) -> Pose:
        """Return a frame's pose in the fixed one. If tf is a little behind, it is extrapolated."""
        chain = self._tree.chain(frame_id, self.frame_id or frame_id)
        lag_ns = stamp_ns - min((link.latest_ns for link in chain.moving_links), default=stamp_ns)
        if 0 < lag_ns <= to_nanoseconds(self._parameters.max_wait):
            return chain.pose_after(stamp_ns - lag_ns, lag_ns / NANOSECONDS)
        return chain.pose_at(stamp_ns)

    def steady_frame(self) -> str:
        """Return the frame that would be chosen now: another one, if tf has shown the fixed frame to move."""
        return self.frame_id if self._parameters.fixed_frame else self._tree.steady_frame(self.frame_id)

    def start_over(self) -> list[Request]:
        """Take the steady frame as the fixed one. Return the batches that were waiting."""
        self.frame_id = self.steady_frame()
        self.origin = self._given_origin = (0.0, 0.0)
        waiting = [(PlacedBatch.unplaced(batch), reply) for batch, reply in self._waiting]
        self._waiting.clear()
        self._first_pose, self._latest_ego = None, (0, None)
        self._jumps, self._stamps_ns = JumpDetector(), {}
        self._drifts.clear()
        return waiting

    def warnings(self) -> dict[str, str]:
        """Describe problems with the coordinate frames, by subject."""
        found = {}
        if self._failures:
            found["transform"] = "; ".join(self._failures.values())
        if motion := self._motion():
            found["frame"] = (
                f"nothing is learned in frame_id '{self.frame_id}', which moves with the vehicle: {motion}"
            )
        return found

    def _motion(self) -> str:
        """Say how the fixed frame is known to move, and what to do. Return "" if it is not."""
        if any(drift.is_certain for drift in self._drifts.values()):
            if (root := self._tree.steady_frame(self.frame_id)) != self.frame_id:
                return f"tf says so; start a new model, and leave fixed_frame out or set it to {root}"
            cause = "all positions drift together against their velocities"
            return f"{cause}; {_GIVE_TF}, or if it does stand still, set velocity_source to positions"
        # Without tf or velocities over the ground, only the parameters can tell.
        is_vehicle = self.frame_id == self._ego_frame != "" and not self._parameters.fixed_frame
        if is_vehicle and self._drifts and not (self._has_velocities or self._tree.has_parent(self.frame_id)):
            return f"it is the ego_frame; {_GIVE_TF}, or if it does stand still, set fixed_frame to it"
        return ""

    def _needs_tf(self, batch: TrackBatch) -> bool:
        return bool(self.frame_id) and batch.frame_id.lstrip("/") not in ("", self.frame_id)

    def _may_wait(self, batch: TrackBatch) -> bool:
        since_ns = batch.stamp_ns
        if batch.topic in self._failures:
            # tf is back once it lags by less than the wait. A lookup alone would never show that if it lags.
            links = self._tree.chain(batch.frame_id.lstrip("/"), self.frame_id).moving_links
            since_ns = min((link.latest_ns for link in links), default=since_ns)
            if since_ns >= batch.stamp_ns:
                return False
        waited_ns = abs(self._waiting[-1][0].stamp_ns - since_ns)
        return waited_ns <= to_nanoseconds(self._parameters.max_wait) and len(self._waiting) < _MAX_WAITING

    def _place(self, batch: TrackBatch) -> PlacedBatch:
        to_ego = self._chain_to_ego()
        to_sensor, placement = to_ego, None
        if self._needs_tf(batch):
            to_source = self._tree.chain(batch.frame_id.lstrip("/"), self.frame_id)
            placement = to_source.pose_at(batch.stamp_ns)
            batch = self._transformed(batch, to_source, placement)
            to_sensor = to_source if to_source.moving_links else to_ego
        elif len(batch.ids):
            self._given_origin = batch.origin
        if len(batch.ids):
            self.origin = batch.origin
        jump = self._jumps.check(batch, to_sensor, self._given_origin) if to_sensor else None
        ego = self._ego(to_ego, batch.stamp_ns, has_jumped=bool(jump)) if to_ego else None
        if len(batch.ids):
            self._watch_frame(
                batch, is_anchored=any(each and each.moves_source for each in (to_ego, to_sensor))
            )
        moves = bool(self._motion())
        may_move = moves or any(drift.is_suspected(batch.stamp_ns) for drift in self._drifts.values())
        return PlacedBatch(
            **vars(batch), placement=placement, ego=ego, jump=jump, may_move=may_move, moves=moves
        )

    def _watch_frame(self, batch: TrackBatch, *, is_anchored: bool) -> None:
        """Look for motion of the fixed frame, unless tf moves the vehicle in it."""
        if is_anchored:  # any drift then comes from relative velocities, which the tracker replaces
            self._drifts.pop(batch.topic, None)
            return
        if self._parameters.velocity_source != "input":
            batch = replace(batch, velocities=None)
        self._has_velocities |= batch.velocities is not None and bool(batch.velocities.any())
        root = self._tree.steady_frame(self.frame_id)
        velocity = 0j if root == self.frame_id else self._tree.chain(self.frame_id, root).latest_velocity()
        self._drifts[batch.topic].observe(batch, velocity)

    def _transformed(self, batch: TrackBatch, chain: Chain, pose: Pose) -> TrackBatch:
        with np.errstate(invalid="ignore", over="ignore"):  # what is not finite is counted later
            own = _in_space(batch.positions - batch.origin, batch.z)
            points = pose.move(own)
            if batch.velocities is not None:
                velocities = pose.turn(_in_space(batch.velocities, batch.vz))
                if self._parameters.velocity_source == "relative":
                    velocities += (
                        chain.pose_after(batch.stamp_ns, DIFFERENCE_STEP).move(own) - points
                    ) / DIFFERENCE_STEP
                batch = replace(batch, velocities=velocities[:, :2], vz=velocities[:, 2])
            if batch.yaw is not None:
                ahead = pose.turn(_in_space(as_pairs(np.exp(1j * batch.yaw)), None))
                batch = replace(batch, yaw=np.angle(as_points(ahead)))
        origin = self._given_origin
        return replace(
            batch, positions=points[:, :2] + origin, z=points[:, 2], frame_id=self.frame_id, origin=origin
        )

    def _chain_to_ego(self) -> Chain | None:
        """Return None unless tf has the vehicle, and can move it."""
        if not self._tree:
            return None
        chain = self._tree.chain(self._ego_frame, self.frame_id)
        return chain if chain.moving_links else None

    def _ego(self, chain: Chain, stamp_ns: int, *, has_jumped: bool) -> Ego | None:
        """The vehicle's pose places no track, so the latest will do, and no batch waits for it."""
        links = chain.moving_links
        known_ns = min(stamp_ns, *(link.latest_ns for link in links))
        if stamp_ns - known_ns > to_nanoseconds(self._parameters.patience):
            return None
        try:
            pose = chain.pose_at(known_ns)
            self._first_pose = self._first_pose or chain.pose_at(max(link.first_ns for link in links))
        except MissingTransformError:
            return None
        self._has_moved = (
            self._has_moved or math.dist(pose.translation, self._first_pose.translation) > _STANDING_RADIUS
        )
        x, y, z = pose.translation
        position, (earlier_ns, earlier) = complex(x, y) + complex(*self._given_origin), self._latest_ego
        speed = earlier.speed if earlier else 0.0
        if earlier and known_ns > earlier_ns and not has_jumped:
            speed = ((position - earlier.position) * pose.heading.conjugate()).real * NANOSECONDS
            speed /= known_ns - earlier_ns
        ego = Ego(position, pose.heading, z, self._has_moved, speed)
        self._latest_ego = known_ns, ego
        return ego


def _in_space(pairs: Floats, z: Floats | None) -> Floats:
    return np.column_stack([pairs, np.zeros(len(pairs)) if z is None else z])


class JumpDetector:
    """Reports a jump in tf unless the tracks contradict it, as they do when a simulator moves the vehicle."""

    def __init__(self) -> None:
        self._checked_ns = 0
        self._latest: defaultdict[str, deque[TrackBatch]] = defaultdict(lambda: deque(maxlen=2))

    def check(self, batch: TrackBatch, to_sensor: Chain, origin: tuple[float, float]) -> Jump | None:
        """Return any jump since the last check, given a batch in the fixed frame."""
        earlier = self._latest[batch.topic]
        if earlier and batch.stamp_ns <= earlier[-1].stamp_ns:  # a bag has looped
            earlier.clear()
            self._checked_ns = batch.stamp_ns
        jump = self._in_tf(to_sensor, batch.stamp_ns, complex(*origin))
        if jump is not None and len(earlier) == 2 and _is_contradicted(jump, earlier[0], earlier[1], batch):
            jump = None
        if jump:
            for batches in self._latest.values():
                for row, each in enumerate(list(batches)):
                    batches[row] = replace(each, positions=jump.move(each.positions))
        earlier.append(batch)
        return jump

    def _in_tf(self, to_sensor: Chain, stamp_ns: int, origin: complex) -> Jump | None:
        if stamp_ns <= self._checked_ns:  # a faster topic has been here
            return None
        since_ns, self._checked_ns = self._checked_ns, stamp_ns
        try:
            step = to_sensor.jump_between(since_ns, stamp_ns)
        except MissingTransformError:
            return None
        if step is None:
            return None
        return Jump(stamp_ns, step.heading, complex(*step.translation[:2]) + origin * (1 - step.heading))


def _is_contradicted(jump: Jump, first: TrackBatch, second: TrackBatch, third: TrackBatch) -> bool:
    """Whether most tracks carried on from the first two batches to the third as if nothing had jumped."""
    common = np.intersect1d(np.intersect1d(first.ids, second.ids), third.ids)
    a, b, c = (
        batch.positions[np.intersect1d(batch.ids, common, return_indices=True)[1]]
        for batch in (first, second, third)
    )
    with np.errstate(invalid="ignore", over="ignore"):  # what is not finite is not counted
        expected = b + (b - a) * (third.stamp_ns - second.stamp_ns) / (second.stamp_ns - first.stamp_ns)
        gain = np.abs(as_points(c - expected)) - np.abs(as_points(c - jump.move(expected)))
    return bool(np.sum(gain < 0) > np.sum(gain > 0))
