"""What is learned at one place, and holds at another."""

import numpy as np
import pytest
from support.driving import AT_5S, batches_of, drive, first_path, watch

from ihmmgp_ros.traffic import Parameters, Pipeline


def errors_on_new_roads(profile, rate):
    """Return our errors at 5 s, and constant velocity's, for cars that each have a road to themselves."""
    random, errors = np.random.default_rng(0), []
    roads = [(500j * row, np.exp(1j * random.uniform(0, 7)), random.uniform(6, 12)) for row in range(90)]
    places = [lambda s, at=at, way=way, speed=speed: at + way * profile(s, speed) for at, way, speed in roads]
    batches = batches_of([drive(row, row, 20, place, rate=rate) for row, place in enumerate(places)])
    pipeline = Pipeline(Parameters(length_scale=1e4, noise_std=1e3))  # one pattern, which costs little
    watch(pipeline, batches[: 80 * rate])
    for paths in (result.paths for result in pipeline.run(batches[80 * rate : 104 * rate])):
        for name, stamp_ns in dict(zip(paths.track_ids, paths.stamps_ns, strict=True)).items():
            place, seconds = places[int(name)], stamp_ns / 1e9 - int(name)
            if int(name) >= 80 and 2 < seconds < 15:
                velocity = (place(seconds + 1e-3) - place(seconds - 1e-3)) / 2e-3
                guesses = first_path(paths, name)[AT_5S], place(seconds) + 5 * velocity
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
