import bz2
import gzip
import lzma

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.containers import zipped
from support.reading import assert_same, read

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.recording import open_recording

HEADER = "t,id,x,y,vx,vy\n"
ROWS = [
    f"{step / 10},{track},{604700.25 + step},{track}.125,10.0,-0.5\n" for step in range(6) for track in (1, 2)
]
PLAIN = HEADER + "".join(ROWS)


def test_the_plain_table_gives_its_values(read_table):
    table, dropped = read_table(PLAIN)
    assert (len(table), dropped) == (12, {})
    assert table.iloc[3].tolist() == [300_000_000, "1", 604703.25, 1.125, 10.0, -0.5, True]


SPELLINGS = {
    "semicolons and decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "spaces and decimal commas": PLAIN.replace(",", " ").replace(".", ","),
    "quoted decimal commas": "".join(
        ",".join(f'"{cell.replace(".", ",")}"' for cell in line.split(",")) + "\n" for line in PLAIN.split()
    ),
    "points between thousands": PLAIN.replace(",", ";").replace(".", ",").replace("6047", "604.7"),
    "commas between thousands": PLAIN.replace(",", "\t").replace("6047", "604,7"),
    "narrow spaces between thousands": PLAIN.replace("6047", "604\u202f7"),
    "commas in headings": PLAIN.replace(",", ";").replace(";x;y;", ";x, m;y, m;"),
    "a comma and a tab": PLAIN.replace(",", ",\t"),
    "a title of headings": "The time and id of each car\n" + PLAIN,
    "bars": PLAIN.replace(",", "|"),
    "aligned columns": "  " + PLAIN.replace(",", "   ").replace("\n", " \n  "),
    "padding": PLAIN.replace(",", " , "),
    "minus signs": PLAIN.replace("-", "\u2212"),
    "negatives in brackets": PLAIN.replace("-0.5", "(0.5)"),
    "trailing minus signs": PLAIN.replace("-0.5", "0.5-"),
    "upper case": PLAIN.upper(),
    "units": "Time [s],Track ID,X (m),Y (m),Vx (m/s),Vy (m/s)\n" + "".join(ROWS),
    "numpy's header": "# " + PLAIN.replace(",", " ").replace(" 1 ", " 1.000e+00 "),
    "title": 'sep=,\n"Tracks at 5th, 6th, 7th\n\n' + PLAIN,
    "blank rows": PLAIN.replace("\n", "\n\n,,,,,\n  \n"),
    "trailing separators": PLAIN.replace("\n", ",,\n"),
    "index column": "," + HEADER + "".join(f"{number},{row}" for number, row in enumerate(ROWS)),
    "optional last column": HEADER.replace("\n", ",note\n")
    + ROWS[0].replace("\n", ",hi\n")
    + "".join(ROWS[1:]),
    "reversed rows": HEADER + "".join(ROWS[::-1]),
    "carriage returns": PLAIN.replace("\n", "\r").rstrip(),
    "code page": ("Straße 5\n" + PLAIN).encode("cp1252"),
    **{name: PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    **{packer.__name__: packer.compress(PLAIN.encode()) for packer in (gzip, bz2, lzma)},
    "zip": zipped({"a/tracks.csv": PLAIN, "__MACOSX/a/._tracks.csv": "x", "README.txt": "x", "map.pdf": "x"}),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_everyday_spellings_read_as_the_plain_table(read_table, spelling, caplog):
    table, dropped = read_table(SPELLINGS[spelling])
    assert_same(table, read_table(PLAIN)[0])
    assert not dropped
    assert not caplog.messages


@given(
    rows=st.dictionaries(
        st.tuples(st.integers(0, 5000), st.sampled_from(["7", "007", "car 1", "1695556712692966123"])),
        st.tuples(*[st.integers(-9000, 9000)] * 4),
        min_size=1,
    ),
    epoch=st.sampled_from([0, 1_695_556_800]),
    separator=st.sampled_from(";\t|"),
    decimal=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-16"]),
    order=st.permutations(range(6)),
)
def test_any_table_reads_back(tmp_path_factory, rows, epoch, separator, decimal, encoding, order):
    lines, expected = [HEADER.strip().split(",")], set()
    for (ms, track), (x, y, vx, vy) in rows.items():
        values = (round(5792800 + x / 2000, 4), y / 2000, vx / 100, vy / 100)
        numbers = [f"{value:.4f}".replace(".", decimal) for value in (epoch + ms / 1000, *values)]
        lines.append([numbers[0], track, *numbers[1:]])
        expected.add((epoch * 10**9 + ms * 10**6, track, *values, True))
    path = tmp_path_factory.mktemp("table") / "table.csv"
    path.write_text("".join(separator.join(line[i] for i in order) + "\n" for line in lines), encoding)

    assert set(read(path)[0].round(6).itertuples(index=False, name=None)) == expected


@given(
    st.lists(st.tuples(st.integers(0, len(PLAIN)), st.sampled_from([*'",;\n\0 .-e9x', "inf"])), max_size=6)
)
def test_a_damaged_table_is_read_or_refused_in_one_line(tmp_path_factory, insertions):
    text = PLAIN
    for place, piece in insertions:
        text = text[:place] + piece + text[place:]
    path = tmp_path_factory.mktemp("table") / "table.csv"
    path.write_text(text)
    try:
        outcome = read(path)[0]
    except InputError as error:
        outcome = str(error)
    assert (
        "\n" not in outcome if isinstance(outcome, str) else np.isfinite(outcome[["x", "y"]]).all(axis=None)
    )


BAD_ROWS = {
    "0.25,1,nan,1,1,1": "not finite",
    "0.25,1,604702,1,-inf,1": "not finite",
    "0.25,1,#DIV/0!,1,1,1": "not finite",
    "0.25,1,6047\0\0,1,1,1": "not finite",
    "inf,1,604702,1,1,1": "not finite",
    "0.25,,604702,1,1,1": "not finite",
    "0.25,nan,604702,1,1,1": "not finite",
    HEADER.strip(): "not finite",
    "0.25,1,604702,1,900,1": "impossible speed",
    "0.25,1,1e300,1,1,1": "impossible position",
    "0.25,1,0,0,1,1": "impossible position",
    "0.6,1,0,0,1,1": "impossible position",
    "1e300,1,604702,1,1,1": "impossible time",
    "1695556800,1,604702,1,1,1": "impossible time",
    "-86400,1,604702,1,1,1": "impossible time",
    "0.2,1,604702,1,1,1": "repeated id and time",
    "0.25,1,604702,5,1,1,1": "wrong number of cells",
    "0.25,1,604702,1,1": "wrong number of cells",
}


@pytest.mark.parametrize("row", BAD_ROWS)
def test_a_bad_row_is_counted_and_the_rest_is_clean(read_table, row):
    table, dropped = read_table(HEADER + "".join(ROWS[:8]) + row + "\n" + "".join(ROWS[8:]))
    assert_same(table, read_table(PLAIN)[0])
    assert dropped == {BAD_ROWS[row]: 1}


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-16"])
def test_letters_beyond_ascii_are_read_in_headings_and_far_down(read_table, encoding):
    rows, _ = read_table("t (µs),id,x,y\n500000,Anhänger,1,2\n".encode(encoding))
    assert (rows.ns[0], rows.id[0]) == (500_000_000, "Anhänger")
    rows, _ = read_table((PLAIN + f"{' ' * 999}\n" * 600 + "1,Anhänger,1,2,0,0\n").encode(encoding))
    assert set(rows.id) == {"1", "2", "Anhänger"}


def test_another_code_page_keeps_its_ids_apart(read_table):
    assert read_table("t,id,x,y\n0,乗用車,1,2\n0,自転車,3,4\n".encode("cp932"))[0].id.nunique() == 2


def test_compression_is_recognised_whatever_the_name(read_table):
    assert_same(read_table(PLAIN, "a.csv.gz")[0], read_table(gzip.compress(PLAIN.encode()), "a.xz")[0])


def test_bad_rows_are_found_far_down_a_long_table(read_table, caplog):
    header = HEADER.replace("\n", "," * 900 + "\n")  # a wide table is read in shorter parts
    rows = [f"{step / 10},{step // 1000},{step},0,10,0\n" for step in range(6000)]
    rows[3000:3000] = ["1,1,1,1,1\n", "1,1,one,1,1,1\n"]
    table, dropped = read_table(header + "".join(rows))
    assert (table.x.tolist(), table.id.nunique()) == (list(range(6000)), 6)
    assert dropped == {"wrong number of cells": 1, "not finite": 1}
    assert "line 3003 has 'one' for x" in caplog.text


def test_a_row_that_lost_a_cell_does_not_shift_into_other_columns(read_table):
    wide = PLAIN.replace("vy\n", "vy,length\n").replace("5\n", "5,4.5\n")
    assert read_table(wide + "0.6,1,604706,10.0,-0.5,4.5\n")[1] == {"wrong number of cells": 1}


def test_rows_hidden_between_stray_quotes_are_reported(read_table, caplog):
    read_table(PLAIN.replace("0.1,1,", '0.1,"1,').replace("0.2,1,", '0.2,1",'))
    assert "2 lines lie inside quoted cells" in caplog.text


REFUSALS = {
    "it is empty": "\n\n",
    "header but no rows": HEADER,
    "no column for vy": PLAIN.replace("vy", "speed"),
    "no column for t, id, x, y among a, b, c, d, e, f": "a,b,c,d,e,f\n" + "".join(ROWS),
    "no positions are found": "Track ID; Track Type; Entry Time [s]; Exit Time [s]; \n1; Car; 2.5; 5.6; \n",
    "6 columns have no header": "".join(ROWS),
    "2 columns are called x": PLAIN.replace("vy", "x"),
    "rows above the header": ROWS[0] + PLAIN,
    "number of cells": PLAIN.replace(".", ","),
    "line 402 has 20 cells": HEADER + ROWS[0] * 400 + "1," * 19 + "1\n",
    "quote on line 4 is never closed": PLAIN.replace("0.1,1", '"0.1,1'),
    "line 2 has '10.0 m/s' for vx": PLAIN.replace("10.0", "10.0 m/s"),
    "the column y holds no values": PLAIN.replace("1.125", "").replace("2.125", ""),
    "the column vy holds no values": PLAIN.replace("-0.5", ""),
    "1,234 may mark decimals or thousands": "t;id;x;y\n1;1;1,234;5\n",
    "1.69556E.15 has lost digits": PLAIN.replace(",1,", ",1.69556E+15,"),
    "over 256 characters": PLAIN.replace(",1,", f",{'a' * 300},"),
    "01/02/2024 is unclear": "t,id,x,y\n01/02/2024 12:00,1,2,3\n",
    "not seconds; give --time-unit": "t,id,x,y\n1695556800100,1,2,3\n",
    "unit of x .furlong. is not known": PLAIN.replace(",x,", ",x (furlong),"),
    "starts '1+' has over 65,536 characters": PLAIN + "1" * 1_000_000,
    "2,001 road users share the time 0 s": HEADER + "".join(f"0,{i},1,1,1,1\n" for i in range(2001)),
    "cut off": gzip.compress(PLAIN.encode())[:-20],
    "or damaged": b"BZh" + bytes(50),
    "2 tables of tracks; choose with --table": zipped({"a.csv": PLAIN, "b.csv": PLAIN}),
    "save it as CSV": zipped({"[Content_Types].xml": ""}),
    "neither text nor": bytes(range(256)) * 9,
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_an_unclear_table_is_refused_with_its_cause(read_table, cause):
    with pytest.raises(InputError, match=cause):
        read_table(REFUSALS[cause])


def test_options_settle_what_is_unclear(read_table):
    text = "when;who;e;n;ve;vn\n1695556800100;a;1,234;10;10;0\n"
    columns = dict(zip(["t", "id", "x", "y", "vx", "vy"], ["When", "who", "e", "n", "ve", "vn"], strict=True))
    table, _ = read_table(text, columns=columns, time_unit="ms", length_unit="ft", decimal=",")
    assert table.ns[0] == 1_695_556_800_100_000_000
    assert table.iloc[0, 2:6].tolist() == pytest.approx([1.234 * 0.3048, 3.048, 3.048, 0])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"columns": {"x": "east"}}, "no column east"),
        ({"columns": {"x": "y"}}, "two things"),
        ({"columns": {"x": "lon"}}, "cannot be degrees"),
        ({"site": "i-80"}, "--site does not apply"),
        ({"period": 2}, "choose a period"),
        ({"start": 5.0}, "no row lies in that time range"),
    ],
)
def test_an_option_that_cannot_apply_is_refused(read_table, options, cause):
    with pytest.raises(InputError, match=cause):
        read_table("t,id,x,y,lon\n0,1,2,3,4\n", **options)


