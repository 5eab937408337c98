"""What a vehicle did next in a past situation, and how far apart two situations are."""

import numpy as np

from ihmmgp_ros.arrays import Floats, Points, Records, Singles, recast, unit
from ihmmgp_ros.traffic.paths.kinematics import BRAKINGS, STEPS, running_sums
from ihmmgp_ros.traffic.paths.samples import MOMENT_COLUMNS
from ihmmgp_ros.traffic.paths.situations import SITUATION_COLUMNS
from ihmmgp_ros.traffic.results import PATH_STEP

SNIPPET = np.dtype(
    [
        *SITUATION_COLUMNS,
        *MOMENT_COLUMNS,
        ("progress", "f4", (STEPS,)),
        ("directions", "c8", (STEPS,)),
        ("reach", "f4"),  # the progress that was really seen
    ]
)

TERMS = 17
"""How many numbers stand for a snippet in a search."""

_ALONG, _ACROSS = 6.0, 2.2  # m; offsets that count as one unit of distance
_MOVING_SPEEDS = np.array([0.7, 0.7, 0.3])  # m/s, by class
_LARGEST_CHANGE = 4 * BRAKINGS[0] * PATH_STEP**2  # m between one step and the next


def make_snippets(samples: Records) -> Records:
    """Turn the samples of confirmed tracks into snippets, unless their motion was brief or jumped."""
    samples = samples.compress(samples["is_confirmed"])
    steps, velocities, is_seen = np.diff(samples["outcomes"]), samples["velocities"], samples["is_seen"]
    # Jitter moves a standing track's position and velocity, but not in concert.
    agreement = (steps * (velocities[:, 1:] + velocities[:, :-1]).conj()).real / (2 * PATH_STEP)
    is_moving = agreement > np.maximum(_MOVING_SPEEDS[samples["class"]], samples["noise_speed"])[:, None] ** 2
    rows = np.arange(len(samples))
    first_directions = unit(steps[rows, is_moving.argmax(axis=1)]) * is_moving.any(axis=1)
    headings = np.where(samples["heading"] == 0, first_directions, samples["heading"])
    latest_moves = np.maximum.accumulate(is_moving * np.arange(1, STEPS + 1), axis=1)
    directions = np.column_stack([headings, unit(steps)])[rows[:, None], latest_moves]

    progress = np.maximum.accumulate((steps * directions.conj()).real.cumsum(axis=1).clip(min=0), axis=1)
    reach = (progress * is_seen[:, 1:]).max(axis=1)
    changes = np.abs(np.diff(steps, prepend=PATH_STEP * velocities[:, :1])).max(axis=1)
    positions = samples["position"] - samples["jitter"]
    snippets = recast(
        samples, SNIPPET, position=positions, progress=progress, directions=directions, reach=reach
    )
    return snippets.compress(is_seen[:, 2] & (changes < _LARGEST_CHANGE))


def angles_of(snippets: Records, headings: Points) -> Singles:
    """Return the (m, STEPS) angles of the snippets' steps from (m,) headings, unwrapped."""
    turns = snippets["directions"].copy()
    turns[:, 1:] *= turns[:, :-1].conj()
    turns[:, 0] *= headings.conj()
    return running_sums(np.arctan2(turns.imag, turns.real + 1e-9))


def _coordinates(situations: Records, origin: complex | Points) -> Floats:
    """Return (12, n) x, y and the rest, scaled so that a difference of 1 matters alike in each."""
    places = (situations["position"] - origin) / _ALONG
    pace, closeness = np.sqrt(situations["speed"] + 0.3), situations["leader_closeness"]
    return np.array(
        [
            places.real,
            places.imag,
            2.0 * situations["heading"].real,
            2.0 * situations["heading"].imag,
            1.5 * pace,
            1.4 * situations["acceleration"],
            0.5 * situations["jerk"],
            7.0 * situations["curvature"],
            0.1 * np.sqrt(situations["waited"]),
            closeness,
            closeness * (np.sqrt(situations["leader_speed"] + 0.3) - pace),
            5.0 * situations["class"],  # so far that no other class is ever near
        ]
    )


def snippet_terms(snippets: Records, origin: complex) -> Floats:
    """Return (TERMS, m) terms, whose product with `situation_factors` is the squared distance."""
    own = _coordinates(snippets, origin)
    x, y = own[:2]
    return np.array([*(-2 * own), x * x, y * y, 2 * x * y, np.ones(len(x)), (own**2).sum(axis=0)])


def situation_factors(situations: Records, origin: complex | Points) -> Floats:
    """Return the (n, TERMS) factors. An offset across the lane counts for more than one along it."""
    own, normals = _coordinates(situations, origin), situations["heading"] * (1j * _ALONG / _ACROSS)
    across = normals.real * own[0] + normals.imag * own[1]
    places = own[0] + across * normals.real, own[1] + across * normals.imag
    products = normals.real**2, normals.imag**2, normals.real * normals.imag
    return np.array([*places, *own[2:], *products, (own**2).sum(axis=0) + across**2, np.ones(len(across))]).T
