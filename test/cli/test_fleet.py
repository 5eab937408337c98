"""`ihmmgp fit` on many recordings, and with --refine."""

import shutil

import numpy as np
import pandas as pd
import pytest
from support.driving import batches_of, drive, left_turn
from support.scenes import in_map, intersection, tidal_flow, town, write_ego, write_table
from support.tables import degrees, table

from ihmmgp_ros.arrays import as_pairs, as_points
from ihmmgp_ros.cli.main import main
from ihmmgp_ros.formats.bags.writer import BagWriter
from ihmmgp_ros.formats.messages.point_cloud import make_cloud
from ihmmgp_ros.formats.model_file import load_model
from ihmmgp_ros.traffic import TrackBatch, Transform
from ihmmgp_ros.traffic.simulation import simulate_drive

pytestmark = pytest.mark.slow

CENTRES = np.array([[0.0, 0.0], [400.0, 0.0]])
QUICK = ("--no-report", "--jobs", 1)


def fit(out, *words):
    assert main(["fit", *map(str, words), "--out", str(out)]) == 0
    return out


def arrays(out):
    with np.load(out / "model.npz") as model:
        return {name: model[name].tobytes() for name in model.files}


def rows(out, name):
    return pd.read_csv(out / f"{name}.csv", keep_default_na=False)


@pytest.fixture(scope="module")
def days(tmp_path_factory):
    """Two intersections, seen twice at the same times: in a table, and in a bag."""
    folder = tmp_path_factory.mktemp("days")
    write_table(folder / "a.csv", list(town(CENTRES, 100))[::5])
    assert main(["convert", str(folder / "a.csv"), str(folder / "b"), "--start", "30"]) == 0
    return folder


@pytest.fixture(scope="module")
def learned(days, tmp_path_factory):
    return fit(tmp_path_factory.mktemp("learned") / "out", days, "--jobs", 1)


def test_recordings_that_overlap_are_two_visits_to_each_site(learned):
    sites, states = rows(learned, "sites").sort_values("x"), rows(learned, "states")
    assert np.abs(sites[["x", "y"]].to_numpy() - CENTRES).max() < 10
    assert sites.visits.tolist() == [2, 2]
    assert sites.watched.tolist() == pytest.approx([170, 170], abs=5)
    assert states.groupby(["site_id", "recording"]).ngroups == 4
    assert states.groupby("pattern_id").site_id.nunique().drop(-1, errors="ignore").eq(1).all()
    page = (learned / "report.html").read_text()
    assert all(text in page for text in ("2 recordings", "Where the sites are", "Site 1", "a.csv"))


def test_neither_workers_nor_order_nor_a_damaged_recording_change_the_model(days, learned, tmp_path, caplog):
    (tmp_path / "cut.csv.gz").write_bytes(b"\x1f\x8b\x08" + bytes(20))
    shutil.copytree(days / "b", tmp_path / "bag")
    next((tmp_path / "bag").glob("*.db3")).write_bytes(b"SQLite format 3\0 and no more")
    inputs = (tmp_path / "cut.csv.gz", days / "b", tmp_path / "bag", days / "a.csv")
    out = fit(tmp_path / "out", *inputs, "--jobs", 2, "--no-report")
    assert arrays(out) == arrays(learned)
    assert rows(out, "recordings").is_used.value_counts().to_dict() == {"yes": 2, "no": 2}
    assert all(f"leaving out {tmp_path / name}" in caplog.text for name in ("cut.csv.gz", "bag"))
    assert {file.name for file in tmp_path.iterdir()} == {"cut.csv.gz", "bag", "out"}


def errors_at_5s(results, batches):
    """Return the mean errors of the first paths and of constant velocity."""
    later, errors = {batch.stamp_ns: batch for batch in batches}, []
    for paths in (result.paths for result in results):
        for row in np.flatnonzero(paths.modes == 0):
            if then := later.get(paths.stamps_ns[row] + 5 * 10**9):
                points = as_points(paths.positions[row])
                guesses = np.array([points[10], points[0] + 10 * (points[1] - points[0])])
                errors += [
                    abs(guesses - true)
                    for true in as_points(then.positions[then.ids == paths.track_ids[row]])
                ]
    return np.mean(errors, axis=0)


def test_the_model_knows_the_patterns_and_paths_of_later_traffic(learned):
    later, pipeline = list(town(CENTRES, 170))[1100::5], load_model(learned / "model.npz")
    known = {pattern_id for site in pipeline.sites for pattern_id in site.pattern_ids.tolist()}
    results = list(pipeline.run(later))
    assert len(pipeline.sites) == 2
    assert {each.state.pattern_id for result in results for each in result.sites} <= known
    ours, constant_velocity = errors_at_5s(results, later)
    assert ours < constant_velocity / 2


