"""Frames that are scored by one set of values, while the fields learn another."""

import numpy as np
import pytest
from model.scenes import SOLVERS, cycle, flows, ids, new_filter, run

from ihmmgp_ros.errors import InputError


def cued(model, frames, cues):
    return [model.update(*frame, cues=cue) for frame, cue in zip(frames, cues, strict=True)]


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("rho", [0.0, 0.4])
def test_the_cues_choose_and_the_values_make_the_field(solver, rho):
    frames, stages = flows([0] * 20, solver), np.array(cycle(2, 5, 2))
    cues = [values * (-1) ** stage for (_, values), stage in zip(frames, stages, strict=True)]
    model, by_cues, by_values = (new_filter(solver, rho=rho) for _ in range(3))

    chosen = cued(model, frames, cues)
    expected = run(by_cues, [(locations, cue) for (locations, _), cue in zip(frames, cues, strict=True)])
    assert ids(chosen) == stages.tolist()
    assert [a.log_likelihood for a in chosen] == pytest.approx([a.log_likelihood for a in expected])

    run(by_values, [frame for frame, stage in zip(frames, stages, strict=True) if stage])
    places = frames[5][0]
    for ours, plain in zip(model.predict(1, places), by_values.predict(0, places), strict=True):
        np.testing.assert_allclose(ours, plain, atol=0.05)


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_field_survives_saving(solver):
    frames, model, loaded = flows([0] * 5, solver), new_filter(solver), new_filter(solver)
    cued(model, frames, [-values for _, values in frames])
    loaded.load_arrays(model.to_arrays())
    np.testing.assert_allclose(loaded.predict(0, frames[0][0])[0], model.predict(0, frames[0][0])[0])


def test_novelty_is_that_of_the_values():
    frames, model = flows([0] * 40), new_filter()
    assert cued(model, frames, [-values for _, values in frames])[-1].novelty < 0.2
    locations, values = frames[0]
    assert model.update(locations, -values, cues=-values).novelty > 0.5


@pytest.mark.parametrize("cues", [np.zeros((3, 2)), np.zeros((12, 3)), np.full((12, 2), np.nan)])
def test_cues_that_do_not_fit_the_frame_are_refused(cues):
    with pytest.raises(InputError):
        new_filter().update(*flows([0])[0], cues=cues)
