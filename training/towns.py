"""Random junctions, roundabouts and motorways, with the traffic that Eclipse SUMO drives on them."""

import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial import cKDTree

from benchmarks.sumo_scenes import run_sumo, write_xml
from ihmmgp_ros.arrays import as_pairs
from ihmmgp_ros.traffic import RoadUserClass
from training.trajectories import STEP, Trajectory, waves

_SUMO_STEP = 0.2  # s
_WARM_UP = 50  # s
_SAMPLE = re.compile(
    r'<timestep time="([^"]*)|<(?:vehicle|person) id="([^"]*)" x="([^"]*)" y="([^"]*)" angle="([^"]*)'
)
_KINDS = {"v": RoadUserClass.VEHICLE, "c": RoadUserClass.CYCLIST, "p": RoadUserClass.PEDESTRIAN}


def town(layout: str, duration: float, random: np.random.Generator) -> tuple[list[Trajectory], np.ndarray]:
    """Simulate a layout, and return its traffic and the places that are worth watching.

    The layouts are "roundabout", "motorway", and SUMO's types of junction, with "s" for a grid of four.
    """
    has_people = layout not in ("roundabout", "motorway") and random.random() < 0.4
    with tempfile.TemporaryDirectory() as temporary:
        work = Path(temporary)
        build = {"roundabout": _roundabout, "motorway": _motorway}.get(layout)
        hourly = build(work, random) if build else _junctions(work, layout, random, has_people=has_people)
        network = ElementTree.parse(work / "net.xml").getroot()
        trips = _trips(network, hourly, duration + _WARM_UP, random, has_people=has_people)
        write_xml(work / "trips.xml", "routes", [*_drivers(random), *(trip for _, trip in sorted(trips))])
        run_sumo(
            work,
            f"sumo -n net.xml -r trips.xml --end {duration + _WARM_UP} --step-length {_SUMO_STEP} "
            f"--seed {random.integers(10**6)} --ignore-route-errors --time-to-teleport 150 --no-step-log "
            f"--collision.action none --lanechange.duration {random.uniform(3, 5):.1f} --max-depart-delay 20 "
            f"--device.fcd.begin {_WARM_UP} --fcd-output fcd.xml --fcd-output.attributes x,y,angle",
        )
        text = (work / "fcd.xml").read_text()
    nodes = [each for each in network.iter("junction") if each.get("type") not in ("internal", "dead_end")]
    places = np.array([complex(float(each.attrib["x"]), float(each.attrib["y"])) for each in nodes])
    # SUMO's roads are straight, and its drivers have one pace.
    bends, pace = (
        [(random.uniform(0, 0.3), random.uniform(30, 120), random.uniform(0, 7)) for _ in "xy"],
        random.uniform(0.8, 1.1),
    )
    if layout == "motorway":
        bends = [(0, 1, 0), (random.uniform(0, 0.4), random.uniform(150, 500), random.uniform(0, 7))]
    elif random.random() < 0.4:
        bends = [(0, 1, 0)] * 2
    trajectories = list(_trajectories(text, pace, random))
    for each in trajectories:
        each.points = _bent(each.points, bends)
    if layout != "motorway" and random.random() < 0.4:
        trajectories += list(_parked(trajectories, random))
    return trajectories, _bent(places, bends)


