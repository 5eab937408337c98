"""The rule by which a full store forgets, in each of the stores that it serves."""

from pathlib import Path

import numpy as np
import pytest
from support.saving import saved_arrays

from ihmmgp_ros.arrays import make_records
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.model_file import load_model
from ihmmgp_ros.traffic import Parameters
from ihmmgp_ros.traffic.grids import CountGrid
from ihmmgp_ros.traffic.paths import index as snippet_index
from ihmmgp_ros.traffic.paths import tiles
from ihmmgp_ros.traffic.paths.snippets import SNIPPET
from ihmmgp_ros.traffic.results import NO_SITE
from ihmmgp_ros.traffic.sites.known_site import SiteStats
from ihmmgp_ros.traffic.sites.site_map import SiteMap
from ihmmgp_ros.traffic.sites.site_model import Ids
from ihmmgp_ros.traffic.tracks import to_nanoseconds

PLACES, SNIPPETS = 20, 1600
HOUR, DAY = 3600, 86_400
COMMUTE, NEW = range(-3, 0), range(-13, -10)


def point(place):
    return np.array([640.0 * place * (1 - 1j)])


class Blocks:
    def __init__(self):
        self.store = CountGrid(1.0, 4, layers=1, capacity=PLACES)

    def see(self, place, stamp_ns):
        self.store.add(point(place), 0, stamp_ns)

    def amount(self, place):
        return self.store.counts(point(place)).item()


class Tiles:
    def __init__(self):
        self.store = snippet_index.SnippetIndex()

    def see(self, place, stamp_ns, count=20):
        self.store.add(make_records(SNIPPET, position=point(place).repeat(count)), stamp_ns)

    def amount(self, place):
        return int(np.sum(self.store.snippets()["position"] == point(place)))


class Sites:
    def __init__(self):
        self.store = SiteMap(Parameters(max_sites=PLACES), Ids())
        self.store.divide()

    def see(self, place, stamp_ns):
        self.store.retention.use([], stamp_ns)  # as in each frame with no site in view
        if not self.amount(place):
            assert self.store.make_room()
            self.store.add(SiteStats(point(place).item()))
        self.store.retention.use(self.store.nearest(point(place), 1).tolist(), stamp_ns)

    def amount(self, place):
        return int(self.store.nearest(point(place), 1).item() != NO_SITE)


class Vehicle:
    def __init__(self, kind):
        self.kind, self.now = kind(), 0

    def drive(self, places, *, after=HOUR, times=1):
        for _ in range(times):
            self.now += after
            for place in places:
                self.now += 10
                self.kind.see(place, to_nanoseconds(self.now))
        return self

    def amounts(self, places):
        return [self.kind.amount(place) for place in places]


@pytest.fixture(autouse=True)
def small_index(monkeypatch):
    monkeypatch.setattr(snippet_index, "CAPACITY", SNIPPETS)
    monkeypatch.setattr(snippet_index, "_MOST_TILES", PLACES)


@pytest.fixture(params=[Blocks, Tiles, Sites])
def vehicle(request):
    return Vehicle(request.param)


def test_a_commute_outlasts_new_roads_which_stay_bounded(vehicle):
    before = vehicle.drive(COMMUTE, after=DAY, times=5).amounts(COMMUTE)
    vehicle.drive(range(60))
    assert vehicle.amounts(COMMUTE) == before
    assert np.flatnonzero(vehicle.amounts(range(60))).tolist() == list(range(60 - PLACES + len(COMMUTE), 60))


def test_long_jams_do_not_pass_for_a_commute(vehicle):
    before = vehicle.drive(COMMUTE, after=DAY, times=3).amounts(COMMUTE)
    for place in range(2 * PLACES):
        vehicle.drive([place], after=HOUR / 4, times=8)
    assert vehicle.amounts(COMMUTE) == before


def test_a_new_route_takes_the_place_of_regular_ones_that_are_no_longer_driven(vehicle):
    vehicle.drive(range(PLACES), after=DAY, times=10)
    fresh = Vehicle(type(vehicle.kind))
    for day in range(10):
        vehicle.drive(NEW, after=DAY).drive(range(100 + 2 * day, 102 + 2 * day))
        assert all(vehicle.amounts(NEW))
        if day < 5:  # from then on it is regular, and has its share like the others
            assert vehicle.amounts(NEW) == fresh.drive(NEW).amounts(NEW)


def test_the_commute_does_not_push_out_a_weekly_route(vehicle):
    vehicle.drive(range(PLACES - len(NEW)), after=DAY, times=10)
    before = vehicle.drive(NEW).amounts(NEW)
    assert vehicle.drive(range(PLACES - len(NEW)), after=DAY, times=7).amounts(NEW) == before


