"""One site over time: where it is, when it is in view, and its model, which sleeps while it is not."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from ihmmgp_ros.arrays import Ints, NamedArrays, nest, unnest
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.results import NO_PATTERN, PatternState, Site
from ihmmgp_ros.traffic.sites.observations import Observation
from ihmmgp_ros.traffic.sites.site_model import SiteModel

RADIUS = 50.0
"""m. A site sees the vehicles this near its centre: the crossing, and the heads of its queues."""
APPROACH = 2 * RADIUS
"""m. From this far, drivers heed a site's signal."""

_BUSYNESS_TIME = 120.0  # s; longer than a signal's cycle


@dataclass
class SiteStats:
    """What is known of a site without its model.

    Attributes:
        centre: x + iy, in map coordinates. Failing a better one, it is the traffic's mean.
        is_junction: Whether the centre is that of crossings.
        is_listed: Whether the user gave the centre, which then stays.
        height: The mean z of the vehicles.
        vehicles: How many were learned from, over all frames.
        frames: How many were learned from.
        visits: Into how many unbroken stretches they fall.
        last_seen: The atlas's count of frames when it was last in view.
        visit_frames: How long the present visit has lasted; 0 while it is out of view.
        quiet_frames: How many of them have passed since the last vehicle.
        busyness: The visit's recent mean number of vehicles.
    """

    centre: complex = 0j
    is_junction: bool = False
    is_listed: bool = False
    height: float = 0.0
    vehicles: int = 0
    frames: int = 0
    visits: int = 0
    last_seen: int = 0
    visit_frames: int = 0
    quiet_frames: int = 0
    busyness: float = 0.0

    def place(self) -> SiteStats:
        """Return only where it is."""
        return SiteStats(self.centre, self.is_junction, self.is_listed)


class KnownSite:
    """A site. Asleep, its model is only the arrays that a file would hold."""

    def __init__(
        self, site_id: int, facts: SiteStats, parameters: Parameters, new_pattern_id: Callable[[], int]
    ) -> None:
        self.site_id = site_id
        self.facts = facts
        self._parameters = parameters
        self._new_pattern_id = new_pattern_id
        self._model: SiteModel | None = SiteModel(parameters, new_pattern_id)
        self._asleep: NamedArrays = {}

    @property
    def model(self) -> SiteModel:
        """The site's model. That of a sleeping site is a copy, which takes some milliseconds to make."""
        if self._model:
            return self._model
        model = SiteModel(self._parameters, self._new_pattern_id)
        model.load_arrays(unnest(self._prefix, self._asleep))
        return model

    @property
    def pattern_ids(self) -> Ints:
        """(k,) its patterns. Asking does not wake it."""
        if self._model:
            return self._model.filter.pattern_ids
        return self._asleep[f"{self._prefix}/filter/history/pattern_ids"].copy()

    @property
    def cycle(self) -> float:
        """The length of its signal's cycle, as it was last seen. Asking does not wake it."""
        return self._model.clock.cycle if self._model else float(self._asleep[f"{self._prefix}/clock/cycle"])

    def describe(self) -> Site:
        """Say what users may know of it."""
        facts = self.facts
        return Site(
            site_id=self.site_id,
            centre=(facts.centre.real, facts.centre.imag),
            height=facts.height,
            pattern_ids=self.pattern_ids,
            watched=facts.frames * self._parameters.frame_duration,
            visits=facts.visits,
            cycle=self.cycle,
        )

    def is_shown_by(self, own: Observation) -> bool:
        """Whether a frame shows the site, given its part of the frame."""
        if len(own):
            return True
        if own.ego is not None:
            return abs(own.ego - self.facts.centre) < RADIUS
        # Without a pose, only time tells an empty road from one that is out of sight.
        is_quiet = self.facts.quiet_frames * self._parameters.frame_duration < self._parameters.max_gap
        return is_quiet and self.facts.visit_frames > 0 and not own.starts_episode

    def step(
        self, own: Observation, *, learn: bool, told: int = NO_PATTERN
    ) -> tuple[PatternState, Mapping[int, int]]:
        """Take its part of a frame that shows it. Return the pattern, which may be told, and any merges."""
        self._model, self._asleep = self.model, {}
        self.attend(own)
        if learn:
            self._count(own)
        return self._model.step(own, starts_visit=self.facts.visit_frames == 1, learn=learn, told=told)

    def attend(self, own: Observation) -> None:
        """Note a frame that shows it, without troubling its model."""
        facts = self.facts
        facts.visit_frames = 1 if own.starts_episode else facts.visit_frames + 1
        facts.quiet_frames = 0 if len(own) else facts.quiet_frames + 1
        weight = max(1 / facts.visit_frames, self._parameters.frame_duration / _BUSYNESS_TIME)
        facts.busyness += weight * (len(own) - facts.busyness)

    def leave(self) -> None:
        """Note a frame that does not show it, so that no transition is counted across the absence."""
        self.facts.visit_frames = 0

    def sleep(self) -> None:
        """Keep only the model's arrays."""
        self._model, self._asleep = None, self.to_arrays()

    def take_up(self, facts: SiteStats, arrays: NamedArrays) -> None:
        """Wake as another process left it, given its `to_arrays`, or none for a new model."""
        self.facts, self._asleep = replace(facts), {}
        self._model = SiteModel(self._parameters, self._new_pattern_id)
        if arrays:
            self._model.load_arrays(unnest(self._prefix, arrays))

    def forget(self) -> None:
        """Start the model again. Its count of frames goes on, since snippets refer to it."""
        frame_count = self.model.history.frame_count
        self._model = SiteModel(self._parameters, self._new_pattern_id)
        self._model.history.frame_count = frame_count
        self.facts = self.facts.place()

    def to_arrays(self) -> NamedArrays:
        """Return the model's arrays, under their names in a file. A sleeping site's cost no copy."""
        return nest(self._prefix, self._model.to_arrays()) if self._model else self._asleep

    @property
    def _prefix(self) -> str:
        return f"sites/{self.site_id}"

    def _count(self, own: Observation) -> None:
        facts = self.facts
        facts.frames += 1
        facts.visits += facts.visit_frames == 1
        if len(own):
            facts.vehicles += len(own)
            x, y, z = own.vehicles[:, :3].mean(axis=0).tolist()
            share = len(own) / facts.vehicles
            facts.height += share * (z - facts.height)
            if not (facts.is_junction or facts.is_listed):
                facts.centre += share * (complex(x, y) - facts.centre)
