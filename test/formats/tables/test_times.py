"""Frames, times of day and dates become seconds."""

import numpy as np
import pandas as pd
import pytest
from support.containers import packed, workbook
from support.tables import (
    SCENE,
    assert_is_scene,
    plain,
    scene,
    table,
)

from ihmmgp_ros.errors import InputError, ParameterError
from ihmmgp_ros.formats.recording import ReadOptions


def clock(start):
    return pd.Timestamp(f"2025-03-01 {start}") + pd.to_timedelta(SCENE.t, "s").dt.round("ms")


@pytest.mark.parametrize(
    "heading", ["frame", "frameNum", "Frame_ID", "image_frame_no", "step", "time [frames]"]
)
def test_frames_are_never_taken_for_seconds(read_table, heading):
    rows, columns = table(scene(30), **{heading: "frame"}, id="id", x="x", y="y"), {"t": heading}
    with pytest.raises(InputError, match="--frame-rate"):
        read_table(rows, columns=columns)
    assert_is_scene(read_table(rows, columns=columns, frame_rate=30), rate=30)


@pytest.mark.parametrize(
    "options", [{"frame_rate": 0}, {"frame_rate": np.nan}, {"frame_rate": 5, "time_unit": "s"}]
)
def test_a_frame_rate_must_be_one(options):
    with pytest.raises(ParameterError, match="--frame-rate"):
        ReadOptions(**options)


@pytest.mark.parametrize(
    ("times", "start"),
    [
        (clock("08:00").dt.strftime("%H:%M:%S.%f"), 8 * 3600),
        (clock("23:59:55").dt.strftime("%H:%M:%S,%f"), 86_395),
        (clock("12:59:55").dt.strftime("%I:%M:%S.%f %p"), 46_795),
    ],
    ids=["morning", "over midnight", "12 hours"],
)
def test_times_of_day(read_table, times, start):
    assert_is_scene(read_table(plain(t=times)), start=start)


def in_hours(*hours):
    """Return a table with two rows in each of these hours."""
    return "t,id,x,y\n" + "".join(f"{hour}:00:0{step},{hour},{step},0\n" for hour in hours for step in (0, 1))


@pytest.mark.parametrize("hours", [(6, 20), (0, 12, 23), (9, 8)])
def test_a_long_pause_does_not_move_the_morning_to_the_next_day(read_table, hours):
    assert set(read_table(in_hours(*hours))[0].ns // (3600 * 10**9)) == set(hours)


@pytest.mark.parametrize("hours", [(22, 2), (*range(18, 24), *range(9))])
def test_times_that_may_run_past_midnight_need_their_dates(read_table, hours):
    with pytest.raises(InputError, match="may run past midnight"):
        read_table(in_hours(*hours))


def test_times_keep_their_day(read_table):
    times, start = clock("23:59:55"), pd.Timestamp("2025-03-01 23:59:55").timestamp()
    apart = plain(t=times.dt.strftime("%H:%M:%S.%f"), date=times.dt.strftime("%Y-%m-%d"))
    zoned = plain(t=times.dt.tz_localize("UTC").dt.tz_convert("+02:00"))
    for content in (apart, workbook(tracks=plain(t=times)), packed(zoned.to_parquet)):
        assert_is_scene(read_table(content), start=start)
    with pytest.raises(InputError, match="the date 01/03/25 is unclear"):
        read_table(apart.assign(date=times.dt.strftime("%d/%m/%y")))


@pytest.mark.parametrize("pattern", ["%Y/%m/%d", "%d.%m.%Y", "%d.%m.%y", "%d %b %Y", "%b %d, %Y"])
def test_a_date_with_one_meaning_is_read(read_table, pattern):
    times, start = clock("23:59:55"), pd.Timestamp("2025-03-01 23:59:55").timestamp()
    together = plain(t=times.dt.strftime(f"{pattern} %H:%M:%S.%f"))
    apart = plain(t=times.dt.strftime("%I:%M:%S.%f %p"), date=times.dt.strftime(pattern))
    for content in (together, apart):
        assert_is_scene(read_table(content), start=start)


@pytest.mark.parametrize("pattern", ["%d/%m/%Y", "%m/%d/%Y"])
def test_a_day_past_the_twelfth_shows_the_order_of_a_date(read_table, pattern):
    times = clock("23:59:55") + pd.Timedelta(days=11)
    rows = plain(t=times.dt.strftime(f"{pattern} %H:%M:%S.%f"))
    assert_is_scene(read_table(rows), start=times[0].timestamp())
    with pytest.raises(InputError, match="2025 is unclear; write dates as"):
        read_table(rows[:9])


def test_one_unclear_day_beside_the_times_is_left_out(read_table, caplog):
    rows = plain(t=clock("08:00").dt.strftime("%H:%M:%S.%f"), date=["01/03/2025"] * len(SCENE))
    assert_is_scene(read_table(rows), start=8 * 3600)
    assert "times count from midnight: the date 01/03/2025 is unclear" in caplog.text
