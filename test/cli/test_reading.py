"""What fit, convert and tune say of their input, and when they stop."""

import csv
import re
import shlex

import numpy as np
import pandas as pd
import pytest
from support.bags import make, track_messages, write_bag
from support.objects import carla_message
from support.reading import read, two_cars
from support.tables import FOOT, SCENE, degrees, plain, table

from ihmmgp_ros.cli.main import main
from ihmmgp_ros.formats.model_file import load_model

LINE = "Read 6 vehicles: 15.9 s at 10 Hz, over 59 by 59 m{}, usually at 10 m/s."


@pytest.fixture
def run(tmp_path, capsys):
    """Run a command on a table or a path. Return its status, and what it printed."""

    def run(command, rows, *options, out="out"):
        if isinstance(rows, pd.DataFrame):
            rows.to_csv(tmp_path / "table.csv", index=False, quoting=csv.QUOTE_NONNUMERIC)
            rows = tmp_path / "table.csv"
        more = {"fit": ["--no-report", "--out"], "tune": ["--jobs", "1", "--out"], "convert": []}[command]
        status = main([command, *map(str, [rows, *more, tmp_path / out, "--force", *options])])
        return status, "".join(capsys.readouterr())

    return run


@pytest.mark.parametrize("command", ["fit", "convert", pytest.param("tune", marks=pytest.mark.slow)])
def test_each_command_says_once_what_it_read(run, command):
    status, printed = run(command, plain())
    assert status == 0
    assert [line for line in printed.splitlines() if line.startswith("Read")] == [LINE.format("")]


def test_a_bag_is_summed_up_alike_from_a_part_of_its_samples(run, tmp_path):
    crowd = pd.concat([plain(id=SCENE.id + 10 * copy, label="kind") for copy in range(150)])
    line = run("convert", crowd, out="bag")[1].splitlines()[0]
    assert line.startswith("Read 750 vehicles and 150 other road users: 15.9 s at 10 Hz")
    printed = run("fit", tmp_path / "bag", "-p", "region=0,0,1,1", "-p", "path_horizon=0")[1]
    assert printed.splitlines()[0] == line.replace(" m, ", " m in map, ")


LON, LAT = degrees()
MISREAD = {
    "--length-unit deg": plain(x=LON, y=LAT),
    "too small or slow": plain(x=500 + SCENE.x / 1e4, y=SCENE.y / 1e4),
    "100 s apart; if the times are not seconds, give --time-unit": plain(t=SCENE.t * 1000, vx="vx", vy="vy"),
    "10 times the motion of the positions; .* --frame-rate": plain(t="frame", vx="vx", vy="vy"),
    "move at 10,000 m/s; give their --length-unit": plain(x=SCENE.x * 1000, y=SCENE.y * 1000),
    "too fast for a road; .* --length-unit": plain(x=SCENE.x * 10, y=SCENE.y * 10),
    "3.6 times the motion .*km/h": plain(vx=SCENE.vx * 3.6, vy=SCENE.vy * 3.6),
    "0.305 times the motion .*ft": plain(x=SCENE.x / FOOT, y=SCENE.y / FOOT, vx="vx", vy="vy"),
    "nothing moves; name the positions": plain(x="id", y=-1),
    "nothing moves: every position is .-1, -1.": table(frame="frame", id="id", bb_left="x", x=-1, y=-1),
    "no row has a track's id, so these are detections": plain(id=-1),
    "one id is in several places at once, .* tracker": plain(id=0),
    "no id is seen twice, .* tracker": plain(id=SCENE.index),
}


@pytest.mark.parametrize(
    ("command", "cause"),
    [("fit", cause) for cause in MISREAD] + [("convert", "too small or slow"), ("tune", "too small or slow")],
)
def test_what_cannot_be_traffic_stops_the_command(run, tmp_path, command, cause):
    status, printed = run(command, MISREAD[cause])
    assert (status, printed.count("\n")) == (1, 1)
    assert re.search(cause, printed)
    assert not (tmp_path / "out").exists()


