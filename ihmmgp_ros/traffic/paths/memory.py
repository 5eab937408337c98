"""What vehicles did next in past situations, and the search for situations like a present one."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ihmmgp_ros.arrays import Bools, Floats, Ints, NamedArrays
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.model.checks import stored
from ihmmgp_ros.traffic.paths.geometry import Points, unit
from ihmmgp_ros.traffic.paths.kinematics import MAX_BRAKING, STEPS
from ihmmgp_ros.traffic.paths.situations import SITUATION_COLUMNS
from ihmmgp_ros.traffic.results import PATH_STEP
from ihmmgp_ros.traffic.structured_arrays import Records, from_columns, recast, to_columns

CAPACITY = 32_768
ANALOGUES = 16
"""How many snippets a search returns."""

_SNIPPET = np.dtype(
    [
        *SITUATION_COLUMNS,
        ("frame", "i8"),  # the pattern history's frame count at the time
        ("progress", "f4", (STEPS,)),
        ("directions", "c8", (STEPS,)),
        ("reach", "f4"),  # the progress that was really seen
    ]
)

_ALONG, _ACROSS = 6.0, 2.2  # m; offsets that count as one unit of distance
_SHELVES = 256
_BATCH = 32  # searches at a time, so that their distances stay in the processor's cache
_ORIGIN_RANGE = 1000.0  # m; single precision holds this far from the origin
_MOVING_SPEED = 0.7  # m/s
_LARGEST_JOLT = 4 * MAX_BRAKING * PATH_STEP**2  # m between one step and the next


def make_snippets(
    tracks: Records, positions: Points, velocities: Points, is_seen: Bools, jitter: float
) -> Records:
    """Join past situations to the (n, 1 + STEPS) motion that followed, unless it was brief or jumped."""
    steps = np.diff(positions)
    # Jitter moves a standing track's position and velocity, but not in concert.
    agreement = (steps * (velocities[:, 1:] + velocities[:, :-1]).conj()).real / (2 * PATH_STEP)
    is_moving = agreement > max(_MOVING_SPEED, jitter) ** 2
    rows = np.arange(len(tracks))
    first_directions = unit(steps[rows, is_moving.argmax(axis=1)]) * is_moving.any(axis=1)
    headings = np.where(tracks["heading"] == 0, first_directions, tracks["heading"])
    latest_moves = np.maximum.accumulate(is_moving * np.arange(1, STEPS + 1), axis=1)
    directions = np.column_stack([headings, unit(steps)])[rows[:, None], latest_moves]

    progress = np.maximum.accumulate((steps * directions.conj()).real.cumsum(axis=1).clip(min=0), axis=1)
    reach = (progress * is_seen[:, 1:]).max(axis=1)
    jolts = np.abs(np.diff(steps, prepend=PATH_STEP * velocities[:, :1])).max(axis=1)
    snippets = recast(tracks, _SNIPPET, progress=progress, directions=directions, reach=reach)
    return snippets.compress(is_seen[:, 2] & (jolts < _LARGEST_JOLT))


def _features(situations: Records) -> list[Floats]:
    """All but the place, scaled so that a difference of 1 matters about equally in each."""
    pace, closeness = np.sqrt(situations["speed"] + 0.3), situations["leader_closeness"]
    return [
        2.0 * situations["heading"].real,
        2.0 * situations["heading"].imag,
        1.5 * pace,
        1.4 * situations["acceleration"],
        0.5 * situations["jerk"],
        7.0 * situations["curvature"],
        0.1 * np.sqrt(situations["waited"]),
        closeness,
        closeness * (np.sqrt(situations["leader_speed"] + 0.3) - pace),
    ]


class Memory:
    """The latest CAPACITY snippets, in a ring.

    The squared distance from a situation to every snippet is one matrix product: expanded, it is linear in
    the snippet's coordinates, the products of its x and y, and its squared norm. Each place in the ring
    belongs to a shelf, and only a shelf's nearest snippet competes, which spares sorting them all.
    """

    def __init__(self) -> None:
        self._snippets: Records = np.zeros(CAPACITY, _SNIPPET)
        self._count = 0
        self._origin = 0j
        self._terms = np.zeros((len(_features(self._snippets[:0])) + 6, CAPACITY), np.float32)
        self._norms = np.full(CAPACITY, np.finfo(np.float32).max / 2, np.float32)
        self._frames = np.zeros(CAPACITY, np.int64)

    def __len__(self) -> int:
        return min(self._count, CAPACITY)

    def add(self, snippets: Records) -> None:
        """Store snippets in place of the oldest."""
        rows = (self._count + np.arange(len(snippets))) % CAPACITY
        self._snippets[rows] = snippets
        self._count += len(snippets)
        if len(snippets) and np.abs(snippets["position"] - self._origin).min() > _ORIGIN_RANGE:
            self._origin = complex(snippets["position"][0])
            self._index(np.arange(len(self)))
        else:
            self._index(rows)

    def search(self, situations: Records, penalties: Floats, frame_count: int) -> tuple[Records, Floats]:
        """Return (n, ANALOGUES) snippets near the situations, and their squared distances.

        `penalties` add to the squared distance, by the lag in frames from `frame_count` back to a snippet.
        """
        used = min(CAPACITY, (self._count // _SHELVES + 1) * _SHELVES)
        penalties = penalties.take(frame_count - self._frames[:used], mode="clip")
        self._terms[-1, :used] = self._norms[:used] + penalties
        own = self._coordinates(situations)
        normals = situations["heading"] * 1j * _ALONG / _ACROSS
        across = normals.real * own[0] + normals.imag * own[1]
        places = own[0] + across * normals.real, own[1] + across * normals.imag
        products = normals.real**2, normals.imag**2, normals.real * normals.imag
        factors = np.array([*places, *own[2:], *products, np.ones(len(situations))], np.float32).T.copy()
        batches = [factors[start : start + _BATCH] for start in range(0, len(factors), _BATCH)]
        shelved = self._terms[:, :used].reshape(len(self._terms), -1, _SHELVES).swapaxes(0, 1)
        rows = np.vstack([_smallest(batch @ shelved) for batch in batches])

        snippets = self._snippets.take(rows)
        differences = self._coordinates(snippets) - own[..., None]
        across = normals.real[:, None] * differences[0] + normals.imag[:, None] * differences[1]
        distances = (differences**2).sum(axis=0) + across**2 + penalties[rows]
        return snippets, np.where(rows < self._count, distances, np.inf)

    def _coordinates(self, situations: Records) -> Floats:
        places = (situations["position"] - self._origin) / _ALONG
        return np.array([places.real, places.imag, *_features(situations)])

    def _index(self, rows: Ints) -> None:
        coordinates = self._coordinates(self._snippets.take(rows))
        x, y = coordinates[:2]
        self._terms[:-1, rows] = [*(-2 * coordinates), x * x, y * y, 2 * x * y]
        self._norms[rows] = (coordinates**2).sum(axis=0)
        self._frames[rows] = self._snippets["frame"][rows]

    def to_arrays(self) -> NamedArrays:
        """Copy the snippets out."""
        ring = {"count": np.array(self._count), "origin": np.array(self._origin)}
        return to_columns(self._snippets[: len(self)]) | ring

    def load_arrays(self, arrays: NamedArrays) -> None:
        """Take back what `to_arrays` gave."""
        snippets = from_columns(_SNIPPET, arrays)
        self._count, self._origin = (
            int(stored(arrays, "count", (), np.int64)),
            complex(stored(arrays, "origin", (), np.complex128)),
        )
        if len(snippets) != min(self._count, CAPACITY):
            raise InputError(f"{len(snippets)} saved snippets do not match their count of {self._count}")
        self._snippets[: len(snippets)] = snippets
        self._index(np.arange(len(snippets)))


def _smallest(distances: NDArray[Any]) -> Ints:
    """From (places, n, _SHELVES) distances, pick (n, ANALOGUES) near snippets: at most one from a shelf."""
    shelves = np.sort(np.argpartition(distances.min(axis=0), ANALOGUES, axis=1)[:, :ANALOGUES], axis=1)
    places = distances[:, np.arange(len(shelves))[:, None], shelves].argmin(axis=0)
    return np.asarray(places * _SHELVES + shelves)
