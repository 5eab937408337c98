"""A later file of a split bag, read alone. Only the first has /tf_static."""

import numpy as np
import pytest
from support.reading import two_cars

from ihmmgp_ros.formats.bags.reader import open_bag
from ihmmgp_ros.formats.bags.writer import BagWriter
from ihmmgp_ros.formats.messages.point_cloud import make_cloud
from ihmmgp_ros.formats.recording import ReadOptions, open_checked
from ihmmgp_ros.traffic import Parameters, Pipeline, Transform


@pytest.fixture(params=["sqlite3", "mcap"])
def files(tmp_path, request):
    """A lidar 3 m ahead of base_link, which drives along x at 2 m/s."""
    files = []
    for number in range(3):
        with BagWriter(tmp_path / f"part{number}", storage=request.param) as bag:
            for step in range(10 * number, 10 * number + 10):
                batch = two_cars(step, frame_id="lidar")
                mount = [Transform(0, "base_link", "lidar", (3.0, 0.0, 2.0), is_static=True)] * (step == 0)
                pose = Transform.level(batch.stamp_ns, "map", "base_link", 0.2 * step, 0.0, 0.0)
                bag.write_transforms([*mount, pose], batch.stamp_ns)
                bag.write("/tracks", make_cloud(bag.make, batch), batch.stamp_ns)
        file = next(each for each in (tmp_path / f"part{number}").iterdir() if each.suffix != ".yaml")
        files.append(file.rename(tmp_path / f"drive_{number}{file.suffix}"))
    return files


def fitted(file, **settings):
    """Return the fixed frame, and the first car's last position in it."""
    pipeline = Pipeline(Parameters(path_horizon=0, learn=False, **settings))
    with open_checked(file, ReadOptions(), pipeline.parameters, print) as recording:
        *_, last = pipeline.run(recording.batches())
    return pipeline.frame_id, last.frame.latest.positions[0]


def test_static_transforms_come_from_the_first_file(files, caplog):
    frame_id, position = fitted(files[2])
    assert frame_id == "map"
    np.testing.assert_allclose(position, [29 + 3 + 0.2 * 29, 2], atol=1e-6)
    assert caplog.messages == [f"taking /tf_static from {files[0].name}"]


def test_a_replay_does_not_wait_for_the_time_between_the_files(files):
    with open_bag(files[2]) as bag:
        first, second, *rest = bag.messages()
        assert (first.topic, first.stamp_ns) == ("/tf_static", second.stamp_ns)
        assert sum(topic.message_count for topic in bag.topics) == 2 + len(rest)


@pytest.mark.parametrize("spoil", [lambda file: file.unlink(), lambda file: file.write_text("broken")])
def test_without_the_first_file_the_missing_transform_is_named(files, caplog, spoil):
    spoil(files[0])
    assert fitted(files[2])[0] == "lidar"
    assert "tf has no transform for frame_id 'lidar'" in caplog.text
    assert caplog.messages[-1].endswith("-p fixed_frame=lidar")
    caplog.clear()
    assert fitted(files[2], fixed_frame="lidar")[0] == "lidar"
    assert "no transform" not in caplog.text
