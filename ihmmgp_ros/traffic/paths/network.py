"""The one network, from a track's inputs to six paths, and back again for its gradient.

    situation -+-> attention over its snippets --+
               +-> attention over the others ----+-> trunk -> 6 x (accelerations, turns, odds, spreads)

Each path also attends to the snippets, once for its speeds and once for its route, and its own accelerations
and turns are added to theirs. So where traffic is known a path keeps to the road, whatever its speed.

Each layer returns its output and a pullback, which takes the gradient in that output, notes the gradient
in its weights, and returns the gradient in its input.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ihmmgp_ros.arrays import Bools, Ints, Singles
from ihmmgp_ros.traffic.paths.kinematics import ACCELERATIONS, BRAKINGS, CREEP, STEPS, SUMS, TOP_SPEEDS
from ihmmgp_ros.traffic.paths.recall import DISTANCE, GAIN_UNIT, GAINS, REACH, ROUTE, SNIPPET_INPUTS
from ihmmgp_ros.traffic.paths.situations import OWN_INPUTS
from ihmmgp_ros.traffic.paths.surroundings import OTHER_INPUTS
from ihmmgp_ros.traffic.results import PATH_STEP

MODES = 6
SPREAD_STEPS = [0, 4, 9, STEPS - 1]
"""The steps at which the spreads are learned. Those between them are interpolated."""

_CONTROL_STEPS = [0, 1, 2, 4, 6, 9, 12, STEPS - 1]
_HEADS, _KEY, _SNIPPET_WIDTH, _OTHER_WIDTH, _WIDTH = 3, 8, 48, 32, 160
_OUTPUTS = {"accelerations": 8, "turns": 8, "queries": 2 * _KEY, "spreads": 2 * len(SPREAD_STEPS), "odds": 1}
OUTPUT_COLUMNS = {
    name: slice(stop - _OUTPUTS[name], stop)
    for name, stop in zip(_OUTPUTS, np.cumsum([*_OUTPUTS.values()]), strict=True)
}
"""Where a path has each of its outputs in the last layer."""
_SHAPES = {
    "snippets": (SNIPPET_INPUTS, _SNIPPET_WIDTH),
    "snippets/own": (OWN_INPUTS, _SNIPPET_WIDTH),
    "snippets/scores": (_SNIPPET_WIDTH, _HEADS + _KEY),
    "others": (OTHER_INPUTS, _OTHER_WIDTH),
    "others/own": (OWN_INPUTS, _OTHER_WIDTH),
    "others/scores": (_OTHER_WIDTH, _HEADS),
    "first": (OWN_INPUTS + _HEADS * (_SNIPPET_WIDTH + _OTHER_WIDTH), _WIDTH),
    # In these, the last row is the bias.
    "second": (_WIDTH + 1, _WIDTH),
    "third": (_WIDTH + 1, _WIDTH),
    "last": (_WIDTH + 1, MODES * sum(_OUTPUTS.values())),
}
WEIGHTS = sum(map(math.prod, _SHAPES.values()))

_DIFFERENCES = np.linalg.inv(SUMS)
_MIDDLES = SUMS - np.eye(STEPS, dtype=np.float32) / 2
_CONTROLS = np.array([np.interp(range(STEPS), _CONTROL_STEPS, row) for row in np.eye(8)], np.float32)
_POINTS = np.arange(STEPS, dtype=np.float32) / STEPS
_LARGEST_SCORE = 40.0
_LEAST_SUPPORT = 0.003  # of attention, below which a route runs straight on
_SETTING_OFF = 1.0  # m; one that stands, and would go less far, stays where it is
_ASTRAY, _ENDED = 1.5, 8.0  # m from a snippet's route; and as far as that counts where it has ended
_SIDESTEP, _NEW_ROAD = 0.08, 1.0  # rad from it: a lane change has less, and a turn that nobody has made more
_FAMILIAR = 0.1  # the snippets' mean likeness
_LEAK = 0.1  # of a speed below 0 in training, so that a path which stays can still learn to leave


class Inputs(NamedTuple):
    """What the network is told of n tracks.

    Attributes:
        own: (n, OWN_INPUTS).
        others: (n, OTHER_INPUTS, k). The first input is 1 for each that is there.
        snippets: (n, SNIPPET_INPUTS, k) likewise.
        spacings: (n,) of the points of their routes.
        is_fixed: (n,) which of them stay where they are.
    """

    own: Singles
    others: Singles
    snippets: Singles
    speeds: Singles
    spacings: Singles
    classes: Ints
    is_fixed: Bools


class Outputs(NamedTuple):
    """The paths of n tracks, or a gradient in them.

    Attributes:
        lengths: (n, MODES, STEPS) of the steps, in metres.
        angles: (n, MODES, STEPS) of the steps, from the track's heading.
        spreads: (n, MODES, 2, len(SPREAD_STEPS)) log deviations along and across, in usual errors.
        odds: (n, MODES) the log odds that each is the nearest.
    """

    lengths: Singles
    angles: Singles
    spreads: Singles
    odds: Singles


_Pullback = Callable[[Singles], Singles]


def layers_of(weights: Singles) -> dict[str, Singles]:
    """Return views of (WEIGHTS,) values, one for each layer."""
    parts = np.split(weights, np.cumsum([*map(math.prod, _SHAPES.values())])[:-1])
    return {name: part.reshape(shape) for (name, shape), part in zip(_SHAPES.items(), parts, strict=True)}


class Network:
    """It reads (WEIGHTS,) values, which its owner may change in place."""

    def __init__(self, weights: Singles) -> None:
        self._layers, self._gradient = layers_of(weights), np.zeros_like(weights)
        self._gradients = layers_of(self._gradient)

    def predict(self, inputs: Inputs) -> Outputs:
        """Return the paths. Their speeds keep to the limits of each class."""
        outputs = self.differentiate(inputs, is_final=True)[0]
        lengths = outputs.lengths
        lengths *= lengths >= CREEP * PATH_STEP
        lengths[(lengths @ SUMS[:, -1] < _SETTING_OFF) & (inputs.speeds[:, None] == 0)] = 0
        return outputs

    def differentiate(
        self, inputs: Inputs, *, is_final: bool = False
    ) -> tuple[Outputs, Callable[[Outputs], Singles]]:
        """Return the paths, and a function from a gradient in them to the (WEIGHTS,) gradient."""
        count = len(inputs.own)
        recalled, keys, through_snippets = self._attend("snippets", inputs.snippets, inputs.own)
        seen, no_keys, through_others = self._attend("others", inputs.others, inputs.own)
        joined = np.concatenate([inputs.own, recalled, seen], axis=1)
        first = np.maximum(joined @ self._layers["first"], 0)
        second, through_second = self._residual("second", first)
        third, through_third = self._residual("third", second)
        last, through_last = self._dense("last", third)
        last = last.reshape(count, MODES, len(last.T) // MODES)
        accelerations, turns, queries, spreads, odds = (last[..., each] for each in OUTPUT_COLUMNS.values())

        queries = queries.reshape(count, 2 * MODES, _KEY)
        attention, through_attention = _softmax(queries @ keys, inputs.snippets[:, :1])
        lengths, through_speeds = _speeds(
            inputs, attention[:, 0::2], accelerations, 0.0 if is_final else _LEAK
        )
        routes, through_routes = _routes(inputs, attention[:, 1::2], turns)
        if is_final:
            _keep_to_known_roads(inputs, routes, lengths)
        angles, through_angles = _along(routes, lengths, inputs.spacings)

        def pullback(gradient: Outputs) -> Singles:
            in_routes, in_lengths = through_angles(gradient.angles)
            in_attention = np.empty_like(attention)
            in_attention[:, 1::2], in_turns = through_routes(in_routes)
            in_attention[:, 0::2], in_accelerations = through_speeds(gradient.lengths + in_lengths)
            in_scores = through_attention(in_attention)
            in_queries = in_scores @ keys.swapaxes(1, 2)
            parts = in_accelerations, in_turns, in_queries, gradient.spreads, gradient.odds
            in_last = np.concatenate([each.reshape(count, MODES, -1) for each in parts], axis=2)
            in_first = through_second(through_third(through_last(in_last.reshape(count, -1)))) * (first > 0)
            np.matmul(joined.T, in_first, out=self._gradients["first"])
            in_pooled = in_first @ self._layers["first"][OWN_INPUTS:].T
            through_snippets(in_pooled[:, : len(recalled.T)], queries.swapaxes(1, 2) @ in_scores)
            through_others(in_pooled[:, len(recalled.T) :], no_keys)
            return self._gradient

        spreads = spreads.reshape(count, MODES, 2, len(SPREAD_STEPS))
        return Outputs(lengths, angles, spreads, odds[..., 0]), pullback

    def _dense(self, name: str, values: Singles) -> tuple[Singles, _Pullback]:
        weights, gradients = self._layers[name], self._gradients[name]

        def pullback(gradient: Singles) -> Singles:
            np.matmul(values.T, gradient, out=gradients[:-1])
            gradients[-1] = gradient.sum(axis=0)
            return np.asarray(gradient @ weights[:-1].T)

        return values @ weights[:-1] + weights[-1], pullback

    def _residual(self, name: str, values: Singles) -> tuple[Singles, _Pullback]:
        added, through = self._dense(name, values)
        return values + np.maximum(added, 0), lambda gradient: gradient + through(gradient * (added > 0))

    def _attend(
        self, name: str, items: Singles, own: Singles
    ) -> tuple[Singles, Singles, Callable[[Singles, Singles], None]]:
        """Embed (n, inputs, k) items with their tracks. Return what the heads pool, and the items' keys."""
        hidden = items.swapaxes(1, 2) @ self._layers[name]
        hidden += (own @ self._layers[f"{name}/own"])[:, None]
        np.maximum(hidden, 0, out=hidden)
        (count, size, width), scoring = hidden.shape, self._layers[f"{name}/scores"]
        scores = (hidden.reshape(-1, width) @ scoring).reshape(count, size, len(scoring.T)).swapaxes(1, 2)
        attention, through_attention = _softmax(scores[:, :_HEADS], items[:, :1])

        def pullback(in_pooled: Singles, in_keys: Singles) -> None:
            in_pooled = in_pooled.reshape(count, _HEADS, width)
            in_scores = np.concatenate(
                [through_attention(in_pooled @ hidden.swapaxes(1, 2)), in_keys], axis=1
            )
            in_scores = in_scores.swapaxes(1, 2).reshape(count * size, -1)
            self._gradients[f"{name}/scores"][:] = hidden.reshape(-1, width).T @ in_scores
            in_hidden = attention.swapaxes(1, 2) @ in_pooled
            in_hidden += (in_scores @ scoring.T).reshape(hidden.shape)
            in_hidden *= hidden > 0
            self._gradients[f"{name}/own"][:] = own.T @ (np.ones(size, own.dtype) @ in_hidden)
            self._gradients[name][:] = np.tensordot(items, in_hidden, ((0, 2), (0, 1)))

        return (attention @ hidden).reshape(count, _HEADS * width), scores[:, _HEADS:], pullback