def _junctions(work: Path, layout: str, random: np.random.Generator, *, has_people: bool) -> float:
    """Build the network, and return the vehicles that come in an hour."""
    side, kind = 1 + layout.endswith("s"), layout.removesuffix("s")
    has_signal, is_actuated = kind in ("fixed", "actuated"), kind == "actuated"
    lanes = random.choice([1, 2, 2, 3] if has_signal else [1, 1, 2])
    run_sumo(
        work,
        f"netgenerate --grid --grid.number {side} --grid.length {random.integers(90, 220)} "
        f"--grid.attach-length 160 --perturb-x 25 --perturb-y 25 --seed {random.integers(10**6)} -L {lanes} "
        f"-S {random.choice([7, 9, 11, 13.9, 13.9, 13.9, 17, 21])} --no-turnarounds --tls.discard-simple "
        f"-j {'traffic_light' if has_signal else kind} "
        f"--tls.default-type {'actuated' if is_actuated else 'static'} "
        f"--tls.cycle.time {random.integers(45, 120)} "
        f"--tls.layout {random.choice(['opposites'] * 3 + ['incoming'])} "
        f"--tls.left-green.time {random.integers(5, 14)} --tls.allred.time {random.integers(4)} "
        f"--turn-lanes {random.integers(2) * has_signal} --turn-lanes.length {random.integers(25, 60)} "
        f"--junctions.limit-turn-speed {random.uniform(1.8, 5):.1f} --junctions.corner-detail 8 "
        f"--junctions.internal-link-detail 12 "
        f"--default.junctions.radius {random.uniform(4, 15):.1f} -o net.xml"
        + " --sidewalks.guess --sidewalks.guess.max-speed 30 --crossings.guess --bikelanes.guess"
        * has_people,
    )
    return float(
        random.uniform(*((600, 1400) if has_signal else (450, 1000)))
        * lanes**0.7
        * side**0.4
        * (0.8 if has_people else 1)
    )


def _roundabout(work: Path, random: np.random.Generator) -> float:
    arms, radius, lanes = random.integers(3, 6), random.uniform(9, 30), random.choice([1, 1, 2])
    angles = (np.arange(arms + 1) + np.r_[0, random.uniform(-0.15, 0.15, arms - 1), 0]) * 2 * np.pi / arms
    nodes, edges, road = [], [], f'numLanes="{lanes}" speed="{random.uniform(8, 17):.1f}"'
    for arm in range(arms):
        arc = radius * np.exp(1j * np.linspace(angles[arm], angles[arm + 1], 12))
        nodes += [_node(f"ring{arm}", arc[0]), _node(f"end{arm}", arc[0] * 180 / radius)]
        shape = " ".join(f"{point.real:.2f},{point.imag:.2f}" for point in arc)
        ring = f'numLanes="{lanes}" speed="{np.sqrt(2.5 * radius):.1f}" priority="9" shape="{shape}"'
        edges += [_edge(f"end{arm}", f"ring{arm}", road), _edge(f"ring{arm}", f"end{arm}", road)]
        edges.append(_edge(f"ring{arm}", f"ring{(arm + 1) % arms}", ring))
    _convert(work, nodes, edges, "--junctions.limit-turn-speed 4 --default.junctions.radius 8")
    return float(random.uniform(900, 1800) * lanes**0.6)


def _motorway(work: Path, random: np.random.Generator) -> float:
    """It has a slip road on and another off, and may narrow, so that queues and waves form."""
    lanes, speed = random.integers(2, 5), random.uniform(20, 36)
    places = {
        "start": -400,
        "on": 0,
        "off": random.uniform(200, 400),
        "end": 800,
        "entry": -250 - 60j,
        "exit": 700 - 90j,
    }
    road, slip = f'speed="{speed:.1f}" priority="9" numLanes=', f'speed="{0.7 * speed:.1f}" numLanes="1"'
    edges = [_edge("start", "on", f'{road}"{lanes}"'), _edge("on", "off", f'{road}"{lanes + 1}"')]
    edges += [
        _edge("off", "end", f'{road}"{lanes - random.integers(2)}"'),
        _edge("entry", "on", slip),
        _edge("off", "exit", slip),
    ]
    _convert(work, [_node(name, complex(place)) for name, place in places.items()], edges, "")
    return float(random.uniform(500, 2000) * lanes)


def _node(name: str, place: complex) -> str:
    return f'<node id="{name}" x="{place.real:.2f}" y="{place.imag:.2f}"/>'


