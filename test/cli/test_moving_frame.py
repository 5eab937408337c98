"""The commands, on a drive that was recorded in the vehicle's frame with no tf."""

import pandas as pd
import pytest
from support.scenes import intersection, street, write_table

from ihmmgp_ros.cli.main import main

CAUSE = "moves with the vehicle: all positions drift together against their velocities; give tf"


@pytest.mark.parametrize("command", ["fit", "evaluate", "tune"])
def test_a_command_stops_and_writes_nothing(tmp_path, capsys, caplog, command):
    table = write_table(tmp_path / "drive.csv", street(0, 8))
    assert main([command, str(table), "--out", str(tmp_path / "out")]) == 1
    assert (capsys.readouterr().err + caplog.text).count(CAUSE) == 1
    assert list(tmp_path.iterdir()) == [table]


def test_a_fleet_leaves_it_out(tmp_path):
    tables = write_table(tmp_path / "a.csv", street(0, 8)), write_table(tmp_path / "b.csv", intersection(30))
    options = "--out", tmp_path / "out", "--no-report", "--jobs", 1, "-p", "path_horizon=0"
    assert main(["fit", *map(str, (*tables, *options))]) == 0
    drive, pole = pd.read_csv(tmp_path / "out" / "recordings.csv").to_numpy()
    assert (drive[1], pole[1]) == ("no", "yes")
    assert CAUSE in drive[2]