def test_a_regular_place_that_is_left_goes_in_the_end(vehicle):
    vehicle.drive(COMMUTE, after=DAY, times=10)
    for first in range(0, 60, 5):
        vehicle.drive(range(first, first + 5), after=DAY, times=4).drive([first], after=DAY, times=12)
    assert not any(vehicle.amounts(COMMUTE))


@pytest.mark.parametrize("pause", [1000 * DAY, -1000 * DAY])
def test_a_jump_of_the_clock_costs_nothing(vehicle, pause):
    before = vehicle.drive(COMMUTE, after=DAY, times=5).amounts(COMMUTE)
    assert vehicle.drive([0], after=pause).drive(range(40)).amounts(COMMUTE) == before


@pytest.mark.parametrize("kind", [Blocks, Tiles])
def test_a_restart_changes_nothing(kind):
    routes = np.random.default_rng(0).integers(-15, 15, (40, 6)).tolist()
    unbroken, restarted = Vehicle(kind), Vehicle(kind)
    for route in routes:
        arrays, restarted.kind = restarted.kind.store.to_arrays(), kind()
        restarted.kind.store.load_arrays(arrays)
        for each in (unbroken, restarted):
            each.drive(route)
    np.testing.assert_equal(restarted.kind.store.to_arrays(), unbroken.kind.store.to_arrays())


def test_a_pole_keeps_its_quiet_tiles_for_a_year_and_the_busy_ones_share_the_rest():
    pole = Tiles()
    for hour in range(0, 365 * 24, 12):
        for place, count in enumerate([1, 30, 30, 90]):
            pole.see(place, to_nanoseconds(hour * HOUR), count)
    assert [pole.amount(place) for place in range(4)] == pytest.approx([SNIPPETS / 4] * 4, rel=0.25)


def test_making_room_takes_far_fewer_steps_than_there_are_new_snippets(monkeypatch):
    monkeypatch.setattr(snippet_index, "_MOST_TILES", 1000)
    index, thinned, thin = Vehicle(Tiles).drive(range(SNIPPETS // 20)).kind, [], tiles.Tile.thin
    monkeypatch.setattr(tiles.Tile, "thin", lambda tile: (thinned.append(tile), thin(tile)))
    index.see(-1, to_nanoseconds(DAY), 400)
    assert (len(index.store), len(thinned)) == (SNIPPETS, 25)


@pytest.mark.parametrize("kind", [Blocks, Tiles])
def test_a_snapshot_shares_what_has_not_changed_and_is_never_written(kind):
    vehicle = Vehicle(kind).drive([0, 1])
    earlier = vehicle.kind.store.to_arrays(with_transient=False)
    copies = {name: array.copy() for name, array in earlier.items()}
    later = vehicle.drive([1], after=DAY).kind.store.to_arrays(with_transient=False)
    np.testing.assert_equal(earlier, copies)
    unchanged = next(name for name in earlier if not name.startswith("usage/"))
    assert np.shares_memory(earlier[unchanged], later[unchanged])


def test_recordings_that_are_merged_count_as_returns():
    fleet = Vehicle(Blocks)
    for day, places in enumerate([COMMUTE, COMMUTE, range(15), range(15, 30)], start=1):
        fleet.kind.store.merge(Vehicle(Blocks).drive(places, after=day * DAY).kind.store)
    assert fleet.amounts(COMMUTE) == [2, 2, 2]
    assert sum(fleet.amounts(range(30))) == PLACES - len(COMMUTE)


def test_tiles_keep_their_usage_in_another_index():
    first, second = Vehicle(Tiles).drive(COMMUTE, after=DAY, times=3).drive(range(10)), Vehicle(Tiles)
    second.kind.store.restore(*first.kind.store.pop_all())
    second.drive(range(10, 22))
    assert second.amounts([*COMMUTE, 4, 5]) == [60, 60, 60, 0, 20]


@pytest.mark.parametrize("version", [1, 2])
def test_what_an_earlier_format_knew_outlasts_new_roads(version):
    vehicle, fixture = Vehicle(Tiles), Path(__file__).parents[1] / f"fixtures/model_format_{version}.npz"
    arrays, index = saved_arrays(load_model(fixture), "paths/"), vehicle.kind.store
    index.load_arrays({name.removeprefix("paths/"): array for name, array in arrays.items()})
    known = set(index.snippets()["position"].tolist())
    vehicle.drive(range(100, 160))
    assert known
    assert known <= set(index.snippets()["position"].tolist())


def test_usage_that_contradicts_the_places_is_refused():
    arrays = Vehicle(Blocks).drive([1, 2]).kind.store.to_arrays()
    with pytest.raises(InputError, match="their usage contradict"):
        Blocks().store.load_arrays(arrays | {"usage/keys": arrays["usage/keys"] + 1})