def _edge(start: str, end: str, attributes: str) -> str:
    return f'<edge id="{start}-{end}" from="{start}" to="{end}" {attributes}/>'


def _convert(work: Path, nodes: list[str], edges: list[str], options: str) -> None:
    write_xml(work / "nodes.xml", "nodes", nodes)
    write_xml(work / "edges.xml", "edges", edges)
    run_sumo(work, f"netconvert -n nodes.xml -e edges.xml -o net.xml --no-turnarounds {options}")


def _drivers(random: np.random.Generator) -> Iterator[str]:
    """Yield twelve types of driver, who are more or less alike. The last runs red lights."""
    models = random.choice(["IDM", "EIDM", "Krauss"], 12, p=random.dirichlet([0.9, 0.5, 0.35]))
    variety, usual = (
        random.uniform(0.2, 1),
        random.uniform([1.1, 1.4, 1.0, 1.5, 0.8], [2.7, 4.5, 1.6, 3, 1.1]),
    )
    for number, model in enumerate(models):
        accel, decel, tau, gap, speed = usual * np.exp(
            variety * random.normal(0, [0.25, 0.25, 0.2, 0.3, 0.06])
        )
        yield (
            f'<vType id="driver{number}" carFollowModel="{model}" accel="{accel:.2f}" decel="{decel:.2f}" '
            f'tau="{tau:.2f}" minGap="{gap:.2f}" '
            f'speedFactor="normc({speed:.2f},{0.04 + 0.1 * variety:.2f},0.4,1.6)" '
            f'sigma="{random.uniform(0.1, 0.5):.1f}" startupDelay="{variety * random.uniform(0, 1.5):.1f}" '
            f'length="{12 if number == 0 else 4.6}" jmStoplineGap="{1 + variety * random.uniform(0, 2):.1f}" '
            f'jmDriveAfterRedTime="{random.choice([2, 1000]) if number == 11 else -1}" '
            f'impatience="{random.uniform(0, 0.4):.1f}"/>'
        )
    riding = 'carFollowModel="IDM" desiredMaxSpeed="5" speedDev="0.2" decel="1.5"'
    yield f'<vType id="cyclist" vClass="bicycle" {riding}/>'
    yield '<vType id="walker" vClass="pedestrian" speedDev="0.15"/>'


def _trips(
    network: ElementTree.Element,
    hourly: float,
    duration: float,
    random: np.random.Generator,
    *,
    has_people: bool,
) -> Iterator[tuple[float, str]]:
    """Yield Poisson arrivals between the network's ends, some routes of which are much busier than others."""
    ends = {each.get("id") for each in network.iter("junction") if each.get("type") == "dead_end"}
    edges = [each for each in network.iter("edge") if not each.get("function")]
    pairs = [
        (start, end)
        for start in edges
        for end in edges
        if start.get("from") in ends and end.get("to") in ends and start.get("from") != end.get("to")
    ]
    lanes = np.array([len(start.findall("lane")) * len(end.findall("lane")) for start, end in pairs])
    shares = random.dirichlet(np.full(len(pairs), random.uniform(0.7, 3))) * lanes
    drivers, halting = np.r_[0.5, np.ones(10), random.choice([0, 0.3])], random.choice([0, 0, 0.02])
    for kind, rate in {"v": hourly, "c": 130 * has_people, "p": 70 * has_people}.items():
        for number, time in enumerate(random.uniform(0, duration, random.poisson(rate * duration / 3600))):
            start, end = pairs[random.choice(len(pairs), p=shares / shares.sum())]
            way, driver = (
                f'from="{start.get("id")}" to="{end.get("id")}"',
                random.choice(12, p=drivers / drivers.sum()),
            )
            name = f'id="{kind}{"long" * (driver == 0)}{number}" depart="{time:.1f}"'
            if kind == "p":
                yield (
                    time,
                    f'<person {name} type="walker" departPos="100"><walk {way} arrivalPos="50"/></person>',
                )
                continue
            place, seconds = random.uniform(30, 90), random.uniform(4, 25)
            halt = f'<stop edge="{end.get("id")}" endPos="{place:.0f}" duration="{seconds:.0f}"/>'
            halt = halt if kind == "v" and random.random() < halting else ""
            own = f'type="{"cyclist" if kind == "c" else f"driver{driver}"}"'
            yield time, f'<trip {name} {way} {own} departLane="best" departSpeed="avg">{halt}</trip>'