ADVICE = {  # the table, and what fills the advice's placeholders
    "--time-unit ms": (plain(t=1_695_556_800_000 + SCENE.t * 1000), {}),
    "--time-unit ns": (plain(t=5 * 10**9 + SCENE.frame * 10**8), {}),
    "--time-unit us": (
        plain().drop(columns="t").assign(t_ms=1_695_556_800 * 10**6 + SCENE.frame * 10**5),
        {},
    ),
    "--frame-rate HZ": (table(frame="frame", id="id", x="x", y="y"), {"HZ": "10"}),
    "--length-unit deg": (plain(x=LON, y=LAT), {}),
    "--time-unit hhmmss": (plain(t=153_000 + SCENE.t + 100 * SCENE.id), {}),
    "--frame-rate": (plain(t="frame"), {"--frame-rate": "--frame-rate 10"}),
    "--length-unit ft": (plain(x=SCENE.x / FOOT, y=SCENE.y / FOOT, length=15, width=6), {}),
    "--length-unit m": (table(t="t", id="id", x_px="x", y_px="y"), {}),
    "--column id=HEADING": (table(t="t", who="id", x="x", y="y"), {"HEADING": "who"}),
    "--column 'run=take number' --period 1": (
        pd.concat([plain(x=SCENE.x + 5 * take).assign(**{"take number": take}) for take in (0, 1)]),
        {},
    ),
    "-p velocity_source=positions": (plain(t=SCENE.t * 10, vx="vx", vy="vy"), {}),
    "-p frame_duration=15 -p max_gap=30": (plain(t=SCENE.t * 150, x=SCENE.x * 150, y=SCENE.y * 150)[:60], {}),
}


@pytest.mark.parametrize("advice", ADVICE)
def test_the_option_that_a_refusal_advises_works_as_typed(run, advice):
    rows, placeholders = ADVICE[advice]
    status, printed = run("convert", rows)
    assert status == 1
    assert re.search(rf" {advice}\b", printed)
    for placeholder, value in placeholders.items():
        advice = advice.replace(placeholder, value)
    status, printed = run("convert", rows, *shlex.split(advice))
    assert status == 0
    assert printed.startswith("Read")
    assert " at 10 m/s." in printed


@pytest.mark.parametrize(
    ("rows", "options", "speed"),
    [
        (plain(t="frame"), "--time-unit s", "1"),
        (plain(length=15, width=6), "--length-unit m", "10"),
        (plain(vx=SCENE.vx * 3.6, vy=SCENE.vy * 3.6), "-p velocity_source=positions", "36"),
    ],
)
def test_a_doubtful_table_is_read_as_it_stands_with_an_option(run, rows, options, speed):
    assert run("convert", rows)[0] == 1
    assert f"over 59 by 59 m, usually at {speed} m/s." in run("convert", rows, *options.split())[1]


def test_a_length_unit_leaves_degrees_as_they_are(run):
    rows = table(t="t", id="id", lon=LON, lat=LAT, vx=SCENE.vx / FOOT, vy=SCENE.vy / FOOT)
    assert "in EPSG:32632, usually at 10 m/s." in run("convert", rows, "--length-unit", "ft")[1]


def test_unclassified_objects_are_learned_with_the_advised_parameter(run, tmp_path, caplog):
    messages = [("/tracks", carla_message(make, step / 10), step * 10**8) for step in range(40)]
    for _, message, _ in messages:
        message.objects[0].classification = 0
    write_bag(tmp_path / "bag", messages)
    assert "Patterns: 0" in run("fit", tmp_path / "bag")[1]
    advice = re.search(r"classification is missing or wrong, (-p \S+)", caplog.text)[1]
    assert "Patterns: 1" in run("fit", tmp_path / "bag", *advice.split())[1]


def test_a_refusal_says_which_check_dropped_most_samples(run, tmp_path):
    printed = run(
        "convert", plain(x=SCENE.x * 1000, y=SCENE.y * 1000, vx=np.where(SCENE.id > 2, 999, 1), vy=0)
    )[1]
    assert "(dropped: 240 impossible speed" in printed
    assert "(dropped: 360 marked false in valid)" in run("convert", plain(valid=0))[1]
    batches = [two_cars(step, velocities=np.full((2, 2), 999.0)) for step in range(20)]
    write_bag(tmp_path / "bag", track_messages(batches))
    assert "no usable sample of a road user (dropped: 40 impossible speed)" in run("fit", tmp_path / "bag")[1]


