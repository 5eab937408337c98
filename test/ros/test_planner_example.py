from geometry_msgs.msg import Point, Pose, PoseStamped
from support.live import make, message_class
from support.manual import ROOT, blocks
from support.messages import header

from ihmmgp_ros.traffic import TrackBatch

# Car 2 reaches the middle with us, car 3 crosses there long before, and car 4 stands aside.
STARTS = {"2": (0, -60), "3": (0, 10), "4": (40, 40)}
VELOCITIES = [(0, 10), (0, -10), (0, 0)]


def traffic(seconds):
    positions = [
        (x + vx * seconds, y + vy * seconds)
        for (x, y), (vx, vy) in zip(STARTS.values(), VELOCITIES, strict=True)
    ]
    return TrackBatch(round(seconds * 1e9), list(STARTS), positions, VELOCITIES, frame_id="map")


def plan(frame_id):
    """East at 10 m/s, through the middle after 6 s. The tracker does not see us."""
    headers = [header(make, second * 10**9, frame_id) for second in range(12)]
    poses = [
        PoseStamped(header=each, pose=Pose(position=Point(x=10.0 * each.stamp.sec - 60))) for each in headers
    ]
    return make("nav_msgs/msg/Path", header=headers[0], poses=poses)


def test_the_example_finds_the_car_that_crosses_our_plan_if_that_is_in_the_map(client):
    node = client.start()
    (example,) = blocks(ROOT / "docs/planner.md", "python")
    client.spawn("-c", example, "--ros-args", "-r", f"__ns:={node.namespace}")
    conflicts = client.subscribe(f"{node.namespace}/conflicts", "std_msgs/msg/String")
    plans = client.node.create_publisher(message_class("nav_msgs/msg/Path"), f"{node.namespace}/plan", 1)
    client.until(
        lambda: client.node.count_subscribers(f"{node.name}/latest_paths") * plans.get_subscription_count()
    )
    tracks = node.advertise()
    plans.publish(plan("odom"))
    node.settle()
    node.send(tracks, [traffic(0)])
    client.until(lambda: "no plan in map" in client.logs())
    plans.publish(plan("map"))
    node.settle()
    assert not conflicts
    for tick in range(1, 30):  # one by one, since the example's queue is short
        node.send(tracks, [traffic(tick / 10)], pause=0)
        client.until(lambda tick=tick: len(conflicts) == tick)
    assert conflicts[-1].data == "2"
