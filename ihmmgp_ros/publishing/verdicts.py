"""Checks the planner's latest plan against each answer. Whatever cannot be checked is not clear."""

import cmath
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from ihmmgp_ros.arrays import Floats
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.messages.factory import MessageFactory, make_header, make_stamp
from ihmmgp_ros.formats.messages.plans import Plan, read_plan
from ihmmgp_ros.traffic.conflicts import Conflicts, find_conflicts
from ihmmgp_ros.traffic.intake.tree import MissingTransformError
from ihmmgp_ros.traffic.pipeline import Pipeline
from ihmmgp_ros.traffic.results import LatestPaths, Paths
from ihmmgp_ros.traffic.tracks import DEFAULT_FRAME_ID, NANOSECONDS

CONFLICTS_TYPE = "ihmmgp_ros/msg/Conflicts"
OLDEST_ANSWER = 0.6
"""s. Paths that are any older say too little about the present."""
OLDEST_PLAN = 2.0
"""s. A planner that has been silent for longer may have failed."""

_HEIGHT_TOLERANCE = 1.5  # m
_UNCHECKED = Conflicts(np.zeros(0, str), np.zeros(0), False, np.zeros(0), np.zeros((0, 2)), 0.0)


@dataclass(frozen=True)
class Verdict:
    """What is said of a plan at one stamp.

    Attributes:
        problem: Why it cannot be called clear, whatever the traffic does, or "".
        route: (s, 3) the plan's positions in map coordinates, if they could be placed.
    """

    stamp_ns: int
    problem: str
    conflicts: Conflicts = _UNCHECKED
    route: Floats = field(default_factory=lambda: np.zeros((0, 3)))


class PlanChecker:
    """Keeps the plan, and the latest answer on each input topic.

    Attributes:
        latest: The last verdict, once there is a plan.
    """

    def __init__(self, make: MessageFactory, pipeline: Pipeline) -> None:
        self.latest: Verdict | None = None
        self._make, self._pipeline = make, pipeline
        self._plan: Plan | None = None
        self._plan_ns: int | None = None  # on the tracks' clock
        self._problem = ""
        self._answers: dict[str, LatestPaths] = {}

    @property
    def has_plan(self) -> bool:
        """Whether any has come, however bad."""
        return bool(self._plan or self._problem)

    def take_plan(self, data: bytes) -> None:
        """Replace the plan by a serialised one. If that is bad, the one before no longer holds either."""
        try:
            self._plan, self._problem = read_plan(data), ""
            self._plan_ns = self._plan.stamp_ns or None
        except InputError as error:
            self._plan, self._problem = None, str(error)

    def check(self, topic: str, latest: LatestPaths) -> Any:
        """Return the Conflicts message for one topic's answer."""
        self._answers[topic] = latest
        if not self._plan:
            return self.refuse(latest.stamp_ns, self._problem)
        try:
            return self._message(self._verdict(self._plan, latest.stamp_ns))
        except MissingTransformError as error:
            return self.refuse(latest.stamp_ns, f"tf cannot place the plan: {error}")
        except InputError as error:
            return self.refuse(latest.stamp_ns, str(error))

    def refuse(self, stamp_ns: int, problem: str) -> Any:
        """Return the Conflicts message which says that the plan cannot be checked."""
        return self._message(Verdict(stamp_ns, problem))

    def _verdict(self, plan: Plan, stamp_ns: int) -> Verdict:
        pipeline, parameters = self._pipeline, self._pipeline.parameters
        paths = self._paths(stamp_ns)
        self._plan_ns = stamp_ns if self._plan_ns is None else self._plan_ns
        pose = pipeline.pose_of(plan.frame_id, self._plan_ns)
        with np.errstate(invalid="ignore", over="ignore"):  # what is not finite is refused below
            route = pose.move(plan.positions) + np.append(pipeline.origin, 0)
        paths_ns = paths.stamps_ns.max() if len(paths.stamps_ns) else stamp_ns
        found = find_conflicts(
            paths,
            (plan.stamps_ns - paths_ns) / NANOSECONDS,
            route[:, :2],
            length=parameters.ego_length,
            width=parameters.ego_width,
            yaw=cmath.phase((pose @ plan.start).heading),
            heights=route[:, 2] if self._is_level(route[0, 2], self._plan_ns) else None,
            margin=parameters.conflict_margin,
            threshold=parameters.conflict_threshold,
        )
        lead, age = ((each - stamp_ns) / NANOSECONDS for each in (paths_ns, self._plan_ns))
        found = replace(found, times=found.times + lead, horizon=found.horizon + lead)
        if abs(age) <= OLDEST_PLAN:
            return Verdict(stamp_ns, "", found, route)
        problem = f"the plan's stamp is {abs(age):.1f} s from the tracks'; publish it anew, on their clock"
        return Verdict(stamp_ns, problem, replace(found, is_clear=False), route)

    def _is_level(self, height: float, stamp_ns: int) -> bool:
        """Whether a plan starts at the height that tf gives the vehicle. Many planners leave theirs at 0."""
        try:
            own = self._pipeline.pose_of(self._pipeline.parameters.ego_frame.lstrip("/"), stamp_ns)
        except MissingTransformError:
            return False
        return own.translation[2] != 0 and abs(height - own.translation[2]) < _HEIGHT_TOLERANCE

    def _paths(self, stamp_ns: int) -> Paths:
        """Return the paths of every topic, since each may see other road users."""
        pipeline, answers = self._pipeline, self._answers
        if len(answers) < len(pipeline.parameters.input_topics):
            raise InputError("not every one of input_topics has sent tracks")
        for topic, each in answers.items():
            if abs(stamp_ns - each.stamp_ns) > OLDEST_ANSWER * NANOSECONDS:
                raise InputError(f"{topic} has sent no tracks lately")
            if pipeline.frame_may_move or pipeline.frame_id not in ("", each.frame_id.lstrip("/")):
                raise InputError(f"the tracks on {topic} are in no fixed frame; check their tf")
        first, *others = (each.paths for each in answers.values())
        names = [each.name for each in fields(Paths) if each.name != "horizons"] if others else []
        columns = {name: np.concatenate([getattr(each, name) for each in (first, *others)]) for name in names}
        return replace(first, **columns)

    def _message(self, verdict: Verdict) -> Any:
        make, found, self.latest = self._make, verdict.conflicts, verdict
        x, y = (found.positions - self._pipeline.origin).T
        frame_id = self._pipeline.frame_id or (self._plan.frame_id if self._plan else DEFAULT_FRAME_ID)
        return make(
            CONFLICTS_TYPE,
            header=make_header(make, verdict.stamp_ns, frame_id),
            plan_stamp=make_stamp(make, self._plan.stamp_ns if self._plan else 0),
            is_clear=found.is_clear,
            problem=verdict.problem,
            horizon=float(found.horizon),
            track_ids=found.track_ids.tolist(),
            probabilities=found.probabilities,
            x=x,
            y=y,
            times=found.times,
        )
