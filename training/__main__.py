"""Rebuilds the pretrained weights from a seed. `make weights` runs it."""

import argparse
from functools import partial
from multiprocessing import Pool
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from ihmmgp_ros.arrays import join
from ihmmgp_ros.traffic.paths.trainer import PRETRAINED
from training.examples import KINDS, scene_examples
from training.pretraining import pretrain


def main(arguments: list[str] | None = None) -> None:
    """Simulate the scenes on all cores, and train on one."""
    parser = argparse.ArgumentParser(prog="python -m training", description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--scenes", type=int, default=len(KINDS))
    parser.add_argument("--steps", type=int, default=18_000)
    parser.add_argument("--out", type=Path, default=PRETRAINED)
    options = parser.parse_args(arguments)
    with threadpool_limits(1), Pool() as pool:
        scenes = pool.imap(partial(scene_examples, options.seed), range(options.scenes))
        examples = join(*tqdm(scenes, total=options.scenes, unit="scene"))
    with threadpool_limits(1):
        weights = pretrain(examples, options.steps, np.random.default_rng(options.seed))
    np.savez_compressed(options.out, weights=weights.astype(np.float16))
    print(f"{len(weights):,} weights, from {len(examples):,} examples, are in {options.out}")


if __name__ == "__main__":
    main()
