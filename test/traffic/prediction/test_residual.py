"""What is learned at one place, and holds at another."""

import numpy as np
import pytest
from support.driving import AT_5S, Watcher, drive, frames

from ihmmgp_ros.traffic.prediction.mlp import Mlp, distance_gradient


def test_the_network_starts_at_zero_and_learns_the_median():
    random, network = np.random.default_rng(0), Mlp(2, 2)
    probes = random.normal(size=(100, 2)).astype(np.float32)
    assert not network.predict(probes).any()
    for _ in range(600):
        inputs = random.normal(size=(64, 2)).astype(np.float32)
        targets = np.abs(inputs[:, :1]) + 1j * inputs[:, 1:] + 50 * (random.random((64, 1)) < 0.1)
        network.train(inputs, lambda out, true=targets: distance_gradient(out.view(np.complex64) - true, 1))
    errors = network.predict(probes).view(np.complex64) - np.abs(probes[:, :1]) - 1j * probes[:, 1:]
    assert np.abs(errors).mean() < 0.15


def errors_on_new_roads(profile, rate):
    """Return our errors at 5 s, and constant velocity's, for cars that each have a road to themselves."""
    random, watcher, errors = np.random.default_rng(0), Watcher(), []
    roads = [(500j * row, np.exp(1j * random.uniform(0, 7)), random.uniform(6, 12)) for row in range(90)]
    places = [lambda s, at=at, way=way, speed=speed: at + way * profile(s, speed) for at, way, speed in roads]
    for frame in frames([drive(row, row, 20, place, rate=rate) for row, place in enumerate(places)]):
        watcher.watch([frame])
        latest = frame.latest
        for name, stamp_ns, (vx, vy) in zip(latest.ids, latest.stamps_ns, latest.velocities, strict=True):
            place, seconds = places[int(name)], stamp_ns / 1e9 - int(name)
            if int(name) >= 80 and 2 < seconds < 15:
                guesses = watcher.paths_of(name).positions[0, AT_5S], place(seconds) + 5 * complex(vx, vy)
                errors.append(np.abs(np.array(guesses) - place(seconds + 5)))
    return np.mean(errors, axis=0)


@pytest.mark.slow
@pytest.mark.parametrize("rate", [2, 25])
def test_a_way_of_driving_carries_over_to_a_road_never_seen(rate):
    ours, steady = errors_on_new_roads(lambda s, speed: speed * (s + 1.5 * np.sin(s / 2)), rate)
    assert ours < 0.25 * steady


@pytest.mark.slow
@pytest.mark.parametrize("rate", [2, 25])
def test_accelerations_that_lead_nowhere_are_not_followed(rate):
    ours, steady = errors_on_new_roads(lambda s, speed: speed * s + 0.2 * np.sin(speed * s / 4), rate)
    assert ours < steady
