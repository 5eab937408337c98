import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import savgol_filter
from support.reading import assert_same, read

from ihmmgp_ros.errors import InputError

FOOT = 0.3048
START_MS = 1_118_935_680_000
ARTERIAL = ["O_Zone", "D_Zone", "Int_ID", "Section_ID", "Direction", "Movement"]
HEADINGS = [
    *("Vehicle_ID", "Frame_ID", "Total_Frames", "Global_Time", "Local_X", "Local_Y", "Global_X", "Global_Y"),
    *("v_Length", "v_Width", "v_Class", "v_Vel", "v_Acc", "Lane_ID", *ARTERIAL),
    *("Preceding", "Following", "Space_Headway", "Time_Headway", "Location"),
]


def vehicle(number=1, frames=range(1, 61), start_ms=START_MS, x=10.0, speed=30.0, **columns):
    """Return the rows of a car that drives north from Local_Y 1,000, in feet."""
    frames = np.array(frames)
    y = columns.pop("Local_Y", 1000 + speed * frames / 10)
    usual = {
        "Vehicle_ID": number,
        "Frame_ID": frames,
        "Total_Frames": len(frames),
        "Global_Time": start_ms + 100 * frames,
        "Local_X": x,
        "Local_Y": y,
        "Global_X": 6_451_900.5 + 0.6 * y + 0.8 * x,
        "Global_Y": 1_872_300.5 + 0.8 * y - 0.6 * x,
        "v_Length": 14.5,
        "v_Class": 2,
        "v_Vel": abs(speed),
        "Location": "lankershim",
    }
    return pd.DataFrame(dict.fromkeys(HEADINGS, 0) | usual | columns)


TRAFFIC = pd.concat([vehicle(1), vehicle(1002, x=-10.0, speed=-20.0)])


@pytest.fixture
def read_rows(tmp_path):
    def read_rows(*parts, **options):
        pd.concat(parts).to_csv(tmp_path / "ngsim.csv", index=False)
        return read(tmp_path / "ngsim.csv", **options)

    return read_rows


def test_feet_become_metres_and_velocity_has_a_direction(read_rows):
    table, dropped = read_rows(TRAFFIC)
    assert not dropped
    assert (table.ns[0], table.id[0]) == ((START_MS + 100) * 10**6, "1")
    assert [table.x[0], table.y[0]] == pytest.approx([10 * FOOT, 1003 * FOOT])
    np.testing.assert_allclose(table[["vx", "vy"]], [[0, 30 * FOOT]] * 60 + [[0, -20 * FOOT]] * 60, atol=1e-6)


def original_text(rows):
    return rows.drop(columns="Location").to_string(header=False, index=False, float_format="%.3f").encode()


def portal(rows):
    grouped = rows.map(lambda cell: cell if isinstance(cell, str) else f"{cell:,}").rename(columns=str.lower)
    return (
        grouped.sample(frac=1, random_state=0).to_csv(index=False, lineterminator="\r\n").encode("utf-8-sig")
    )


