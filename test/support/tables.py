"""One small scene, as the tables of many datasets and tools have it. All values are invented."""

import numpy as np
import pandas as pd
import pyproj

FOOT = 0.3048


def scene(rate=10):
    """Five cars and then a pedestrian, 2 s apart. Each crosses 60 m at 10 m/s: east, or north."""
    tracks = []
    for number in range(6):
        frames = np.arange(6 * rate)
        along, is_east = -30 + 10 * frames / rate, number % 2 == 0
        track = {
            "frame": frames + 2 * rate * number,
            "id": number + 1,
            "x": along if is_east else 2.0,
            "y": -2.0 if is_east else along,
            "vx": 10.0 * is_east,
            "vy": 10.0 * (not is_east),
            "kind": "car" if number < 5 else "pedestrian",
        }
        tracks.append(pd.DataFrame(track))
    return pd.concat(tracks, ignore_index=True).assign(t=lambda rows: rows.frame / rate)


SCENE = scene()


def table(rows=SCENE, **columns):
    """Return the scene under other headings. A value is a column's name, or the column."""
    return pd.DataFrame({new: rows[old] if isinstance(old, str) else old for new, old in columns.items()})


def plain(**changes):
    return table(**{"t": "t", "id": "id", "x": "x", "y": "y"} | changes)


def boxes(**changes):
    """Return the scene on a slope, with classes, headings and sizes."""
    optional = {"z": 40 + SCENE.x / 10, "yaw": np.arctan2(SCENE.vy, SCENE.vx), "length": 4.5, "width": 1.8}
    return plain(**{"vx": "vx", "vy": "vy", "class": "kind"} | optional | changes)


def degrees(longitude=11.5, latitude=48.1):
    """Return the scene's longitudes and latitudes, were its y true north at this place."""
    local = pyproj.Proj(proj="aeqd", lon_0=longitude, lat_0=latitude, ellps="WGS84")
    return local(SCENE.x.to_numpy(), SCENE.y.to_numpy(), inverse=True)


def levelx_files():
    """Return inD's three files, by name."""
    rows = scene(25)
    tracks = table(
        rows, trackId="id", frame="frame", xCenter="x", yCenter="y", xVelocity="vx", yVelocity="vy"
    )
    classes = table(rows, trackId="id", **{"class": "kind"}).drop_duplicates()[::-1]
    return {
        "07_tracks.csv": tracks.assign(recordingId=7).to_csv(index=False),
        "07_tracksMeta.csv": classes.assign(recordingId=7).to_csv(index=False),
        "07_recordingMeta.csv": "recordingId,locationId,frameRate\n7,1,25\n",
    }


# SUMO gives the front bumper, and its default car is 5 m long.
FRONTS = SCENE.assign(**{axis: SCENE[axis] + SCENE[f"v{axis}"] / 4 * (SCENE.kind == "car") for axis in "xy"})


def floating_cars():
    """Return SUMO's rows, in which a person has the type of a custom vType."""
    is_car = SCENE.kind == "car"
    return table(
        timestep_time="t",
        vehicle_id="id",
        vehicle_x=FRONTS.x,
        vehicle_y=FRONTS.y,
        vehicle_angle=9 * SCENE.vx,
        vehicle_type=np.where(is_car, "DEFAULT_VEHTYPE", "commuter"),
        vehicle_speed=10.0,
        vehicle_lane=np.where(is_car, "in_0", ""),
        vehicle_edge=np.where(is_car, "", "in"),
    )


def floating_car_xml():
    lines = ['<?xml version="1.0"?>', "<!-- a, b, c -->", "<fcd-export>", '<timestep time="-1"/>']
    for time, rows in FRONTS.groupby("t"):
        lines.append(f'<timestep time="{time}">')
        lines += [
            f'<{"vehicle" if row.kind == "car" else "person"} id="{row.id}" x="{row.x}" y="{row.y}" '
            f'angle="{9 * row.vx}" type="DEFAULT_VEHTYPE" speed="10"/>'
            for row in rows.itertuples()
        ]
        lines.append("</timestep>")
    return "\n".join([*lines, "</fcd-export>"])


def row_for_each_track(header, once, samples):
    """Return a wide table, given what follows a track's id and class, and each sample's cells."""
    return header + "".join(
        "\n"
        + "; ".join(map(str, [track, rows.kind.iloc[0], *once, *samples.loc[rows.index].to_numpy().ravel()]))
        + "; "
        for track, rows in SCENE.groupby("id")
    )


BOTH = "velocities and classes"


def assert_is_scene(outcome, *, rate=10, start=0, knows="", tolerance=1e-4):
    (actual, dropped), expected = outcome, scene(rate)
    assert not dropped
    assert actual.id.tolist() == expected.id.astype(str).tolist()
    np.testing.assert_allclose(actual.ns / 1e9 - start, expected.t, rtol=0, atol=1e-3)
    np.testing.assert_allclose(actual[["x", "y"]], expected[["x", "y"]], atol=tolerance)
    if "velocities" in knows:
        np.testing.assert_allclose(actual[["vx", "vy"]], expected[["vx", "vy"]], atol=tolerance)
    assert actual.is_vehicle.tolist() == ((expected.kind == "car") | ("classes" not in knows)).tolist()