def test_units_in_headings_are_applied(read_table):
    table, _ = read_table("timestamp_ms,id,x [ft],y (cm),vx (km/h),vy (mph)\n1500,1,10,100,36,10\n")
    assert table.ns[0] == 1_500_000_000
    assert table.iloc[0, 2:6].tolist() == pytest.approx([3.048, 1, 10, 4.4704])


@pytest.mark.parametrize(
    "time",
    ["2023-09-24T12:00:00.5Z", "2023-09-24 14:00:00,500+02:00", "2023-09-24 12:00:00.5", "1695556800.5"],
)
def test_dates_become_epoch_time(read_table, time):
    assert read_table(f"t;id;x;y\n{time};1;2.5;3.5\n")[0].ns[0] == 1_695_556_800_500_000_000


def test_float_error_does_not_move_a_sample_into_the_frame_before(read_table):
    times = np.cumsum(np.full(5000, 0.1)).tolist()
    table, _ = read_table("t,id,x,y\n" + "".join(f"{time!r},1,0,0\n" for time in times))
    assert table.ns.tolist() == [step * 10**8 for step in range(1, 5001)]


def test_times_that_look_like_milliseconds_get_a_warning(read_table, caplog):
    read_table(HEADER + "0,1,0,0,1,0\n100,1,0.1,0,1,0\n")
    assert "--time-unit" in caplog.text