def write_bag(path, batches):
    with BagWriter(path) as bag:
        for batch in batches:
            bag.write_transforms(batch.transforms, batch.stamp_ns)
            bag.write("/tracks", make_cloud(bag.make, batch), batch.stamp_ns)
    return path


def localised(batches, frame_id):
    """Give a map's batches in a frame of a parked vehicle, whose `map` -> `odom` is corrected every time."""
    random = np.random.default_rng(0)
    for batch in batches:
        x, y, yaw = random.normal(0, [0.02, 0.02, 2e-4])
        transforms = [
            Transform.level(batch.stamp_ns, "map", "odom", 20 + x, y, 1 + yaw),
            Transform.level(batch.stamp_ns, "odom", "base_link", 5, 0, 0),
        ]
        turn, shift = (
            (1, 0) if frame_id == "map" else (np.exp(1j), 20 + 5 * np.exp(1j) * (frame_id != "odom"))
        )
        positions, velocities = (
            (as_points(batch.positions) - shift) / turn,
            as_points(batch.velocities) / turn,
        )
        yield TrackBatch(
            batch.stamp_ns,
            batch.ids,
            as_pairs(positions),
            as_pairs(velocities),
            frame_id=frame_id,
            transforms=transforms,
        )


def test_plain_refined_and_fleet_fits_in_any_frame_predict_later_traffic_alike(tmp_path):
    def turning(road, pace, change):
        return lambda seconds: (
            left_turn(pace * seconds + change * np.maximum(seconds - 5, 0) ** 3) + road * (8j - 8)
        )

    drivers = np.random.default_rng(0).uniform([0.8, -0.002], [1.2, 0.002], (320, 2))
    cars = [
        drive(row, row // 5 * 3, 15, turning(row % 5, *driver), rate=2) for row, driver in enumerate(drivers)
    ]
    earlier, later = batches_of(cars[:175], noise=1), batches_of(cars[225:], noise=1)
    # The road then stays empty, so that a plain fit has no sample left that waits for its outcome.
    earlier += [TrackBatch(earlier[-1].stamp_ns + tick * 500_000_000, [], [], []) for tick in range(1, 22)]
    whole, halves = [slice(None)], [slice(120), slice(120, None)]
    fits = [("base_link", whole), ("odom", whole, "--refine"), ("map", halves), ("base_link", halves)]
    errors = []
    for number, (frame_id, parts, *options) in enumerate(fits):
        seen = list(localised(earlier, frame_id))
        bags = [write_bag(tmp_path / f"bag{number}_{part.start}", seen[part]) for part in parts]
        model = fit(tmp_path / f"out{number}", *bags, *QUICK, *options) / "model.npz"
        errors.append(errors_at_5s(load_model(model, learn=False, path_horizon=5).run(later), later))
    ours, constant_velocity = np.transpose(errors)
    assert ours.max() < 1.05 * ours.min() < constant_velocity.min() / 3


def test_a_sites_new_patterns_get_consecutive_ids(learned):
    ids = rows(learned, "states").query("pattern_id >= 0").groupby("site_id").pattern_id
    assert (ids.max() - ids.min() + 1 == ids.nunique()).all()


def test_overrides_are_checked_against_the_model(tmp_path):
    source = write_table(tmp_path / "tides.csv", tidal_flow(0, 3))
    model = fit(tmp_path / "first", source, *QUICK, "-p", "frame_duration=0.1") / "model.npz"
    for number, words in enumerate((["--model", model], ["-p", f"model_path={model}"])):
        out = fit(tmp_path / f"out{number}", source, *QUICK, *words, "-p", "max_gap=0.3")
        assert load_model(out / "model.npz").parameters.max_gap == 0.3


def test_the_network_trains_on_a_sample_of_all_frames_and_not_on_each_first_one(tmp_path, monkeypatch):
    monkeypatch.setattr("ihmmgp_ros.fleet.fleet.KEPT_EXAMPLES", room := 60)
    batches = intersection(200)[::5]
    for start in range(0, len(batches), 40):
        write_table(tmp_path / f"{start:03}.csv", batches[start : start + 40])
    with np.load(fit(tmp_path / "out", *tmp_path.glob("*.csv"), *QUICK) / "model.npz") as model:
        assert room / 4 < len(model["paths/network/examples/is_seen"]) <= room


@pytest.mark.parametrize("options", [(), ("--refine",)])
def test_a_model_carries_on_from_yesterdays(learned, tmp_path, options):
    (today := tmp_path / "today").mkdir()
    write_table(today / "c.csv", list(town(CENTRES[1:], 40))[::5])
    out = fit(tmp_path / "out", today, "--model", learned / "model.npz", *QUICK, *options)
    before, after = (rows(each, "sites").sort_values("x") for each in (learned, out))
    assert (after.visits - before.visits).tolist() == [0, 1]
    old, new = arrays(learned), arrays(out)
    untouched = [name for name in old if name.startswith(f"sites/{before.site_id.iloc[0]}/")]
    assert untouched
    assert all(old[name] == new[name] for name in untouched)
    assert {name for name in old if name.startswith("paths/tiles")} <= new.keys()
    assert load_model(out / "model.npz").is_refined == bool(options)


def test_a_site_is_found_though_no_one_recording_shows_a_crossing(tmp_path):
    traffic = pd.read_csv(write_table(tmp_path / "all.csv", intersection(150)[::5]))
    for name, across in (("east", "y"), ("north", "x")):
        (tmp_path / name).mkdir()
        goes_straight = traffic.groupby("id")[f"v{across}"].transform(lambda speeds: speeds.abs().max() < 0.1)
        traffic[goes_straight & (traffic[across].abs() < 8)].to_csv(tmp_path / name / "tracks.csv")
        poses = {"t": np.arange(151), "x": np.linspace(-30, -20, 151), "y": 0, "yaw": 0}
        pd.DataFrame(poses).to_csv(tmp_path / name / "ego.csv")
    east, north, options = tmp_path / "east", tmp_path / "north", (*QUICK, "-p", "path_horizon=0")
    assert rows(fit(tmp_path / "alone", east, *options), "sites").empty
    (site,) = rows(fit(tmp_path / "both", east, north, *options), "sites").itertuples()
    assert np.hypot(site.x, site.y) < 10


def test_tables_in_two_zones_share_a_map_and_another_frame_is_left_out(tmp_path, caplog):
    (folder := tmp_path / "in").mkdir()
    for name, longitude in (("a", 11.9999), ("b", 11.9999), ("c", 12.0001)):
        lon, lat = degrees(longitude)
        table(t="t", id="id", lon=lon, lat=lat).to_csv(folder / f"{name}.csv")
    for name, frame_id in (("d", "map"), ("e", "map"), ("f", "odom")):
        assert main(["convert", str(folder / "a.csv"), str(folder / name), "--frame-id", frame_id]) == 0
    out = fit(tmp_path / "out", folder, *QUICK, "-p", "path_horizon=0")
    assert rows(out, "recordings").is_used.tolist() == ["yes"] * 5 + ["no"]
    assert "it is in frame_id 'odom', and the model in 'map'" in caplog.text
    assert rows(out, "recordings").summary[:5].str.contains("in EPSG:32632").all()
    assert not load_model(out / "model.npz").is_divided


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["-p", "learn=false"], "are for learning"),
        (["--record", "x"], "takes one"),
        ([], "none of the 2 recordings"),
    ],
)
def test_what_cannot_be_fitted_is_refused(tmp_path, capsys, options, cause):
    inputs = [tmp_path / "a.csv", tmp_path / "b.csv"]
    for path in inputs:
        path.write_text("nothing")
    assert main(["fit", *map(str, inputs), "--out", str(tmp_path / "out"), "--jobs", "1", *options]) == 1
    assert cause in capsys.readouterr().err
    assert sorted(tmp_path.iterdir()) == inputs


