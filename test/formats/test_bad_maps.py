"""What `fit` says of a lanelet map that it cannot use."""

import re

import pytest
from support.commands import ihmmgp
from support.maps import edit, give_degrees, name_projector
from support.scenes import stream, write_table
from support.signals import write_map


@pytest.fixture
def path(tmp_path):
    return write_map(tmp_path / "map.osm")


@pytest.fixture
def refusal(tmp_path, capsys):
    def refusal(path):
        table = write_table(tmp_path / "table.csv", stream(0, 1))
        outputs = "--no-report", "--out", tmp_path / "out", "--record", tmp_path / "bag"
        assert ihmmgp("fit", table, *outputs, "-p", f"lanelet_map={path}") == 1
        return capsys.readouterr().err

    return refusal


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("projector_type: MGRS", "node 1 has the lat, lon and ele .* under the projector MGRS"),
        ("projector_type: [", "is not YAML .*line 1"),
        ("", "needs the projector_type"),
        ("projector_type: UTM\nmap_origin: {latitude: 35, longitude: 139}", "needs the projector_type"),
        ("projector_type: LocalCartesian", "map_origin's latitude"),
        ("projector_type: LocalCartesian\nmap_origin: {latitude: 139, longitude: 35}", "in degrees"),
        (
            "projector_type: TransverseMercator\nmap_origin: {latitude: 35, longitude: 139}\nscale_factor: 0",
            "scale_factor above 0",
        ),
    ],
)
def test_a_projector_that_cannot_place_the_map_is_refused(refusal, path, text, cause):
    path.with_name("map_projector_info.yaml").write_text(text)
    assert re.search(cause, refusal(path))


def test_an_origin_a_quarter_of_the_world_away_is_refused(refusal, path):
    give_degrees(path, lambda _: (1.3, 103.8))
    name_projector(path.parent, "TransverseMercator", (1.3, 13.8))
    assert re.search("too far from its map_origin", refusal(path))


@pytest.mark.parametrize(
    ("pattern", "replacement", "cause"),
    [
        (".*", "", "not XML"),
        ("</osm>", "", "not XML .*line"),
        ("UTF-8", "Shift_JIS", "not XML"),
        ("UTF-8", "unheard-of", "not XML"),
        ("<osm>", '<!DOCTYPE osm [<!ATTLIST nd a CDATA "b">]><osm>', "delete its <!DOCTYPE"),
        ("<osm>", '<!DOCTYPE osm [<!ENTITY a "b">]><osm>', "delete its <!DOCTYPE"),
        ("<osm>", "<!DOCTYPE osm [ what follows is never parsed", "delete its <!DOCTYPE"),
        ("<osm>.*", "<OpenDRIVE/>", "no road lanelet in it refers to a traffic_light"),
        ('<node id="1"', '<node id="one"', "a <node> has the id 'one'"),
        ('<node id="1"', '<node id="-1"', "node 1 of way 10 is missing"),
        ('<way id="10"', '<way id="-10"', "way 10 is missing"),
        ('role="left"', 'role="lift"', "lanelet 21 needs one left and one right bound"),
        ('"local_x" v="-15.0"', '"local_x" v="-15,0"', "node 1 has the local_x and local_y .'-15,0'"),
        ('"local_x" v="-15.0"', '"local_x" v="nan"', "node 1 has the local_x"),
        ('"local_x"', '"x"', "node 1 has the local_x .* under the projector Local"),
    ],
)
def test_a_bad_map_is_refused_with_its_cause(refusal, path, pattern, replacement, cause):
    edit(path, pattern, replacement)
    assert re.search(f"lanelet_map {path}: .*{cause}", refusal(path))


@pytest.mark.parametrize(
    ("name", "cause"), [("absent.osm", "No such file"), ("", "an .osm file or a folder of them")]
)
def test_a_path_that_holds_no_map_is_refused(refusal, tmp_path, name, cause):
    assert re.search(cause, refusal(tmp_path / name))
