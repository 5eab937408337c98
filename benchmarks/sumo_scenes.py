"""Seeded scenes from Eclipse SUMO, with their true lanes and lights, to score stop lines and signals on.

    python -m benchmarks.sumo_scenes FOLDER [NAME...]

Each scene is one junction at the origin, with four arms. Its folder holds:

    tracks.csv.gz  t, id, x, y, vx, vy of the vehicles' centres
    lanes.csv      x, y, heading, light: the centre of each lane's first waiting vehicle
    lights.csv     t, light, state: go, amber, stop or off from t on. Without a signal it has no rows
"""

import csv
import gzip
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import sumo

STEP = 0.2  # s
VIEW = 60.0  # m from the junction
ARM, RING = 250.0, 16.0  # m: the length of an arm, and the radius of a roundabout
CAR = 5.0  # m
AMBER, ALL_RED = 3, 2  # s
RIGHT, STRAIGHT, LEFT = 1, 2, 3  # How many arms further anticlockwise each turn leaves.
STATES = {"G": "go", "g": "go", "y": "amber", "r": "stop", "s": "stop", "O": "off", "o": "off"}


@dataclass(frozen=True)
class Scene:
    """A junction and its traffic. Arms 0 to 3 are east, north, west and south, and east-west is major."""

    junction: str = "traffic_light"  # SUMO's type of node, or "roundabout".
    lanes: int = 1  # On each arm. Of several, the innermost only turns left.
    flows: tuple[float, float] = (600, 450)  # Vehicles an hour on each major and each minor arm.
    turns: tuple[float, float, float] = (0.15, 0.65, 0.2)  # The shares of right, straight and left.
    greens: tuple[int, ...] = ()  # s: major and minor, or with a protected left turn after each.
    later_greens: tuple[int, ...] | None = None  # From half-time. With none at all, the signal is off.
    actuated: bool = False  # A green then ends at a gap, after 5 s at least and `greens` at most.
    right_on_red: bool = False
    runners: float = 0.0  # The share of drivers who do not stop for a red light.
    blockers: float = 0.0  # The share of drivers who halt on the major road, beyond the view.
    creeping: bool = False
    noise: float = 0.0  # In m and m/s.


_SCENES = {
    "fixed": Scene(lanes=3, flows=(700, 550), greens=(26, 14, 20, 11)),
    "actuated": Scene(lanes=3, flows=(700, 550), greens=(45, 20, 35, 20), actuated=True),
    "light": Scene(lanes=3, flows=(140, 110), greens=(26, 14, 20, 11), noise=0.2),
    "two_stage": Scene(lanes=2, flows=(550, 400), greens=(33, 27)),
    "right_on_red": Scene(lanes=3, turns=(0.45, 0.4, 0.15), greens=(24, 12, 22, 10), right_on_red=True),
    "runners": Scene(lanes=3, flows=(600, 500), greens=(25, 12, 19, 12), runners=0.1),
    "creeping": Scene(lanes=2, flows=(450, 380), greens=(28, 11, 24, 10), creeping=True),
    "changed_plan": Scene(lanes=3, flows=(600, 500), greens=(20, 10, 16, 10), later_greens=(27, 16, 33, 13)),
    "dead_signal": Scene(lanes=2, flows=(330, 220), greens=(22, 9, 18, 8), later_greens=()),
    "all_way_stop": Scene("allway_stop", flows=(250, 200)),
    "two_way_stop": Scene("priority_stop", flows=(300, 140)),
    "give_way": Scene("priority", flows=(200, 100)),
    "give_way_busy": Scene("priority", lanes=2, flows=(560, 170)),
    "roundabout": Scene("roundabout", flows=(480, 420)),
    "jam": Scene("priority", flows=(520, 90), blockers=0.2),
}
SCENES = tuple(_SCENES)


@dataclass(frozen=True)
class Lane:
    """An incoming lane. Its `link` is the index, in the signal's state, of the movement that it is for."""

    place: complex
    heading: float
    light: int
    link: int


