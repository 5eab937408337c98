from support.manual import ROOT, blocks

from ihmmgp_ros.traffic import TrackBatch

# Car 2 reaches the middle with car 1, car 3 crosses there long before, and car 4 stands aside.
STARTS = {"1": (-60, 0), "2": (0, -60), "3": (0, 10), "4": (40, 40)}
VELOCITIES = [(10, 0), (0, 10), (0, -10), (0, 0)]


def traffic(seconds):
    positions = [
        (x + vx * seconds, y + vy * seconds)
        for (x, y), (vx, vy) in zip(STARTS.values(), VELOCITIES, strict=True)
    ]
    return TrackBatch(round(seconds * 1e9), list(STARTS), positions, VELOCITIES, frame_id="map")


def test_the_example_finds_the_car_that_crosses_mine(client):
    node = client.start()
    (example,) = blocks(ROOT / "docs/planner.md", "python")
    client.spawn("-c", example, "--ros-args", "-r", f"__ns:={node.namespace}", "-p", "my_id:='1'")
    conflicts = client.subscribe(f"{node.namespace}/conflicts", "std_msgs/msg/String")
    client.until(lambda: client.node.count_subscribers(f"{node.name}/paths"))
    node.settle()
    node.send(node.advertise(), [traffic(tick / 10) for tick in range(30)])
    client.until(lambda: len(conflicts) == 6)
    assert conflicts[-1].data == "2"
