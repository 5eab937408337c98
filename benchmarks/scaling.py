"""How a frame's time and the model's memory grow with patterns, vehicles and basis points.

The scene is eight lanes, each of which flows or stands. A pattern is one such combination, so all
patterns cover the same places, and the closest differ in a single lane: the hard case for the bounds.
"""

import time
import tracemalloc
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.measuring import print_table
from ihmmgp_ros.arrays import Floats
from ihmmgp_ros.model import Fields, Kernel, PatternFilter, SparseFields, Upkeep
from ihmmgp_ros.model.solvers.fields import Fit, Observation

KERNEL, NOISE_STD = Kernel(10.0, 4.0), 2.0
LANES, LANE_GAP, SPEED = 8, 30.0, 8.0
METRES_PER_BASIS_POINT = 5.6
TRAINING_FRAMES, TRAINING_VEHICLES = 30, 100
TIMED_FRAMES, STAY = 100, 10


@dataclass(frozen=True)
class Scale:
    """The size of a problem. The defaults are those of a usual intersection."""

    patterns: int = 10
    vehicles: int = 30
    basis_points: int = 200


class SupervisedFields(SparseFields):
    """Gives each frame to the pattern in row `label`, until that is None."""

    label: int | None = None

    def score(self, frame: Observation, log_prior: Floats) -> dict[int, Fit]:
        """Score the one pattern that is being trained, or else as usual."""
        if self.label is None:
            return super().score(frame, log_prior)
        return {self.label: [*self.patterns, self.prior][self.label].fit(frame)}


def draw_frame(pattern: int, vehicles: int, scale: Scale, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """The bits of the pattern's number say which lanes flow."""
    lanes = rng.integers(LANES, size=vehicles)
    along = rng.uniform(0, scale.basis_points * METRES_PER_BASIS_POINT / LANES, vehicles)
    velocities = rng.normal(0, NOISE_STD, (vehicles, 2))
    velocities[:, 0] += SPEED * (pattern >> lanes & 1)
    return np.column_stack([along, LANE_GAP * lanes]), velocities


def train(scale: Scale, rng: np.random.Generator) -> PatternFilter:
    """Return a model whose every pattern has seen 3,000 vehicles."""
    fields = SupervisedFields(KERNEL, NOISE_STD)
    model = PatternFilter(fields, upkeep=Upkeep(max_patterns=2 * scale.patterns))
    for fields.label in range(scale.patterns):
        for _ in range(TRAINING_FRAMES):
            model.update(*draw_frame(fields.label, TRAINING_VEHICLES, scale, rng))
    fields.label = None
    return model


def megabytes(model: PatternFilter, frame: tuple[Floats, Floats]) -> float:
    """Return the memory that a copy of the model holds once it is at work."""
    arrays = model.to_arrays()
    tracemalloc.start()
    copy = PatternFilter(SparseFields(KERNEL, NOISE_STD))
    copy.load_arrays(arrays)
    copy.update(*frame)
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return held / 1e6


def measure(scale: Scale) -> list[object]:
    """Time whole updates, and beside each the plain scoring of every pattern, in float64, alone."""
    rng = np.random.default_rng(0)
    model = train(scale, rng)
    fields = model.fields
    assert isinstance(fields, SparseFields)
    whole, dense, same = [], [], []
    for pattern in rng.integers(scale.patterns, size=TIMED_FRAMES // STAY).repeat(STAY).tolist():
        frame = draw_frame(pattern, scale.vehicles, scale, rng)
        prior = model.next_state()
        log_prior = np.log([*prior.probabilities, prior.new_pattern_probability])
        observation = fields.observe(*frame, learn=True)
        started = time.process_time()
        fits = Fields.score(fields, observation, log_prior)
        scored = time.process_time()
        chosen = model.update(*frame).pattern_id
        whole.append(time.process_time() - scored)
        dense.append(scored - started)
        same.append(chosen == max(fits, key=lambda row: log_prior[row] + fits[row].log_density))
    return [
        len(model.pattern_ids),
        scale.vehicles,
        fields.basis_size,
        f"{np.mean(whole) * 1e3:.1f} ms",
        f"{np.mean(dense) * 1e3:.1f} ms",
        f"{np.mean(whole) / np.mean(dense):.2f}",
        f"{np.mean(same):.0%}",
        f"{megabytes(model, frame):.0f} MB",
    ]


def main() -> None:
    """Print the tables."""
    header = ["patterns", "vehicles", "basis points", "whole frame", "dense scoring", "ratio", "same pattern"]
    header.append("memory")
    usual = Scale()
    larger = [
        replace(usual, **{name: size * factor}) for name, size in vars(usual).items() for factor in (3, 10)
    ]
    with threadpool_limits(1):
        print_table("The paper's scale: mean CPU time", header, [measure(Scale(100, 30, 300))])
        print_table("Up to ten times the usual", header, [measure(scale) for scale in (usual, *larger)])


if __name__ == "__main__":
    main()
