"""The map reader against lanelet2 and pyproj."""

import numpy as np
import pyproj
import pytest
from support.maps import TOKYO, edit, give_degrees, name_projector
from support.signals import EAST_LEFT, light_of, write_map

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.lanelet_map import read_lane_stops
from ihmmgp_ros.traffic.simulation.roads import LANE_WIDTH, LANES


@pytest.fixture
def path(tmp_path):
    return write_map(tmp_path / "map.osm")


def mgrs_of(latitude, longitude, zone):
    x, y = pyproj.Proj(proj="utm", zone=zone, south=latitude < 0, ellps="WGS84")(longitude, latitude)
    return complex(x % 1e5, y % 1e5)


def places(path):
    """Of the straight lanelets. On a bend, rounding can move a stop by 2 mm."""
    return np.array([stop.position for stop in read_lane_stops(path) if stop.turn == "straight"])


def inverse(projection, corner):
    return lambda place: projection((corner + place).real, (corner + place).imag, inverse=True)[::-1]


ORIGINS = {
    54: TOKYO,
    56: (-33.87, 151.21),
    17: (40.44, -79.99),
    36: (-0.01, 35.99),  # the next zone and the equator are about a kilometre away
    32: (60.39, 5.32),
    33: (78.92, 11.93),
}


@pytest.mark.parametrize("zone", ORIGINS)
@pytest.mark.parametrize("has_file", [True, False])
def test_mgrs_is_utm_within_a_square_and_the_default(path, zone, has_file):
    latitude, longitude = ORIGINS[zone]
    utm = pyproj.Proj(proj="utm", zone=zone, south=latitude < 0, ellps="WGS84")
    expected = places(path) + mgrs_of(latitude, longitude, zone)
    give_degrees(path, inverse(utm, complex(*utm(longitude, latitude))))
    if has_file:
        name_projector(path.parent, "MGRS")
    assert places(path) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("origin", ORIGINS.values())
@pytest.mark.parametrize("name", ["LocalCartesianUTM", "LocalCartesian"])
def test_a_map_lies_where_lanelet2s_projector_puts_it(tmp_path, name, origin):
    lanelet2 = pytest.importorskip("lanelet2")
    kind = "UtmProjector" if name.endswith("UTM") else "LocalCartesianProjector"
    projector = getattr(lanelet2.projection, kind)(lanelet2.io.Origin(*origin))

    def degrees_of(place):
        # The tangent plane is 2 m above the ellipsoid there, so this is the nodes' 700 m.
        point = projector.reverse(lanelet2.core.BasicPoint3d(place.real, place.imag, 698))
        return point.lat, point.lon

    expected = places(path := write_map(tmp_path / "map.osm", 4000 + 3000j))
    give_degrees(path, degrees_of)
    name_projector(tmp_path, name, origin, "scale_factor: 2")
    assert places(path) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(("more", "scale"), [("", 0.9996), ("scale_factor: 0.9999", 0.9999)])
def test_transverse_mercator_starts_at_its_origin_and_has_its_scale(tmp_path, more, scale):
    """Japan's plane rectangular zone IX is such a projection, with a scale of 0.9999."""
    shift, zone_ix = -5000 - 42_000j, pyproj.Proj("EPSG:6677")
    expected = places(path := write_map(tmp_path / "map.osm", shift)) * scale / 0.9999
    give_degrees(path, inverse(zone_ix, 0))
    name_projector(tmp_path, "'TransverseMercator'", (36, 139 + 5 / 6), more)
    assert places(path) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(("name", "degrees"), [("Local", TOKYO), ("local", TOKYO), (None, (0.0, 0.0))])
def test_local_x_counts_under_local_and_where_there_are_no_degrees(path, name, degrees):
    expected = places(path) + 500
    give_degrees(path, lambda _: degrees)
    if name:
        name_projector(path.parent, name)
    assert places(path) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("projector_folder", ["cells", "."])
def test_a_folder_is_all_its_files_with_the_overlap_once(path, projector_folder):
    whole, cells = set(read_lane_stops(path)), path.with_name("cells")
    cells.mkdir()
    for name, left_out in [("1.osm", "900[1-3]"), ("2.OSM", "900[5-8]"), ("3.osm", "900.")]:
        edit(write_map(cell := cells / name), f'<relation id="{left_out}".*?</relation>', "", count=0)
        edit(cell, 'lat="" lon=""', 'lat="1" lon="1"', count=0)
    (cells / "pointcloud_map.pcd").write_text("no XML")
    name_projector(path.parent, "MGRS")
    name_projector(path.parent / projector_folder, "Local")
    stops = read_lane_stops(cells)
    assert (set(stops), len(stops)) == (whole, len(whole))

    (cells / "3.osm").write_text("<osm>")
    with pytest.raises(InputError, match=r"3\.osm: it is not XML"):
        read_lane_stops(cells)


