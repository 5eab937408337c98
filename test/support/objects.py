"""Object messages with a car at yaw pi whose twist is (10, 0), for either message factory."""

import math

import numpy as np
from support.messages import header


def pose(make, x, y, yaw):
    return make(
        "geometry_msgs/msg/Pose",
        position=make("geometry_msgs/msg/Point", x=x, y=y, z=2.0),
        orientation=make("geometry_msgs/msg/Quaternion", z=math.sin(yaw / 2), w=math.cos(yaw / 2)),
    )


def twist(make, speed):
    return make("geometry_msgs/msg/Twist", linear=make("geometry_msgs/msg/Vector3", x=speed))


def autoware_object(make, package, number, label, where, speed):
    kinematics = make(
        f"{package}/msg/TrackedObjectKinematics",
        pose_with_covariance=make("geometry_msgs/msg/PoseWithCovariance", pose=pose(make, *where)),
        twist_with_covariance=make("geometry_msgs/msg/TwistWithCovariance", twist=twist(make, speed)),
    )
    return make(
        f"{package}/msg/TrackedObject",
        object_id=make("unique_identifier_msgs/msg/UUID", uuid=np.full(16, number, np.uint8)),
        existence_probability=0.5,
        classification=[make(f"{package}/msg/ObjectClassification", label=label, probability=1.0)],
        kinematics=kinematics,
        shape=make(f"{package}/msg/Shape", dimensions=make("geometry_msgs/msg/Vector3", x=float(number))),
    )


def autoware_message(make, package, seconds, objects=None):
    """By default the car, which goes west, and a pedestrian who walks north."""
    if objects is None:
        objects = [
            autoware_object(make, package, 1, 1, (-10.0 * seconds, 0.0, math.pi), 10.0),
            autoware_object(make, package, 2, 7, (0.0, 20.0 + seconds, math.pi / 2), 1.0),
        ]
    stamped = header(make, round(seconds * 1e9), "map")
    return make(f"{package}/msg/TrackedObjects", header=stamped, objects=objects)


def predicted_path(make, package, points, confidence, time_step=0.5):
    seconds, nanoseconds = divmod(round(time_step * 1e9), 10**9)
    return make(
        f"{package}/msg/PredictedPath",
        path=[pose(make, float(x), float(y), 0.0) for x, y in points],
        time_step=make("builtin_interfaces/msg/Duration", sec=seconds, nanosec=nanoseconds),
        confidence=confidence,
    )


def with_paths(make, package, message, paths_of):
    """The PredictedObjects that another predictor makes of some TrackedObjects."""
    objects = [
        make(
            f"{package}/msg/PredictedObject",
            **{
                name: getattr(item, name)
                for name in ("object_id", "existence_probability", "classification", "shape")
            },
            kinematics=make(
                f"{package}/msg/PredictedObjectKinematics",
                predicted_paths=paths_of(item),
                **{
                    f"initial_{name}_with_covariance": getattr(item.kinematics, f"{name}_with_covariance")
                    for name in ("pose", "twist", "acceleration")
                },
            ),
        )
        for item in message.objects
    ]
    return make(f"{package}/msg/PredictedObjects", header=message.header, objects=objects)


def predicted_message(make, package, seconds, frame_id="map"):
    """The car and the pedestrian, each with one path that goes east at 2 m/s, as neither does."""

    def paths_of(item):
        start = item.kinematics.pose_with_covariance.pose.position
        return [predicted_path(make, package, [(start.x + step, start.y) for step in range(11)], 0.5)]

    message = with_paths(make, package, autoware_message(make, package, seconds), paths_of)
    message.header.frame_id = frame_id
    return message


def carla_message(make, seconds):
    """The car, which goes east."""
    car = make(
        "derived_object_msgs/msg/Object",
        id=1,
        pose=pose(make, 10.0 * seconds, 0.0, math.pi),
        twist=twist(make, 10.0),
        classification=6,
    )
    stamped = header(make, round(seconds * 1e9), "map")
    return make("derived_object_msgs/msg/ObjectArray", header=stamped, objects=[car])


