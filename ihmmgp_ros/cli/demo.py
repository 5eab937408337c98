"""`ihmmgp demo`: writes simulated traffic to a bag, and plays it to the live node."""

import argparse
import math
import os
from collections import Counter, defaultdict
from contextlib import closing
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ihmmgp_ros.cli import fit
from ihmmgp_ros.cli.play import positive_number
from ihmmgp_ros.cli.replay import interrupt_on_signals
from ihmmgp_ros.errors import IhmmgpError
from ihmmgp_ros.formats.bags.reader import open_bag
from ihmmgp_ros.formats.bags.writer import BagWriter
from ihmmgp_ros.formats.messages.factory import stamp_to_ns
from ihmmgp_ros.formats.messages.point_cloud import make_cloud
from ihmmgp_ros.formats.outputs.destinations import OutputError
from ihmmgp_ros.ros.loopback import loopback_environment
from ihmmgp_ros.ros.wheels.message_build import ensure_messages
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.results import NO_PATTERN
from ihmmgp_ros.traffic.simulation import STAGE_NAMES, Drive, Simulation, simulate, simulate_drive

_BAG_NAME = "demo_bag"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("ihmmgp_demo"),
        metavar="DIR",
        help="the folder for the bag and the report (default: %(default)s)",
    )
    parser.add_argument(
        "--duration",
        type=positive_number,
        default=600.0,
        metavar="SECONDS",
        help="length of the simulated traffic (default: %(default)g)",
    )
    parser.add_argument(
        "--rate",
        type=positive_number,
        default=20.0,
        help="times faster than real time, if the node keeps up (default: %(default)g)",
    )
    parser.add_argument("--drive", action="store_true", help="ride in a vehicle, past four intersections")
    parser.add_argument("--seed", type=int, default=0, help="another seed gives other traffic")


def run(arguments: argparse.Namespace) -> None:
    """Run the demo, and fail unless the node publishes a state for every frame."""
    out, bag = arguments.out, arguments.out / _BAG_NAME
    if out.is_dir() and any(out.iterdir()) and not bag.is_dir():
        raise OutputError(f"{out} holds files that the demo did not write; choose another --out")
    interrupt_on_signals()  # So that the node is never left behind.
    ensure_messages()
    os.environ.update(loopback_environment())

    frames = math.ceil(arguments.duration / Parameters.frame_duration)
    duration = frames * Parameters.frame_duration
    # A site is found by its cross traffic, which the vehicle sees only at a red light.
    simulation = (
        simulate_drive(duration, seed=arguments.seed, red_wave=True, in_traffic=True)
        if arguments.drive
        else simulate(duration, seed=arguments.seed)
    )
    with BagWriter(bag, force=True) as writer:
        for batch in simulation:
            writer.write_transforms(batch.transforms, batch.stamp_ns)
            writer.write("/tracks", make_cloud(writer.make, batch), batch.stamp_ns)

    scene = "a simulated drive, in base_link with tf," if arguments.drive else "a simulated intersection"
    print(f"Playing {duration:g} s of {scene} to the node at up to {arguments.rate:g}x.", flush=True)
    states = _listen(bag, arguments.rate, frames)
    if len(states) < frames:
        raise IhmmgpError(f"only {len(states)} of {frames} states arrived; the machine may be overloaded")
    print(f"All {frames} states arrived. The node saw only the cars, never the signal:\n")
    print(_compare_with_stages(states, simulation), end="\n\n", flush=True)

    parser = argparse.ArgumentParser()
    fit.add_arguments(parser)
    fit.run(parser.parse_args([f"--out={out}", "--force", "--", str(bag)]))


def _listen(path: Path, rate: float, frames: int) -> list[Any]:
    from ihmmgp_ros.ros.live_run import live_states  # It needs the messages to be built.

    with open_bag(path) as bag, closing(live_states(bag, rate=rate, count=frames)) as received:
        return list(tqdm(received, total=frames, unit=" frames", disable=None, leave=False))


def _compare_with_stages(states: list[Any], simulation: Simulation | Drive) -> str:
    """Tabulate each pattern against the signal stage during which it mostly occurred."""
    is_drive = isinstance(simulation, Drive)
    met: defaultdict[int, Counter[str]] = defaultdict(Counter)
    for state in states:
        if not (is_drive and state.pattern_id == NO_PATTERN):
            met[state.pattern_id][_stage_name(simulation, stamp_to_ns(state.header.stamp) - 1)] += 1
    if not met:
        return "The vehicle has not found an intersection yet; try a longer --duration."
    lines = ["  pattern  frames  mostly during"]
    for pattern_id, stages in sorted(met.items()):
        ((stage, frames),) = stages.most_common(1)
        lines.append(f"  {pattern_id:7}  {stages.total():6}  {stage} ({frames / stages.total():.0%})")
    total = sum(stages.total() for stages in met.values())
    agreement = sum(max(stages.values()) for stages in met.values()) / total
    scored = f"the {total} frames at a site" if is_drive else "the frames"
    return "\n".join([*lines, "", f"The pattern names the true signal stage in {agreement:.0%} of {scored}."])


def _stage_name(simulation: Simulation | Drive, stamp_ns: int) -> str:
    if isinstance(simulation, Simulation):
        return STAGE_NAMES[simulation.stage_at(stamp_ns)]
    intersection, stage = simulation.stage_at(stamp_ns)
    return f"stage {stage + 1} of intersection {chr(ord('A') + intersection)}"
