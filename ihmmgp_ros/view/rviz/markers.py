"""RViz markers for each frame. The next one with the same id replaces a marker, or else it expires."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ihmmgp_ros.arrays import Floats, as_pairs
from ihmmgp_ros.formats.messages.factory import MessageFactory
from ihmmgp_ros.traffic.conflicts import Conflicts
from ihmmgp_ros.traffic.frames import Frame
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.results import (
    NO_PATTERN,
    NO_SITE,
    SURE,
    Forecast,
    FrameResult,
    PatternState,
    Signals,
    SiteResult,
    VelocityField,
)
from ihmmgp_ros.traffic.tracks import Transform, to_nanoseconds
from ihmmgp_ros.view import shapes
from ihmmgp_ros.view.colours import EGO, GROUND, NEUTRAL, pattern_colours, signal_colours
from ihmmgp_ros.view.rviz.canvas import TEXT_SIZE, Canvas
from ihmmgp_ros.view.rviz.plan import plan_markers
from ihmmgp_ros.view.rviz.road_users import VehicleBodies, path_segments
from ihmmgp_ros.view.sequence import likeliest

_NEAR = 30.0  # m; the camera stays while a site or track is this near

_REFRESH, _COUNTDOWN_REFRESH = 2.0, 1.0
"""Seconds after which a marker is sent again, also for a subscriber that came late."""
_SPARE_SITES = 16  # sites out of view whose roads are remembered
_LANE_WIDTH = 3.2  # m. It takes the place of the field's spacing, since lanes do not grow with the kernel.
_BORDER, _BORDER_DEPTH = 0.6, 0.05  # m around and below the line ahead
_LABEL_HALF_ROOM = np.array([7.0, 3.0])  # in units of TEXT_SIZE
_NOVELTY_ALARM = 0.5


class Viewpoint:
    """Places a coordinate frame for the camera, and moves it seldom."""

    def __init__(self, ego_frame: str) -> None:
        self._ego_frame = ego_frame.lstrip("/")
        self._latest: Transform | None = None

    def update(
        self, result: FrameResult, frame_id: str, origin: tuple[float, float], child: str
    ) -> Transform | None:
        """Return a static transform to `child`, or None if the last one will do."""
        parent, place = self._ego_frame, (0.0, 0.0, 0.0)
        if result.frame.ego is None:
            targets = _targets(result) - (*origin, 0.0)
            if not len(targets):
                return None
            parent, place = frame_id, tuple(targets[0].tolist())
            if self._latest and np.linalg.norm(targets - self._latest.translation, axis=1).min() < _NEAR:
                place = self._latest.translation
        if self._latest and (self._latest.parent, self._latest.translation) == (parent, place):
            return None
        self._latest = Transform(result.frame.end_ns, parent, child, place, is_static=True)
        return self._latest


def _targets(result: FrameResult) -> Floats:
    """Return the (n, 3) centres of the sites in view, the current one first, or else of the tracks."""
    sites = [seen.site for seen in result.sites if len(seen.site.pattern_ids)]
    sites.sort(key=lambda site: site.site_id != result.site_id)
    if sites:
        return np.array([(*site.centre, site.height) for site in sites])
    return np.column_stack([result.frame.positions, result.frame.heights])


class MarkerBuilder:
    """Draws the vehicles, paths and stop lines, and under each site's id its road, field and label."""

    def __init__(self, make: MessageFactory, parameters: Parameters) -> None:
        self._make = make
        self._parameters = parameters
        self._bodies = VehicleBodies(least_speed=parameters.standing_speed)
        self._site_markers: dict[int, _SiteMarkers] = {}
        self._signal_markers = SignalMarkers()
        self._coordinates: object = None

    def build(
        self,
        header: Any,
        result: FrameResult,
        fields: Mapping[int, VelocityField],
        origin: tuple[float, float],
        *,
        name_sites: bool = False,
        plan: tuple[Floats, Conflicts] | None = None,
    ) -> Any:
        """Return a MarkerArray, given the fields by site. `origin` is the header frame's (0, 0)."""
        if (header.frame_id, origin) != self._coordinates:
            self._coordinates, self._site_markers = (header.frame_id, origin), {}
        frame, spacing = result.frame, self._parameters.field_spacing
        canvas = Canvas(self._make, header, origin, spacing, self._parameters.patience)
        markers, floors = [], np.full(len(frame.heights), -np.inf)
        for seen in result.sites:
            site = seen.site
            if (field := fields.get(site.site_id)) is None:
                continue
            cached = self._markers_of(site.site_id)
            own = replace(canvas, marker_id=site.site_id, ground=site.height)
            markers += cached.due_markers(own, frame, seen, field)
            text = (f"Site {site.site_id}\n" if name_sites else "") + describe(seen.state, seen.forecast)
            text += describe_signals(result.signals, site.site_id)
            colour = pattern_colours(site.pattern_ids).get(field.pattern_id, NEUTRAL)
            markers.append(own.text("label", text, cached.label_position, colour))
            # A site's road is level, and must not hide the vehicles and paths on its lower side.
            floors = np.where(seen.observed, np.maximum(floors, site.height), floors)
        for site_id in list(self._site_markers)[: -len(result.sites) - _SPARE_SITES]:
            del self._site_markers[site_id]

        markers += (
            canvas.shapes("paths", path_segments(result.paths, spacing, frame.heights, floors)),
            canvas.shapes("vehicles", self._bodies.of(frame, spacing, np.maximum(frame.heights, floors))),
        )
        markers += self._signal_markers.due_markers(canvas, result.signals, frame.end_ns)
        markers += self._signal_markers.distant_label(canvas, result)
        markers += plan_markers(canvas, *plan, result) if plan else []
        return self._make("visualization_msgs/msg/MarkerArray", markers=markers)

    def _markers_of(self, site_id: int) -> _SiteMarkers:
        """Return a site's markers, and mark them as the most recently used."""
        cached = self._site_markers.pop(site_id, None) or _SiteMarkers(self._parameters)
        return self._site_markers.setdefault(site_id, cached)


