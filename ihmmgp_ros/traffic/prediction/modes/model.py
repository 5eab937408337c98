"""The mode model: an MLP that refines each track's other candidates, and gives all their odds and spreads.

It is trained by the winner-takes-all loss of multiple-trajectory prediction: only the candidate that came
nearest learns from a case, and the odds learn which one that was.
"""

import numpy as np

from ihmmgp_ros.arrays import Bools, Points, Records, as_pairs, make_records, recast
from ihmmgp_ros.state import Array, Part, Stateful, Table
from ihmmgp_ros.traffic.prediction.calibration import MISS_RATE, REGION_90, Calibration, PathKind
from ihmmgp_ros.traffic.prediction.kinematics import KNOTS, TYPICAL_KNOT
from ihmmgp_ros.traffic.prediction.mlp import Singles, distance_gradient
from ihmmgp_ros.traffic.prediction.modes.priors import CANDIDATES, PRIOR, ROUTES, UNITS, prior_stds
from ihmmgp_ros.traffic.prediction.replay import UNSEEN_WEIGHT, ReplayLearner
from ihmmgp_ros.traffic.tracks import RoadUserClass

CANDIDATE_SET = np.dtype(
    [
        ("offsets", "c8", (CANDIDATES, len(KNOTS))),  # in Frenet coordinates
        ("probabilities", "f4", (CANDIDATES,)),  # that it comes nearest
        ("stds", "f4", (CANDIDATES, len(KNOTS), 2)),
    ]
)

_EXAMPLE = np.dtype([*PRIOR.descr, ("outcomes", "c8", (len(KNOTS),)), ("is_seen", "?", (len(KNOTS),))])
# The outputs are the shifts of all candidates but the first, then the logits, and then the log spreads.
_SHIFTS = 2 * (CANDIDATES - 1) * len(KNOTS)
_OUTPUTS = _SHIFTS + CANDIDATES + 2 * CANDIDATES * len(KNOTS)
_LARGEST_SHIFT, _LARGEST_LOG = 10.0, 4.0
_LIMITS = np.where(np.arange(_OUTPUTS) < _SHIFTS, _LARGEST_SHIFT, _LARGEST_LOG).astype(np.float32)
_SHAPE_WEIGHT = 0.2
_REPLAYS = 4  # with more, it grows sure of what a few road users did


class ModeModel(ReplayLearner, Stateful):
    """Turns priors into candidate sets. Untrained, it gives the priors themselves."""

    STATE = {
        "calibration": Part("_calibration"),
        "network": Part("_network"),
        "examples": Table("_examples", _EXAMPLE, shared=True, transient=True),
        "steps_due": Array("_steps_due", np.int64, least=0, transient=True),
    }

    def __init__(self) -> None:
        super().__init__(_EXAMPLE, _OUTPUTS, _REPLAYS)
        self._calibration = Calibration()

    def predict(self, priors: Records) -> Records:
        """Return a CANDIDATE_SET for each of (n,) priors."""
        sets = _candidate_sets(priors, self._network.predict(priors["inputs"].astype(np.float32)))
        sets["stds"][:, 0] *= self._calibration.factors(priors["kind"])
        sets["stds"][:, 1:] *= self._calibration.factors(np.array(PathKind.ALTERNATIVE.value))
        return sets

    def learn(self, priors: Records, given: Records, outcomes: Points, is_seen: Bools) -> None:
        """Learn from where (n,) tracks were at the knots, given the candidate sets that they got."""
        if not len(usable := np.flatnonzero(is_seen[:, 0])):
            return
        examples = recast(priors.take(usable), _EXAMPLE, outcomes=outcomes[usable], is_seen=is_seen[usable])
        given = given.take(usable)
        errors = given["offsets"] - examples["outcomes"][:, None]
        rows, ranks = _scored_ellipses(_winners(errors, examples))
        kinds = np.where(ranks == 0, examples["kind"][rows], PathKind.ALTERNATIVE.value)
        scaled_errors = as_pairs(errors[rows, ranks]) / given["stds"][rows, ranks]
        self._calibration.update(kinds, scaled_errors, examples["is_seen"][rows])
        self._remember(examples)

    def _loss_gradient(self, batch: Records, outputs: Singles) -> Singles:
        sets, is_seen = _candidate_sets(batch, outputs), batch["is_seen"]
        errors = sets["offsets"] - batch["outcomes"][:, None]
        has_won = _winners(errors, batch)

        weights = has_won[:, 1:, None] * np.maximum(is_seen, UNSEEN_WEIGHT)[:, None]
        shifts = distance_gradient(errors[:, 1:] / UNITS[batch["class"], None], weights)
        logits = (sets["probabilities"] - has_won) * is_seen[:, TYPICAL_KNOT, None]

        # An ellipse's size follows the quantile loss, and its shape Tyler's estimator.
        rows, ranks = _scored_ellipses(has_won)
        squares = (as_pairs(errors[rows, ranks]) / sets["stds"][rows, ranks]) ** 2
        distances = squares.sum(axis=2, keepdims=True)
        shapes = _SHAPE_WEIGHT * (squares[..., ::-1] - squares) / np.maximum(distances, REGION_90)
        spreads = np.zeros(sets["stds"].shape)
        spreads[rows, ranks] = (MISS_RATE - (distances > REGION_90) + shapes) * is_seen[rows, :, None]
        parts = [part.reshape(len(batch), -1) for part in (shifts, logits, spreads)]
        # Where traffic is predictable, odds and spreads would fall for ever, and drag the manoeuvres along.
        excess = outputs - outputs.clip(-_LIMITS, _LIMITS)
        return np.asarray(np.hstack(parts) + excess, np.float32)


def _candidate_sets(priors: Records, outputs: Singles) -> Records:
    shifts = outputs[:, :_SHIFTS].copy().view(np.complex64).reshape(-1, CANDIDATES - 1, len(KNOTS))
    factors = np.exp(outputs[:, _SHIFTS:].clip(-2 * _LARGEST_LOG, 2 * _LARGEST_LOG))
    odds = priors["shares"] * factors[:, :CANDIDATES]
    sets = make_records(
        CANDIDATE_SET,
        offsets=priors["offsets"],
        probabilities=odds / odds.sum(axis=1, keepdims=True),
        stds=prior_stds(priors) * factors[:, CANDIDATES:].reshape(-1, CANDIDATES, len(KNOTS), 2),
    )
    manoeuvres = sets["offsets"][:, ROUTES:]
    sets["offsets"][:, 1:] += shifts * UNITS[priors["class"], None]
    has_wheels = (priors["class"] != RoadUserClass.PEDESTRIAN.value)[:, None, None]  # and so does not reverse
    forward = np.maximum.accumulate(np.maximum(manoeuvres.real, 0), axis=2)
    np.copyto(manoeuvres.real, forward, where=has_wheels)
    return sets


def _winners(errors: Points, priors: Records) -> Bools:
    """Return (n, CANDIDATES) which came nearest. A tie goes to the first."""
    distances = np.where(priors["shares"] > 0, np.abs(errors[..., TYPICAL_KNOT]), np.inf)
    return np.asarray(distances.argmin(axis=1)[:, None] == np.arange(CANDIDATES))


def _scored_ellipses(has_won: Bools) -> tuple[np.ndarray, ...]:
    """Return the paths whose ellipses should have held: the winners, and each first one."""
    return np.nonzero(has_won | (np.arange(CANDIDATES) == 0))
