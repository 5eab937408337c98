"""The pipeline's results."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Ints, Strings
from ihmmgp_ros.traffic.frames import Frame
from ihmmgp_ros.traffic.poses import Pose

if TYPE_CHECKING:
    from ihmmgp_ros.model import PatternDistribution

NO_PATTERN = -1
"""No pattern yet or, in a distribution, one not seen so far."""
NO_SITE = -1
NO_LINE = -1
SURE = 0.9
"""From this probability, a line is shown as green. It is shown as red up to 1 minus this."""
LIKELY = 0.05
"""The confidence from which Autoware's planners heed a path."""
PATH_STEP = 0.5
"""Seconds between the points of a path."""


@dataclass(frozen=True)
class PatternState:
    """The pattern that a frame shows.

    Attributes:
        pattern_id: -1 until the first vehicle is seen, and between sites.
        probability: The pattern's posterior probability.
        is_new: Whether this frame created it.
        age: Seconds for which it has been the current pattern, this frame included.
        vehicles: How many vehicles the model saw in the frame.
        pattern_count: How many patterns are known.
        log_likelihood: The frame's log predictive density under the pattern.
        novelty: From 0 to 1; high when the traffic fits no known pattern.
    """

    pattern_id: int
    probability: float
    is_new: bool
    age: float
    vehicles: int
    pattern_count: int
    log_likelihood: float
    novelty: float


@dataclass(frozen=True)
class Forecast:
    """The distribution over k patterns at each of h horizons.

    Attributes:
        horizons: (h,) seconds after the frame's end.
        pattern_ids: (k,) the known patterns.
        probabilities: (h, k).
        new_pattern_probabilities: (h,) the rest of each row: a pattern not seen so far.
    """

    horizons: Floats
    pattern_ids: Ints
    probabilities: Floats
    new_pattern_probabilities: Floats


@dataclass(frozen=True)
class Paths:
    """Where a frame's tracks may go: r paths of s points, one to six for each track.

    A track's paths are adjacent, most confident first, and their confidences sum to 1.

    Attributes:
        track_ids: (r,) whose path it is.
        stamps_ns: (r,) the time of that track's latest sample, where the path starts.
        modes: (r,) 0 for a track's most confident path, then 1, 2 and so on.
        confidences: (r,).
        horizons: (s,) seconds after the stamp: 0, PATH_STEP, and so on up to `path_horizon`.
        positions: (r, s, 2) in map coordinates.
        covariances: (r, s, 2, 2) of the positions, in square metres.
        heights: (r, s) the z of the positions, along the road's slope.
        yaws: (r,) the track's heading at the start, in radians. NaN if nothing has shown it.
        sizes: (r, 2) its length and width. They are 0 for a thing that traffic drives over, under or through.
    """

    track_ids: Strings
    stamps_ns: Ints
    modes: Ints
    confidences: Floats
    horizons: Floats
    positions: Floats
    covariances: Floats
    heights: Floats | None = None
    yaws: Floats | None = None
    sizes: Floats | None = None


@dataclass(frozen=True)
class LatestPaths:
    """The answer to one batch: paths for exactly its tracks, in its order, from where it says they are.

    Attributes:
        stamp_ns: The batch's.
        frame_id: The pipeline's or, if tf could not place the batch, its own. Paths then use no model.
        origin: The map position of that frame's (0, 0). The paths include it.
        paths: They all start at the stamp.
        placement: The pose of the batch's frame in `frame_id`, if that is another.
    """

    stamp_ns: int
    frame_id: str
    origin: tuple[float, float]
    paths: Paths
    placement: Pose | None = None


Reply = Callable[[LatestPaths], object]
"""Takes the answer to a batch."""


@dataclass(frozen=True)
class VelocityField:
    """A pattern's velocity field, at the g places where that pattern has seen traffic.

    Attributes:
        pattern_id: Whose field it is.
        spacing: Metres between neighbouring places.
        positions: (g, 2) in map coordinates.
        velocities: (g, 2) the posterior mean.
        stds: (g, 2) its standard deviation, without the observation noise.
        occupancy: (g,) the mean number of vehicles at each place during the pattern.
        standing: (g,) the share of those vehicles that stood still.
    """

    pattern_id: int
    spacing: float
    positions: Floats
    velocities: Floats
    stds: Floats
    occupancy: Floats
    standing: Floats


