"""The real node in a process of its own, and a client that talks to it over DDS."""

import array
import os
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from functools import partial
from importlib import import_module
from itertools import count

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray
from rcl_interfaces.msg import Log
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from std_srvs.srv import Trigger
from support.messages import cloud

from ihmmgp_ros.ros.standalone import open_node

TIMEOUT = 90.0
_namespaces = (f"/test_{os.getpid()}_{number}" for number in count())


def message_class(type_name):
    package, kind, name = type_name.split("/")
    return getattr(import_module(f"{package}.{kind}"), name)


def make(type_name, /, **fields):
    """Return one of rclpy's messages."""
    if isinstance(fields.get("data"), np.ndarray):
        fields["data"] = array.array("B", fields["data"].tobytes())
    return message_class(type_name)(**fields)


def shown(arrays):
    """Return the markers that these arrays leave on the screen, by namespace."""
    latest = {marker.ns: marker for array in arrays for marker in array.markers}
    return {name: marker for name, marker in latest.items() if marker.action == marker.ADD}


class Client:
    """A node of the test's own. What it starts ends with it."""

    def __init__(self, node, folder, stack):
        self.node = node
        self.folder = folder
        self.stack = stack
        self.executor = SingleThreadedExecutor(context=node.context)
        self.executor.add_node(node)

    def until(self, condition, timeout=TIMEOUT):
        deadline = time.monotonic() + timeout
        while not (found := condition()):
            assert time.monotonic() < deadline, "timed out; logs:\n" + self.logs()
            self.executor.spin_once(timeout_sec=0.02)
        return found

    def logs(self):
        return "\n".join(log.read_text() for log in sorted(self.folder.glob("*.log")))

    def subscribe(self, topic, type_name, qos=5000, **options):
        received = []
        self.node.create_subscription(message_class(type_name), topic, received.append, qos, **options)
        return received

    def spawn(self, *arguments, env=None):
        log = self.folder / f"{len(list(self.folder.glob('*.log')))}.log"
        with log.open("w") as output:
            process = subprocess.Popen(
                [sys.executable, *map(str, arguments)],
                stdout=output,
                stderr=output,
                env=os.environ | (env or {}),
            )
        self.stack.callback(process.wait)
        self.stack.callback(process.kill)
        return process

    def start(self, *ros_args, topic="tracks", env=None, setup="", sheds=False, **parameters):
        """Start the node in a namespace of its own, on the input `topic`, after the Python in `setup`.

        Tests send faster than real time, so on a busy machine a node that `sheds` would drop their messages.
        """
        namespace = next(_namespaces)
        settings = [word for name, value in parameters.items() for word in ("-p", f"{name}:={value}")]
        remaps = ["-r", f"__ns:={namespace}", "-r", f"/tracks:={topic}"]
        program = ("-c", f"{setup}\nimport ihmmgp_ros.__main__") if setup else ("-m", "ihmmgp_ros")
        flags = [] if sheds else ["--keep-backlog"]
        process = self.spawn(*program, "node", *flags, "--ros-args", *remaps, *settings, *ros_args, env=env)
        return RunningNode(self, process, namespace)

    def take_over(self, running):
        """Return a node that another client started, once it has worked off its input and been reset."""
        (self.folder / "0.log").symlink_to(running.client.folder / "0.log")
        node = RunningNode(self, running.process, running.namespace)
        self.until(lambda: node.figures("processing")["messages waiting"] == "0")
        assert node.call("reset", Trigger).success
        node._diagnostics.clear()
        return node