def test_each_lanelet_stops_where_its_lane_does(path):
    routes = [(light_of(number), route) for number, lane in enumerate(LANES) for route in lane.routes]
    for stop, (light_id, route) in zip(read_lane_stops(path), routes, strict=True):
        assert stop.light_id == light_id
        assert stop.position == pytest.approx(route.start, abs=0.05)
        assert stop.direction == pytest.approx(route.direction, abs=0.11)
        assert stop.width == pytest.approx(LANE_WIDTH, abs=0.05)


def test_a_map_that_lanelet2_wrote_is_read_as_lanelet2_reads_it(tmp_path):
    lanelet2 = pytest.importorskip("lanelet2")
    core, geometry, random = lanelet2.core, lanelet2.geometry, np.random.default_rng(0)

    def way(points):
        return core.LineString3d(
            core.getId(), [core.Point3d(core.getId(), z.real, z.imag, 0) for z in points]
        )

    def bound(offset):
        """A quarter circle, with any number of points, stored in either direction."""
        points = centre + (30 + offset) * start * np.exp(
            1j * side * np.linspace(0, 1.5, random.integers(12, 30))
        )
        return way(points[::-1]).invert() if random.random() < 0.5 else way(points)

    written = core.LaneletMap()
    for number in range(24):
        centre, start, side = 100.0 * number, np.exp(2j * np.pi * random.random()), random.choice([-1, 1])
        lanelet = core.Lanelet(core.getId(), bound(-1.5 * side), bound(1.5 * side))
        lanelet.attributes["subtype"] = "crosswalk" if number == 1 else "road"
        across = centre + np.array([25, 35]) * start * np.exp(1j * side * random.choice([0, 0.7, 1.5]))
        painted = [way(across)] if number % 4 else []
        lanelet.addRegulatoryElement(
            core.TrafficLight(core.getId(), core.AttributeMap(), [way(across)], *painted)
        )
        written.add(lanelet)
    projector = lanelet2.projection.UtmProjector(lanelet2.io.Origin(*TOKYO))
    lanelet2.io.write(str(tmp_path / "map.osm"), written, projector)

    loaded, stops = (
        lanelet2.io.load(str(tmp_path / "map.osm"), projector),
        read_lane_stops(tmp_path / "map.osm"),
    )
    roads = [lanelet for lanelet in loaded.laneletLayer if lanelet.attributes["subtype"] == "road"]
    assert {(stop.lanelet_id, stop.light_id) for stop in stops} == {
        (lanelet.id, light.id) for lanelet in roads for light in lanelet.trafficLights()
    }
    assert len(stops) == 23
    for stop in stops:
        lanelet, place = loaded.laneletLayer[stop.lanelet_id], stop.position - mgrs_of(*TOKYO, 54)
        centreline, painted = geometry.to2D(lanelet.centerline), lanelet.trafficLights()[0].stopLine
        at, before, after = (
            core.BasicPoint2d(z.real, z.imag) for z in place + stop.direction * np.array([0, -1, 1])
        )
        end = centreline[len(centreline) - 1]
        assert geometry.distance(geometry.to2D(painted) if painted else end, at) < 0.1
        assert geometry.distance(centreline, at) < 0.2
        first, last = (geometry.toArcCoordinates(centreline, point).length for point in (before, after))
        assert last - first > 0.8
        assert stop.width == pytest.approx(3, abs=0.15)


def test_a_stop_line_before_its_lanelet_is_where_it_is_painted(path):
    lanelets, last, lights = path.read_text().rpartition('"lanelet"')
    path.write_text(lanelets + last + lights.replace('"local_x" v="-15.0"', '"local_x" v="-21.0"'))
    assert read_lane_stops(path)[1].position == pytest.approx(LANES[1].routes[0].start - 6, abs=0.05)


def test_what_an_editor_deleted_is_left_out(path):
    edit(path, f'id="{EAST_LEFT}"', f'id="{EAST_LEFT}" action="delete"')
    assert {stop.light_id for stop in read_lane_stops(path)} == set(range(9001, 9009)) - {EAST_LEFT}


def test_a_doctype_that_defines_nothing_is_harmless(path):
    stops = read_lane_stops(path)
    edit(path, "<osm>", '<!DOCTYPE osm SYSTEM "osm.dtd"><osm>')
    assert read_lane_stops(path) == stops
