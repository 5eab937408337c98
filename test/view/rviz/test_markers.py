"""The markers, as a subscriber that follows RViz's rules would hold them."""

from dataclasses import replace

import numpy as np
import pytest
import yaml
from support.bags import track_messages
from support.commands import published
from support.manual import ROOT
from support.messages import ns_of
from support.scenes import batch_at, drive, intersection, stream, tidal_flow, town

pytestmark = pytest.mark.slow

NAMESPACES = {"road", "field", "queues", "paths", "vehicles", "label"}
SIGNAL_NAMESPACES = {"stop_lines", "countdowns"}
UTM = np.array([604_800.0, 5_792_800.0])
NOBODY = {"ids": [], "positions": np.empty((0, 2)), "velocities": np.empty((0, 2))}


def with_markers(batches, **parameters):
    """Return each frame's Sites and MarkerArray."""
    topics = published(track_messages(batches), "/ihmmgp/sites", "/ihmmgp/markers", **parameters)
    return list(zip(*topics, strict=True))


def held(frames, marker_id=0):
    """Return the markers that are still shown after these frames, by namespace. Signals are left out."""
    shown = {}
    for sites, array in frames:
        shown |= {each.ns: each for each in array.markers if each.id == marker_id and each.ns in NAMESPACES}
        shown = {
            name: marker
            for name, marker in shown.items()
            if marker.action == marker.ADD
            and ns_of(marker.header.stamp) + ns_of(marker.lifetime) > ns_of(sites.header.stamp)
        }
    return shown


def points(marker):
    position = marker.pose.position
    return np.array([(point.x + position.x, point.y + position.y) for point in marker.points])


@pytest.fixture(scope="module")
def frames():
    return with_markers(intersection(120)[::5])


def test_no_marker_breaks_a_rule_of_rviz(frames):
    for _, array in frames:
        assert len({(marker.ns, marker.id) for marker in array.markers}) == len(array.markers)
        assert sum(marker.ns in NAMESPACES for marker in array.markers) <= 6
        for marker in array.markers:
            assert marker.header.frame_id == "map"
            assert marker.action in (marker.ADD, marker.DELETE)
            if marker.action == marker.DELETE:
                continue
            assert marker.pose.orientation.w == 1
            assert marker.scale.x > 0
            assert marker.color.a > 0
            assert 0 < ns_of(marker.lifetime) < 6e9
            assert len(marker.colors) in (0, len(marker.points))
            assert (
                len(marker.points) % {marker.LINE_LIST: 2, marker.TRIANGLE_LIST: 3}.get(marker.type, 1) == 0
            )
            assert marker.text or marker.points
            assert np.isfinite(points(marker)).all()
            assert all(
                0 <= level <= 1 for tint in marker.colors for level in (tint.r, tint.g, tint.b, tint.a)
            )


def test_a_late_subscriber_soon_has_the_whole_picture_and_keeps_it(frames):
    for joined in range(100, 230, 3):
        for now in (joined + 9, joined + 10):
            assert held(frames[joined:now]) == held(frames[:now])
    assert all(held(frames[:now]).keys() >= NAMESPACES - {"paths", "queues"} for now in range(100, 240))
    assert held(frames).keys() == NAMESPACES


def test_the_field_turns_in_the_frame_in_which_the_pattern_does():
    frames = with_markers(tidal_flow(0, 20)[::5], path_horizon=0)
    states = [message.sites[0].state for message, _ in frames]
    assert {state.pattern_id for state in states} == {0, 1}
    for now, state in enumerate(states, start=1):
        shown, pattern_id = held(frames[:now]), state.pattern_id
        arrows = points(shown["field"]).reshape(-1, 6, 2)
        assert (np.sign(arrows[:, 4, 0] - arrows[:, 0, 0]) == (1, -1)[pattern_id]).all()
        label = shown["label"]
        assert label.text.startswith(f"Pattern {pattern_id}, for {state.age:.0f} s\n")


@pytest.mark.parametrize("frame_duration", [0.1, 0.5, 2.0])
def test_the_field_and_the_road_follow_what_is_learned(frame_duration):
    lane = np.array([0.0, 30.0])
    later = [
        replace(batch, positions=batch.positions + lane * (np.arange(8)[:, None] % 2))
        for batch in stream(5, 30)
    ]
    shown = held(with_markers(stream(0, 5) + later, frame_duration=frame_duration, path_horizon=0))
    assert points(shown["field"])[:, 1].max() > 29
    assert points(shown["road"])[:, 1].max() > 29


