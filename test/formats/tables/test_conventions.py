"""Packed times, runs, padding, unusual headings and databases."""

import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support.commands import NO_PATHS, fit
from support.reading import assert_same, read
from support.tables import SCENE, plain, table

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.recording import ReadOptions, open_recording

FULL = plain(vx="vx", vy="vy")


def clock(start, pattern, digits):
    """Return the scene's times from this start, with so many digits of a second's fraction."""
    times = pd.Timestamp(start) + pd.to_timedelta(SCENE.frame * 100, "ms")
    return times.dt.strftime(pattern) + times.dt.strftime("%f").str[:digits]


def assert_times(rows, start):
    np.testing.assert_array_equal(rows.ns, start * 10**9 + SCENE.frame * 10**8)


@pytest.mark.parametrize(
    ("pattern", "digits", "options"),
    [
        ("%H%M%S.", 1, {}),
        ("%H%M%S", 2, {}),
        ("%H%M%S", 3, {}),
        ("%H%M%S", 3, {"time_unit": "ms"}),
        ("%H%M%S", 6, {}),
    ],
)
@pytest.mark.parametrize(
    ("start", "seconds"), [("15:30:52", 55_852), ("08:59:52", 32_392), ("23:59:52", 86_392)]
)
def test_packed_times_of_day_are_unpacked(read_table, caplog, start, seconds, pattern, digits, options):
    assert_times(read_table(FULL.assign(t=clock(start, pattern, digits)), **options)[0], seconds)
    assert "as HHMMSS" in caplog.text


def clips(count, seconds, **columns):
    """Return clips that start 100 s apart, or at each minute from 15:30. In each, car 1 drives east."""
    times = np.arange(seconds * 5) / 5
    rows = (pd.DataFrame({"t": 153_000 + 100 * clip + times, "x": 10 * times}) for clip in range(count))
    return pd.concat(rows).assign(**{"id": 1, "y": 2} | columns)


@pytest.mark.parametrize(
    ("rows", "as_seconds", "as_clock"),
    [
        (clips(12, 30), 1129.8, 689.8),
        (clips(2, 30), 129.8, 89.8),
        (clips(3, 60), 259.8, 179.8),
        (clips(3, 60, x=7), 259.8, 179.8),
    ],
    ids=["many", "few", "an id jumps across", "an id stands across"],
)
@pytest.mark.parametrize(("unit", "factor"), [("s", 1), ("ms", 1000)])
def test_gaps_that_no_track_drives_across_need_a_unit(read_table, rows, as_seconds, as_clock, unit, factor):
    rows = rows.assign(t=(rows.t * factor).round(1))
    with pytest.raises(InputError, match="--time-unit hhmmss, or --time-unit s"):
        read_table(rows)
    for stated in (read_table(rows, time_unit=unit), read_table(rows.rename(columns={"t": f"t ({unit})"}))):
        assert np.ptp(stated[0].ns) / 1e9 == pytest.approx(as_seconds)
    stamps_ns = read_table(rows, time_unit="hhmmss")[0].ns
    assert (stamps_ns.min() / 1e9, np.ptp(stamps_ns) / 1e9) == pytest.approx((55_800, as_clock))


def test_times_of_day_may_be_stated_within_a_minute_but_must_be_valid(read_table):
    assert_times(read_table(FULL.assign(t=clock("08:30:12", "%H%M%S", 3)), time_unit="hhmmss")[0], 30_612)
    with pytest.raises(InputError, match="not HHMMSS"):
        read_table(FULL.assign(t=SCENE.t + 153_070), time_unit="hhmmss")


def test_packed_times_of_day_take_a_date_and_poses(read_table, tmp_path):
    rows = FULL.assign(t=clock("15:30:57", "%H%M%S.", 1))
    assert_times(read_table(rows.assign(date=20200714))[0], 1_594_740_657)
    rows[:60].assign(yaw=0).to_csv(tmp_path / "ego.csv")
    with open_recording(tmp_path / "ego.csv", ReadOptions(ego=tmp_path / "ego.csv")) as recording:
        assert all(batch.transforms[-1].stamp_ns == batch.stamp_ns for batch in recording.batches())


@pytest.mark.parametrize(
    ("times", "options"),
    [
        (SCENE.t + 153_052, {}),
        (SCENE.t % 6 + 100 * SCENE.id, {}),
        (SCENE.t + 1_700_000_000 + 1_000_000 * (SCENE.id > 3), {}),
        (SCENE.frame * 50, {"time_unit": "ms"}),
        (SCENE.frame * 100, {"time_unit": "ms"}),
        (clock("15:30:52", "%H%M%S.", 1).astype(float), {"time_unit": "s"}),
    ],
    ids=["seconds", "clips", "two days", "20 Hz", "10 Hz", "stated"],
)
def test_other_numbers_are_not_taken_for_times_of_day(read_table, times, options):
    rows, _ = read_table(FULL.assign(t=times).sort_values(["id", "t"]), **options)
    seconds = times / (1000 if options.get("time_unit") == "ms" else 1)
    np.testing.assert_allclose(np.sort(rows.ns) / 1e9, np.sort(seconds), rtol=0, atol=1e-6)


PACKED = clock("2020-07-14 15:30:52", "%Y%m%d%H%M%S.", 1)


