"""One site over time: where it is, when it is in view, and its model, which is inactive while it is not."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ihmmgp_ros.arrays import Ints, Records, make_records
from ihmmgp_ros.state import Array, DamagedStateError, Part, Snapshot, Stateful, Stored
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.results import NO_PATTERN, PatternState, Site, StopLine
from ihmmgp_ros.traffic.sites.observations import Observation
from ihmmgp_ros.traffic.sites.site_model import Ids, SiteModel

_LINE = np.dtype([("ids", "i8", (2,)), ("values", "f8", (7,)), ("is_unknown", "?", (7,))])

RADIUS = 50.0
"""m. A site sees the vehicles this near its centre: the crossing, and the heads of its queues."""
APPROACH = 2 * RADIUS
"""m. From this far, drivers respond to a site's signal."""

_TRAFFIC_TIME = 120.0  # s; longer than a signal's cycle


@dataclass
class SiteSummary(Stateful):
    """As in `Site`."""

    STATE = {
        "pattern_ids": Array("pattern_ids", np.int64, ("k",), least=0, shared=True),
        "cycle": Array("cycle", least=0),
        "lines": Array("_lines", _LINE, ("m",), shared=True),
    }

    site_id: int
    pattern_ids: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    cycle: float = 0.0
    stop_lines: tuple[StopLine, ...] = ()

    @property
    def _lines(self) -> Records:
        if not (lines := self.stop_lines):
            return np.zeros(0, _LINE)
        ids = [(line.line_id, line.group_id) for line in lines]
        values = [(*s.position, s.height, s.heading, s.green_share, s.usual_wait, s.flow) for s in lines]
        is_unknown = np.isnan(values)
        return make_records(_LINE, ids=ids, values=np.where(is_unknown, 0, values), is_unknown=is_unknown)

    @_lines.setter
    def _lines(self, lines: Records) -> None:
        values = np.where(lines["is_unknown"], np.nan, lines["values"]).tolist()
        self.stop_lines = tuple(
            StopLine(line_id, self.site_id, group_id, (x, y), *rest)
            for (line_id, group_id), (x, y, *rest) in zip(lines["ids"].tolist(), values, strict=True)
        )


@dataclass
class SiteStats(Stateful):
    """What is known of a site without its model.

    Attributes:
        centre: In map coordinates. Failing a better one, it is the traffic's mean.
        is_junction: Whether the centre is that of crossings.
        is_listed: Whether the user gave the centre, which then stays.
        height: The mean z of the vehicles.
        vehicles: How many were learned from, over all frames.
        frames: How many were learned from.
        visits: Into how many unbroken stretches they fall.
        last_seen: The site map's count of frames when it was last in view.
        visit_frames: How long the present visit has lasted; 0 while it is out of view.
        quiet_frames: How many of them have passed since the last vehicle.
        traffic: The visit's recent mean number of vehicles.
        heading: Of the vehicle that was last seen in its junction.
        uncrossed_frames: How long it has been in view since a vehicle there headed across the one before.
        uncrossed_passes: How often its junction has been seen in that time.
        passed_ns: When the last of those passes began.
    """

    STATE = {
        "centre": Array("centre", complex),
        "is_junction": Array("is_junction", bool),
        "is_listed": Array("is_listed", bool),
        "height": Array("height"),
        "vehicles": Array("vehicles", np.int64, least=0),
        "frames": Array("frames", np.int64, least=0),
        "visits": Array("visits", np.int64, least=0),
        "last_seen": Array("last_seen", np.int64, least=0),
        "visit_frames": Array("visit_frames", np.int64, least=0, transient=True),
        "quiet_frames": Array("quiet_frames", np.int64, least=0, transient=True),
        "traffic": Array("traffic", transient=True),
        "heading": Array("heading", complex),
        "uncrossed_frames": Array("uncrossed_frames", np.int64, least=0),
        "uncrossed_passes": Array("uncrossed_passes", np.int64, least=0),
        "passed_ns": Array("passed_ns", np.int64),
    }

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
    traffic: float = 0.0
    heading: complex = 0j
    uncrossed_frames: int = 0
    uncrossed_passes: int = 0
    passed_ns: int = 0

    def place(self) -> SiteStats:
        """Return only where it is."""
        return SiteStats(self.centre, self.is_junction, self.is_listed)


