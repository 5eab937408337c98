"""Each track's situation: how it moves now, and what is ahead of it."""

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Ints, NamedArrays, Points, as_pairs
from ihmmgp_ros.traffic.paths.geometry import unit
from ihmmgp_ros.traffic.paths.kinematics import MAX_ACCELERATION, MAX_BRAKING, MIN_RADIUS, STANDING_SPEED
from ihmmgp_ros.traffic.paths.trails import Trails
from ihmmgp_ros.traffic.structured_arrays import Records, from_columns, join, make_records, raw, to_columns
from ihmmgp_ros.traffic.tracks import NANOSECONDS

SITUATION_COLUMNS = [
    ("position", "c16"),
    ("heading", "c8"),  # kept through a stop; 0 if the track has never moved
    ("speed", "f4"),
    ("acceleration", "f4"),  # along the heading, as is the jerk
    ("jerk", "f4"),
    ("curvature", "f4"),
    ("waited", "f4"),  # seconds since it last moved
    ("leader_closeness", "f4"),  # from 0, with no vehicle ahead, to 1
    ("leader_speed", "f4"),
    ("leader_acceleration", "f4"),
]
TRACK_COLUMNS = [("key", "i8"), ("stamp_ns", "i8"), *SITUATION_COLUMNS]
TRACK = np.dtype(TRACK_COLUMNS)

_NEVER = -(2**61)  # the previous stamp of a new track
_WINDOW = 24  # samples
_PRIOR_PRECISIONS = np.diag(np.array([100.0, 2.0, 1.0]) ** -2)  # of velocity, acceleration and jerk
_MISFIT = 0.2  # m/s by which a velocity one second old strays from the parabola; it grows with the cube
_MAX_JERK = 3.0  # m/s^3
_NEIGHBOURS = 16  # among which a leader is sought
_HALF_LANE, _LANE_SPREAD = 1.5, 0.04  # m, and m more per m ahead
_LEADER_RANGE = 25.0  # m


class Situations:
    """The latest situation of every track with a trail, so that a heading outlasts a stop or a dropout."""

    def __init__(self) -> None:
        self._tracks: Records = np.zeros(0, TRACK)

    def update(self, trails: Trails, keys: Ints) -> tuple[Records, Ints]:
        """Return the (n,) tracks' new situations, and the stamps of their previous ones."""
        self._tracks = self._tracks.compress(self._tracks["stamp_ns"] >= trails.start_ns)
        tracks, earlier_ns, known_rows = self._estimate(trails, keys)
        self._tracks = join(tracks, np.delete(self._tracks, known_rows))
        return tracks, earlier_ns

    def preview(self, trails: Trails, keys: Ints) -> Records:
        """Return the (n,) tracks' new situations, and keep none of them."""
        return self._estimate(trails, keys)[0]

    def _estimate(self, trails: Trails, keys: Ints) -> tuple[Records, Ints, Ints]:
        tracks = earlier = make_records(TRACK, key=keys, stamp_ns=_NEVER)
        _, rows, known_rows = np.intersect1d(
            keys, self._tracks["key"], assume_unique=True, return_indices=True
        )
        raw(earlier)[rows] = raw(self._tracks)[known_rows]
        if len(keys):
            tracks = _estimate_motion(trails, earlier)
            _find_leaders(tracks)
        return tracks, earlier["stamp_ns"], known_rows

    def to_arrays(self) -> NamedArrays:
        """Copy the situations out."""
        return to_columns(self._tracks)

    def load_arrays(self, arrays: NamedArrays) -> None:
        """Take back what `to_arrays` gave."""
        self._tracks = from_columns(TRACK, arrays)


def _estimate_motion(trails: Trails, earlier: Records) -> Records:
    samples, is_real = trails.latest(earlier["key"], _WINDOW)
    stamps_ns = samples["stamp_ns"][:, 0]
    times = (samples["stamp_ns"] - stamps_ns[:, None]) / NANOSECONDS
    derivatives = _fit_parabolas(times, samples["velocity"], is_real, trails.noise)
    derivatives[np.abs(derivatives[:, 0]) < trails.jitter] = 0  # or a stopped car would seem to set off

    is_moving = np.abs(derivatives[:, 0]) > STANDING_SPEED
    is_waiting = ~is_moving & (earlier["stamp_ns"] != _NEVER)
    headings = np.where(is_moving, unit(derivatives[:, 0]), earlier["heading"])
    velocities, accelerations, jerks = derivatives.T * headings.conj()  # real ahead, imaginary to the left
    speeds = np.maximum(velocities.real, 0)
    return make_records(
        TRACK,
        key=earlier["key"],
        stamp_ns=stamps_ns,
        position=samples["position"][:, 0],
        heading=headings,
        speed=speeds,
        acceleration=accelerations.real.clip(-MAX_BRAKING, MAX_ACCELERATION),
        jerk=jerks.real.clip(-_MAX_JERK, _MAX_JERK),
        # A curve barely shows at walking pace, so there it is damped.
        curvature=(accelerations.imag / (speeds**2 + 4)).clip(-1 / MIN_RADIUS, 1 / MIN_RADIUS),
        waited=is_waiting
        * (earlier["waited"] + np.maximum(stamps_ns - earlier["stamp_ns"], 0) / NANOSECONDS),
    )


def _fit_parabolas(times: Floats, velocities: Points, is_real: Bools, noise: float) -> Points:
    """Fit (n, w) velocities, to give (n, 3) derivatives at time 0. More noise makes older samples count."""
    squares = times * times
    design = np.array([np.ones(times.shape), times, squares / 2]).swapaxes(0, 1)
    weighted = design * (is_real / (noise**2 + (_MISFIT * squares * times) ** 2))[:, None]
    precisions = weighted @ design.transpose(0, 2, 1) + _PRIOR_PRECISIONS
    # As pairs of real numbers, which takes half the time.
    return np.asarray(np.linalg.solve(precisions, weighted @ as_pairs(velocities)).view(complex)[..., 0])


def _find_leaders(tracks: Records) -> None:
    """Fill in the columns about the nearest track ahead, in the same lane and not oncoming."""
    positions, to_own_axes = tracks["position"], tracks["heading"].conj()[:, None]
    # For an intersection's tracks, all pairs cost less than a k-d tree, and than importing one.
    count = min(_NEIGHBOURS, len(tracks))
    nearby = np.abs(positions - positions[:, None]).argpartition(count - 1, axis=1)[:, :count]
    offsets = (positions[nearby] - positions[:, None]) * to_own_axes
    is_ahead = (offsets.real > 1) & (np.abs(offsets.imag) < _HALF_LANE + _LANE_SPREAD * offsets.real)
    is_ahead &= (tracks["heading"][nearby] * to_own_axes).real >= 0
    gaps = np.where(is_ahead, offsets.real, np.inf)
    rows = np.arange(len(tracks))
    leaders = np.where(is_ahead.any(axis=1), nearby[rows, gaps.argmin(axis=1)], rows)
    tracks["leader_closeness"] = np.exp(-gaps.min(axis=1) / _LEADER_RANGE)
    tracks["leader_speed"] = tracks["speed"][leaders]
    tracks["leader_acceleration"] = tracks["acceleration"][leaders]
