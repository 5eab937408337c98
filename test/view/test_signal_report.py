from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from support.lights import signals_of, stop_line, with_signals
from support.scenes import stream

from ihmmgp_ros.traffic import Parameters, Pipeline
from ihmmgp_ros.view import facts, plots
from ihmmgp_ros.view.colours import GO, STOP, UNSURE, distinct_colour
from ihmmgp_ros.view.plots.maps import plot_learned_stop_lines
from ihmmgp_ros.view.plots.timing import plot_green_shares
from ihmmgp_ros.view.report import Report
from ihmmgp_ros.view.shapes import BAR_DISTANCE

LINES = [
    stop_line(2, usual_wait=np.nan),
    stop_line(5, green_share=0.5, usual_wait=20.0, flow=900.0),
    stop_line(6, group_id=5, green_share=0.6, usual_wait=30.0, flow=300.0, heading=-np.pi / 2),
]


def logged(frames):
    pipeline = Pipeline(Parameters(path_horizon=0))
    *_, last = pipeline.run(stream(0, 2))
    run = Report(pipeline)
    for signals in frames:
        run.add(with_signals(last, signals))
    return run


def test_the_timing_diagram_has_a_row_for_each_group_with_its_figures():
    frames = [signals_of(LINES[1:2], 1.0), signals_of(LINES, [1, 0, 0.1]), signals_of(LINES, [0, 1, 0.5])]
    (axes,) = plots.plot_signal_timing(logged(frames)).axes
    np.testing.assert_allclose(axes.images[0].get_array(), [[UNSURE, GO, STOP], [GO, STOP, UNSURE]])
    assert [label.get_text() for label in axes.get_yticklabels()] == ["2", "5"]
    assert [text.get_text() for text in axes.texts[3:]] == ["30%", "unknown", "200", "55%", "25 s", "1,200"]


def test_only_the_last_ten_minutes_are_kept():
    run = logged([signals_of(LINES, 0.0)] * 600 + [signals_of(LINES, 1.0)] * 1200)
    np.testing.assert_array_equal(run.go([5]), np.ones((1200, 1)))
    assert plots.plot_signal_timing(run).axes[0].get_xlim() == (5, 15)


def test_the_map_names_each_line_in_its_groups_colour():
    (axes,) = plots.plot_stop_lines(logged([signals_of(LINES, 0.0)])).axes
    names = {text.get_text(): text.get_position()[1] for text in axes.texts if text.get_text()}
    assert names == pytest.approx({"2": 8, "5": 20, "6": 24 - BAR_DISTANCE})
    bars = [(len(each.get_paths()) // 2, tuple(each.get_facecolor()[0, :3])) for each in axes.collections]
    assert bars == [(1, distinct_colour(0)), (2, distinct_colour(1))]


def test_a_model_alone_gives_the_map_and_the_green_shares():
    site = replace(Pipeline().sites[0], stop_lines=tuple(LINES))
    assert len(plot_learned_stop_lines(Pipeline(), site).axes[0].collections) == 2
    bars = plot_green_shares(site).axes[0].patches
    assert [bar.get_width() for bar in bars] == pytest.approx([30, 55, 70, 45])


def test_a_lines_row():
    assert facts.line_table(LINES[::-1]).rows[-1] == (
        "0",
        "5",
        "6",
        "10.0",
        "24.0",
        "270",
        "60%",
        "30 s",
        "300",
    )


@pytest.mark.slow
def test_the_section_says_that_it_is_advisory_or_that_there_is_no_line(tmp_path):
    def section(lines):
        path = tmp_path / "report.html"
        logged([signals_of(lines, 0.0)]).write(path, source="", dropped=Counter(), warnings=[])
        return path.read_text().partition("Stop lines and signals")[2].partition("</section>")[0]

    found, none = section(LINES), section([])
    assert "advisory" in found
    assert (found.count("<img"), found.count("<tr>")) == (2, 1 + len(LINES))
    assert "None has been found" in none
    assert "<img" not in none
