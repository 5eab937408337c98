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
from functools import cache
from typing import NamedTuple

import numpy as np

from ihmmgp_ros.arrays import Bools, Ints, Singles
from ihmmgp_ros.traffic.paths.kinematics import (
    ACCELERATIONS,
    BRAKINGS,
    CREEP,
    STEPS,
    SUMS,
    TOP_SPEEDS,
    differences,
    product,
    running_sums,
)
from ihmmgp_ros.traffic.paths.recall import GAIN_UNIT, GAINS, REACH, ROUTE, SNIPPET_INPUTS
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

_DIFFERENCES = differences(np.eye(STEPS, dtype=np.float32))
_CONTROLS = np.array([np.interp(range(STEPS), _CONTROL_STEPS, row) for row in np.eye(8)], np.float32)
_GAINS_TO_CHANGES, _CONTROLS_TO_CHANGES = GAIN_UNIT * _DIFFERENCES, PATH_STEP * _CONTROLS
# The limits leave room for rounding a creep down to 0.
_SPEED_LIMITS = np.array(
    [1.01 * CREEP - PATH_STEP * BRAKINGS, PATH_STEP * ACCELERATIONS - 1.01 * CREEP, TOP_SPEEDS]
)
_POINTS = np.arange(STEPS, dtype=np.float32) / STEPS
_LARGEST_SCORE = 40.0
_LEAST_SUPPORT = 0.003  # of attention, below which a route runs straight on
_SETTING_OFF = 1.0  # m; one that stands, and would go less far, stays where it is
_LEAK = 0.1  # of a speed below 0 in training, so that a path which stays can still learn to leave


class Inputs(NamedTuple):
    """What the network is told of n tracks.

    Attributes:
        own: (n, OWN_INPUTS).
        others: (n, OTHER_INPUTS, k). The first input is 1 for each that is there.
        snippets: (n, SNIPPET_INPUTS, k) likewise.
        is_fixed: (n,) which of them stay where they are.
    """

    own: Singles
    others: Singles
    snippets: Singles
    speeds: Singles
    classes: Ints
    is_fixed: Bools


class Outputs(NamedTuple):
    """The paths of n tracks, or a gradient in them.

    Attributes:
        lengths: (n, MODES, STEPS) of the steps, in metres.
        turns: (n, MODES, STEPS) of the routes, in radians.
        spreads: (n, MODES, 2, len(SPREAD_STEPS)) log deviations along and across, in usual errors.
        odds: (n, MODES) the log odds that each is the nearest.
    """

    lengths: Singles
    turns: Singles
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
        outputs = self.differentiate(inputs, leak=0.0)[0]
        lengths = outputs.lengths
        lengths *= lengths >= CREEP * PATH_STEP
        lengths[(lengths @ SUMS[:, -1] < _SETTING_OFF) & (inputs.speeds[:, None] == 0)] = 0
        return outputs

    def differentiate(
        self, inputs: Inputs, leak: float = _LEAK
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
        lengths, through_speeds = _speeds(inputs, attention[:, 0::2], accelerations, leak)
        routes, through_routes = _routes(inputs, attention[:, 1::2], turns)

        def pullback(gradient: Outputs) -> Singles:
            in_attention = np.empty_like(attention)
            in_attention[:, 1::2], in_turns = through_routes(gradient.turns)
            in_attention[:, 0::2], in_accelerations = through_speeds(gradient.lengths)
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
        return Outputs(lengths, routes, spreads, odds[..., 0]), pullback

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
        scores = product(hidden, scoring).swapaxes(1, 2)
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
    ones = _ones(scores.shape[2])  # a product with them is faster than a sum over so short an axis
    attention = np.exp(np.minimum(np.maximum(scores, -_LARGEST_SCORE, order="C"), _LARGEST_SCORE))
    attention *= is_there
    attention /= product(attention, ones) + 1

    def pullback(gradient: Singles) -> Singles:
        # A score past the limit changes nothing, so a gradient in it would never end, and training diverge.
        is_within = np.abs(scores) < _LARGEST_SCORE
        return np.asarray(attention * (gradient - product(gradient * attention, ones)) * is_within)

    return attention, pullback


@cache
def _ones(size: int) -> Singles:
    return np.ones((size, size), np.float32)


def _speeds(
    inputs: Inputs, attention: Singles, accelerations: Singles, leak: float
) -> tuple[Singles, Callable[[Singles], tuple[Singles, Singles]]]:
    """Return the lengths of the steps. A speed below 0 stands for a wait."""
    gains, speeds = inputs.snippets[:, GAINS], inputs.speeds[:, None, None]
    changes = product(attention @ gains.swapaxes(1, 2), _GAINS_TO_CHANGES)
    changes += product(accelerations, _CONTROLS_TO_CHANGES)
    least, most, tops = _SPEED_LIMITS.take(inputs.classes, axis=1)[..., None, None]
    limited = np.minimum(np.maximum(changes, least), most)
    wanted, tops = speeds + running_sums(limited), np.maximum(tops, speeds)
    seconds = np.float32(PATH_STEP) * ~inputs.is_fixed[:, None, None]

    def pullback(gradient: Singles) -> tuple[Singles, Singles]:
        slopes = (wanted < tops) * (seconds * (np.float32(leak) + np.float32(1 - leak) * (wanted > 0)))
        in_changes = product(gradient * slopes, SUMS.T) * (limited == changes)
        return product(in_changes, _GAINS_TO_CHANGES.T) @ gains, product(in_changes, _CONTROLS_TO_CHANGES.T)

    return seconds * np.minimum(np.maximum(wanted, leak * wanted), tops), pullback


def _routes(
    inputs: Inputs, attention: Singles, turns: Singles
) -> tuple[Singles, Callable[[Singles], tuple[Singles, Singles]]]:
    """Return by how much each route turns from point to point. Where a snippet ends, the others take over."""
    routes, reaches = inputs.snippets[:, ROUTE], inputs.snippets[:, REACH, :, None]
    has_ended = (reaches < _POINTS).astype(turns.dtype)
    support = 1 + _LEAST_SUPPORT - attention @ has_ended
    recalled = differences(attention @ routes.swapaxes(1, 2)) / support
    scales = (1.2 / (inputs.speeds + 8))[:, None, None]  # rad; the faster, the gentler

    def pullback(gradient: Singles) -> tuple[Singles, Singles]:
        shared = gradient / support
        in_attention = product(shared, _DIFFERENCES.T) @ routes
        in_attention += (shared * recalled) @ has_ended.swapaxes(1, 2)
        return in_attention, product(scales * gradient, _CONTROLS.T)

    return recalled + scales * product(turns, _CONTROLS), pullback