def test_ids_with_fractions_stay_apart(read_table):
    assert read_table("t,id,x,y\n0,1.1,0,0\n0,1.10,0,0\n0,1.0,0,0\n")[0].id.tolist() == ["1.0", "1.1", "1.10"]


def test_a_table_without_velocities_says_so(read_table, caplog):
    assert read_table("t,id,x,y\n0,1,2,3\n")[0].vx.isna().all()
    assert "velocities come from its positions" in caplog.text


def test_the_window_counts_from_the_first_sample(read_table):
    table, _ = read_table(HEADER + "".join(ROWS[2:]), start=0.1, duration=0.2)
    assert sorted(set(table.ns)) == [200_000_000, 300_000_000]


def test_classes_mark_motor_vehicles(read_table, caplog):
    classes = ["Car", "truck_bus", "Motor Bike", "pedestrian/bicycle", "Bike", "zeppelin"]
    table, _ = read_table(
        "t,id,x,y,class\n" + "".join(f"0,{i},0,0,{name}\n" for i, name in enumerate(classes))
    )
    assert table.is_vehicle.tolist() == [True, True, True, False, False, True]
    assert "unfamiliar classes as motor vehicles: 'zeppelin'" in caplog.text


def test_interaction_cases_are_never_blended(read_table):
    text = "case_id,track_id,timestamp_ms,x,y\n1.0,1,100,5,5\n2.0,1,100,7,7\n"
    with pytest.raises(InputError, match="2: case_id 2, 1 rows"):
        read_table(text)
    assert read_table(text, period=2)[0].x.tolist() == [7]