def write_scene(name: str, folder: Path, duration: float = 1800, seed: int = 0) -> Path:
    """Simulate one of SCENES, write its tables into the folder, and return the folder."""
    scene, rng = _SCENES[name], np.random.default_rng(seed)
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as temporary:
        work = Path(temporary)
        network = write_inputs(scene, work, duration, rng)
        run_sumo(
            work,
            f"sumo -n net.xml -r trips.xml -a signal.xml --end {duration} --step-length {STEP} --seed {seed} "
            "--time-to-teleport -1 --collision.action none --lanechange.duration 3 "
            "--fcd-output fcd.xml --fcd-output.attributes x,y,angle,speed",
        )
        lanes = list(_lanes(scene, network))
        lights = list(_lights(lanes, work / "states.xml")) if scene.greens else []
        times, ids, places, directions, speeds = _read_tracks(work / "fcd.xml")
    if scene.creeping:
        _creep(lanes, times, ids, places, directions, speeds, rng)
    motion = np.column_stack([places, speeds * directions]).view(float)
    motion += rng.normal(0, scene.noise, motion.shape)
    with gzip.open(folder / "tracks.csv.gz", "wt") as file:
        table = np.column_stack([times, ids, motion])
        np.savetxt(file, table, "%.1f,%d,%.2f,%.2f,%.2f,%.2f", header="t,id,x,y,vx,vy", comments="")
    rows = [(*np.round([lane.place.real, lane.place.imag, lane.heading], 2), lane.light) for lane in lanes]
    _write_csv(folder / "lanes.csv", [("x", "y", "heading", "light"), *rows])
    _write_csv(folder / "lights.csv", [("t", "light", "state"), *lights])
    return folder


def write_inputs(scene: Scene, work: Path, duration: float, rng: np.random.Generator) -> ElementTree.Element:
    """Write SUMO's net.xml, trips.xml and signal.xml into a folder, and return the network."""
    network = _build_network(scene, work)
    write_xml(work / "trips.xml", "routes", _trips(scene, duration, rng))
    write_xml(work / "signal.xml", "additional", _signal(scene, network, duration))
    return network


def _build_network(scene: Scene, work: Path) -> ElementTree.Element:
    """Build the roads with netconvert. Arm 0 has the edges in0 and out0."""
    ring = scene.junction == "roundabout"
    nodes = [] if ring else [f'<node id="centre" x="0" y="0" type="{scene.junction}"/>']
    edges, connections = [], []
    for arm in range(4):
        outwards, inner = 1j**arm, f"ring{arm}" if ring else "centre"
        road = f'numLanes="{scene.lanes}" speed="13.9" priority="{2 - arm % 2}"'
        nodes.append(f'<node id="end{arm}" x="{ARM * outwards.real}" y="{ARM * outwards.imag}"/>')
        edges.append(f'<edge id="in{arm}" from="end{arm}" to="{inner}" {road}/>')
        edges.append(f'<edge id="out{arm}" from="{inner}" to="end{arm}" {road}/>')
        if ring:
            arc = RING * outwards * 1j ** np.linspace(0, 1, 9)
            shape = " ".join(f"{point.real:.2f},{point.imag:.2f}" for point in arc)
            nodes.append(f'<node id="{inner}" x="{arc[0].real}" y="{arc[0].imag}"/>')
            edges.append(
                f'<edge id="arc{arm}" from="{inner}" to="ring{(arm + 1) % 4}" speed="8" shape="{shape}"/>'
            )
            continue
        straight = [(STRAIGHT, lane) for lane in range(max(scene.lanes - 1, 1))]
        connections += [
            f'<connection from="in{arm}" to="out{(arm + turn) % 4}" fromLane="{lane}" toLane="{lane}"/>'
            for turn, lane in [(RIGHT, 0), *straight, (LEFT, scene.lanes - 1)]
        ]
    for kind, elements in {"nodes": nodes, "edges": edges, "connections": connections}.items():
        write_xml(work / f"{kind}.xml", kind, elements)
    run_sumo(
        work,
        "netconvert -n nodes.xml -e edges.xml -x connections.xml -o net.xml "
        "--no-turnarounds --offset.disable-normalization --default.junctions.radius 8",
    )
    return ElementTree.parse(work / "net.xml").getroot()