def test_a_new_model_with_nothing_to_show_clears_the_old_picture(frames):
    after_reset = with_markers([batch_at(120.1, **NOBODY), *stream(120.5, 121)])[:1]
    shown = held(frames + after_reset)
    assert shown.keys() == {"label"}
    assert shown["label"].text == "No pattern yet"


def test_an_empty_frame_clears_the_vehicles_and_keeps_the_field():
    assert held(with_markers(stream(0, 5))).keys() == NAMESPACES - {"queues"}
    assert held(with_markers(stream(0, 5) + stream(5, 5.5, **NOBODY))).keys() == {"road", "field", "label"}


def test_paths_may_be_off():
    assert held(with_markers(stream(0, 3), path_horizon=0)).keys() == NAMESPACES - {"queues", "paths"}


@pytest.mark.parametrize("origin", [tuple(UTM), (0.0, 0.0)])
def test_points_stay_small_at_utm_magnitudes(origin):
    batches = [replace(batch, positions=batch.positions + UTM, origin=origin) for batch in stream(0, 5)]
    frames = with_markers(batches)
    shown = held(frames)
    for name in ("road", "field", "paths", "vehicles"):
        assert max(abs(point.x) + abs(point.y) for point in shown[name].points) < 300
        assert np.abs(points(shown[name]) + origin - UTM).max() < 150
    centres = points(shown["vehicles"]).reshape(-1, 2, 2).mean(axis=1)
    last_seen = {
        name: place for batch in batches[-5:] for name, place in zip(batch.ids, batch.positions, strict=True)
    }
    expected = [place for _, place in sorted(last_seen.items())]
    np.testing.assert_allclose(centres + origin, expected, rtol=0, atol=1e-6)
    assert abs(shown["label"].pose.position.y + origin[1] - UTM[1]) < 100


def test_the_label_keeps_off_the_road(frames):
    shown = held(frames)
    position = shown["label"].pose.position
    assert np.abs(points(shown["road"]) - (position.x, position.y)).max(axis=1).min() > 15


def test_every_site_in_view_is_drawn_at_the_height_of_its_road():
    centres, heights = [(0, 0), (300, 0)], [40.0, -15.0]
    frames = with_markers(town(centres, 20, heights)[::5], sites=np.ravel(centres).tolist(), path_horizon=0)
    for site_id, (centre, height) in enumerate(zip(centres, heights, strict=True)):
        shown = held(frames, site_id)
        assert shown["label"].text.startswith(f"Site {site_id}\nPattern ")
        for name in ("road", "field"):
            assert np.abs(points(shown[name]) - centre).max() < 70
            assert shown[name].pose.position.z == pytest.approx(height, abs=1.5)
    vehicles = held(frames)["vehicles"].points
    assert {(point.x > 150, round(point.z)) for point in vehicles} == {(False, 40), (True, -15)}


def test_a_drive_shows_the_vehicle_and_lets_a_passed_site_expire():
    frames = with_markers(batches := drive(400)[:2000:5], path_horizon=0)
    for now in range(100, len(frames), 25):
        nose_and_tail = points(held(frames[now - 1 : now])["vehicles"])[-2:]
        assert nose_and_tail.mean(axis=0) == pytest.approx(batches[now - 1].transforms[0].translation[:2])
        lately = {site.site_id for earlier, _ in frames[now - 12 : now] for site in earlier.sites}
        drawn = {site_id for site_id in range(6) if "road" in held(frames[now - 40 : now], site_id)}
        assert {site.site_id for site in frames[now - 1][0].sites if site.state.vehicles} <= drawn <= lately


def test_the_rviz_config_shows_every_namespace_from_above():
    manager = yaml.safe_load((ROOT / "config/ihmmgp.rviz").read_text())["Visualization Manager"]
    displays = {display["Topic"]["Value"]: display for display in manager["Displays"]}
    assert displays.keys() == {"/ihmmgp/markers", "/tracks"}
    names = NAMESPACES | SIGNAL_NAMESPACES | {"plan", "conflicts"}
    assert displays["/ihmmgp/markers"]["Namespaces"] == dict.fromkeys(names, True)
    assert manager["Global Options"]["Fixed Frame"] == "map"
    assert manager["Views"]["Current"]["Class"] == "rviz_default_plugins/TopDownOrtho"
    assert manager["Views"]["Current"]["Target Frame"] == "ihmmgp_view"
