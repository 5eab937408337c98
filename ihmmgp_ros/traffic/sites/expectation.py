"""The velocity to expect at a place and time: the patterns' fields, mixed by the forecast."""

import numpy as np
from numpy.typing import ArrayLike

from ihmmgp_ros.arrays import Floats
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.model import PatternFilter
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.results import Forecast


def expected_velocity(
    model: PatternFilter, forecast: Forecast, parameters: Parameters, positions: ArrayLike, horizon: float
) -> tuple[Floats, Floats]:
    """Return the mixture's (n, 2) mean and (n, 2, 2) covariance at (n, 2) positions."""
    places = np.atleast_2d(np.asarray(positions, float))
    if places.shape[1:] != (2,) or not np.isfinite(places).all():
        raise InputError(f"positions must be finite and of shape (n, 2); these have shape {places.shape}")
    if not horizon >= 0:
        raise InputError(f"horizon must be 0 or more seconds, not {horizon}")

    weights = _pattern_weights(forecast, model.current_id, horizon)
    # What the known patterns leave goes to an unseen one, whose field is the prior.
    prior = parameters.signal_std**2 * np.array([[1.0, parameters.rho], [parameters.rho, 1.0]])
    mean = np.zeros((len(places), 2))
    second_moment = np.tile(max(1.0 - weights.sum(), 0.0) * prior, (len(places), 1, 1))
    for pattern_id, weight in zip(forecast.pattern_ids.tolist(), weights, strict=True):
        if weight > 0:
            field_mean, field_covariance = model.predict(pattern_id, places)
            mean += weight * field_mean
            second_moment += weight * (field_covariance + _outer(field_mean))
    return mean, second_moment - _outer(mean)


def _pattern_weights(forecast: Forecast, current_id: int, horizon: float) -> Floats:
    """Interpolate from the present through the forecast's horizons. Past the last, it holds."""
    order = np.argsort(forecast.horizons)
    horizons = np.r_[0.0, forecast.horizons[order]]
    probabilities = np.vstack([forecast.pattern_ids == current_id, forecast.probabilities[order]])
    return np.array([np.interp(horizon, horizons, column) for column in probabilities.T])


def _outer(vectors: Floats) -> Floats:
    return vectors[:, :, None] * vectors[:, None, :]
