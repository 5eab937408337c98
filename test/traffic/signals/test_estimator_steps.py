"""The estimator's steps, each on input whose answer is known."""

import numpy as np
import pytest
from support.lights import signals_of, stop_line

from ihmmgp_ros.arrays import make_records
from ihmmgp_ros.traffic.frames import Ego
from ihmmgp_ros.traffic.signals.countdown import HORIZONS, countdowns
from ihmmgp_ros.traffic.signals.cycle import ONSET, find_period
from ihmmgp_ros.traffic.signals.evidence import VEHICLE, Detections, Evidence, Traffic
from ihmmgp_ros.traffic.signals.in_view import SignalsInView
from ihmmgp_ros.traffic.signals.labels import Labels
from ihmmgp_ros.traffic.signals.lines import WaitingPlaces


def traffic(*vehicles):
    """Each is eastbound and has stood at (0, 0) for long, unless it says otherwise."""
    usual = dict.fromkeys(VEHICLE.names, 0) | {"heading": 1, "stop_duration": 9, "gives_evidence": True}
    return Traffic(0.0, np.array([tuple((usual | each).values()) for each in vehicles], VEHICLE))


def detect(*vehicles):
    return Detections.of(make_records(VEHICLE, heading=[1]), traffic(*vehicles), 0.5)


@pytest.mark.parametrize(
    ("vehicles", "evidence"),
    [
        ([], Evidence.NOTHING),
        ([{}], Evidence.WAITING),
        ([{"position": 3.2j}], Evidence.NOTHING),
        ([{"gives_evidence": False}], Evidence.NOTHING),
        ([{}, {"position": 7}], Evidence.NOTHING),
        ([{"position": 2, "speed": 1}], Evidence.CREEPING),
        ([{"position": 2, "speed": 10}], Evidence.PASSING),
        ([{"position": 2, "speed": 10, "heading": 1j}], Evidence.NOTHING),
        ([{"position": 0.5, "speed": 3, "acceleration": -3}], Evidence.CREEPING),
        ([{"position": -15, "speed": 8, "acceleration": -2}], Evidence.BRAKING),
        ([{"position": -15, "speed": 13, "acceleration": -1.5}], Evidence.NOTHING),
        ([{"position": -15, "speed": 13}], Evidence.GOING),
        ([{"position": -15, "speed": 8}], Evidence.NOTHING),
        ([{"speed": 1, "acceleration": 1.5}], Evidence.GOING),
    ],
)
def test_a_detector_reads_its_own_lane(vehicles, evidence):
    assert detect(*vehicles).evidence.tolist() == [evidence]


@pytest.mark.parametrize(("aside", "passes"), [(0.5, [1, 0]), (1.4, [0, 0]), (2.3, [0, 1])])
def test_a_vehicle_between_two_lanes_shows_the_green_of_neither(aside, passes):
    lines = make_records(VEHICLE, position=[0, 2.8j], heading=1)
    seen = Detections.of(lines, traffic({"position": 2 + 1j * aside, "speed": 10}), 0.5)
    assert (seen.evidence == Evidence.PASSING).tolist() == passes


@pytest.mark.parametrize(
    ("other", "must_yield", "is_jammed"),
    [
        ({"position": 12 - 40j, "heading": 1j, "speed": 10}, True, False),
        ({"position": 12 + 20j, "heading": 1j, "speed": 10}, False, False),
        ({"position": 12 - 15j, "heading": 1j}, False, False),
        ({"position": 12 + 15j, "heading": 1j}, False, True),
        ({"position": 35}, False, True),
    ],
)
def test_a_detector_sees_other_reasons_to_wait(other, must_yield, is_jammed):
    seen = detect({}, other)
    assert (seen.must_yield[0], seen.is_jammed[0]) == (must_yield, is_jammed)


def test_a_lanes_place_is_neither_in_its_queue_nor_in_the_junction():
    places = WaitingPlaces(0.5)
    for vehicles, frames in [
        ([{}, {"position": -7}], 40),
        ([{"position": -7}], 10),  # the first is hidden
        ([{"position": 15}], 80),  # a turner
        ([{"position": 15, "heading": 1j, "speed": 9}], 8),
        ([{"position": 35}], 80),
    ]:
        for _ in range(frames):
            places.update(traffic(*vehicles))
    assert places.one_for_each_lane(15 + 0j)["position"].tolist() == [0]