@dataclass(frozen=True)
class StopLine:
    """Where the first vehicle of one lane waits for a signal.

    Attributes:
        line_id: Never given to another.
        site_id: Its site.
        group_id: The lowest id among the lines that share its light, as far as is known at present.
        position: x and y of that vehicle's centre, in map coordinates. The painted line is some 3 m further.
        height: Its z.
        heading: The lane's direction, in radians.
        green_share: The share of the time for which it may go.
        usual_wait: The mean seconds for which its first vehicle stands.
        flow: Vehicles an hour.
    """

    line_id: int
    site_id: int
    group_id: int
    position: tuple[float, float]
    height: float
    heading: float
    green_share: float
    usual_wait: float
    flow: float


@dataclass(frozen=True)
class Site:
    """One intersection, as it is known at present.

    Attributes:
        site_id: Never given to another.
        centre: x and y, in map coordinates.
        height: The mean z of its traffic.
        pattern_ids: (k,) its patterns, which no other site shares.
        watched: Seconds of it that were learned from.
        visits: Into how many unbroken stretches they fall.
        cycle: Seconds that its signal's fixed cycle takes; 0 if none holds, or none is known yet.
        stop_lines: Those that a signal governs, in order of id.
    """

    site_id: int
    centre: tuple[float, float]
    height: float
    pattern_ids: Ints
    watched: float
    visits: int
    cycle: float = 0.0
    stop_lines: tuple[StopLine, ...] = ()


@dataclass(frozen=True)
class SiteResult:
    """What one frame shows of a site in view.

    Attributes:
        site: Which one.
        observed: (n,) which of the frame's tracks it saw.
        starts_visit: Whether the frame before did not show it.
        state: The pattern there.
        next_state: The prior over its next pattern.
        forecast: Its patterns to expect, seconds ahead.
    """

    site: Site
    observed: Bools
    starts_visit: bool
    state: PatternState
    next_state: PatternDistribution
    forecast: Forecast


@dataclass(frozen=True)
class Signals:
    """Go or stop at m stop lines, inferred from the traffic. It is advisory. NaN means unknown.

    Attributes:
        lines: In order of id.
        go: (m,) the probability that each one's light is green. Amber counts as stop.
        until_go: (m,) seconds from the frame's end until the next green begins.
        until_go_ranges: (m, 2) the earliest and the latest that is likely.
        until_stop: (m,) seconds until the present green ends, or else the next one.
        until_stop_ranges: (m, 2).
        ahead_id: The line that lies ahead of the vehicle in its own lane, or -1.
    """

    lines: tuple[StopLine, ...] = ()
    go: Floats = field(default_factory=lambda: np.zeros(0))
    until_go: Floats = field(default_factory=lambda: np.zeros(0))
    until_go_ranges: Floats = field(default_factory=lambda: np.zeros((0, 2)))
    until_stop: Floats = field(default_factory=lambda: np.zeros(0))
    until_stop_ranges: Floats = field(default_factory=lambda: np.zeros((0, 2)))
    ahead_id: int = NO_LINE

    @staticmethod
    def unknown(lines: tuple[StopLine, ...]) -> Signals:
        """Return some lines, with no estimates."""
        values, ranges = np.full(len(lines), np.nan), np.full((len(lines), 2), np.nan)
        return Signals(lines, values, values, ranges, values, ranges)


@dataclass(frozen=True)
class FrameResult:
    """All that follows from one closed frame. The state and what follows it are the current site's.

    Attributes:
        frame: What was seen.
        state: The pattern it shows.
        next_state: The prior over the next frame's pattern.
        forecast: The patterns to expect, seconds ahead.
        paths: Where each track may go, or None while paths are off.
        merged: The ids most recently merged away, in this frame or before, each with the id that it is now.
        site_id: The current site. Between sites it is -1, and so is the pattern.
        sites: Every site in view, in order of id.
        signals: Go or stop, at the stop lines of those sites, and of known ones up to 300 m ahead.
    """

    frame: Frame
    state: PatternState
    next_state: PatternDistribution
    forecast: Forecast
    paths: Paths | None
    merged: Mapping[int, int]
    site_id: int = NO_SITE
    sites: tuple[SiteResult, ...] = ()
    signals: Signals = field(default_factory=Signals)
