"""What each track's nearest snippets say of its speed and its route, as inputs to the network.

A snippet's route is its direction at even distances, so that a slower or faster road user can follow it.
"""

import numpy as np

from ihmmgp_ros.arrays import Floats, Records, Singles
from ihmmgp_ros.traffic.paths.index import NEIGHBOURS, SnippetIndex
from ihmmgp_ros.traffic.paths.kinematics import STEPS, TIMES, differences, route_spacings
from ihmmgp_ros.traffic.paths.penalties import Penalties
from ihmmgp_ros.traffic.paths.snippets import angles_of
from ihmmgp_ros.traffic.results import PATH_STEP

SNIPPET_INPUTS, SNIPPET_SIDEWAYS = 15 + 2 * STEPS, 3 + STEPS
"""How many inputs describe each snippet, and how many of the last ones a mirror turns negative."""
REACH, DISTANCE, GAINS, ROUTE = 1, 2, slice(12, 12 + STEPS), slice(-STEPS, None)
"""Among them: the share of the route that was seen, a sixth of the squared distance, the speed gained in each
step, and the route."""
GAIN_UNIT = 4.0
"""m/s."""

_FADING = np.exp((TIMES - PATH_STEP / 2) / -3).astype(np.float32)  # of the difference in the first speeds
_POINTS = np.arange(1, STEPS + 1, dtype=np.float32)
# Products with these give what each value lacks of the next, and that less the gain of the first step.
_AHEAD = np.eye(STEPS, k=1, dtype=np.float32) - np.diag(_POINTS < STEPS)
_GAINED = _AHEAD - (_POINTS <= 2) * np.float32(0.5)


def recall(index: SnippetIndex, tracks: Records, penalties: Penalties) -> Singles:
    """Search, and return the network's (n, SNIPPET_INPUTS, NEIGHBOURS). They are 0 where none was found."""
    inputs = np.zeros((len(tracks), SNIPPET_INPUTS, NEIGHBOURS), np.float32)
    wanted = (~tracks["is_parked"]).nonzero()[0]
    rows, ranks, found, distances = index.search(tracks.take(wanted), penalties)
    if not len(rows := wanted[rows]):
        return inputs
    own = tracks.take(rows)
    # One that has shown no heading takes the snippet's.
    to_own_axes = np.where(own["heading"] == 0, found["heading"], own["heading"]).conj()
    offsets = (found["position"] - own["position"]).astype(np.complex64) * to_own_axes
    spacings, lengths = route_spacings(own["speed"], own["class"]), differences(found["progress"])
    faster = found["speed"] - own["speed"]
    gains = lengths / PATH_STEP - own["speed"][:, None] - faster[:, None] * _FADING
    closeness = found["leader_closeness"]
    facts = [
        np.ones(len(rows)),
        (found["reach"] + offsets.real) / spacings / STEPS,
        distances / 6,
        2 * np.exp(distances / -2),
        penalties.of(found["site"], found["frame"]) / 2,
        faster,
        2 * (found["acceleration"] - own["acceleration"]),
        found["jerk"] - own["jerk"],
        np.sqrt(found["waited"]) - np.sqrt(own["waited"]),
        3 * (closeness - own["leader_closeness"]),
        np.sqrt(closeness) * (found["leader_speed"] - found["speed"]) / 2,
        offsets.real / 3,
    ]
    sideways = [
        offsets.imag,
        5 * (found["heading"] * to_own_axes).imag,
        20 * (found["curvature"] - own["curvature"]),
    ]
    middles = (found["progress"] - lengths / 2 + offsets.real[:, None]) / spacings[:, None]
    routes = _resampled(angles_of(found, to_own_axes.conj()), middles)
    columns = np.array(facts, np.float32).T, gains / GAIN_UNIT, np.array(sideways).T, routes
    inputs[rows, :, ranks] = np.concatenate(columns, axis=1, dtype=np.float32)
    return inputs


def advance(inputs: Singles, seconds: Floats, points: Floats, turned: Floats) -> None:
    """Bring an earlier `recall` up to date, in place.

    In the (n,) seconds since then, the tracks have passed so many points of a route, and turned so far.
    """
    steps, points, turned = np.array([seconds / PATH_STEP, points, turned], np.float32)[..., None, None]
    gains, routes = inputs[:, GAINS], inputs[:, ROUTE]
    gains += steps * (_GAINED @ gains)
    routes += points * (_AHEAD @ routes) - turned * inputs[:, :1]


def _resampled(angles: Singles, places: Singles) -> Floats:
    """Interpolate (m, STEPS) angles from rising places onto _POINTS. Laid end to end, they need one call."""
    shifts = (places.max() - places.min() + 1.0) * np.arange(len(places))[:, None]
    wanted = np.minimum(np.maximum(_POINTS, places[:, :1]), places[:, -1:])
    return np.asarray(np.interp(wanted + shifts, (places + shifts).ravel(), angles.ravel()))