class RunningNode:
    def __init__(self, client, process, namespace):
        self.client = client
        self.process = process
        self.namespace = namespace
        self.name = f"{namespace}/ihmmgp"
        self._callers = {}
        self._diagnostics = client.subscribe("/diagnostics", "diagnostic_msgs/msg/DiagnosticArray")

    def listen(self, topic, type_name=None, **options):
        """Return the list that fills with a topic's messages, once the node knows of the subscriber."""
        received = self.subscribe(topic, type_name, **options)
        self.await_discovery()
        return received

    def subscribe(self, topic, type_name=None, **options):
        """The type is by default that of the node's publisher."""
        full_name, client = f"{self.name}/{topic}", self.client
        publishers = partial(client.node.get_publishers_info_by_topic, full_name)
        received = client.subscribe(full_name, type_name or client.until(publishers)[0].topic_type, **options)
        client.until(publishers)
        return received

    def await_discovery(self):
        """Wait until the node knows of every subscription so far.

        Discovery is ordered, so a message to a newer subscription proves it. The node's log is latched
        for some seconds and comes at once. After that, its next diagnostics do.
        """
        node, senders = self.client.node, []
        watches = [
            node.create_subscription(
                Log,
                "/rosout",
                lambda line: senders.append("/" + line.name.replace(".", "/")),
                QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL),
            ),
            node.create_subscription(
                DiagnosticArray, "/diagnostics", lambda array: senders.append(array.status[0].hardware_id), 10
            ),
        ]
        self.client.until(lambda: self.name in senders)
        for watch in watches:
            node.destroy_subscription(watch)

    def settle(self):
        """Wait for the node's next two reports, by when it has acted on any change in the ROS graph."""
        wanted = len(self.statuses("input")) + 2
        self.client.until(lambda: len(self.statuses("input")) >= wanted)

    def advertise(
        self, topic="tracks", type_name="sensor_msgs/msg/PointCloud2", *, reliable=True, heard=True
    ):
        reliability = ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT
        qos = QoSProfile(depth=5000, reliability=reliability)
        publisher = self.client.node.create_publisher(
            message_class(type_name), f"{self.namespace}/{topic}", qos
        )
        if heard:
            self.client.until(publisher.get_subscription_count)
        return publisher

    def send(self, publisher, batches, pause=0.004):
        for batch in batches:
            publisher.publish(cloud(make, batch))
            self.client.executor.spin_once(timeout_sec=0)
            time.sleep(pause)

    def replay(self, path, states):
        """Play a bag as fast as the node gets through it, by its `states`."""
        # Only now do the messages exist, and only this needs rosbags.
        from ihmmgp_ros.formats.bags.reader import open_bag
        from ihmmgp_ros.ros.live_run import play_in_step
        from ihmmgp_ros.ros.player import Player

        player = Player(self.client.node, self.client.stack.enter_context(open_bag(path)))
        assert player.wait_for_subscribers(TIMEOUT)
        for has_sent in play_in_step(player, 100, states):
            if not has_sent:
                heard = len(states)
                self.client.until(lambda heard=heard: len(states) > heard)

    def call(self, service, service_type, request=None):
        if service not in self._callers:
            self._callers[service] = self.client.node.create_client(service_type, f"{self.name}/{service}")
            self.client.until(self._callers[service].service_is_ready)
            self.await_discovery()
        reply = self._callers[service].call_async(request or service_type.Request())
        self.client.until(reply.done)
        return reply.result()

    def statuses(self, part):
        name = f"{self.name[1:]}: {part}"
        return [status for array in self._diagnostics for status in array.status if status.name == name]

    def reports(self, part, text):
        """Wait for a status that says `text`, and return it."""
        return self.client.until(
            lambda: [status for status in self.statuses(part) if text in status.message]
        )[0]

    def figures(self, part):
        return {pair.key: pair.value for pair in self.client.until(lambda: self.statuses(part))[-1].values}

    def exit_status(self):
        self.client.until(lambda: self.process.poll() is not None)
        return self.process.returncode

    def stop(self, number=signal.SIGINT):
        self.process.send_signal(number)
        return self.exit_status()


@contextmanager
def connect(folder):
    """The client closes before its children are killed.

    A killed peer may hold the mutex of the client's shared memory, and Fast DDS then crashes as it closes.
    """
    with ExitStack() as children, open_node("client") as node:
        yield Client(node, folder, children)