def _softmax(scores: Singles, is_there: Singles) -> tuple[Singles, _Pullback]:
    """Return (n, heads, k) attention. What is missing from a sum of 1 attends to nothing."""
    ones = np.ones((scores.shape[2], 1), scores.dtype)  # a product is faster than a sum over so short an axis
    attention = np.exp(np.minimum(np.maximum(scores, -_LARGEST_SCORE, order="C"), _LARGEST_SCORE))
    attention *= is_there
    attention /= attention @ ones + 1

    def pullback(gradient: Singles) -> Singles:
        # A score past the limit changes nothing, so a gradient in it would never end, and training diverge.
        return attention * (gradient - (gradient * attention) @ ones) * (np.abs(scores) < _LARGEST_SCORE)

    return attention, pullback


def _speeds(
    inputs: Inputs, attention: Singles, accelerations: Singles, leak: float
) -> tuple[Singles, Callable[[Singles], tuple[Singles, Singles]]]:
    """Return the lengths of the steps. A speed below 0 stands for a wait."""
    gains, classes, speeds = inputs.snippets[:, GAINS], inputs.classes, inputs.speeds[:, None, None]
    changes = _product(attention @ gains.swapaxes(1, 2), GAIN_UNIT * _DIFFERENCES)
    changes += _product(accelerations, PATH_STEP * _CONTROLS)
    # The limits leave room for rounding a creep down to 0.
    least, most = (PATH_STEP * each[classes, None, None] - 1.01 * CREEP for each in (BRAKINGS, ACCELERATIONS))
    limited = np.minimum(np.maximum(changes, -least), most)
    wanted, tops = speeds + _product(limited, SUMS), np.maximum(TOP_SPEEDS[classes, None, None], speeds)
    seconds = np.float32(PATH_STEP) * ~inputs.is_fixed[:, None, None]

    def pullback(gradient: Singles) -> tuple[Singles, Singles]:
        slopes = (wanted < tops) * (seconds * (np.float32(leak) + np.float32(1 - leak) * (wanted > 0)))
        in_changes = _product(gradient * slopes, SUMS.T) * (limited == changes)
        return _product(in_changes, GAIN_UNIT * _DIFFERENCES.T) @ gains, _product(
            in_changes, PATH_STEP * _CONTROLS.T
        )

    return seconds * np.minimum(np.maximum(wanted, leak * wanted), tops), pullback


