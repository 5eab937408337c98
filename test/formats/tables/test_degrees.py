"""Longitude and latitude are projected to true metres."""

import numpy as np
import pytest
from support.tables import (
    SCENE,
    degrees,
    floating_cars,
    plain,
    row_for_each_track,
    table,
)

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.recording import ReadOptions, open_recording

LON, LAT = degrees()
PNEUMA = row_for_each_track(
    "track_id; type; traveled_d; avg_speed; lat; lon; speed; lon_acc; lat_acc; time",
    [60, 36],
    table(lat=LAT, lon=LON, speed=36, lon_acc=0, lat_acc=0, t="t"),
)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (table(t="t", id="id", latitude=LAT, longitude=LON), {}),
        (table(t="t", id="id", **{"Lat (°)": LAT, "lon_deg": LON}), {}),
        (table(t="t", id="id", gpsLat=LAT, gpsLon=LON), {"columns": {"x": "gpsLat", "y": "gpsLon"}}),
        (plain(x=LON, y=LAT), {"length_unit": "deg"}),
        (PNEUMA, {}),
    ],
    ids=range(5),
)
def test_degrees_land_in_their_utm_zone(read_table, tmp_path, content, options):
    rows, _ = read_table(content, **options)
    points = (rows.x + 1j * rows.y).to_numpy()
    # 2.5 degrees east of zone 32's middle, true north is 1.86 degrees left of the map's.
    expected = 686_121.76 + 5_330_438.13j + (SCENE.x + 1j * SCENE.y) * np.exp(1j * np.radians(1.861))
    assert np.abs(points - expected).max() < 0.2
    with open_recording(tmp_path / "table", ReadOptions(**options)) as recording:
        assert recording.projection == "EPSG:32632"


def test_velocities_east_and_north_turn_with_the_map(read_table):
    rows, dropped = read_table(
        table(t="t", id="id", lat=np.r_[LAT[:-1], 0], lon=np.r_[LON[:-1], 0], vx="vx", vy="vy")
    )
    assert dropped == {"not finite": 1}
    np.testing.assert_allclose(rows[["vx", "vy"]][:59], 10 * rows[["x", "y"]].diff()[1:60], atol=1e-3)


@pytest.mark.parametrize(
    ("projection", "cause"),
    [
        ("EPSG:4326", "not in metres"),
        ("EPSG:2229", "not in metres"),
        ("EPSG:3857", "distorts"),
        ("map", "there is no"),
    ],
)
def test_a_projection_must_give_true_metres(read_table, projection, cause):
    with pytest.raises(InputError, match=cause):
        read_table(table(t="t", id="id", lat=LAT, lon=LON), projection=projection)


def test_sumos_front_bumper_is_converted_after_projection(read_table):
    cars = floating_cars().assign(vehicle_x=LON, vehicle_y=LAT)
    centres, fronts = (
        read_table(each, length_unit="deg")[0][:60][["x", "y"]]
        for each in (cars, cars.assign(vehicle_type="bus"))
    )
    # Grid north is 1.9 degrees off.
    np.testing.assert_allclose(fronts - centres, [[2.5, 0.08]] * 60, atol=0.01)
