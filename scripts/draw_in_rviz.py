"""Draws the node's markers in Debian's RViz 1, on a virtual screen, and saves what it shows.

RViz 2 is not on PyPI. This runs on loopback, and also checks that the markers expire.
"""

import argparse
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from PIL import Image, ImageGrab
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from ihmmgp_ros.errors import IhmmgpError
from ihmmgp_ros.formats.messages.cdr import Writer, text_bytes, time_bytes
from ihmmgp_ros.formats.messages.factory import RosbagsFactory, stamp_to_ns
from ihmmgp_ros.formats.messages.plans import PLAN_TYPE
from ihmmgp_ros.formats.messages.transforms import TF_TYPE, make_transforms
from ihmmgp_ros.formats.read_options import ReadOptions
from ihmmgp_ros.formats.tables.table_tracks import TableRecording
from ihmmgp_ros.publishing.topics import OutputTopics
from ihmmgp_ros.publishing.verdicts import CONFLICTS_TYPE
from ihmmgp_ros.resources import share_path
from ihmmgp_ros.traffic.pipeline import Pipeline
from ihmmgp_ros.traffic.results import LatestPaths
from ihmmgp_ros.traffic.simulation import simulate, simulate_drive
from ihmmgp_ros.traffic.tracks import DEFAULT_EGO_FRAME, NANOSECONDS, TrackBatch, Transform

DEBIAN_PYTHON = "/usr/bin/python3"
MARKER_ARRAY, TOPIC = "visualization_msgs/msg/MarkerArray", "/ihmmgp/markers"
SCREEN = (1500, 1100)
VIEW = (40, 80, SCREEN[0] - 40, SCREEN[1] - 50)  # inside RViz's own menus and bars
PACKAGES = (
    "rviz python3-rosmaster python3-rospy python3-tf2-msgs python3-visualization-msgs "
    "xvfb libgl1-mesa-dri iproute2"
)
PROGRAMS = ("unshare", "ip", "Xvfb", "rosmaster", "rviz")
ISOLATED = "IHMMGP_OWN_NETWORK"
TIMEOUT = 90  # seconds; software rendering starts slowly


def straight_plan(stamp_ns: int) -> bytes:
    """Return the plan of the manual's planner: on from the vehicle's pose, at 8 m/s."""
    writer = Writer(PLAN_TYPE, stamp_ns, DEFAULT_EGO_FRAME)
    writer.count(6)
    for seconds in range(6):
        writer.put(time_bytes(stamp_ns + seconds * NANOSECONDS) + text_bytes(""), 4)
        writer.put(np.array([8 * seconds, 0, 0, 0, 0, 0, 1], "<f8").tobytes(), 8)
    return writer.finish().data


def messages_at(batches: Iterable[TrackBatch], seconds: float) -> list[bytes]:
    """Return, as ROS 1 messages, the markers and the tf that a subscriber holds after `seconds`."""
    types, pipeline = get_typestore(Stores.ROS1_NOETIC), Pipeline()
    types.register(get_types_from_msg("geometry_msgs/TransformStamped[] transforms", TF_TYPE))
    types.register(get_types_from_msg((share_path("msg") / "Conflicts.msg").read_text(), CONFLICTS_TYPE))
    make = RosbagsFactory(types)
    topics, held, view = OutputTopics(make, pipeline), {}, None

    def check_plan(latest: LatestPaths) -> None:
        topics.plans.take_plan(straight_plan(latest.stamp_ns))
        topics.plans.check("", latest)

    results = (
        each for batch in batches for each in pipeline.push(batch, check_plan if batch.transforms else None)
    )
    for frames, result in enumerate(results, start=1):
        for _, message in topics.field_and_markers(result, {"markers"}):
            held |= {(marker.ns, marker.id): marker for marker in message.markers}
        view = topics.viewpoint(result) or view
        if view and frames * pipeline.parameters.frame_duration >= seconds:
            break
    else:
        raise IhmmgpError(f"the tracks end before {seconds:g} s")

    now_ns, transforms = result.frame.end_ns, [view]
    if ego := result.frame.ego:
        at = ego.position - complex(*pipeline.origin)
        transforms.append(Transform.level(0, "map", view.parent, at.real, at.imag, np.angle(ego.heading)))
    shown = [
        each for each in held.values() if stamp_to_ns(each.header.stamp) + stamp_to_ns(each.lifetime) > now_ns
    ]
    messages = make(MARKER_ARRAY, markers=shown), make_transforms(make, transforms)
    return [bytes(types.serialize_ros1(message, message.__msgtype__)) for message in messages]


