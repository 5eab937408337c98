"""The conventions of levelX, highD, SUMO, DataFromSky and NGSIM."""

import numpy as np
import pandas as pd
import pytest
from support.containers import zipped
from support.tables import (
    BOTH,
    FOOT,
    SCENE,
    assert_is_scene,
    floating_cars,
    levelx_files,
    row_for_each_track,
    scene,
    table,
)

from ihmmgp_ros.errors import InputError


def test_levelx_takes_its_rate_and_classes_from_its_meta_files(read_table, tmp_path):
    files = levelx_files()
    assert_is_scene(read_table(zipped({f"data/{name}": files[name] for name in files})), rate=25, knows=BOTH)
    tracks = files.pop("07_tracks.csv")
    with pytest.raises(InputError, match="frame counts frames"):
        read_table(tracks, "07_tracks.csv")
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    for options in ({}, {"columns": {"t": "frame"}}):
        assert_is_scene(read_table(tracks, "07_tracks.csv", **options), rate=25, knows=BOTH)


def test_highd_has_corners_in_an_image_whose_y_points_down(read_table, tmp_path, caplog):
    (tmp_path / "01_recordingMeta.csv").write_text("id,frameRate,locationId\n1,10,2\n")
    corners = {"x": SCENE.x - 2.25, "y": -SCENE.y - 0.9, "width": 4.5, "height": 1.8}
    tracks = table(frame="frame", id="id", **corners, xVelocity="vx", yVelocity=-SCENE.vy)
    assert_is_scene(read_table(tracks, "01_tracks.csv"), knows="velocities")
    assert "no tracksMeta file" in caplog.text
    table(id="id", **{"class": SCENE.kind.str.title()}).drop_duplicates().to_csv(
        tmp_path / "01_tracksMeta.csv"
    )
    assert_is_scene(read_table(tracks, "01_tracks.csv"), knows=BOTH)


def test_a_person_in_sumo_is_not_the_vehicle_of_the_same_id(read_table):
    rows, dropped = read_table(floating_cars().replace({"vehicle_id": {6: 5}}))
    assert not dropped
    assert rows.groupby("id").is_vehicle.all().to_dict() == dict.fromkeys("12345", True) | {"person 5": False}


def test_a_passenger_in_sumo_is_no_road_user(read_table):
    rows = floating_cars()
    riders = rows[:60].assign(vehicle_id=9, vehicle_type="DEFAULT_PEDTYPE")
    actual, dropped = read_table(pd.concat([riders, rows]))
    assert dropped == {"passenger": 60}
    assert_is_scene((actual, {}), knows=BOTH)


@pytest.mark.parametrize(
    ("changes", "setback", "warns"),
    [
        ({}, 2.5, False),
        ({"vehicle_type": "bus", "vehicle_length": 12}, 6, False),
        ({"vehicle_type": "DEFAULT_BIKETYPE"}, 0.8, False),
        ({"vehicle_type": "bus"}, 0, True),
        ({"vehicle_angle": 90}, 0, True),
    ],
)
def test_sumos_front_bumper_becomes_the_centre_where_the_length_is_known(
    read_table, caplog, changes, setback, warns
):
    cars = floating_cars()[SCENE.kind == "car"].assign(**changes)
    rows, _ = read_table(cars)
    ahead = SCENE[["vx", "vy"]].to_numpy()[: len(cars)] / 10
    np.testing.assert_allclose(
        rows[["x", "y"]] + setback * ahead, cars[["vehicle_x", "vehicle_y"]], atol=1e-9
    )
    assert ("front bumpers are taken for the centres" in caplog.text) == warns


def test_angles_that_contradict_the_positions_are_not_used(read_table, caplog):
    assert read_table(floating_cars().assign(vehicle_angle=90))[0].vx.isna().all()
    assert "the angles are not those of the motion" in caplog.text


def test_datafromsky_has_a_row_for_each_track(read_table):
    header = "Track ID; Type; Entry Time [s]; Trajectory(x [m]; y [m]; Speed [km/h]; Time [s]; )"
    text = row_for_each_track(header, [0], table(x="x", y="y", speed=36, t="t"))
    assert_is_scene(read_table(text), knows="classes")
    with pytest.raises(InputError, match="the row of track 1 does not hold 4 cells for each sample"):
        read_table(text.replace("36.0; ", "", 1))


def test_a_survey_with_ngsims_headings_is_not_ngsim(read_table):
    rows = scene(30)
    survey = table(rows, Vehicle_ID="id", Frame_ID="frame", Timestamp="t", Local_X="x", Local_Y="y")
    with pytest.raises(InputError, match="give --length-unit"):
        read_table(survey)
    assert_is_scene(read_table(survey, length_unit="m"), rate=30)

    survey = survey.drop(columns="Timestamp").assign(Colour="red")
    with pytest.raises(InputError, match="--frame-rate"):
        read_table(survey, length_unit="m")
    survey["Global_Time"] = (1000 * rows.t).round()
    with pytest.raises(InputError, match="advances by 33 a frame"):
        read_table(survey)
    assert_is_scene(read_table(survey, length_unit="m", time_unit="ms"), rate=30)


def test_column_applies_to_ngsim_too(read_table):
    feet = {"Global_X": SCENE.x / FOOT, "Global_Y": SCENE.y / FOOT}
    rows = table(
        Vehicle_ID="id", Frame_ID="frame", Global_Time=100 * SCENE.frame, Local_X=0, Local_Y=0, **feet
    )
    assert_is_scene(read_table(rows, columns={"x": "Global_X", "y": "Global_Y"}), knows="velocities")