FORMS = {
    "24 columns": original_text(TRAFFIC),
    "18 columns": original_text(TRAFFIC.drop(columns=ARTERIAL)),
    "gzip": gzip.compress(original_text(TRAFFIC)),
    "portal": portal(TRAFFIC),
    "portal, freeway": portal(TRAFFIC.assign(**dict.fromkeys(ARTERIAL, ""))),
    "German spreadsheet": TRAFFIC.to_csv(index=False, sep=";", decimal=",").encode(),
    "no header": TRAFFIC.to_csv(index=False, header=False).encode(),
    "few columns": TRAFFIC[["Vehicle_ID", "Frame_ID", "Global_Time", "Local_X", "Local_Y"]].to_csv().encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_alike(read_rows, tmp_path, form, caplog):
    (tmp_path / "form").write_bytes(FORMS[form])
    table, dropped = read(tmp_path / "form")
    assert_same(table, read_rows(TRAFFIC)[0])
    assert not dropped
    assert not caplog.messages


def test_a_line_of_text_that_lost_a_cell_is_dropped(tmp_path):
    lines = original_text(TRAFFIC).splitlines()
    lines[9] = lines[9].replace(b" 10.000", b"")
    (tmp_path / "ngsim.txt").write_bytes(b"\n".join(lines))
    assert read(tmp_path / "ngsim.txt")[1] == {"wrong number of cells": 1}


def test_other_numbers_in_18_columns_are_not_taken_for_ngsim(tmp_path):
    np.savetxt(tmp_path / "other.txt", np.random.default_rng(0).uniform(1, 2, (9, 18)))
    with pytest.raises(InputError, match="not NGSIM's"):
        read(tmp_path / "other.txt")


def test_velocity_is_the_savitzky_golay_derivative(read_rows):
    y = np.arange(60) * 3.0 + np.random.default_rng(0).normal(0, 0.5, 60)
    table, _ = read_rows(vehicle(Local_Y=y))
    np.testing.assert_allclose(table.vy[7:-7], FOOT * savgol_filter(y, 15, 2, deriv=1, delta=0.1)[7:-7])


@given(frames=st.sets(st.integers(1, 60), min_size=15), speed=st.integers(3, 90), south=st.booleans())
def test_missing_frames_do_not_change_a_steady_velocity(tmp_path_factory, frames, speed, south):
    speed = -speed if south else speed
    path = tmp_path_factory.mktemp("ngsim") / "ngsim.csv"
    vehicle(frames=list(frames), speed=speed, Direction=4 if south else 2).to_csv(path, index=False)
    table, _ = read(path)
    np.testing.assert_allclose(table[["vx", "vy"]], [[0, speed * FOOT]] * len(frames), atol=1e-5)


def test_a_stopped_car_has_no_velocity(read_rows):
    table, _ = read_rows(vehicle(speed=0.0, x=np.random.default_rng(0).normal(10, 0.3, 60)))
    assert not table[["vx", "vy"]].any(axis=None)


def test_a_lone_sample_needs_a_direction(read_rows):
    table, dropped = read_rows(TRAFFIC, vehicle(7, [5], Direction=3), vehicle(8, [5]))
    assert table[table.id == "7"][["vx", "vy"]].to_numpy().tolist() == [[-30 * FOOT, 0]]
    assert dropped == {"too brief for a velocity": 1}


@pytest.mark.parametrize(
    ("column", "value", "cause"),
    [
        ("Local_Y", np.nan, "not finite"),
        ("Frame_ID", np.inf, "not finite"),
        ("Global_Time", np.nan, "not finite"),
        ("Local_Y", 99_999.0, "impossible position"),
        ("Global_Time", 5.0, "impossible time"),
    ],
)
def test_a_bad_row_does_not_spoil_its_neighbours(read_rows, column, value, cause):
    rows = vehicle().astype({column: float})
    rows.loc[30, column] = value
    table, dropped = read_rows(rows)
    assert dropped == {cause: 1}
    assert_same(table, read_rows(vehicle())[0].drop(30).reset_index(drop=True), 1e-6)


def test_sites_and_periods_are_listed_and_chosen(read_rows):
    parts = vehicle(), vehicle(x=20.0, start_ms=START_MS + 1000), vehicle(x=30.0, Location="US-101")
    with pytest.raises(InputError, match="--site, from lankershim, us-101"):
        read_rows(*parts)
    with pytest.raises(InputError, match=r"--period, from 2 \(1: 60 rows of 1 vehicles"):
        read_rows(*parts, site="Lankershim")
    assert set(read_rows(*parts, site="lankershim", period=2)[0].x) == {20 * FOOT}
    assert set(read_rows(*parts, site="us-101")[0].x) == {30 * FOOT}


@pytest.mark.parametrize("digits", [-10, -7, -4, -3])
def test_a_rounded_global_time_gives_way_to_frame_id(read_rows, digits, caplog):
    table, _ = read_rows(TRAFFIC.round({"Global_Time": digits}))
    assert table.ns[:60].tolist() == [frame * 10**8 for frame in range(1, 61)]
    assert "time is Frame_ID / 10" in caplog.text


@pytest.mark.parametrize("frames", [range(1, 61), range(200, 230)])
def test_periods_that_cannot_be_told_apart_are_refused(read_rows, frames):
    with pytest.raises(InputError, match="Vehicle_ID 1 is two vehicles"):
        read_rows(vehicle(Global_Time=1.12e12), vehicle(frames=frames, speed=9.0, Global_Time=1.12e12))


def in_metres(*columns):
    return TRAFFIC.assign(**{name: TRAFFIC[name] * FOOT for name in columns})


@pytest.mark.parametrize("columns", [("Local_X", "Local_Y", "v_Length"), ("Global_X", "Global_Y")])
def test_converted_coordinates_are_noticed(read_rows, columns):
    assert_same(read_rows(in_metres(*columns))[0], read_rows(TRAFFIC)[0], 1e-6)


def test_a_unit_that_cannot_be_worked_out_must_be_given(read_rows):
    rows = in_metres("Local_X", "Local_Y", "Global_X", "Global_Y", "v_Length")
    with pytest.raises(InputError, match="--length-unit"):
        read_rows(rows)
    assert_same(read_rows(rows, length_unit="m")[0], read_rows(TRAFFIC)[0], 1e-6)


def test_mapping_ngsim_columns_by_hand_does_not_read_feet_as_metres(read_rows):
    columns = {"t": "Global_Time", "x": "Local_X", "y": "Local_Y"}
    with pytest.raises(InputError, match="usually in feet"):
        read_rows(TRAFFIC.drop(columns="Frame_ID"), columns=columns, time_unit="ms")


def test_an_intersection_is_cropped_with_its_approaches(read_rows):
    rows = vehicle(frames=range(1, 400))
    rows["Int_ID"] = 2 * rows.Local_Y.between(1500, 1600)
    table, _ = read_rows(rows, intersection=2)
    assert [table.y.min(), table.y.max()] == pytest.approx([1500 * FOOT - 30, 1600 * FOOT + 30], abs=2)
    with pytest.raises(InputError, match="no Int_ID 3; choose from 2"):
        read_rows(rows, intersection=3)


@pytest.mark.parametrize(("period", "rows", "vehicles"), [(1, 7619, 134), (2, 2381, 95)])
def test_peachtree(shared, period, rows, vehicles):
    path = shared / "data/ngsim/peachtree_portal_first10000.csv"
    table, dropped = read(path, period=period)
    assert (len(table), table.id.nunique(), dropped) == (rows, vehicles, {})

    source = pd.read_csv(path, thousands=",")
    source = source[(source.Global_Time - 100 * source.Frame_ID).rank(method="dense") == period]
    both = table.merge(source.assign(id=source.Vehicle_ID.astype(str), ns=source.Global_Time * 10**6))
    assert len(both) == rows
    np.testing.assert_allclose(both[["x", "y"]], both[["Local_X", "Local_Y"]] * FOOT)
    moving = both[both.v_Vel > 10]
    assert np.median(np.hypot(moving.vx, moving.vy) / (moving.v_Vel * FOOT)) == pytest.approx(1, abs=0.05)


def test_lankershim_from_a_spreadsheet(shared):
    table, dropped = read(shared / "data/ngsim/lankershim_excel_leader.csv")
    assert (len(table), dropped) == (521, {})
    assert set(np.diff(table.ns)) == {10**8}
    assert np.hypot(table.vx, table.vy).sum() / 10 == pytest.approx(170, abs=5)


def test_four_of_its_headings_do_not_settle_the_units(read_rows):
    bare = TRAFFIC[["Vehicle_ID", "Frame_ID", "Local_X", "Local_Y"]]
    with pytest.raises(InputError, match="--length-unit ft if it is NGSIM's"):
        read_rows(bare)
    for options, speed in (({"length_unit": "ft"}, 30 * FOOT), ({"length_unit": "m", "frame_rate": 5}, 15)):
        first, second = read_rows(bare, **options)[0][:2].itertuples()
        assert (second.y - first.y) / (second.ns - first.ns) * 1e9 == pytest.approx(speed)
