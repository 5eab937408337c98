"""Units in headings, numbered classes and untracked ids."""

import numpy as np
import pytest
from support.tables import (
    FOOT,
    SCENE,
    assert_is_scene,
    plain,
    table,
)

from ihmmgp_ros.errors import InputError


@pytest.mark.parametrize(
    ("heading", "metres"),
    [("carCenter{}ft", FOOT), ("{}_feet", FOOT), ("pos{}Cm", 0.01), ("{}_left", 1), ("{}_utm", 1)],
)
def test_a_unit_at_the_end_of_a_heading_is_applied(read_table, heading, metres):
    columns = {axis: heading.format(axis.upper()) for axis in "xy"}
    rows = table(t="t", id="id", **{columns[axis]: SCENE[axis] / metres for axis in "xy"})
    assert_is_scene(read_table(rows, columns=columns))


def test_usual_headings_are_found_before_their_units(read_table):
    positions = {"x_px": 0, "y_px": 0, "x_ft": SCENE.x / FOOT, "y_ft": SCENE.y / FOOT}
    rows = table(timeUs=SCENE.t * 1e6, id="id", **positions, vx_km_h=SCENE.vx * 3.6, vy_fps=SCENE.vy / FOOT)
    assert_is_scene(read_table(rows), knows="velocities")


def test_numbered_classes_can_be_named(read_table, caplog):
    rows = plain(**{"class": np.where(SCENE.kind == "car", 1.0, 7.0)})
    assert_is_scene(read_table(rows))
    assert "--vehicle-class" in caplog.text
    assert_is_scene(read_table(rows, vehicle_classes=["1", "2"]), knows="classes")
    with pytest.raises(InputError, match=r"choose from '1\.0', '7\.0'"):
        read_table(rows, vehicle_classes=["car"])


def test_untracked_rows_are_counted_but_minus_one_may_be_a_track(read_table):
    assert read_table(plain(id=SCENE.id.replace({1: -1, 2: -1})))[1] == {"not tracked": 120}
    assert read_table(plain(id=SCENE.id.replace({1: -1})))[1] == {}
