"""The manual's two first pages, run as a newcomer would type them."""

import os
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from support.live import shown
from support.manual import ROOT, blocks, commands
from support.scenes import intersection

from ihmmgp_ros.cli.main import main


@pytest.fixture(autouse=True)
def own_folder(own_process, tmp_path, monkeypatch):  # noqa: ARG001
    monkeypatch.chdir(tmp_path)


def write_ngsim(path, batches):
    """The portal's columns, in feet."""
    times = np.repeat([batch.stamp_ns // 10**8 for batch in batches], [len(batch.ids) for batch in batches])
    x, y = np.vstack([batch.positions for batch in batches]).T / 0.3048
    columns = {
        "Vehicle_ID": np.concatenate([batch.ids for batch in batches]),
        "Frame_ID": times + 1,
        "Total_Frames": 100,
        "Global_Time": 1_118_935_680_000 + 100 * times,
        "Local_X": x,
        "Local_Y": y + 500,
        "Global_X": x + 6_451_900,
        "Global_Y": y + 1_872_300,
        "v_Length": 14.5,
        "v_Width": 6,
        "v_Class": 2,
        "v_Vel": np.hypot(*np.vstack([batch.velocities for batch in batches]).T) / 0.3048,
        "Int_ID": 2 * (np.hypot(x, y) < 60),
        "Location": "lankershim",
    }
    pd.DataFrame(columns).round(3).to_csv(path, index=False)


def test_an_ngsim_file_reaches_the_topic_that_rviz_shows(client):
    page = ROOT / "docs/start.md"
    convert, fit, node, replay = commands(page)
    write_ngsim("ngsim.csv", intersection(20))
    assert (main(convert), main(fit)) == (0, 0)
    assert Path("run/report.html").is_file()

    config = yaml.safe_load((ROOT / re.search(r"rviz2 -d (\S+)", page.read_text())[1]).read_text())
    display = config["Visualization Manager"]["Displays"][0]
    arrays = client.subscribe(display["Topic"]["Value"], "visualization_msgs/msg/MarkerArray")
    client.spawn("-m", "ihmmgp_ros", *node)
    player = client.spawn("-m", "ihmmgp_ros", *replay)
    client.until(lambda: {"field", "vehicles", "paths", "label"} <= set(shown(arrays)))
    assert {each.header.frame_id for each in shown(arrays).values()} == {
        config["Visualization Manager"]["Global Options"]["Fixed Frame"]
    }
    assert set(re.findall(r"`(\w+)`(?=.* \|)", page.read_text())) == set(display["Namespaces"])
    assert client.until(lambda: player.poll() is not None and [player.returncode]) == [0]


@pytest.mark.slow
def test_the_planner_on_a_drive_gets_the_light_ahead_and_both_verdicts(client):
    page = ROOT / "docs/planner.md"
    demo, node, replay = commands(page)
    domain = os.environ["ROS_DOMAIN_ID"]  # the demo takes one of its own
    assert main([*demo, "--duration", "130", "--rate", "999"]) == 0
    os.environ["ROS_DOMAIN_ID"] = domain
    (example,) = blocks(page, "python")
    client.spawn("-m", "ihmmgp_ros", *node)
    client.spawn("-u", "-c", example)
    client.until(
        lambda: client.node.count_publishers("/ihmmgp/plan") * client.node.count_publishers("/ihmmgp/state")
    )
    client.spawn("-m", "ihmmgp_ros", *replay)
    client.until(lambda: all(each in client.logs() for each in ("plan: clear", "plan: wait ['", "light: ")))