class KnownSite(Stateful):
    """A site. While it is inactive, its model is only arrays, which may be on disk.

    Attributes:
        ids: Where its new patterns and stop lines get their ids.
    """

    STATE = {"stats": Part("stats"), "summary": Part("_summary"), "model": Part("_model")}

    def __init__(self, site_id: int, stats: SiteStats, parameters: Parameters, ids: Ids) -> None:
        self.site_id, self.stats, self.ids = site_id, stats, ids
        self._parameters = parameters
        self._state: SiteModel | Stored | None = None  # a start makes no model that it will not use
        self._summary = SiteSummary(site_id)
        self._encoded: tuple[object, Snapshot] = None, {}

    @property
    def model(self) -> SiteModel:
        """The site's model. That of an inactive site is a copy, which takes some milliseconds to make."""
        if isinstance(self._model, SiteModel):
            return self._model
        arrays = self._model.read()
        try:
            (model := self._new_model()).load_arrays(arrays)
        except DamagedStateError:  # a periodic save leaves out the transient state of a site in view
            (model := self._new_model()).load_arrays(arrays, with_transient=False)
        return model

    @property
    def stored(self) -> Stored | None:
        """Its model's state, while it is inactive."""
        return self._state if isinstance(self._state, Stored) else None

    @property
    def pattern_ids(self) -> Ints:
        """Its patterns. Asking does not activate it."""
        return self._summarise().pattern_ids

    def describe(self) -> Site:
        """Say what users may know of it, without activating it."""
        stats, summary = self.stats, self._summarise()
        return Site(
            site_id=self.site_id,
            centre=(stats.centre.real, stats.centre.imag),
            height=stats.height,
            pattern_ids=summary.pattern_ids.copy(),
            watched=stats.frames * self._parameters.frame_duration,
            visits=stats.visits,
            cycle=summary.cycle,
            stop_lines=summary.stop_lines,
        )

    def is_in_view(self, own: Observation) -> bool:
        """Whether a frame shows the site, given its part of the frame."""
        if len(own):
            return True
        if own.ego is not None:
            return abs(own.ego - self.stats.centre) < RADIUS
        # Without a pose, only time tells an empty road from one that is out of sight.
        is_quiet = self.stats.quiet_frames * self._parameters.frame_duration < self._parameters.max_gap
        return is_quiet and self.stats.visit_frames > 0 and not own.starts_episode

    def visit(self, own: Observation) -> Observation:
        """Note its part of a frame that shows it. Return that, as an episode's start if a visit starts."""
        stats = self.stats
        stats.visit_frames = 1 if own.starts_episode else stats.visit_frames + 1
        stats.quiet_frames = 0 if len(own) else stats.quiet_frames + 1
        weight = max(1 / stats.visit_frames, self._parameters.frame_duration / _TRAFFIC_TIME)
        stats.traffic += weight * (len(own) - stats.traffic)
        return replace(own, starts_episode=True) if stats.visit_frames == 1 else own

    def leave(self) -> None:
        """Note a frame that does not show it, so that no transition is counted across the absence."""
        if self.stats.visit_frames and isinstance(self._model, SiteModel):
            self._model.history.forget_present()  # as the next visit will; it spares the disk
        self.stats.visit_frames = 0

    def step(
        self, own: Observation, *, learn: bool, told: int = NO_PATTERN
    ) -> tuple[PatternState, Mapping[int, int]]:
        """Update the model with what `visit` gave. Return the pattern, which may be told, and any merges."""
        if learn:
            self._count(own)
        junction = self.stats.centre if self.stats.is_junction else None
        return self.activate().step(own, learn=learn, told=told, junction=junction)

    def activate(self) -> SiteModel:
        """Keep the model ready, and return it."""
        if isinstance(self._model, SiteModel):
            return self._model
        self._model = model = self.model
        return model

    def deactivate(self) -> None:
        """Keep only the model's arrays."""
        if isinstance(model := self._model, SiteModel):
            self.before_encode()
            self._model = Stored(model.to_arrays())

    def copy(self, ids: Ids) -> KnownSite:
        """Return an inactive copy, which can be sent to another process."""
        copy = KnownSite(self.site_id, replace(self.stats), self._parameters, ids)
        copy._model, copy._summary = self._model, replace(self._summary)
        copy.deactivate()
        return copy

    def encode(self, snapshot: Snapshot, prefix: str, *, with_transient: bool) -> None:
        """See `Stateful`. An inactive site's arrays are used again, so that a thousand cost little."""
        if not self.stored:
            super().encode(snapshot, prefix, with_transient=with_transient)
            return
        if self._encoded[0] != (prefix, self.stats):
            self._encoded = (prefix, replace(self.stats)), {}
            super().encode(self._encoded[1], prefix, with_transient=True)
        snapshot.update(self._encoded[1])

    def before_encode(self) -> None:
        """See `Stateful`."""
        self._summary = self._summarise()

    def after_decode(self) -> None:
        """See `Stateful`."""
        if self.stats.visit_frames:
            self.activate()
        else:
            self.deactivate()

    @property
    def _model(self) -> SiteModel | Stored:
        if self._state is None:
            self._state = self._new_model()
        return self._state

    @_model.setter
    def _model(self, model: SiteModel | Stored) -> None:
        self._state, self._encoded = model, (None, {})

    def _new_model(self) -> SiteModel:
        return SiteModel(self._parameters, self.site_id, self.ids)

    def _summarise(self) -> SiteSummary:
        if isinstance(model := self._state, SiteModel):
            return SiteSummary(
                self.site_id, model.filter.pattern_ids, model.cycle.period, model.signals.stop_lines
            )
        return self._summary

    def _count(self, own: Observation) -> None:
        stats = self.stats
        stats.frames += 1
        stats.visits += own.starts_episode
        if len(own):
            stats.vehicles += len(own)
            x, y, z = (own.vehicles[:, :3].sum(axis=0) / len(own)).tolist()
            share = len(own) / stats.vehicles
            stats.height += share * (z - stats.height)
            if not (stats.is_junction or stats.is_listed):
                stats.centre += share * (complex(x, y) - stats.centre)