def _routes(
    inputs: Inputs, attention: Singles, turns: Singles
) -> tuple[Singles, Callable[[Singles], tuple[Singles, Singles]]]:
    """Return by how much each route turns from point to point. Where a snippet ends, the others take over."""
    routes, has_ended = (
        inputs.snippets[:, ROUTE],
        (inputs.snippets[:, REACH, :, None] < _POINTS).astype(turns.dtype),
    )
    support = 1 + _LEAST_SUPPORT - attention @ has_ended
    recalled = _product(attention @ routes.swapaxes(1, 2), _DIFFERENCES) / support
    scales = (1.2 / (inputs.speeds + 8))[:, None, None]  # rad; the faster, the gentler

    def pullback(gradient: Singles) -> tuple[Singles, Singles]:
        shared = gradient / support
        in_attention = _product(shared, _DIFFERENCES.T) @ routes + (shared * recalled) @ has_ended.swapaxes(
            1, 2
        )
        return in_attention, _product(scales * gradient, _CONTROLS.T)

    return recalled + scales * _product(turns, _CONTROLS), pullback


def _keep_to_known_roads(inputs: Inputs, turns: Singles, lengths: Singles) -> None:
    """A route in doubt runs between two roads. On familiar ground, it takes the nearest snippet's."""
    snippets, spacings = inputs.snippets, inputs.spacings[:, None, None]
    angles, their_angles = _product(turns, SUMS), snippets[:, ROUTE]
    own, theirs = _product(angles, SUMS) * spacings, SUMS.T @ their_angles * spacings  # m aside
    is_driven = ((STEPS * _POINTS + 1) * spacings < (lengths @ SUMS[:, -1:])).astype(np.float32)
    is_known = (_POINTS[:, None] + 1 / STEPS < snippets[:, None, REACH]).astype(np.float32)
    squares = is_driven * (own * own - _ENDED**2) @ is_known + is_driven @ (is_known * theirs * theirs)
    squares += 1e9 * (1 - snippets[:, :1]) - 2 * (is_driven * own) @ (is_known * theirs)
    nearest = np.arange(len(own))[:, None], slice(None), squares.argmin(axis=2)

    their_angles, is_shared = their_angles[nearest], is_known[nearest] * is_driven
    is_last = _product(is_shared, _DIFFERENCES.T)
    aside, turned = (
        np.abs((each * is_last) @ SUMS[:, -1]) for each in (own - theirs[nearest], angles - their_angles)
    )
    likeness = np.mean(snippets[:, 0] * np.exp(snippets[:, DISTANCE] / -3), axis=1) * (inputs.classes == 0)
    is_astray = (
        (aside > _ASTRAY) & (turned > _SIDESTEP) & (turned < _NEW_ROAD) & (likeness > _FAMILIAR)[:, None]
    )
    np.copyto(
        turns, _product(their_angles, _DIFFERENCES), where=is_astray[..., None] & (is_known[nearest] > 0)
    )