def _trips(scene: Scene, duration: float, rng: np.random.Generator) -> Iterator[str]:
    """Yield the types of driver, and Poisson arrivals."""
    yield f'<vType id="driver" length="{CAR}"/>'
    yield f'<vType id="runner" length="{CAR}" jmDriveAfterRedTime="1000" jmDriveRedSpeed="8"/>'
    flows = np.tile(scene.flows, 2)
    for number, time in enumerate(
        np.sort(rng.uniform(0, duration, rng.poisson(flows.sum() * duration / 3600)))
    ):
        arm = rng.choice(4, p=flows / flows.sum())
        exit_arm = (arm + rng.choice([RIGHT, STRAIGHT, LEFT], p=scene.turns)) % 4
        driver = "runner" if rng.random() < scene.runners else "driver"
        halt = ""
        if exit_arm % 2 == 0 and rng.random() < scene.blockers:
            halt = f'<stop lane="out{exit_arm}_0" endPos="{VIEW + 10}" duration="{rng.uniform(5, 25):.0f}"/>'
        yield (
            f'<trip id="{number}" type="{driver}" depart="{time:.1f}" from="in{arm}" to="out{exit_arm}" '
            f'departLane="best" departSpeed="max">{halt}</trip>'
        )


def _movements(network: ElementTree.Element) -> Iterator[tuple[int, int, int, int]]:
    """Yield the link index, the arm, the lane and the turn of each movement from an incoming lane."""
    for link in network.iter("connection"):
        if link.attrib["from"].startswith("in"):
            arm = int(link.attrib["from"][-1])
            turn = (int(link.attrib["to"][-1]) - arm) % 4
            yield int(link.get("linkIndex", -1)), arm, int(link.attrib["fromLane"]), turn


def _stage(scene: Scene, arm: int, turn: int) -> int:
    """Return the stage in which a movement goes."""
    return 2 * (arm % 2) + (turn == LEFT) if len(scene.greens) == 4 else arm % 2


def _signal(scene: Scene, network: ElementTree.Element, duration: float) -> Iterator[str]:
    """Yield the signal's plans, the switch between them, and the request to record its states."""
    if not scene.greens:
        return

    def state(stage: int | None, colour: str) -> str:
        letters = []
        for _, arm, _, turn in sorted(_movements(network)):
            if _stage(scene, arm, turn) != stage:
                letters.append("s" if scene.right_on_red and turn == RIGHT else "r")
            else:
                permissive = colour == "G" and turn == LEFT and len(scene.greens) == 2
                letters.append("g" if permissive else colour)
        return "".join(letters)

    def plan(name: str, greens: Sequence[int]) -> Iterator[str]:
        yield f'<tlLogic id="centre" programID="{name}" type="{"actuated" if scene.actuated else "static"}">'
        for stage, green in enumerate(greens):
            limits = f'minDur="5" maxDur="{green}"' if scene.actuated else ""
            yield f'<phase duration="{green}" state="{state(stage, "G")}" {limits}/>'
            yield f'<phase duration="{AMBER}" state="{state(stage, "y")}"/>'
            yield f'<phase duration="{ALL_RED}" state="{state(None, "r")}"/>'
        yield "</tlLogic>"

    yield from plan("first", scene.greens)
    if scene.later_greens:
        yield from plan("later", scene.later_greens)
    if scene.later_greens is not None:
        switch = f'<wautSwitch time="{duration // 2}" to="{"later" if scene.later_greens else "off"}"/>'
        yield f'<WAUT id="day" refTime="0" startProg="first">{switch}</WAUT>'
        yield '<wautJunction wautID="day" junctionID="centre"/>'
    yield '<timedEvent type="SaveTLSSwitchStates" source="centre" dest="states.xml"/>'


