"""Gap acceptance in closed loop: a vehicle waits to turn left, and goes as soon as its plan is clear.

SUMO drives the others, who do not brake for it. It sees them at 5 Hz, with noise, from a new model.
"""

from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.measuring import print_table
from benchmarks.sumo_scenes import CAR, LEFT, RIGHT, STEP, STRAIGHT, Scene, write_scene
from ihmmgp_ros.arrays import Floats, Points, as_pairs, unit
from ihmmgp_ros.traffic import LatestPaths, Paths, Pipeline, TrackBatch, find_conflicts
from ihmmgp_ros.traffic.conflicts import LENGTH, MARGIN, WIDTH

SOUTH, WEST = 3, 2
FREE = ((SOUTH, RIGHT), (SOUTH, STRAIGHT), (SOUTH, LEFT))
# Each junction, and the arms from which the vehicle turns. Its own lane has no other traffic.
JUNCTIONS = {
    "one lane": (Scene("priority", flows=(420, 110), turns=(0.2, 0.7, 0.1), free=FREE, view=85), [SOUTH]),
    "two lanes": (
        Scene("priority", 2, (520, 90), (0.25, 0.6, 0.15), free=(*FREE, (WEST, LEFT)), view=85),
        [SOUTH, WEST],
    ),
    "permissive green": (
        Scene(lanes=2, flows=(600, 350), greens=(40, 14), free=((WEST, LEFT),), view=85),
        [WEST],
    ),
}
DURATION, WARM_UP = 1500, 300  # s
SEED = 1  # the defaults were chosen on other seeds
ARRIVALS, PATIENCE, NEAR_MISS = 7, 40, 1.0  # s: between turns, of standing, and of post-encroachment time
TIMES = STEP * np.arange(41)
PLAN = 31  # steps
LANE = 3.2  # m


class Decision(NamedTuple):
    """What the vehicle knows at one moment, and the (n, len(TIMES)) poses that the others will truly have."""

    time: float
    batch: TrackBatch
    paths: Paths
    ids: np.ndarray
    places: Points
    headings: Points


def left_turn(folder: Path, arm: int) -> Points:
    """Return the plan from an arm's innermost lane: a quadratic Bézier curve, and then straight on."""
    lanes, heading = pd.read_csv(folder / "lanes.csv"), -(1j**arm)
    own = (lanes["x"] + 1j * lanes["y"]).to_numpy()[np.cos(lanes["heading"] - np.angle(heading)) > 0.9]
    start = max(own / heading, key=np.imag)
    corner, end, u = LANE / 2 + 1j * start.imag, LANE / 2 - 1j * start.real, np.linspace(0, 1, 50)
    route = np.r_[(1 - u) ** 2 * start + 2 * u * (1 - u) * corner + u**2 * end, end + 100j] * heading
    progress = np.minimum(1.8 * TIMES[:PLAN], 8).cumsum() * STEP
    return np.interp(progress, np.r_[0, np.abs(np.diff(route)).cumsum()], route)


def decisions(folder: Path, seed: int) -> Iterator[Decision]:
    """Play a scene to a pipeline, and yield every second answer after the warm-up."""
    table, random = pd.read_csv(folder / "tracks.csv.gz"), np.random.default_rng(seed)
    steps, (rows, ids) = (table["t"] / STEP).round().astype(int), pd.factorize(table["id"].astype(str))
    places, velocities = np.full((2, len(ids), steps.max() + 1), np.nan, complex)
    places[rows, steps], velocities[rows, steps] = (
        table["x"] + 1j * table["y"],
        table["vx"] + 1j * table["vy"],
    )
    angles = pd.DataFrame(np.where(np.abs(velocities) > 0.3, np.angle(velocities), np.nan))
    headings = np.exp(1j * angles.ffill(axis=1).bfill(axis=1).to_numpy())
    pipeline, answers = Pipeline(), list[LatestPaths]()
    pipeline.with_paths = False
    for step in range(places.shape[1] - len(TIMES)):
        is_seen, ahead = np.isfinite(places[:, step]), slice(step, step + len(TIMES))
        noise = random.normal(0, [[[0.08]], [[0.25]]], (2, is_seen.sum(), 2))
        seen = as_pairs(np.array([places[is_seen, step], velocities[is_seen, step]])) + noise
        batch = TrackBatch(round(step * STEP * 1e9), ids[is_seen], *seen)
        pipeline.push(batch, answers.append if step % 2 == 0 and step * STEP >= WARM_UP else None)
        if answers:
            comes = np.isfinite(places[:, ahead]).any(axis=1)
            truth = ids[comes].to_numpy(), places[comes, ahead], headings[comes, ahead]
            yield Decision(step * STEP, batch, answers.pop().paths, *truth)