def test_a_bag_in_which_nothing_moves_stops_fit(run, tmp_path):
    batches = [two_cars(step, positions=two_cars(0).positions, velocities=None) for step in range(20)]
    write_bag(tmp_path / "bag", track_messages(batches))
    status, printed = run("fit", tmp_path / "bag")
    assert status == 1
    assert "nothing moves; choose another --topic" in printed


@pytest.mark.parametrize("metres", [10, 60, 600])
def test_small_scenes_keep_working(run, metres):
    rows = plain(**{name: SCENE[name] / metres for name in ("x", "y", "vx", "vy")})
    assert run("fit", rows, "-p", f"signal_std={5 / metres}", "-p", f"length_scale={10 / metres}")[0] == 0


@pytest.mark.parametrize("ids", [np.arange(600), np.arange(600) % 20], ids=["new", "reused"])
def test_the_papers_unit_square_of_scattered_samples_keeps_working(run, ids):
    x, y = np.random.default_rng(0).random((2, 600))
    rows = pd.DataFrame({"t": np.arange(600) // 20, "id": ids, "x": x, "y": y, "vx": 9 * y, "vy": -9 * x})
    assert run("fit", rows, "-p", "algorithm=paper")[0] == 0


@pytest.mark.parametrize("algorithm", ["default", "paper"])
def test_samples_too_fast_to_use_are_counted(run, caplog, algorithm):
    zoom = np.where(SCENE.id % 2, 10, 20)
    rows = plain(x=SCENE.x * zoom, y=SCENE.y * zoom)
    assert run("fit", rows, "-p", f"algorithm={algorithm}", "--length-unit", "m")[0] == 0
    assert "dropped samples: 180 impossible speed" in caplog.messages
    assert "in pixels" in caplog.text


def test_vehicle_classes_are_an_option_or_a_parameter(run):
    rows = plain(**{"class": SCENE.id % 3})
    for options in (["--vehicle-class", "1,2"], ["-p", "vehicle_classes=[1, 2]"]):
        assert run("fit", rows, *options)[1].startswith("Read 4 vehicles and 2 other road users")


def test_a_second_recording_lands_on_the_first_across_the_edge_of_a_zone(run, tmp_path):
    west, east = (
        table(t="t", id="id", **dict(zip(("lon", "lat"), degrees(longitude), strict=True)))
        for longitude in (11.9999, 12.0001)
    )
    assert "in EPSG:32633" in run("convert", east, out="bag")[1]
    run("fit", west, out="first")
    model = ["--model", tmp_path / "first/model.npz"]
    assert run("fit", east, *model, out="second")[0] == 0

    assert (tmp_path / "second/projection.txt").read_text() == "EPSG:32632\n"
    assert load_model(tmp_path / "second/model.npz").projection == "EPSG:32632"
    first, second = (pd.read_csv(tmp_path / name / "paths.csv").x[0] for name in ("first", "second"))
    assert second - first == pytest.approx(14.9, abs=0.2)
    refusal = run("fit", tmp_path / "bag", *model)[1]
    assert "the model on EPSG:32632; convert its table again with --projection EPSG:32632" in refusal
    run("convert", east, "--projection", "EPSG:32632", out="bag")
    assert run("fit", tmp_path / "bag", *model)[0] == 0


def test_a_vehicles_poses_may_be_in_degrees(run, tmp_path):
    table(t="t", lon=LON, lat=LAT, yaw=0)[:60].to_csv(tmp_path / "ego.csv")
    relative = plain(x=5, y=SCENE.t)[:60]
    assert run("fit", relative, "--ego", tmp_path / "ego.csv", "--frame-id", "base_link")[0] == 0
    start = pd.read_csv(tmp_path / "out/paths.csv").iloc[0]
    assert (start.x, start.y) == pytest.approx((686_100.8, 5_330_435.9), abs=0.2)


def test_ids_stay_text(run, tmp_path):
    ids = ["=1+1", "@SUM(1,2)", "'=1+1", "a\nb", "-7", "+1;=2"]
    rows = plain(id=SCENE.id.map(dict(enumerate(ids, 1))))
    assert run("fit", rows)[0] == 0
    assert set(read(tmp_path / "table.csv")[0].id) == set(ids)
    with (tmp_path / "out/paths.csv").open(newline="") as file:
        written = {row["track_id"] for row in csv.DictReader(file)}
    assert written == {"'=1+1", "'@SUM(1,2)", "''=1+1", "a\nb", "-7", "'+1;=2"}
