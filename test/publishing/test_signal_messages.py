"""What goes out on ~/signals and ~/traffic_lights, given a frame's estimates."""

from copy import deepcopy
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from support.scenes import stream
from support.signals import EAST_LEFT, EAST_THROUGH, estimates, light_of, line_at, write_map

from ihmmgp_ros.formats.bags.typestore import known_types
from ihmmgp_ros.formats.messages.factory import RosbagsFactory, stamp_to_ns
from ihmmgp_ros.publishing.topics import OutputTopics
from ihmmgp_ros.publishing.traffic_lights import LIGHTS_TYPE, Colour, TrafficLights
from ihmmgp_ros.traffic import Pipeline

RED, GREEN, UNKNOWN = Colour.RED, Colour.GREEN, Colour.UNKNOWN
NO_TIMES = (np.nan,) * 3
SHIFT = 89_000 + 43_000j


@pytest.fixture(scope="module")
def lights(tmp_path_factory):
    return TrafficLights(str(write_map(tmp_path_factory.mktemp("map") / "map.osm")))


def colours(lights, *rows):
    signals = estimates(*((line, go, NO_TIMES, NO_TIMES) for line, go in rows))
    return {state.light_id: state.colour for state in lights.states(signals)}


def published(topic, signals, lights=None):
    """The topic's message for a frame that ends at 1 s, as a bag would give it back."""
    types, pipeline = known_types(), Pipeline()
    *_, result = pipeline.run(stream(0, 1))
    pipeline.origin = (SHIFT.real, SHIFT.imag)
    topics = OutputTopics(RosbagsFactory(types), pipeline, lights)
    ((_, message),) = topics.messages([replace(result, signals=signals)], {topic})
    return types.deserialize_cdr(types.serialize_cdr(message, message.__msgtype__), message.__msgtype__)


def test_signals_give_each_line_in_the_headers_frame():
    known = line_at(7, shift=SHIFT), 0.25, (1, 2, 3), (4, 5, 6)
    message = published("signals", estimates(known, (line_at(8), np.nan, NO_TIMES, NO_TIMES), ahead_id=8))
    line, unknown = message.lines
    assert (stamp_to_ns(message.header.stamp), message.ahead_line_id) == (10**9, 8)
    assert (line.line_id, line.site_id, line.group_id, line.go, line.heading) == (7, 4, 6, 0.25, np.pi / 2)
    assert (line.position.x, line.position.y, line.position.z) == (3.5, -18, 1.5)
    assert (line.until_go_earliest, line.until_go, line.until_go_latest) == (1, 2, 3)
    assert (line.until_stop_earliest, line.until_stop, line.until_stop_latest) == (4, 5, 6)
    assert (line.green_share, line.usual_wait, line.flow) == (0.25, 21, 300)
    assert np.isnan([unknown.go, unknown.until_go, unknown.until_stop_earliest]).all()


@pytest.mark.parametrize("place", [{}, {"setback": -1}, {"setback": 8}, {"aside": 1.2}, {"turned": 0.25}])
def test_a_line_belongs_to_the_light_of_its_own_lane(lights, place):
    for lane in range(12):
        assert colours(lights, (line_at(lane, **place), 0.0)) == {light_of(lane): RED}


@pytest.mark.parametrize("place", [{"setback": -5}, {"setback": 15}, {"aside": 3.5}, {"turned": np.pi}])
def test_a_line_elsewhere_belongs_to_no_light(lights, place):
    assert colours(lights, (line_at(0, **place), 1.0)) == {}


@pytest.mark.parametrize(
    ("first", "second", "colour"),
    [
        (0.9, 1.0, GREEN),
        (0.1, 0.0, RED),
        (0.89, 1.0, UNKNOWN),
        (0.0, 0.11, UNKNOWN),
        (1.0, 0.0, UNKNOWN),
        (1.0, np.nan, UNKNOWN),
        (np.nan, 0.0, UNKNOWN),
    ],
)
def test_a_light_has_a_colour_only_if_all_its_lines_are_sure_of_it(lights, first, second, colour):
    assert colours(lights, (line_at(1), first), (line_at(2), second)) == {EAST_THROUGH: colour}


