import math

import numpy as np
import pytest

from ihmmgp_ros.errors import ParameterError
from ihmmgp_ros.traffic import Parameters


def test_values_take_their_declared_type():
    parameters = Parameters(length_scale=np.int64(5), region=[0, 0, 1, 1], input_topics="/a")
    assert repr((parameters.length_scale, parameters.region, parameters.input_topics)) == (
        "(5.0, (0.0, 0.0, 1.0, 1.0), ('/a',))"
    )


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"noise_std": 0}, "noise_std must be between"),
        ({"noise_std": math.nan}, "noise_std must be between"),
        ({"noise_std": True}, "noise_std takes a number"),
        ({"max_patterns": 2.5}, "a whole number"),
        ({"learn": "no"}, "true or false"),
        ({"solver": "fast"}, "sparse or exact"),
        ({"region": [0, 0, 1]}, "xmin, ymin, xmax, ymax"),
        ({"region": [1, 0, 0, 1]}, "min < max"),
        ({"input_topics": ["/a", "/a"]}, "distinct"),
        ({"forecast_horizons": []}, "one or more"),
        ({"frame_duration": 20}, "max_gap must be at least"),
        ({"path_horizon": 0.2}, "0 or at least 0.5"),
        ({"lenght_scale": 1}, "did you mean length_scale"),
    ],
)
def test_a_bad_value_is_refused_with_its_cause(values, cause):
    with pytest.raises(ParameterError, match=cause):
        Parameters().updated(values)