def _lanes(scene: Scene, network: ElementTree.Element) -> Iterator[Lane]:
    """Yield the incoming lanes. One with several movements has the light of going straight."""
    gap = 1.0 if scene.greens else 0.1  # m: how far before the end of its lane SUMO stops a vehicle
    by_preference = sorted(_movements(network), key=lambda movement: movement[3] == STRAIGHT)
    movements = {(arm, lane): (link, turn) for link, arm, lane, turn in by_preference}
    for (arm, lane), (link, turn) in sorted(movements.items()):
        shape = next(each for each in network.iter("lane") if each.get("id") == f"in{arm}_{lane}").attrib[
            "shape"
        ]
        end, direction = complex(*map(float, shape.split()[-1].split(","))), -(1j**arm)
        yield Lane(
            end - (gap + CAR / 2) * direction, float(np.angle(direction)), _stage(scene, arm, turn), link
        )


def _lights(lanes: Sequence[Lane], states: Path) -> Iterator[tuple[float, int, str]]:
    """Yield each change of a light."""
    links, shown = {lane.light: lane.link for lane in lanes}, {}
    for switch in ElementTree.parse(states).getroot():
        for light, link in sorted(links.items()):
            state = STATES[switch.attrib["state"][link]]
            if shown.get(light) != state:
                shown[light] = state
                yield float(switch.attrib["time"]), light, state


def _read_tracks(path: Path) -> tuple[np.ndarray, ...]:
    """Return the time, id, centre, direction and speed of each sample in view."""
    rows = []
    for _, step in ElementTree.iterparse(path):
        if step.tag == "timestep":
            keys = ("id", "x", "y", "angle", "speed")
            rows += [[float(step.attrib["time"]), *(float(car.attrib[key]) for key in keys)] for car in step]
            step.clear()
    times, ids, x, y, angles, speeds = np.array(rows).T
    # SUMO gives the front bumper, and degrees clockwise from north.
    directions = 1j * np.exp(-1j * np.radians(angles))
    places = x + 1j * y - CAR / 2 * directions
    return tuple(column[abs(places) < VIEW] for column in (times, ids, places, directions, speeds))


def _creep(
    lanes: Sequence[Lane],
    times: np.ndarray,
    ids: np.ndarray,
    places: np.ndarray,
    directions: np.ndarray,
    speeds: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Move each queue's first vehicle 1 to 2 m forward during its wait, which SUMO's drivers never do."""
    at_line = abs(places[:, None] - np.array([lane.place for lane in lanes])).min(axis=1) < 1
    waits = at_line & (speeds < 0.1)
    for vehicle in np.unique(ids[waits]):
        own = ids == vehicle
        first, last = times[own & waits][[0, -1]]
        if last - first > 8:
            distance, seconds = rng.uniform(1, 2), rng.uniform(2, 4)
            phase = np.pi * np.clip((times[own] - rng.uniform(first + 2, last - 6)) / seconds, 0, 1)
            places[own] += distance * (1 - np.cos(phase)) / 2 * directions[own]
            speeds[own] += distance * np.pi / (2 * seconds) * np.sin(phase)


def run_sumo(work: Path, command: str) -> None:
    """Run one of SUMO's programs in a folder."""
    program, *arguments = command.split()
    executable = Path(sumo.SUMO_HOME) / "bin" / program
    options = ["--no-warnings", "--xml-validation", "never"]
    subprocess.run([executable, *arguments, *options], cwd=work, check=True, stdout=subprocess.DEVNULL)


def write_xml(path: Path, root: str, elements: Iterable[str]) -> None:
    """Write elements under a root."""
    path.write_text("\n".join([f"<{root}>", *elements, f"</{root}>"]))


def _write_csv(path: Path, rows: Iterable[Sequence[object]]) -> None:
    with path.open("w", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(rows)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    for scene_name in sys.argv[2:] or SCENES:
        print(write_scene(scene_name, Path(sys.argv[1]) / scene_name))