def test_a_light_is_not_green_while_one_of_its_turns_has_no_line(lights):
    assert colours(lights, (line_at(1), 1.0)) == {EAST_THROUGH: UNKNOWN}  # only lane 2 turns right
    assert colours(lights, (line_at(2), 1.0)) == {EAST_THROUGH: GREEN}


def test_a_lane_whose_turns_have_different_lights_makes_neither_green(tmp_path):
    tree = ElementTree.parse(path := write_map(tmp_path / "map.osm"))
    tree.getroot().append(arrow := deepcopy(tree.find(f"relation[@id='{EAST_THROUGH}']")))
    arrow.set("id", "1")
    tree.find(f"relation/tag[@v='right']/../member[@ref='{EAST_THROUGH}']").set("ref", "1")
    tree.write(path)
    split = TrafficLights(str(path))
    assert colours(split, (line_at(2), 1.0)) == {1: UNKNOWN, EAST_THROUGH: UNKNOWN}
    assert colours(split, (line_at(2), 0.0)) == {1: RED, EAST_THROUGH: RED}


@pytest.mark.parametrize(
    ("go", "until_go", "until_stop", "changes"),
    [
        (0.0, (6, 7, 9), (19, 25, 30), ((GREEN, 9), (RED, 19))),
        (0.0, (20, 25, 30), (40, 45, 50), ()),  # the two greens may not overlap
        (0.0, NO_TIMES, (19, 25, 30), ()),
        (0.0, (6, 7, 9), NO_TIMES, ()),
        (1.0, (60, 70, 80), (19, 25, 30), ((RED, 19),)),
        (1.0, NO_TIMES, NO_TIMES, ((RED, 20),)),
        (0.5, (6, 7, 9), (19, 25, 30), ()),
    ],
)
def test_green_is_predicted_late_and_red_early(lights, go, until_go, until_stop, changes):
    signals = estimates((line_at(1), go, (4, 5, 8), (20, 22, 24)), (line_at(2), go, until_go, until_stop))
    assert [state.changes for state in lights.states(signals)] == [changes]


def test_traffic_lights_have_the_maps_ids_and_autowares_constants(tmp_path):
    lights = TrafficLights(str(write_map(tmp_path / "map.osm", SHIFT)))
    rows = [(line_at(lane, shift=SHIFT), go, (1, 2, 3), (4, 5, 6)) for lane, go in ((0, 0.0625), (1, 0.5))]
    message = published("traffic_lights", estimates(*rows), lights)
    unknown, red = message.traffic_light_groups
    assert (unknown.traffic_light_group_id, red.traffic_light_group_id) == (EAST_THROUGH, EAST_LEFT)
    assert [(each.color, each.confidence) for each in unknown.elements] == [(0, 0)]
    (lamp,) = red.elements
    assert (lamp.color, lamp.shape, lamp.status) == (lamp.RED, lamp.CIRCLE, lamp.SOLID_ON)
    assert (stamp_to_ns(message.stamp), lamp.confidence) == (10**9, 0.9375)
    assert [
        (
            stamp_to_ns(each.predicted_stamp) / 1e9,
            each.simultaneous_elements[0].color,
            each.information_source,
        )
        for each in red.predictions
    ] == [(4, lamp.GREEN, "INTERNAL_ESTIMATION"), (5, lamp.RED, "INTERNAL_ESTIMATION")]


def test_a_map_is_in_doubt_from_the_first_line_until_one_matches(tmp_path):
    lights, warnings = TrafficLights(str(write_map(tmp_path / "map.osm"))), []
    for lines in ([], [line_at(0, shift=SHIFT)], [], [line_at(0)], [line_at(0, shift=SHIFT)]):
        published("state", estimates(*((line, 1.0, NO_TIMES, NO_TIMES) for line in lines)), lights)
        warnings.append("(88982, 43000)" in lights.warning)
    assert warnings == [False, True, True, False, False]


def test_the_definitions_have_the_type_hash_of_autoware_msgs_1_8_to_1_12():
    assert known_types().hash_rihs01(LIGHTS_TYPE) == (
        "RIHS01_6f6bf892681a43836041dabdac5e95dc3125f1f785d7455c77d09a8b4645fc90"
    )