class _SiteMarkers:
    """Draws one site's field and road only when they are due, and if possible in different frames.

    They hold most of the points, which rclpy builds and serialises one by one.

    Attributes:
        label_position: (2,) a map position off the road.
    """

    def __init__(self, parameters: Parameters) -> None:
        self.label_position: Floats = np.zeros(2)
        self._parameters = parameters
        self._period = max(_REFRESH, 2 * parameters.frame_duration)
        self._fields: dict[int, VelocityField] = {}
        self._field_timer, self._road_timer = _SendTimer(), _SendTimer()

    def due_markers(self, canvas: Canvas, frame: Frame, seen: SiteResult, field: VelocityField) -> list[Any]:
        """Return the markers that are due in this frame."""
        period, markers = self._period, []
        self._fields[field.pattern_id] = field
        if self._field_timer.take(frame.end_ns, period, field.pattern_id):
            markers.append(canvas.shapes("field", shapes.flow_arrows(field, self._parameters), period))
            markers.append(canvas.shapes("queues", shapes.queue_spots(field), period))
        if self._road_timer.take(frame.end_ns, 2 * period if markers else period):
            for gone_id in self._fields.keys() - {field.pattern_id, *seen.site.pattern_ids.tolist()}:
                del self._fields[gone_id]
            road = shapes.road_strokes(list(self._fields.values()))
            traffic = road.corners.mean(axis=1) if len(road.corners) else frame.positions[seen.observed]
            traffic = traffic if len(traffic) else np.array([canvas.origin])
            self.label_position = _label_position(traffic, canvas.spacing)
            markers.append(canvas.shapes("road", road, 2 * period))
        return markers


class SignalMarkers:
    """Draws the lines in every frame, and a countdown only when it changes, since each marker is costly."""

    def __init__(self) -> None:
        self._timers: dict[int, _SendTimer] = {}
        self._has_bars = self._has_label = False

    def due_markers(self, canvas: Canvas, signals: Signals, now_ns: int) -> list[Any]:
        """Return the markers that are due in this frame, with deletions for those that no longer hold."""
        had_bars, self._has_bars = self._has_bars, bool(signals.lines)
        if not (signals.lines or had_bars):
            return []
        canvas = replace(canvas, spacing=_LANE_WIDTH)
        markers = [canvas.shapes("stop_lines", _bars(signals))]

        earlier, self._timers = self._timers, {}
        places = as_pairs(shapes.past_lines(signals.lines, shapes.BAR_DISTANCE))
        countdowns = np.where(signals.go > 0.5, signals.until_stop, signals.until_go)
        for row in np.flatnonzero(np.isfinite(countdowns)):
            line, text = signals.lines[row], f"{countdowns[row]:.0f}"
            timer = self._timers[line.line_id] = earlier.pop(line.line_id, _SendTimer())
            if timer.take(now_ns, _COUNTDOWN_REFRESH, text):
                own = replace(canvas, marker_id=line.line_id, ground=line.height)
                markers.append(own.text("countdowns", text, places[row], GROUND, _COUNTDOWN_REFRESH))
        return markers + [replace(canvas, marker_id=line_id).deletion("countdowns") for line_id in earlier]

    def distant_label(self, canvas: Canvas, result: FrameResult) -> list[Any]:
        """Name the light ahead beside the vehicle, until its site comes into view and has its own label."""
        signals, ego, canvas = result.signals, result.frame.ego, replace(canvas, marker_id=NO_SITE)
        in_view = {seen.site.site_id for seen in result.sites}
        distant = {line.line_id: row for row, line in enumerate(signals.lines) if line.site_id not in in_view}
        had_label, self._has_label = self._has_label, signals.ahead_id in distant
        if not (ego and self._has_label):
            return [canvas.deletion("label")] * had_label
        row = distant[signals.ahead_id]
        name, seconds = ("go", signals.until_stop) if signals.go[row] > 0.5 else ("stop", signals.until_go)
        words = f"probably {name} for {seconds[row]:.0f} s" if np.isfinite(seconds[row]) else "not known"
        text = f"light in {abs(complex(*signals.lines[row].position) - ego.position):.0f} m:\n{words}"
        place = as_pairs(np.array(ego.position + 1j * ego.heading * _LABEL_HALF_ROOM[0] * canvas.spacing))
        return [replace(canvas, ground=ego.height).text("label", text, place, NEUTRAL)]