def detection(make, track, x, classes=(("car", 0.9),), *, boxed=True):
    where = pose(make, x, 5.0, 0.0)
    results = [
        make(
            "vision_msgs/msg/ObjectHypothesisWithPose",
            hypothesis=make("vision_msgs/msg/ObjectHypothesis", class_id=name, score=score),
            **({} if boxed else {"pose": make("geometry_msgs/msg/PoseWithCovariance", pose=where)}),
        )
        for name, score in classes
    ]
    box = {"bbox": make("vision_msgs/msg/BoundingBox3D", center=where)} if boxed else {}
    return make("vision_msgs/msg/Detection3D", id=track, results=results, **box)


def detections_message(make, seconds, detections=None):
    """By default a car that goes east at 10 m/s, and a pedestrian."""
    if detections is None:
        walker = detection(make, "b", -20.0 - seconds, [("car", 0.2), ("pedestrian", 0.7)])
        detections = [detection(make, "a", 10.0 * seconds), walker]
    stamped = header(make, round(seconds * 1e9), "map")
    return make("vision_msgs/msg/Detection3DArray", header=stamped, detections=detections)


def radar_message(make, seconds, classes=(2, 1), frame_id="map"):
    """A track of each class, 10 m apart, all going along x at 10 m/s."""
    tracks = [
        make(
            "radar_msgs/msg/RadarTrack",
            uuid=make("unique_identifier_msgs/msg/UUID", uuid=np.full(16, number, np.uint8)),
            position=make("geometry_msgs/msg/Point", x=10.0 * seconds, y=10.0 * number),
            velocity=make("geometry_msgs/msg/Vector3", x=10.0),
            classification=classification,
        )
        for number, classification in enumerate(classes)
    ]
    stamped = header(make, round(seconds * 1e9), frame_id)
    return make("radar_msgs/msg/RadarTracks", header=stamped, tracks=tracks)


def random_objects(make, package, random, frame_id="map"):
    """A message in which every field is drawn at random, and every sequence has any length."""

    def numbers(name, fields):
        return make(
            f"geometry_msgs/msg/{name}", **{field: float(np.float32(random.normal())) for field in fields}
        )

    def uncertain(name, **fields):
        value = {name.lower(): make(f"geometry_msgs/msg/{name}", **fields)}
        return make(f"geometry_msgs/msg/{name}WithCovariance", covariance=random.normal(size=36), **value)

    def vectors():
        return {name: numbers("Vector3", "xyz") for name in ("linear", "angular")}

    def item():
        kinematics = make(
            f"{package}/msg/TrackedObjectKinematics",
            pose_with_covariance=uncertain(
                "Pose", position=numbers("Point", "xyz"), orientation=numbers("Quaternion", "xyzw")
            ),
            twist_with_covariance=uncertain("Twist", **vectors()),
            acceleration_with_covariance=uncertain("Accel", **vectors()),
            orientation_availability=int(random.integers(3)),
            is_stationary=bool(random.integers(2)),
        )
        footprint = make(
            "geometry_msgs/msg/Polygon", points=[numbers("Point32", "xyz") for _ in range(random.integers(4))]
        )
        return make(
            f"{package}/msg/TrackedObject",
            object_id=make(
                "unique_identifier_msgs/msg/UUID", uuid=random.integers(256, size=16).astype(np.uint8)
            ),
            existence_probability=float(np.float32(random.random())),
            classification=[
                make(
                    f"{package}/msg/ObjectClassification",
                    label=int(label),
                    probability=float(np.float32(random.random())),
                )
                for label in random.integers(12, size=random.integers(4))
            ],
            kinematics=kinematics,
            shape=make(
                f"{package}/msg/Shape",
                type=int(random.integers(3)),
                footprint=footprint,
                dimensions=numbers("Vector3", "xyz"),
            ),
        )

    stamped = header(make, int(random.integers(2**60)), frame_id)
    return make(
        f"{package}/msg/TrackedObjects", header=stamped, objects=[item() for _ in range(random.integers(5))]
    )
