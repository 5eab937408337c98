import re
from collections import Counter
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
from support.browser import area, screenshot
from support.scenes import batch_at, drive, intersection, stream, tidal_flow, write_table

from ihmmgp_ros.cli.main import main
from ihmmgp_ros.traffic import Parameters, Pipeline
from ihmmgp_ros.view import plots
from ihmmgp_ros.view.report import Report

pytestmark = pytest.mark.slow

MARKUP = '<b>a&amp;b</b> "$\\frac{$" </title> ü'
PICTURES, OF_A_SIGNAL = 8, 2


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.addresses, self.texts = Counter(), [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags[tag] += 1
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def write(path, report, source="tracks.csv", dropped=(), warnings=()):
    report.write(path, source=source, dropped=Counter(dict(dropped)), warnings=warnings)
    return Page(path.read_text(encoding="utf-8"))


def logged(batches, **parameters):
    report = Report(Pipeline(Parameters(**parameters)))
    for result in report.pipeline.run(batches):
        report.add(result)
    return report


@pytest.fixture(scope="module")
def crossing():
    return logged((replace(batch, frame_id=MARKUP) for batch in intersection(120)[:700:5]), model_path=MARKUP)


@pytest.fixture(scope="module")
def written(crossing, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    return path, write(path, crossing, MARKUP + "\udcff", {MARKUP + "!": 1234}, [MARKUP + "?"])


@pytest.fixture(scope="module")
def laps():
    return logged(drive(400)[:2000:5], path_horizon=0)


def test_the_report_is_one_file_that_names_no_other(written):
    path, page = written
    assert list(path.parent.iterdir()) == [path]
    assert len(page.addresses) == PICTURES + OF_A_SIGNAL
    assert all(address.startswith("data:image/png;base64,") for address in page.addresses)
    assert not page.tags["script"]
    assert "url(" not in "".join(page.texts)


def test_users_text_stays_text(written):
    _, page = written
    assert not page.tags["b"]
    for text in (f"{MARKUP}?, in frame_id {MARKUP}", MARKUP + "!", MARKUP + "?", f"{MARKUP} (default: none)"):
        assert text in page.texts


def test_it_lists_the_drops_and_every_parameter(written):
    assert {"1,234", *vars(Parameters())} <= set(written[1].texts)


def test_it_gives_the_tails_and_draws_the_worst_paths(crossing):
    errors, panels = crossing.path_errors(), plots.plot_paths(crossing).axes
    assert errors.most_confident[10] < errors.most_confident_p99[10] < 1.02 * errors.examples[4].priority
    assert len(panels) == 8
    assert all(
        f"id {each.case.ids[0]}" in axes.get_title("left")
        for each, axes in zip(errors.examples, panels, strict=True)
    )


def test_it_says_what_was_set_aside_and_the_cycle(tmp_path):
    def with_parked_car(batch):
        positions, velocities = np.vstack([batch.positions, [0, 30]]), np.vstack([batch.velocities, [0, 0]])
        return replace(batch, ids=[*batch.ids, "parked"], positions=positions, velocities=velocities)

    tides = [
        batch for start in range(0, 520, 20) for batch in stream(start, start + 20, 8 - 0.8 * (start % 40))
    ]
    run = logged(map(with_parked_car, tides[::5]), path_horizon=0)
    texts = write(tmp_path / "report.html", run).texts
    assert texts[texts.index("samples of parked vehicles") + 1] == "1,036"  # all but its first 2 s
    assert (cycle := run.pipeline.sites[0].cycle) == pytest.approx(40, abs=0.5)
    assert f"{cycle:.1f} s" in texts


def test_chromium_shows_the_maps_in_the_patterns_colours(crossing, written, tmp_path):
    pixels = screenshot(written[0], tmp_path)
    assert area(pixels, plots.plot_patterns(crossing).axes[0].get_facecolor()[:3]) > 200_000
    assert all(area(pixels, crossing.colours()[each]) > 5000 for each in list(crossing.history().shares)[:3])


@pytest.mark.parametrize(
    ("batches", "parameters", "words"),
    [
        ([], {}, "frames: 0"),
        ([batch_at(0)], {}, "frames: 1"),
        (stream(0, 3, speed=0.0), {"path_horizon": 0.0}, "changes of pattern: 0"),
        (stream(0, 3), {"learn": False}, "frames: 6"),
        (tidal_flow(1_700_000_000, 1_700_000_012) + tidal_flow(0, 12), {}, "frames: 48; episodes: 2"),
    ],
    ids=["nothing", "one frame", "one standing pattern", "no pattern", "epoch stamps, then a jump back"],
)
@pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
def test_a_thin_run_still_has_a_report(tmp_path, batches, parameters, words):
    page = write(tmp_path / "report.html", logged(batches, **parameters))
    assert words in page.texts
    assert page.tags["img"] == PICTURES - ("path_horizon" in parameters)
    assert "nan" not in " ".join(page.texts).split()


@pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
@pytest.mark.parametrize("sites", [0, 3])
def test_a_drive_opens_with_its_map_and_then_shows_each_site(tmp_path, laps, sites):
    run = laps if sites else logged(drive(400)[:20], path_horizon=0)
    page, pipeline = write(tmp_path / "report.html", run), run.pipeline
    headings = [text for text in page.texts if re.fullmatch(r"The route.*|Site \d+", text)]
    assert headings == ["The route and its sites", *(f"Site {site.site_id}" for site in pipeline.sites)]
    assert page.tags["img"] == 1 + 2 * sites + 2 * sum(bool(site.stop_lines) for site in pipeline.sites) + 2


def test_a_fleets_page_lists_failures_first_and_folds_the_rest(tmp_path):
    tables = [write_table(tmp_path / f"<b>{day}.csv", stream(100 * day, 100 * day + 2)) for day in range(13)]
    (broken := tmp_path / "z.csv").write_text("no table")
    assert main(["fit", *map(str, tables), str(broken), "--out", str(tmp_path / "out"), "--jobs", "1"]) == 0
    page = Page((tmp_path / "out/report.html").read_text())
    assert not page.tags["b"]
    assert page.texts.index(str(broken)) < page.texts.index(str(tables[0])) < page.texts.index("2 more")


def test_each_site_has_a_log_of_its_own(laps):
    for site in laps.pipeline.sites:
        own = laps.at(site.site_id)
        assert set(own.history().shares) <= set(site.pattern_ids) == set(own.filter().pattern_ids)
        assert np.abs(own.track_steps().ends - site.centre).max() < 70
        assert len(set(own.colours().values())) == len(own.colours()) > len(site.pattern_ids)
    rings = plots.plot_route(laps).axes[0].patches
    assert [ring.center for ring in rings] == [site.centre for site in laps.pipeline.sites]


def test_a_long_run_of_many_patterns_most_of_them_retired(tmp_path):
    pipeline = Pipeline(Parameters(path_horizon=0.0))
    *_, last = pipeline.run(tidal_flow(0, 10))
    states = [replace(last.state, pattern_id=99 - frame // 7 % 100) for frame in range(4200)]
    results = [replace(last, state=state, sites=(replace(last.sites[0], state=state),)) for state in states]
    report = Report(pipeline)
    for result in results:
        report.add(result)
    page = write(tmp_path / "report.html", report)
    assert {"100", "35 min", "The last 15 minutes"} <= set(page.texts)
    run = plots.RunLog(pipeline)
    for result in results[:300] + results[697:700]:
        run.add(result)
    assert plots.plot_patterns(run).axes[0].texts[0].get_text() == "Pattern 0"


def test_axes_have_units_and_leave_out_the_digits_of_utm():
    run = logged(
        replace(batch, positions=batch.positions + np.array([604_800, -5_792_800]))
        for batch in tidal_flow(0, 45)[::5]
    )
    figures = [getattr(plots, name)(run) for name in plots.__all__ if name.startswith("plot_")]
    labels = {
        text for figure in figures for axes in figure.axes for text in (axes.get_xlabel(), axes.get_ylabel())
    }
    assert {"x - 604800 (m)", "y + 5792800 (m)", "time in the run (s)"} <= labels
    assert all(text.endswith((")", "pattern")) for text in labels - {""})


def test_the_heat_maps_hold_the_models_matrices():
    run = logged(tidal_flow(0, 20), path_horizon=0)
    for axes, steps in zip(plots.plot_transition_matrices(run).axes, (1, 20, 60), strict=False):
        np.testing.assert_allclose(
            axes.images[0].get_array(), 100 * run.pipeline.filter.transition_matrix(steps)
        )
