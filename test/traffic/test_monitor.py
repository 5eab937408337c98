"""The alarm for a shift of level, which would take hours of frames to show."""

import numpy as np

from ihmmgp_ros.traffic.validation.monitor import LevelShift


def test_a_shift_of_level_is_raised_until_it_has_become_usual():
    level, raised = LevelShift(memory=100, least=0.1), []
    for value in [1.0] * 100 + [1.8] * 20 + [4.0] * 300:
        level.add(np.full(10, value))
        raised.append(level.is_raised)
    starts, ends = np.flatnonzero(np.diff(raised))
    assert 120 < starts < 130 < 150 < ends < 300


def test_while_nothing_is_learned_a_shift_of_level_stays_raised():
    level = LevelShift(memory=100, least=0.1)
    for value in [1.0] * 100 + [4.0] * 300:
        level.add(np.full(10, value), learn=False)
    assert level.is_raised
