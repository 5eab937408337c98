from types import SimpleNamespace

import numpy as np
import pytest
from support.lights import signals_of, stop_line

from ihmmgp_ros.formats.bags.typestore import known_types
from ihmmgp_ros.formats.messages.factory import RosbagsFactory, make_header, stamp_to_ns
from ihmmgp_ros.traffic.frames import Ego
from ihmmgp_ros.traffic.results import Signals
from ihmmgp_ros.view.colours import EGO, GO, STOP, UNSURE
from ihmmgp_ros.view.rviz.canvas import Canvas
from ihmmgp_ros.view.rviz.markers import SignalMarkers, describe_signals

MAKE = RosbagsFactory(known_types())
FRAME_NS = 500_000_000
LINES = [stop_line(line_id) for line_id in (3, 4, 5, 6, 7)]


def sent(*frames, origin=(0.0, 0.0)):
    """Each frame's markers, by namespace and id."""
    builder, canvas = SignalMarkers(), Canvas(MAKE, make_header(MAKE, 0, "map"), origin, 9.0, 0.0)
    arrays = [builder.due_markers(canvas, signals, now * FRAME_NS) for now, signals in enumerate(frames)]
    keyed = [{(marker.ns, marker.id): marker for marker in array} for array in arrays]
    assert list(map(len, keyed)) == list(map(len, arrays))
    return keyed


def colours(tints):
    return pytest.approx(np.array([(tint.r, tint.g, tint.b) for tint in tints]), abs=0.01)


def corners(marker):
    at = marker.pose.position
    return np.reshape([(each.x + at.x, each.y + at.y, each.z + at.z) for each in marker.points], (-1, 6, 3))


def test_a_line_is_green_or_red_only_when_it_is_sure_and_counts_down_to_its_change():
    (markers,) = sent(signals_of(LINES, [0.9, 0.89, 0.11, 0.1, np.nan], [60, 60, 7, 41.2, np.nan], 12.0))
    assert colours(markers.pop(("stop_lines", 0)).colors[::6]) == [GO, UNSURE, UNSURE, STOP, UNSURE]
    assert {marker.id: marker.text for marker in markers.values()} == {3: "12", 4: "12", 5: "7", 6: "41"}


@pytest.mark.parametrize("origin", [(600_000.0, 5e6), (0.0, 0.0)])
def test_a_bar_lies_across_its_lane_before_the_first_vehicle_and_the_one_ahead_has_a_border(origin):
    north = stop_line(3, position=(600_010.0, 5e6), heading=np.pi / 2, height=30.0)
    (markers,) = sent(signals_of([north], 0.0, 5.0, ahead_id=3), origin=origin)
    bar, border = corners(markers["stop_lines", 0]) + np.subtract((*origin, 0), (*north.position, 30))
    assert bar.mean(axis=0) == pytest.approx([0, 4.3, 1.8], abs=0.1)
    assert np.ptp(bar, axis=0) == pytest.approx([3, 3.4, 0])
    assert (np.ptp(border, axis=0) > np.ptp(bar, axis=0))[:2].all()
    assert border[0, 2] < bar[0, 2]
    assert colours(markers["stop_lines", 0].colors[::6]) == [STOP, EGO]
    text = markers["countdowns", 3].pose.position
    assert np.add((text.x, text.y), origin) - north.position == pytest.approx([0, 4.3])


def test_a_countdown_is_sent_when_it_changes_and_before_it_expires():
    frames = sent(*(signals_of(LINES[:1], 0.0, wait) for wait in (9, 8, 8, 8, 8, 7)))
    assert [("countdowns", 3) in markers for markers in frames] == [True, True, False, True, False, True]
    assert stamp_to_ns(frames[1]["countdowns", 3].lifetime) >= 2 * FRAME_NS


def test_what_no_longer_holds_is_deleted_at_once():
    known, half_known = signals_of(LINES[:2], 1.0, 50.0, 5.0), signals_of(LINES[:2], 1.0, 50.0, [5, np.nan])
    frames = sent(Signals(), known, half_known, Signals(), Signals())
    deleted = [{key for key, marker in each.items() if marker.action == marker.DELETE} for each in frames]
    assert deleted[1:4] == [set(), {("countdowns", 4)}, {("countdowns", 3), ("stop_lines", 0)}]
    assert frames[0] == frames[4] == {}


@pytest.mark.parametrize(
    ("go", "until_go", "words"),
    [(0.95, 60, "go for 12 s"), (0.05, 30, "stop for 30 s"), (0.05, np.nan, "stop"), (0.8, 60, "not sure")],
)
def test_the_label_names_the_light_ahead_and_says_that_it_is_advisory(go, until_go, words):
    lines = [stop_line(3, site_id=1), stop_line(4)]
    signals = signals_of(lines, [0.5, go], until_go, 12.0, ahead_id=4)
    assert describe_signals(signals, 0) == f"\nahead: {words}\nlights are advisory"
    assert describe_signals(signals, 1) == "\nlights are advisory"
    assert describe_signals(signals, 2) == ""


@pytest.mark.parametrize(("go", "words"), [(0.2, "probably stop for 30 s"), (np.nan, "not known")])
def test_a_light_out_of_view_is_named_beside_the_vehicle_until_its_site_is_in_view(go, words):
    builder, canvas = SignalMarkers(), Canvas(MAKE, make_header(MAKE, 0, "map"), (0.0, 0.0), 2.0, 0.0)
    signals = signals_of([stop_line(0)], go, 30 + 0 * go, ahead_id=0)
    result = SimpleNamespace(
        signals=signals, frame=SimpleNamespace(ego=Ego(-240 + 0j, 1 + 0j, 0, True)), sites=[]
    )
    (label,) = builder.distant_label(canvas, result)
    assert (label.text, label.pose.position.x) == (f"light in 250 m:\n{words}", -240)
    result.sites = [SimpleNamespace(site=stop_line(0))]
    assert [each.action for each in builder.distant_label(canvas, result)] == [label.DELETE]
    assert not builder.distant_label(canvas, result)