@pytest.mark.parametrize(
    "parameter", ["algorithm=default", "algorithm=paper", "solver=exact", "half_life=30"]
)
def test_refining_adds_a_column_and_leaves_the_causal_results(tmp_path, capsys, parameter):
    source, options = write_table(tmp_path / "tides.csv", tidal_flow(0, 30)[::5]), (*QUICK, "-p", parameter)
    plain, out = (
        fit(tmp_path / "plain", source, *options),
        fit(tmp_path / "out", source, *options, "--refine"),
    )
    states = rows(out, "states")
    pd.testing.assert_frame_equal(states.drop(columns="refined_pattern_id"), rows(plain, "states"))
    assert (out / "paths.csv").read_bytes() == (plain / "paths.csv").read_bytes()

    usage = load_model(out / "model.npz").filter.usage()
    assert (
        dict(zip(usage.pattern_ids, usage.frames, strict=True))
        == states.refined_pattern_id.value_counts().to_dict()
    )
    for each in (plain, out):
        capsys.readouterr()
        main(["inspect", str(each / "model.npz")])
        assert ("offline, beyond the paper" in capsys.readouterr().out) == (each is out)


def test_refining_a_drive_names_the_frames_before_a_site_was_found(tmp_path):
    batches = list(simulate_drive(200, intersections=2))[::5]
    source, ego = (
        write_table(tmp_path / "t.csv", map(in_map, batches)),
        write_ego(tmp_path / "e.csv", batches),
    )
    out = fit(tmp_path / "out", source, "--ego", ego, "--refine", "--jobs", 1, "-p", "path_horizon=0")
    states = rows(out, "states")
    assert (states.refined_pattern_id[states.pattern_id < 0] >= 0).sum() > 10
    known = np.concatenate([site.pattern_ids for site in load_model(out / "model.npz").sites])
    assert set(states.refined_pattern_id) - {-1} <= set(known)
    assert "Refined patterns" in (out / "report.html").read_text()