def _along(
    turns: Singles, lengths: Singles, spacings: Singles
) -> tuple[Singles, Callable[[Singles], tuple[Singles, Singles]]]:
    """Return the routes' angles at the middles of the steps. Past its end, a route runs straight on."""
    places = _product(lengths, _MIDDLES) / spacings[:, None, None]
    within = np.minimum(np.maximum(places, 0), STEPS - 1e-3)
    passed = np.floor(within)
    cells = passed.astype(np.intp) + np.arange(0, turns.size, STEPS).reshape(*turns.shape[:2], 1)
    slopes, to_come = turns.take(cells), passed + 1 - within

    def pullback(gradient: Singles) -> tuple[Singles, Singles]:
        whole, part = (
            np.bincount(cells.ravel(), each.ravel(), turns.size).astype(turns.dtype).reshape(turns.shape)
            for each in (gradient, gradient * to_come)
        )
        in_places = gradient * slopes * (within == places) / spacings[:, None, None]
        return _product(whole, SUMS.T) - part, _product(in_places, _MIDDLES.T)

    return _product(turns, SUMS).take(cells) - to_come * slopes, pullback


def _product(values: Singles, matrix: Singles) -> Singles:
    """Multiply (n, m, a) values by an (a, b) matrix in one call to BLAS, and not in n."""
    return (values.reshape(-1, len(matrix)) @ matrix).reshape(*values.shape[:2], len(matrix.T))