def ros1_config(scale: float | None) -> dict[str, Any]:
    """Return the package's RViz 2 view and marker display in RViz 1's format, without the panels."""
    text = (share_path("config") / "ihmmgp.rviz").read_text(encoding="utf-8")
    manager = yaml.safe_load(text.replace("rviz_default_plugins/", "rviz/"))["Visualization Manager"]
    markers = next(display for display in manager["Displays"] if display["Class"] == "rviz/MarkerArray")
    markers["Marker Topic"] = markers.pop("Topic")["Value"]
    manager["Displays"] = [markers]
    manager["Global Options"]["Frame Rate"] = 5
    if scale:
        manager["Views"]["Current"]["Scale"] = scale
    window = {"X": 0, "Y": 0, "Width": SCREEN[0], "Height": SCREEN[1]}
    return {"Visualization Manager": manager, "Window Geometry": window}


@contextmanager
def running(command: Sequence[object], **options: Any) -> Iterator[subprocess.Popen[str]]:
    """Run a program for the length of a block."""
    with subprocess.Popen(list(map(str, command)), text=True, **options) as process:
        try:
            yield process
        finally:
            process.terminate()
            try:
                process.wait(10)
            except subprocess.TimeoutExpired:
                process.kill()


def start_rviz(stack: ExitStack, folder: Path, scale: float | None) -> dict[str, str]:
    """Start a screen, a ROS master on loopback and RViz. Return the environment that joins them."""
    # Without "unix", the screen has no socket file that could clash with a desktop's.
    size = f"{SCREEN[0]}x{SCREEN[1]}x24"
    xvfb = ["Xvfb", "-displayfd", 1, "-nolisten", "tcp", "-nolisten", "unix", "-noreset", "-screen", 0, size]
    screen = stack.enter_context(running(xvfb, stdout=subprocess.PIPE))
    environment = {
        "PATH": os.defpath,
        "HOME": str(folder),
        "XDG_RUNTIME_DIR": str(folder),
        "DISPLAY": f":{screen.stdout.readline().strip()}",
        "ROS_MASTER_URI": "http://127.0.0.1:11311",
        "ROS_IP": "127.0.0.1",
    }
    stack.enter_context(running(["rosmaster", "--core"], env=environment))
    config = folder / "ros1.rviz"
    config.write_text(yaml.safe_dump(ros1_config(scale)), encoding="utf-8")
    stack.enter_context(running(["rviz", "-d", config, "--splash-screen", ""], env=environment))
    return environment


def wait_for(display: str, wanted: Callable[[float], bool], failure: str) -> Image.Image:
    """Return a screenshot once it has stopped changing, and `wanted` accepts the share that is drawn on."""
    previous = None
    for _ in range(TIMEOUT):
        time.sleep(1)
        picture = ImageGrab.grab(VIEW, xdisplay=display)
        pixels = np.asarray(picture)
        if picture == previous and wanted((pixels != pixels[0, 0]).any(axis=2).mean()):
            return picture
        previous = picture
    raise IhmmgpError(failure)


def draw(messages: Sequence[bytes], scale: float | None) -> Image.Image:
    """Return RViz's picture of the markers, having checked that it clears once their publisher is gone."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        environment = start_rviz(stack, folder, scale)
        files = folder / "markers", folder / "tf"
        for file, message in zip(files, messages, strict=True):
            file.write_bytes(message)
        publisher = [DEBIAN_PYTHON, Path(__file__).with_name("ros1_markers.py"), TOPIC, *files]
        with running(publisher, env=environment):
            picture = wait_for(environment["DISPLAY"], lambda drawn: 0.001 < drawn < 0.6, "RViz drew nothing")
        wait_for(environment["DISPLAY"], lambda drawn: drawn == 0, "markers stayed behind")
        return picture


def isolate() -> None:
    """Start again in a network that has only loopback. RViz 1 listens on every interface that it finds."""
    if missing := [name for name in PROGRAMS if not shutil.which(name, path=os.defpath)]:
        raise IhmmgpError(f"{missing[0]} is missing; run: sudo apt-get install {PACKAGES}")
    if ISOLATED not in os.environ:
        command = ["unshare", "--net", "--map-root-user", sys.executable, *sys.argv]
        os.execvpe(command[0], command, os.environ | {ISOLATED: "1"})
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)


def main() -> None:
    """Draw one moment of the simulated intersection or drive, or of a table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", type=Path, help="the PNG file to write")
    parser.add_argument("--drive", action="store_true", help="ride in the simulated vehicle")
    parser.add_argument("--table", type=Path, help="tracks to use in place of the simulated intersection")
    parser.add_argument("--ego", type=Path, help="the poses of the vehicle that saw the table")
    parser.add_argument("--at", type=float, default=600.0, help="seconds into the tracks")
    parser.add_argument("--scale", type=float, help="pixels a metre, in place of the config's")
    arguments = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that our programs end with us
    try:
        isolate()
        if arguments.table:
            batches = TableRecording(arguments.table, ReadOptions(ego=arguments.ego)).batches()
        elif arguments.drive:
            batches = simulate_drive(arguments.at + 1, red_wave=True, in_traffic=True)
        else:
            batches = simulate(arguments.at + 1)
        draw(messages_at(batches, arguments.at), arguments.scale).save(arguments.picture, optimize=True)
    except IhmmgpError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
