"""Stop lines and signals through the whole pipeline, against the simulator's true lights."""

from dataclasses import astuple, replace
from pathlib import Path

import numpy as np
import pytest
from support.driving import as_points
from support.learned import CYCLE, fixed_plan, fixed_plan_run
from support.saving import loaded

from ihmmgp_ros.formats.model_file import load_model
from ihmmgp_ros.traffic import Parameters, Pipeline, Transform

pytestmark = pytest.mark.slow

FIXTURES = Path(__file__).parents[2] / "fixtures"
SURE = 0.9


class Scene:
    """One run at 2 Hz: its first cycles, the site as it was after them, and the next cycle and a half."""

    def __init__(self):
        plan, run = fixed_plan(), fixed_plan_run()
        self.truth, self.early, self.late = plan.truth, plan.early, plan.late[: 3 * CYCLE]
        self.first_results, self.results = (
            run.results[: len(self.early)],
            run.results[len(self.early) :][: 3 * CYCLE],
        )
        self.site = self.first_results[-1].sites[0].site

    def resumed(self, **parameters):
        return loaded(fixed_plan_run().model, path_horizon=0, **parameters)

    def carry_on(self, batches):
        return list(self.resumed().run(batches))

    def lane_of(self, line):
        lane = min(self.truth.lanes, key=lambda each: abs(complex(*each.position) - complex(*line.position)))
        assert line.position == pytest.approx(lane.position, abs=1.5)
        return lane

    def cases(self, results, delay_ns=0):
        """The probability of go and the true light, for each line in each frame."""
        rows = [
            (go, self.truth.is_green(self.lane_of(line).stage, result.frame.end_ns - delay_ns - 1))
            for result in results
            for line, go in zip(result.signals.lines, result.signals.go, strict=True)
        ]
        go, is_green = np.array(rows).T
        return go, is_green > 0


@pytest.fixture(scope="module")
def scene():
    return Scene()


def assert_is_useful(go, is_green):
    assert np.mean(go[is_green] > 0.5) > 0.85
    assert np.mean(go[~is_green] < 0.5) > 0.9
    assert np.mean(is_green[go >= SURE]) > 0.95


def test_every_lane_gets_a_line_that_keeps_its_id_and_is_grouped_by_its_light(scene):
    lines = scene.site.stop_lines
    assert {scene.lane_of(line) for line in lines} == set(scene.truth.lanes)
    given = {
        (line.line_id, scene.lane_of(line)) for each in scene.first_results for line in each.signals.lines
    }
    assert len(given) == len(lines) == 12
    assert len({(line.group_id, scene.lane_of(line).stage) for line in lines}) == 4
    assert len({line.group_id for line in lines}) == 4
    through = [line for line in lines if scene.lane_of(line).stage == 0]
    assert np.mean([line.green_share for line in through]) == pytest.approx(25 / CYCLE, abs=0.06)
    assert np.mean([line.flow for line in through]) == pytest.approx(275, rel=0.25)


def test_go_is_right_and_the_countdowns_reach_past_the_forecast(scene):
    assert_is_useful(*scene.cases(scene.results))
    signals, end_ns = scene.results[20].signals, scene.results[20].frame.end_ns
    waits = []
    for line in signals.lines:
        greens = [
            scene.truth.is_green(scene.lane_of(line).stage, end_ns + tick * 10**8) for tick in range(1000)
        ]
        waits.append(np.diff(np.array(greens, int)).argmax() / 10)
    assert max(waits) > 60
    assert signals.until_go == pytest.approx(waits, abs=2)


def test_the_first_sure_greens_are_true(scene):
    go, is_green = scene.cases(scene.first_results)
    _, was_green = scene.cases(scene.first_results, delay_ns=3 * 10**9)  # and so at most amber
    assert np.mean(go[is_green] >= SURE) > 0.4
    assert np.mean((is_green | was_green)[go >= SURE]) > 0.99