def test_dlr_ut_raw(shared):
    table, dropped = read(shared / "data/dlr_ut/raw_first_30s.csv.gz")
    assert (len(table), table.id.nunique(), dropped) == (10_270, 34, {})
    assert table.id.str.len().eq(16).all()
    assert table.ns.min() == 1_695_556_800_016_482_000

    # The thinned table of the same traffic holds the motor vehicles only.
    thinned, _ = read(shared / "data/dlr_ut/tracks.csv.gz", duration=30.0)
    vehicles = table[table.is_vehicle]
    assert vehicles.id.nunique() == thinned.id.nunique()
    first, expected = (rows[rows.ns == rows.ns.min()].sort_values("x") for rows in (vehicles, thinned))
    np.testing.assert_allclose(first.iloc[:, 2:6], expected.iloc[:, 2:6], rtol=0, atol=0.0051)


def test_taf_bw(shared):
    path = shared / "data/taf_bw/k733_2018_vehicle_tracks.csv"
    table, dropped = read(path)
    assert dropped == {"repeated id and time": 104}
    assert np.diff(np.unique(table.ns)).max() == 14_900_000_000
    with open_recording(path) as recording:
        assert recording.batch_count == table.ns.nunique() == len(list(recording.batches()))


@pytest.mark.parametrize("spelling", ["1E+00", "1.0e+00", "\uff11"])
def test_a_number_as_an_id_is_the_same_however_it_is_written(read_table, spelling):
    assert_same(read_table(PLAIN.replace("0.2,1,", f"0.2,{spelling},"))[0], read_table(PLAIN)[0])


def test_an_id_that_only_looks_like_an_exponent_stays(read_table):
    assert read_table("t,id,x,y\n0,1e2,0,0\n0,100,5,5\n")[0].id.tolist() == ["100", "1e2"]