def encroachment_times(plan: Points, places: Points, headings: Points) -> Floats:
    """Return the least seconds between each of n cars' use of any ground and the plan's."""
    rows, steps, own = np.nonzero(np.abs(places[..., None] - plan) < CAR + WIDTH)
    offsets, ours, theirs = (
        places[rows, steps] - plan[own],
        unit(np.gradient(plan))[own],
        headings[rows, steps],
    )
    overlaps = np.ones(len(rows), bool)
    for axis in (ours, 1j * ours, theirs, 1j * theirs):  # by the separating axis theorem
        a, b = ours / axis, theirs / axis
        reach = LENGTH * np.abs(a.real) + CAR * np.abs(b.real) + WIDTH * (np.abs(a.imag) + np.abs(b.imag))
        overlaps &= np.abs((offsets / axis).real) < reach / 2
    times = np.full(len(places), np.inf)
    np.minimum.at(times, rows[overlaps], STEP * np.abs(steps - own)[overlaps])
    return times


def judge(decision: Decision, plan: Points) -> dict[str, object]:
    """Return who calls the plan clear, what comes of going, and each probability with its outcome."""
    truth = encroachment_times(plan, decision.places, decision.headings)
    velocities = decision.batch.velocities @ (1, 1j)
    steady = (decision.batch.positions @ (1, 1j))[:, None] + (velocities * (abs(velocities) > 1))[
        :, None
    ] * TIMES
    facing = decision.headings[np.isin(decision.ids, decision.batch.ids), :1].repeat(len(TIMES), axis=1)
    found = find_conflicts(decision.paths, TIMES[:PLAN], as_pairs(plan))
    said = pd.Series(found.probabilities, found.track_ids).reindex(decision.ids, fill_value=0)
    return {
        "time": decision.time,
        "least": truth.min(initial=np.inf),
        "true futures": (truth > MARGIN).all(),
        "constant velocity": (encroachment_times(plan, steady, facing) > MARGIN).all(),
        "find_conflicts": found.is_clear,
        "outcomes": np.column_stack([said, truth <= MARGIN]),
    }


def turns(judged: pd.DataFrame, planner: str) -> pd.DataFrame:
    """Return the wait of a vehicle that arrives every few seconds, and its least encroachment time."""
    arrivals = np.arange(judged["time"].min(), judged["time"].max() - PATIENCE, ARRIVALS)
    went = pd.merge_asof(
        pd.DataFrame({"arrival": arrivals}),
        judged[judged[planner]],
        left_on="arrival",
        right_on="time",
        direction="forward",
        tolerance=PATIENCE,
    )
    return went.assign(wait=(went["time"] - went["arrival"]).fillna(PATIENCE))


def main() -> None:
    """Print the tables."""
    judged: dict[str, pd.DataFrame] = {}
    with TemporaryDirectory() as scratch, threadpool_limits(1):
        for name, (scene, arms) in JUNCTIONS.items():
            folder = write_scene(scene, Path(scratch, name), DURATION, SEED)
            plans = {
                f"{name}, {'minor' if arm % 2 else 'major'} road": left_turn(folder, arm) for arm in arms
            }
            rows = [[judge(each, plan) for plan in plans.values()] for each in decisions(folder, SEED)]
            judged |= dict(zip(plans, map(pd.DataFrame, zip(*rows, strict=True)), strict=True))

    rows = []
    for planner in ("true futures", "constant velocity", "find_conflicts"):
        by_turn = {name: turns(each, planner) for name, each in judged.items()}
        for name, own in (by_turn | {"all": pd.concat(by_turn.values())}).items():
            misses, frozen = (own["least"] < NEAR_MISS).sum(), own["time"].isna().sum()
            rows.append([planner, name, len(own), misses, frozen, f"{own['wait'].mean():.1f}"])
    print_table("Left turns", ["planner", "turn", "turns", "near misses", "never went", "mean wait, s"], rows)

    outcomes = pd.DataFrame(np.vstack(pd.concat(judged.values())["outcomes"]), columns=["said", "happened"])
    bins = outcomes.groupby(pd.cut(outcomes["said"], [-1, 0, 0.05, 0.2, 0.5, 0.8, 0.95, 1]), observed=True)
    rows = [[len(own), *(f"{each:.3f}" for each in own.mean())] for _, own in bins]
    print_table("Probabilities of a conflict", ["cases", "mean probability", "share that happened"], rows)


if __name__ == "__main__":
    main()