def test_a_saved_model_carries_on_with_the_same_estimates(scene):
    resumed = scene.resumed()
    np.testing.assert_equal(astuple(resumed.sites[0]), astuple(scene.site))
    for ours, theirs in zip(resumed.run(scene.late[:60]), scene.results[:60], strict=True):
        np.testing.assert_equal(astuple(ours.signals), astuple(theirs.signals))


def test_a_frozen_model_finds_the_phase_again_on_another_day(scene):
    frozen, delay_ns = scene.resumed(learn=False), 86_437 * 10**9
    results = list(frozen.run(replace(each, stamp_ns=each.stamp_ns + delay_ns) for each in scene.late))
    assert_is_useful(*scene.cases(results[20:], delay_ns))
    assert frozen.sites[0].stop_lines == scene.site.stop_lines


def with_vehicle(batches, place, direction, along):
    """Add a vehicle that is `along[k]` metres past a place in the k-th batch."""
    batches = list(batches)
    for row, (distance, speed) in enumerate(zip(along, 2 * np.gradient(along), strict=True)):
        batch, position, velocity = batches[row], place + distance * direction, speed * direction
        is_kept = np.abs(((as_points(batch.positions) - place) / direction).imag) > 1
        batches[row] = replace(
            batch,
            ids=[*batch.ids[is_kept], "added"],
            positions=[*batch.positions[is_kept], (position.real, position.imag)],
            velocities=[*batch.velocities[is_kept], (velocity.real, velocity.imag)],
        )
    return batches


@pytest.mark.parametrize(
    "along",
    [
        np.linspace(-60, 60, 24),
        np.r_[np.linspace(-12, 0, 6), np.zeros(8), np.linspace(0, 3, 6), np.full(6, 3)],
        np.r_[np.linspace(-12, 0, 6), np.zeros(8), np.arange(12) ** 2 / 4],
    ],
    ids=["runner", "creeper", "turn on red"],
)
def test_one_vehicle_does_not_turn_a_red_line_green(scene, along):
    lane = next(each for each in scene.truth.lanes if each.stage == 2)
    batches = with_vehicle(scene.late[:40], complex(*lane.position), np.exp(1j * lane.heading), along)
    assert not any(scene.truth.is_green(2, each.stamp_ns) for each in batches)
    go = [
        go
        for result in scene.carry_on(batches)
        for line, go in zip(result.signals.lines, result.signals.go, strict=True)
        if scene.lane_of(line).stage == 2
    ]
    assert len(go) == 4 * 40
    assert max(go) < 0.5


def test_a_vehicle_is_told_the_line_ahead_in_its_lane_until_it_has_passed(scene):
    lane = next(each for each in scene.truth.lanes if each.stage == 0)
    (x, y), batches = lane.position, scene.late[:16]
    poses = [
        Transform.level(each.stamp_ns, "map", "base_link", x - 50 + 5 * row, y, 0)
        for row, each in enumerate(batches)
    ]
    results = scene.carry_on(
        replace(each, transforms=[pose]) for each, pose in zip(batches, poses, strict=True)
    )
    (own_id,) = (line.line_id for line in results[0].signals.lines if scene.lane_of(line) == lane)
    assert [each.signals.ahead_id for each in results[2:10]] == [own_id] * 8
    assert {each.signals.ahead_id for each in results[12:]} == {-1}


@pytest.mark.parametrize("number", [1, 2])
def test_a_model_of_an_earlier_format_learns_stop_lines_from_then_on(scene, number):
    pipeline = load_model(FIXTURES / f"model_format_{number}.npz", path_horizon=0)
    assert not any(site.stop_lines for site in pipeline.sites)
    *_, result = pipeline.run(scene.early[:500])
    assert len({scene.lane_of(line) for line in result.signals.lines}) > 8
    assert np.isfinite(result.signals.go).all()


def test_the_papers_algorithm_has_no_stop_lines(scene):
    *_, result = Pipeline(Parameters(path_horizon=0, algorithm="paper")).run(scene.early[:300])
    assert scene.first_results[299].signals.lines
    assert not result.signals.lines
