"""What the network learns from: its examples, and its loss."""

from __future__ import annotations

import numpy as np

from ihmmgp_ros.arrays import Points, Records, Singles, make_records
from ihmmgp_ros.traffic.paths.index import NEIGHBOURS
from ihmmgp_ros.traffic.paths.kinematics import (
    CREEP,
    STEPS,
    SUMS,
    TYPICAL_STEP,
    angles_along,
    directions_of,
    product,
    route_spacings,
    running_sums,
    usual_errors,
)
from ihmmgp_ros.traffic.paths.network import MODES, SPREAD_STEPS, Inputs, Outputs
from ihmmgp_ros.traffic.paths.recall import SNIPPET_INPUTS
from ihmmgp_ros.traffic.paths.situations import OWN_INPUTS, own_inputs
from ihmmgp_ros.traffic.paths.surroundings import OTHER_INPUTS, OTHERS

EXAMPLE = np.dtype(
    [
        ("outcomes", "c8", (STEPS,)),  # the offsets that it reached, in its own axes
        ("speed", "f4"),
        ("class", "i4"),
        ("own", "f2", (OWN_INPUTS,)),
        ("others", "f2", (OTHER_INPUTS, OTHERS)),
        ("snippets", "f2", (SNIPPET_INPUTS, NEIGHBOURS)),
        ("is_seen", "?", (STEPS,)),
        ("is_fixed", "?"),
    ],
    align=True,
)

_MISS_RATE = 0.1
REGION_90 = -2 * np.log(_MISS_RATE)
"""The squared Mahalanobis distance that holds 90% of a Gaussian in the plane."""
LEAST_STD = 0.1
"""m. No position is known better."""

# The weights in the loss.
_UNSEEN = 0.1  # of where a road user would be, had it carried on out of sight
_WINNER, _EVERY_PATH, _ODDS, _SPREADS = 1.5, 0.01, 0.15, 0.1

_WIDEST = 10.0  # a log spread, past which its square would overflow
_SMOOTHING = 0.05  # m, within which a distance is rounded off


def make_examples(samples: Records, snippets: Singles) -> Records:
    """Return the examples of complete samples, given what was recalled for them."""
    to_own_axes = samples["axis"].conj()
    return make_records(
        EXAMPLE,
        **{name: samples[name] for name in ("speed", "class", "others", "is_fixed")},
        own=own_inputs(samples),
        snippets=snippets,
        outcomes=samples["outcomes"][:, 1:] * to_own_axes[:, None],
        is_seen=samples["is_seen"][:, 1:],
    )


def inputs_of(examples: Records) -> Inputs:
    """Return what the network is told of some examples."""
    own, others, snippets = (examples[name].astype(np.float32) for name in ("own", "others", "snippets"))
    return Inputs(own, others, snippets, examples["speed"], examples["class"], examples["is_fixed"])


def steps_of(outputs: Outputs, examples: Records) -> Points:
    """Return the (n, MODES, STEPS) steps of the examples' paths."""
    spacings = route_spacings(examples["speed"], examples["class"])
    angles, _ = angles_along(outputs.turns, outputs.lengths, spacings)
    return np.asarray(outputs.lengths * directions_of(angles))


def loss_gradient(outputs: Outputs, examples: Records) -> Outputs:
    """Return the gradient of the examples' mean loss.

    The loss is the first path's distance from the outcome, the nearest path's (winner takes all), the cross
    entropy of which was nearest, and a pinball loss that is least where an ellipse misses one time in ten.
    """
    spacings = route_spacings(examples["speed"], examples["class"])
    angles, through_angles = angles_along(outputs.turns, outputs.lengths, spacings)
    directions, units = directions_of(angles), usual_errors(examples["class"])[:, None]
    errors = running_sums(outputs.lengths * directions) - examples["outcomes"][:, None]
    distances = np.sqrt(errors.real**2 + errors.imag**2 + _SMOOTHING**2)
    is_seen = examples["is_seen"][:, None]
    shares = np.maximum(is_seen, _UNSEEN, dtype=np.float32) / STEPS

    costs = distances / units * shares
    ends = (np.maximum(outputs.lengths, 0) * directions) @ SUMS[:, TYPICAL_STEP]  # as a planner gets them
    misses = np.abs(ends - examples["outcomes"][:, TYPICAL_STEP, None])
    is_nearest = np.arange(MODES) == misses.argmin(axis=1)[:, None]
    costs = costs.sum(axis=2) + 2 * STEPS * costs[..., TYPICAL_STEP]
    is_winner = np.arange(MODES) == costs.argmin(axis=1)[:, None]
    weights = np.where(is_winner, np.float32(_WINNER), np.float32(_EVERY_PATH))
    weights[:, 0] = 1  # whether or not it wins, so that it is the median
    in_offsets = errors * (weights[..., None] * shares / (units * distances))
    in_steps = product(in_offsets, SUMS.T) * directions.conj()
    in_turns, in_lengths = through_angles(in_steps.imag * outputs.lengths)

    in_odds = _ODDS * shares[..., TYPICAL_STEP] * STEPS * (probabilities_of(outputs.odds) - is_nearest)

    # A first path that moves must hold every outcome. One that stays leaves those who go to the other paths.
    is_judged = is_nearest.copy()
    is_judged[:, 0] |= (outputs.lengths[:, 0, : TYPICAL_STEP + 1] > CREEP).any(axis=1) | examples["is_fixed"]
    local = errors[..., SPREAD_STEPS] * directions[..., SPREAD_STEPS].conj()
    learned = (np.exp(outputs.spreads.clip(max=_WIDEST)) * units[:, :, None, SPREAD_STEPS]) ** 2
    variances = learned + LEAST_STD**2
    squares = np.stack([local.real, local.imag], axis=2) ** 2 / variances
    total = squares.sum(axis=2, keepdims=True)
    in_spreads = (_MISS_RATE - 2 * (total > REGION_90) * squares / (total + 1e-9)) * learned / variances
    in_spreads *= _SPREADS * is_judged[..., None, None] * is_seen[:, :, None, SPREAD_STEPS]
    parts = in_steps.real + in_lengths, in_turns, in_spreads, in_odds
    return Outputs(*(each.astype(outputs.odds.dtype) / len(examples) for each in parts))


def probabilities_of(odds: Singles) -> Singles:
    """Return the softmax of (n, MODES) log odds."""
    powers = np.exp(odds - odds.max(axis=1, keepdims=True))
    return np.asarray(powers / powers.sum(axis=1, keepdims=True))
