"""A later file of a split bag, read alone. Only the first has /tf_static."""

import numpy as np
import pandas as pd
import pytest
from support.bags import write_split_bag
from support.commands import fit

from ihmmgp_ros.formats.model_file import load_model


@pytest.fixture(params=["sqlite3", "mcap"])
def files(tmp_path, request):
    return write_split_bag(tmp_path, request.param)


def fitted(file, *options):
    """Return the fixed frame, and the first car's last position in it."""
    out = fit(file, file.with_name("out"), "--force", "-p", "path_horizon=0.5", *options)
    starts = pd.read_csv(out / "paths.csv").query("track_id == 1 and horizon == 0")
    return load_model(out / "model.npz").frame_id, starts[["x", "y"]].iloc[-1]


def test_static_transforms_come_from_the_first_file(files, caplog):
    frame_id, position = fitted(files[2])
    assert frame_id == "map"
    np.testing.assert_allclose(position, [29 + 3 + 0.2 * 29, 2], atol=1e-6)
    assert caplog.messages == [f"taking /tf_static from {files[0].name}"]


@pytest.mark.parametrize("spoil", [lambda file: file.unlink(), lambda file: file.write_text("broken")])
def test_without_the_first_file_the_missing_transform_is_named(files, caplog, spoil):
    spoil(files[0])
    assert fitted(files[2])[0] == "lidar"
    assert "tf has no transform for frame_id 'lidar'" in caplog.text
    assert caplog.messages[-1].endswith("-p fixed_frame=lidar")
    caplog.clear()
    assert fitted(files[2], "-p", "fixed_frame=lidar")[0] == "lidar"
    assert "no transform" not in caplog.text
