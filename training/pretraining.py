"""Trains a new network on examples, with the gradient that the package itself uses online."""

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Records, Singles, raw
from ihmmgp_ros.traffic.paths.kinematics import SUMS
from ihmmgp_ros.traffic.paths.loss import inputs_of, loss_gradient
from ihmmgp_ros.traffic.paths.network import MODES, OUTPUT_COLUMNS, WEIGHTS, Inputs, Network, layers_of
from ihmmgp_ros.traffic.paths.recall import SNIPPET_SIDEWAYS
from ihmmgp_ros.traffic.paths.situations import ACCELERATION, OWN_SIDEWAYS, SWERVE
from ihmmgp_ros.traffic.paths.surroundings import BRAKING_NEEDED, OTHER_SIDEWAYS

_PARTS, _PART = 4, 128  # of a batch; one fits in the processor's cache
_RATE, _DECAY = 3e-3, 0.03
_WARM_UP, _COOL_DOWN = 0.02, 0.6  # shares of the steps
_BIAS_COST, _LEAST_BIAS = 0.1, 0.005  # for each radian; and rad, within which that is rounded off
_BY_CLASS = np.array([1, 0.7, 0.4])  # the slow stay long in view, and their examples are much alike
_RARE = 4  # the further draws of a rare example
_NEVER_SEEN = 0.25  # the share of examples that lose their snippets


def new_weights(random: np.random.Generator) -> Singles:
    """Return random weights, whose six paths go on, speed up, slow down, stop, and turn either way."""
    weights = np.zeros(WEIGHTS, np.float32)
    for name, layer in (layers := layers_of(weights)).items():
        layer[:] = random.normal(0, (0.1 if name == "last" else 0.7) / np.sqrt(len(layer)), layer.shape)
    biases = layers["last"][-1].reshape(MODES, -1)
    biases[:, OUTPUT_COLUMNS["accelerations"]] = np.array([0, 0.6, -0.4, -1.2, 0, 0])[:, None]
    biases[:, OUTPUT_COLUMNS["turns"]] = np.array([0, 0, 0, 0, 1, -1])[:, None]
    return weights


def pretrain(examples: Records, steps: int, random: np.random.Generator) -> Singles:
    """Return the weights after so many steps of Muon: momentum, with each layer's step orthogonalised."""
    weights, chances = new_weights(random), _chances(examples).cumsum()
    network, momentum, direction = Network(weights), np.zeros_like(weights), np.zeros_like(weights)
    for step in range(steps):
        gradient = np.zeros_like(weights)
        for part, rows in enumerate(np.searchsorted(chances, chances[-1] * random.random((_PARTS, _PART)))):
            is_new_ground = random.random(_PART) < _NEVER_SEEN
            order = np.arange(_PART) % (_PART if part else _PART // 2)  # the first part holds each one twice
            batch = raw(examples)[rows[order]].view(examples.dtype)
            outputs, pullback = network.differentiate(_augmented(batch, is_new_ground[order]))
            in_outputs = loss_gradient(outputs, batch)
            if not part:
                in_outputs.turns[:, 0] += _bias_gradient(outputs.turns[:, 0])
            gradient += pullback(in_outputs)
        gradient /= np.linalg.norm(gradient)
        momentum += 0.05 * (gradient - momentum)
        direction[:] = momentum + 0.05 * (gradient - momentum)
        for layer in layers_of(direction).values():
            layer[:] = 0.2 * np.sqrt(max(layer.shape)) * _orthogonalised(layer)
        rate = _RATE * min((step + 1) / steps / _WARM_UP, 1, (1 - step / steps) / _COOL_DOWN)
        weights -= rate * (direction + _DECAY * weights)
    return weights


def _bias_gradient(turns: Singles) -> Singles:
    """Pull the first routes of a part's mirrored halves to be opposite. Otherwise a straight road bends."""
    biases = np.add(*np.split(turns @ SUMS, 2))
    return np.tile(np.tanh(biases / _LEAST_BIAS) @ SUMS.T, (2, 1)) * _BIAS_COST / len(turns)


def _chances(examples: Records) -> Floats:
    """Those who swerve, brake hard or need to are drawn more often. Outcomes have no say in that."""
    ahead, aside = np.sinh(examples["own"][:, [ACCELERATION, SWERVE]].astype(float)).T
    is_rare = ((ahead < -2.5) | (np.abs(aside) > 0.8)) & (examples["speed"] > 10)
    is_rare |= examples["others"][:, BRAKING_NEEDED].max(axis=1) > 1.2 + np.maximum(-ahead, 0)
    return _BY_CLASS[examples["class"]] + _RARE * is_rare


def _augmented(batch: Records, is_new_ground: Bools) -> Inputs:
    """Mirror half of a batch, its outcomes in place, and return its inputs."""
    inputs, half = inputs_of(batch), len(batch) // 2
    for values, count in zip(inputs, (OWN_SIDEWAYS, OTHER_SIDEWAYS, SNIPPET_SIDEWAYS), strict=False):
        values[:half, -count:] *= -1
    batch["outcomes"][:half] = batch["outcomes"][:half].conj()
    inputs.snippets[is_new_ground] = 0
    return inputs


def _orthogonalised(matrix: Singles) -> Singles:
    """Bring the singular values near 1, by Newton-Schulz iteration with Keller Jordan's coefficients."""
    if len(matrix) > len(matrix.T):
        return _orthogonalised(matrix.T).T
    matrix = matrix / (np.linalg.norm(matrix) + 1e-12)
    for _ in range(5):
        square = matrix @ matrix.T
        matrix = 3.4445 * matrix + (2.0315 * square @ square - 4.775 * square) @ matrix
    return matrix