def _trajectories(text: str, pace: float, random: np.random.Generator) -> Iterator[Trajectory]:
    """Real drivers steer and brake more smoothly than SUMO's, and keep neither lane nor speed exactly."""
    samples: dict[str, list[tuple[float, ...]]] = {}
    for time, name, *values in _SAMPLE.findall(text):
        if time:
            now = float(time) - _WARM_UP
        else:
            samples.setdefault(name, []).append((now, *map(float, values)))
    smoothing, wander = random.uniform(1, 9), random.choice([0, 0.5, 1, 1, 1.5])
    for name, rows in samples.items():
        times, x, y, degrees = np.array(rows).T
        kind, steps = _KINDS[name[0]], np.arange(np.ceil(times[0] / pace / STEP), times[-1] / pace / STEP)
        length = (12 if "long" in name else 4.6, 1.7, 0.5)[kind]
        if len(steps) < 40 or np.abs(np.diff(x + 1j * y)).max() > 60 * _SUMO_STEP:  # it was teleported
            continue
        # SUMO gives the front bumper, and degrees clockwise from north.
        headings = 1j * np.exp(-1j * np.radians(degrees))
        points = x + 1j * y - headings * length / 2 * (kind != RoadUserClass.PEDESTRIAN)
        way = np.r_[0, np.abs(np.diff(points)).cumsum()]
        scale = (1, 0.6, 0.3)[kind]
        along, across = (
            0.8 * scale * waves(random, way / scale, 70, 250),
            0.2 * waves(random, way / scale, 50, 400),
        )
        points = np.interp(steps * STEP * pace, times, points + wander * headings * (along + 1j * across))
        padded = np.pad(points, 39, "reflect", reflect_type="odd")
        points = gaussian_filter1d(padded, 8 if kind == RoadUserClass.PEDESTRIAN else smoothing)[39:-39]
        yield Trajectory(int(steps[0]), points, kind, length, headings[0])


def _parked(traffic: list[Trajectory], random: np.random.Generator) -> Iterator[Trajectory]:
    """Yield rows of cars along the kerb or further off, which look like queues and never leave."""
    used = cKDTree(as_pairs(np.concatenate([each.points[::2] for each in traffic])))
    steps, taken = max(each.first + len(each.points) for each in traffic), [np.inf]
    for row in random.integers(len(traffic), size=random.integers(4, 16)):
        points = traffic[row].points
        way = np.r_[0, np.abs(np.diff(points)).cumsum()]
        along = random.uniform(0, way[-1]) + random.uniform(5.5, 9, random.integers(1, 7)).cumsum()
        places, ahead = (np.interp(along[along < way[-1] - 1] + each, way, points) for each in (0, 1))
        aside = -1j * random.choice([random.uniform(2.6, 4), random.uniform(4, 14)])
        for place, heading in zip(places + aside * (ahead - places), ahead - places, strict=True):
            if used.query(as_pairs(place))[0] > 2.4 and np.abs(place - np.array(taken)).min() > 5:
                taken.append(place)
                yield Trajectory(0, np.full(steps, place), RoadUserClass.VEHICLE, 4.6, heading)


def _bent(points: np.ndarray, bends: list[tuple[float, float, float]]) -> np.ndarray:
    for axis, (slope, length, phase) in zip((1, 1j), bends, strict=True):
        points = points + axis * slope * length * np.sin((points / axis).imag / length + phase)
    return points
