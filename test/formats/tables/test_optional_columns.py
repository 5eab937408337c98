"""A table's z, yaw, length and width are read rightly or left out, and never spoil the rest."""

import numpy as np
import pandas as pd
import pytest
from support.reading import assert_same, read, read_optional
from support.tables import FOOT, SCENE, boxes, degrees, floating_car_xml, floating_cars, plain, table

from ihmmgp_ros.traffic import RoadUserClass

BOXES = boxes()
OPTIONAL = ["z", "yaw", "length", "width"]
IN_FEET = {name: BOXES[name] / FOOT for name in ("x", "y", "vx", "vy", "z", "length", "width")}
IN_DEGREES = np.degrees(BOXES.yaw)


@pytest.fixture
def written(tmp_path):
    def written(content, name="table.csv"):
        (tmp_path / name).write_text(content if isinstance(content, str) else content.to_csv(index=False))
        return tmp_path / name

    return written


def renamed(rows, **headings):
    return rows.rename(columns=headings)


FORMS = {
    "plain": (BOXES, {}, OPTIONAL),
    "units in the headings": (
        renamed(
            boxes(yaw=IN_DEGREES, length=450, width=1.8 / FOOT),
            yaw="Yaw [°]",
            length="length_cm",
            width="Width (ft)",
        ),
        {},
        OPTIONAL,
    ),
    "--length-unit": (boxes(**IN_FEET), {"length_unit": "ft"}, OPTIONAL),
    "--column": (renamed(BOXES, yaw="theta", z="alt"), {"columns": {"yaw": "theta", "z": "alt"}}, OPTIONAL),
    "y is up": (renamed(BOXES, y="z", z="y"), {"columns": {"y": "z"}}, OPTIONAL[1:]),
    "INTERACTION": (renamed(BOXES, yaw="psi_rad"), {}, OPTIONAL),
    "DLR-UT": (
        renamed(
            boxes(yaw=IN_DEGREES),
            x="center_easting",
            y="center_northing",
            length="dimension_length",
            width="dimension_width",
        ),
        {},
        OPTIONAL,
    ),
    "inD": (
        renamed(
            boxes(t="frame", yaw=IN_DEGREES), t="frame", id="trackId", x="xCenter", y="yCenter", yaw="heading"
        ),
        {"frame_rate": 10},
        OPTIONAL,
    ),
    "highD": (
        table(frame="frame", id="id", x="x", y="y", width=4.5, height=1.8, xVelocity="vx", yVelocity="vy"),
        {"frame_rate": 10},
        ["length", "width"],
    ),
    "SUMO's CSV": (floating_cars().assign(vehicle_z=BOXES.z, vehicle_length=4.5), {}, ["z", "yaw", "length"]),
    "SUMO's XML": (floating_car_xml().replace("speed=", 'length="4.5" speed='), {}, ["yaw", "length"]),
    **{
        f"NGSIM with sizes in {unit}": (
            table(
                Vehicle_ID="id",
                Frame_ID="frame",
                Global_Time=100 * SCENE.frame,
                Local_X=IN_FEET["x"],
                Local_Y=IN_FEET["y"],
                v_Length=4.5 / metres,
                v_Width=1.8 / metres,
            ),
            {"length_unit": "ft"},
            ["length", "width"],
        )
        for unit, metres in (("feet", FOOT), ("metres", 1))
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_metres_and_radians(written, caplog, form):
    content, options, names = FORMS[form]
    assert_same(read_optional(written(content), **options).filter(OPTIONAL), BOXES[names])
    assert "leaving out" not in caplog.text


FAULTS = {
    "degrees": (boxes(yaw=IN_DEGREES), ["yaw"]),
    "compass": (boxes(yaw=np.pi / 2 - BOXES.yaw), ["yaw"]),
    "clockwise": (boxes(yaw=-BOXES.yaw), ["yaw"]),
    "unset": (boxes(yaw=0), ["yaw"]),
    "words": (boxes(yaw=["north"] * len(SCENE)), ["yaw"]),
    "an unknown unit": (renamed(BOXES, yaw="yaw (gon)"), ["yaw"]),
    "twice": (renamed(BOXES.assign(again=0), again="yaw"), ["yaw"]),
    "feet": (renamed(boxes(length=15, width=6), x="x_m", y="y_m"), ["length", "width"]),
    "a track's length": (boxes(length=60).drop(columns="width"), ["length", "width"]),
    "pixels": (renamed(BOXES, width="width_px"), ["width"]),
    "a box in an image": (boxes(width=0.1).drop(columns="length"), ["length", "width"]),
    "centimetres": (boxes(z=100 * BOXES.z + 10 * SCENE.y), ["z"]),
    "positions in feet": (
        renamed(boxes(x=IN_FEET["x"], y=IN_FEET["y"]), x="x_ft", y="y_ft"),
        ["z", "length", "width"],
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_an_unusable_column_is_left_out_with_a_warning(written, caplog, fault):
    content, names = FAULTS[fault]
    expected = read(written(BOXES.drop(columns=OPTIONAL), "bare.csv"))[0]
    assert not caplog.messages
    assert_same(read_optional(written(content)).drop(columns="classes"), BOXES[OPTIONAL].drop(columns=names))
    assert names[0] in caplog.text
    assert_same(read(written(content))[0], expected)


@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_a_row_may_lack_the_values_or_stop_before_them(written, end):
    lines = [
        "t,id,x,y,length,z",
        "0,1,0,0,4.5,7",
        "0,2,0,5,-1,",
        "0,3,0,9,1e300",
        "0,4,0,13",
        "0,5,0,17",
        "0,6,0,21",
    ]
    expected = pd.DataFrame({"z": [7, *[np.nan] * 5], "length": [4.5, *[np.nan] * 5]})
    assert_same(read_optional(written(end.join(lines))), expected)


def test_a_yaw_from_east_turns_with_the_map(written):
    longitudes, latitudes = degrees()
    rows = read_optional(written(renamed(boxes(x=longitudes, y=latitudes), x="lon", y="lat")))
    np.testing.assert_allclose(rows.yaw, BOXES.yaw + np.radians(1.861), atol=1e-4)


def test_from_a_vehicle_a_yaw_is_checked_against_the_velocities_and_z_is_left_out(written, caplog):
    ego = written(pd.DataFrame({"t": [0, 20], "x": [0, 400], "y": 0, "yaw": 0}), "ego.csv")
    rows = read_optional(written(boxes(x=SCENE.x - 20 * SCENE.t)), ego=ego, frame_id="base_link")
    assert_same(rows.drop(columns="classes"), BOXES[OPTIONAL[1:]])
    assert "leaving out z" in caplog.text


def test_names_give_the_classes(written):
    names = {"Motor Bike": 0, "Bicycle": 1, "scooter": 1, "tricycle": 1, "walker": 2, "pedestrian/bicycle": 3}
    path = written(plain(label=np.array(list(names))[SCENE.id - 1]))
    assert read_optional(path).classes[::60].tolist() == list(names.values())
    named = read_optional(path, vehicle_classes=["bicycle"]).classes[60:180:60]
    assert named.tolist() == [RoadUserClass.VEHICLE, RoadUserClass.CYCLIST]


def test_dlr_uts_degrees_are_the_thinned_tables_radians(shared):
    raw = read_optional(shared / "data/dlr_ut/raw_first_30s.csv.gz")
    thinned = read_optional(shared / "data/dlr_ut_mixed/tracks.csv.gz", duration=1.0)
    assert raw.iloc[0].to_dict() == pytest.approx(thinned.iloc[0].to_dict(), abs=0.05)
