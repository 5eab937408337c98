from dataclasses import replace

import numpy as np
import pytest
from support.lights import signals_of, stop_line

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.evaluation.signals import SignalFrame, SignalScorer
from ihmmgp_ros.formats.tables.true_lights import read_lanes
from ihmmgp_ros.traffic.frames import Ego

LANES = "x,y,heading,light\n10,0,0,a\n10,4,0,a\n"
LIGHTS = "t,light,state\n0,a,stop\n10.5,a,go\n20.5,a,amber\n23.5,a,stop\n"


def lanes_of(folder, lanes=LANES, lights=LIGHTS):
    (folder / "lanes.csv").write_text(lanes)
    (folder / "lights.csv").write_text(lights)
    return read_lanes(folder / "lanes.csv", folder / "lights.csv")


def scored(lanes, ego=None):
    """Line 0 turns green two seconds early, for good. The other lane's only line points across it."""
    lines = [stop_line(0), stop_line(1, heading=1.5)]
    scorer = SignalScorer(lines, lanes, 1.0)
    for second in range(1, 30):
        signals = signals_of(lines[:1], second > 8, until_go=8.5 - second, until_stop=20.5 - second)
        signals = replace(signals, until_go_ranges=np.array([[0.0, 5.0]]))
        scorer.add(SignalFrame(second * 10**9, ego, signals))
    return scorer.scores()


def test_the_scores_of_a_cycle_worked_by_hand(tmp_path):
    assert scored(lanes_of(tmp_path)) == pytest.approx(
        {
            "cases": 40,
            "lanes_found": 0.5,
            "false_lines": 1,
            "accuracy": (10 / 20 + 8 / 20) / 2,
            "sure_go": 0.5,
            "false_go": 2 / 12,
            "wait_error": (2 + 30) / 2,
            "green_error": 30 / 2,
            "wait_range": 0.5,
            "green_range": 1.0,
            "worst_lane": (2 + 6) / 21,
            "longest_false": 6,
        }
    )


@pytest.mark.parametrize(("x", "has_moved", "cases"), [(30, True, 40), (80, True, 0), (80, False, 40)])
def test_a_vehicle_is_asked_only_about_the_junction_that_it_is_at(tmp_path, x, has_moved, cases):
    assert scored(lanes_of(tmp_path), Ego(x + 0j, 1 + 0j, 0.0, has_moved))["cases"] == cases


def test_lights_may_be_colours_out_of_order_and_repeated(tmp_path):
    lights = "time_ms,light,state\n900,7,Green\n0,7,red\n500,7,red\n"
    (lane,) = lanes_of(tmp_path, "X;Y;Heading (deg);Light\n1,5;2;90;7,0\n", lights)
    assert (lane.position, lane.heading) == pytest.approx((1.5 + 2j, np.pi / 2))
    assert (lane.starts.tolist(), lane.states.tolist()) == ([0, 0.9], ["stop", "go"])


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"lights": LIGHTS + "30,a,blue\n"}, "lights.csv: there is no state 'blue'"),
        ({"lights": LIGHTS + ",a,go\n"}, "1 missing number"),
        ({"lights": LIGHTS.replace(".5,", "500,")}, "last 10,000 s; write the unit"),
        ({"lights": "t,light\n0,a\n"}, "no column state"),
        ({"lanes": LANES + "0,0,0,b\n"}, "lanes.csv: the light 'b' is not in"),
        ({"lanes": LANES + "0,0,90,a\n"}, "give radians"),
        ({"lanes": ""}, "empty"),
    ],
)
def test_a_bad_table_gets_its_cause(tmp_path, tables, words):
    with pytest.raises(InputError, match=words):
        lanes_of(tmp_path, **tables)