@pytest.mark.parametrize(
    "times",
    [
        PACKED,
        clock("2020-07-14 15:30:52", "%Y%m%d%H%M%S", 3),
        clock("2020-07-14 15:30:52", "%Y%m%d_%H%M%S", 6),
        PACKED.astype(float).map("{:,.1f}".format),
        PACKED.astype(float).map(np.format_float_scientific),
    ],
    ids=["fraction", "milliseconds", "underscore", "thousands", "scientific"],
)
def test_packed_dates_and_times_are_unpacked(read_table, times):
    assert_times(read_table(FULL.assign(t=times))[0], 1_594_740_652)


def two_runs(heading, names=(10, 9), **changes):
    second = FULL.assign(x=FULL.x + 5).assign(**changes)
    return pd.concat([FULL.assign(**{heading: names[0]}), second.assign(**{heading: names[1]})])


@pytest.mark.parametrize(
    ("heading", "names", "ids"),
    [("run_index", (10, 9), SCENE.id), ("Run", (10, 9), 7 - SCENE.id), ("scenario_id", "ba", SCENE.id + 10)],
)
def test_runs_that_share_times_are_read_one_at_a_time(read_table, heading, names, ids):
    rows = two_runs(heading, names, id=ids)
    with pytest.raises(InputError, match=f"--period, from 2 .1: {heading} {names[1]}, 360 rows; 2: "):
        read_table(rows)
    chosen, dropped = read_table(rows, period=2)
    assert not dropped
    assert_same(chosen, read_table(FULL)[0])


def test_runs_that_follow_one_another_are_read_together(read_table):
    assert len(read_table(two_runs("run_index", t=SCENE.t + 16))[0]) == 720


def test_any_column_that_splits_repeated_ids_is_named(read_table):
    rows = two_runs("flight").assign(lane=lambda rows: rows.id % 2, speed=np.arange(720))
    with pytest.raises(InputError, match="360 rows repeat an id and time, but differ in flight"):
        read_table(rows)
    assert_same(read_table(rows, columns={"run": "flight"}, period=2)[0], read_table(FULL)[0])
    assert read_table(two_runs("copy", x=SCENE.x))[1] == {"repeated id and time": 360}


def padded(value):
    """Return the scene far from the origin, with a row for every track at every time."""
    rows = FULL.assign(x=FULL.x + 120, y=FULL.y + 80).set_index(["t", "id"])
    return rows.reindex(pd.MultiIndex.from_product(rows.index.levels), fill_value=value).reset_index()


@pytest.mark.parametrize(
    ("value", "flag", "cause"),
    [
        (-1, lambda rows: {"valid": (rows.x > 0) * 1}, "marked false in valid"),
        (np.nan, lambda rows: {"isValid": rows.x > 0}, "marked false in isValid"),
        (-1, lambda _: {}, "impossible position"),
        (0, lambda _: {}, "impossible position"),
    ],
)
def test_padding_is_left_out(read_table, value, flag, cause):
    rows = padded(value)
    actual, dropped = read_table(rows.assign(**flag(rows)))
    assert dropped == {cause: 600}
    assert_same(actual, read_table(rows[rows.x > 0])[0])


@pytest.mark.parametrize(("pattern", "factor"), [("velocity_{}", 1), ("{}Vel", 1), ("Speed {} (km/h)", 3.6)])
def test_velocities_may_have_other_headings(read_table, caplog, pattern, factor):
    rows = plain(**{pattern.format(axis): SCENE[f"v{axis}"] * factor for axis in "xy"})
    assert_same(read_table(rows)[0], read_table(FULL)[0])
    assert not caplog.messages


@pytest.mark.parametrize(
    ("columns", "warning"),
    [
        ({"velocity_x": "vx"}, "--column vx=HEADING"),
        ({"vel_x (px/s)": "vx", "vel_y (px/s)": "vy"}, "--column vx=HEADING"),
        ({"velocity_x": 10.0, "velocity_y": 0.0}, "velocity_x and velocity_y are not those of the motion"),
    ],
)
def test_such_headings_are_passed_over_if_in_doubt(read_table, caplog, columns, warning):
    assert read_table(plain(**columns))[0].vx.isna().all()
    assert warning in caplog.text


def test_an_sqlite_database_is_read_as_a_workbook_is(read_table, tmp_path):
    rows = table(OBJID="id", TIMESTAMP="t", UTM_X="x", UTM_Y="y", CLASS="kind")
    file = tmp_path / "data" / "roundabout.sqlite"
    file.parent.mkdir()
    with closing(sqlite3.connect(file)) as database:
        database.execute("PRAGMA journal_mode = WAL")
        rows.to_sql("first flight", database, index=False)
        table(a="t", b="x", c="y").to_sql("notes", database)
        assert_same(read(file)[0], read_table(plain(label="kind"))[0])  # all rows are still in the log
        rows[:9].to_sql("second", database, index=False)
    with pytest.raises(InputError, match="choose with --table, from 'first flight', 'second'"):
        read(file)
    assert len(read(file, table="second")[0]) == 9
    out = fit(file.parent, tmp_path / "out", "--table", "first", "--jobs", 1, *NO_PATHS)
    assert [Path(name) for name in pd.read_csv(out / "recordings.csv").iloc[:, 0]] == [file]
    assert list(file.parent.iterdir()) == [file]
    file.write_bytes(file.read_bytes()[:9000])
    with pytest.raises(InputError, match="damaged"):
        read(file)