def _bars(signals: Signals) -> shapes.Shapes:
    """Return a bar for each line, and a border in the vehicle's colour around the one ahead of it."""
    ahead = [line for line in signals.lines if line.line_id == signals.ahead_id]
    heights = [line.height for line in signals.lines] + [line.height - _BORDER_DEPTH for line in ahead]
    corners = np.concatenate([shapes.line_bars(signals.lines), shapes.line_bars(ahead, margin=_BORDER)])
    colours = np.vstack([signal_colours(signals.go), *[EGO] * len(ahead)])
    return shapes.Shapes(
        corners, np.column_stack([colours, np.ones(len(colours))]), np.array(heights)[:, None]
    )


class _SendTimer:
    """When a marker was last sent, and what it showed."""

    def __init__(self) -> None:
        self._subject: object = None
        self._sent_ns = 0

    def take(self, now_ns: int, period: float, subject: object = 0) -> bool:
        """Return whether the marker is due, and if so count it as sent."""
        if subject == self._subject and 0 <= now_ns - self._sent_ns < to_nanoseconds(period):
            return False
        self._subject, self._sent_ns = subject, now_ns
        return True


def describe(state: PatternState, forecast: Forecast) -> str:
    """Name the pattern, its age and what comes next, in ASCII, since RViz's font has little else."""
    if state.pattern_id == NO_PATTERN:
        return "No pattern yet"
    lines = [
        f"Pattern {state.pattern_id}, for {state.age:.0f} s",
        _next_pattern_text(state.pattern_id, forecast),
    ]
    if state.novelty > _NOVELTY_ALARM:
        lines.append("unusual traffic")
    return "\n".join(lines)


def describe_signals(signals: Signals, site_id: int) -> str:
    """Return the lines to add to a site's label: the light ahead of the vehicle, and a caution."""
    own = {line.line_id: row for row, line in enumerate(signals.lines) if line.site_id == site_id}
    ahead = f"\nahead: {_light_text(signals, own[signals.ahead_id])}" if signals.ahead_id in own else ""
    return f"{ahead}\nlights are advisory" if own else ""


def _light_text(signals: Signals, row: int) -> str:
    if signals.go[row] >= SURE:
        name, seconds = "go", signals.until_stop[row]
    elif 1 - signals.go[row] >= SURE:
        name, seconds = "stop", signals.until_go[row]
    else:
        return "not sure"
    return f"{name} for {seconds:.0f} s" if np.isfinite(seconds) else name


def _next_pattern_text(current_id: int, forecast: Forecast) -> str:
    """Name the first horizon at which another pattern is the likeliest."""
    for horizon, (pattern_id, chance) in sorted(zip(forecast.horizons, likeliest(forecast), strict=True)):
        if pattern_id != current_id:
            name = "new" if pattern_id == NO_PATTERN else pattern_id
            return f"next: {name} within {horizon:g} s ({chance:.0%})"
    return f"no change in {forecast.horizons.max():g} s"


def _label_position(traffic: Floats, spacing: float) -> Floats:
    """Return a position near the middle of (n, 2) traffic where the label covers the least of it."""
    half_size, step = _LABEL_HALF_ROOM * TEXT_SIZE * spacing, 3 * spacing
    # On a coarse grid, so that the label stays put while the road fills in.
    centre = np.round(np.median(traffic, axis=0) / step) * step
    diagonals = np.array([(-1, 1), (1, 1), (-1, -1), (1, -1)])
    candidates = (centre + diagonals * (half_size + step * np.arange(1, 5)[:, None, None])).reshape(-1, 2)
    across, up = (np.abs(candidates[:, None, axis] - traffic[:, axis]) < half_size[axis] for axis in (0, 1))
    position: Floats = candidates[np.argmin((across & up).sum(axis=1))]
    return position