@pytest.mark.parametrize(
    ("seen", "expected"),
    [
        (".....wwwwwwcp.p.p.p......", "..ssssssss.gggggg........"),
        (".....wwwwcccwwwww........", "..sssssssssssssss........"),
        ("........p................", ".....gg.................."),
    ],
)
def test_labels_allow_for_reactions_and_a_creep_is_no_go(seen, expected):
    kinds = {".": Evidence.NOTHING, "w": Evidence.WAITING, "c": Evidence.CREEPING, "p": Evidence.PASSING}
    labels = Labels.of(np.array([[kinds[each] for each in seen]], np.int8), np.arange(len(seen), dtype=float))
    assert (
        "".join(np.select([labels.stop[0], (labels.flows | labels.starts)[0]], ["s", "g"], ".")) == expected
    )


def period_of(times, groups):
    return find_period(make_records(ONSET, time=times, kind=groups))


def test_a_few_visits_prove_no_period():
    for seed in range(20):
        visits = np.random.default_rng(seed).uniform(200, 400, 4).cumsum()
        assert period_of(np.append(visits, visits + 30), np.repeat([0, 1], 4))[0] == 0


def test_the_period_is_found_across_gaps_and_after_a_change_and_not_at_an_actuated_signal():
    random = np.random.default_rng(0)
    cycles = np.repeat(np.sort(random.choice(60, 15, replace=False)), 2)
    groups = np.arange(30) % 2
    times = 87.3 * cycles + 40 * groups + random.normal(0, 0.7, 30)
    assert period_of(times, groups) == (pytest.approx(87.3, abs=0.05), times[0])
    later = times[-1] + 70.0 * (1 + np.arange(30) // 2) + 30 * groups
    assert period_of(np.append(times, later), np.tile(groups, 2)) == (pytest.approx(70, abs=0.1), later[0])
    assert period_of(random.uniform(20, 70, 30).cumsum(), groups)[0] == 0


def test_countdowns_reach_the_next_green_and_are_unknown_beyond_the_votes():
    go = np.array([(HORIZONS - 70) % 90 < 15, HORIZONS % 90 < 20, HORIZONS < 0], float)
    votes = np.array([go, 1 - go])
    votes[:, 2, 30:] = 0
    until_go, until_stop = countdowns(votes, np.array([False, True, False]))
    np.testing.assert_equal(until_go[:2], [[69.5, 69, 70], [89.5, 89, 90]])
    assert np.isnan(until_go[2, 0])
    np.testing.assert_equal(until_stop[:, 0], [84.5, 19.5, np.nan])


def test_the_line_ahead_is_in_the_vehicles_own_lane_of_any_site():
    in_view = SignalsInView([signals_of([stop_line(2)], 0.9), signals_of([stop_line(0), stop_line(1)], 0.1)])
    assert in_view.signals.go.tolist() == [0.1, 0.1, 0.9]
    positions, headings = np.array([-40 + 4j, 8j, 20 + 8j, 12j, 0]), np.array([1, 1, 1, 1, -1], complex)
    np.testing.assert_equal(in_view.ahead_of(positions, headings), ([0, 1], [1, 2], [50, 10]))


@pytest.mark.parametrize(
    ("position", "ahead_id"), [(-200 + 3j, 1), (-320 + 4j, -1), (-30 + 8j, -1), (50 + 8j, 2)]
)
def test_the_line_ahead_of_the_vehicle_is_the_next_within_300_m(position, ahead_id):
    beyond = [
        signals_of([stop_line(0), stop_line(1)], 0.5),
        signals_of([stop_line(2, position=(200, 8))], 0.5),
    ]
    in_view = SignalsInView([])
    signals = in_view.seen_from(Ego(position, 1 + 0j, 0.0, has_moved=True), beyond)
    assert (len(signals.lines), signals.ahead_id) == (3, ahead_id)
    assert not len(in_view.ahead_of(np.array([0j]), np.array([1 + 0j]))[0])
