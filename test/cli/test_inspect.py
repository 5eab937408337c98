import re
from importlib.metadata import version
from pathlib import Path

import pytest
from support.learned import fixed_plan_run
from support.models import saved_model

from ihmmgp_ros.cli.main import main
from ihmmgp_ros.formats.model_file import load_model, save_model
from ihmmgp_ros.traffic import Pipeline

FIXTURES = Path(__file__).parents[1] / "fixtures"


def inspect(capsys, *arguments):
    assert main(["inspect", *map(str, arguments)]) == 0
    return [re.split(r"\s\s+", line) for line in capsys.readouterr().out.splitlines()]


def test_it_says_what_a_model_holds(tmp_path, capsys):
    saved_model(tmp_path / "model.npz", seconds=20, noise_std=1.5)
    rows = inspect(capsys, tmp_path / "model.npz")
    facts = dict(row for row in rows if len(row) == 2)
    assert [facts[name] for name in ("format", "patterns", "hours learned")] == ["7", "2", "0.0056"]
    assert facts["written by"] == f"ihmmgp {version('ihmmgp-ros')}"
    assert facts["noise_std"] == "1.5 (default: 2)"
    assert "model_path" not in facts
    assert rows[-2:] == [["0", "0", "50.0%", "5 s"], ["0", "1", "50.0%", "5 s"]]


@pytest.mark.slow
def test_it_lists_and_draws_the_stop_lines(tmp_path, capsys):
    (tmp_path / "model.npz").write_bytes(fixed_plan_run().model)
    rows = inspect(capsys, tmp_path / "model.npz", "--report", tmp_path / "model.html")
    lines = load_model(tmp_path / "model.npz").sites[0].stop_lines
    assert len(lines) > 6
    assert ["stop lines", str(len(lines))] in rows
    assert {int(row[2]) for row in rows[-len(lines) :]} == {line.line_id for line in lines}
    assert "The signal at site 0: timing" in (tmp_path / "model.html").read_text()


@pytest.mark.parametrize(("number", "pictures"), [(1, 1), (2, 3)])
@pytest.mark.slow
def test_it_draws_each_site_of_either_format(tmp_path, capsys, number, pictures):
    rows = inspect(capsys, FIXTURES / f"model_format_{number}.npz", "--report", tmp_path / "model.html")
    assert rows[:2] == [["format", str(number)], ["written by", "a release before 0.2.0"]]
    assert (tmp_path / "model.html").read_text().count("<img") == pictures


def test_an_empty_model_is_drawn_and_never_written_over(tmp_path, capsys):
    save_model(Pipeline(), path := tmp_path / "model.npz")
    assert ["patterns", "0"] in inspect(capsys, path, "--report", tmp_path / "model.html")
    whole = path.read_bytes()
    assert main(["inspect", str(path), "--report", str(path), "--force"]) == 1
    assert path.read_bytes() == whole


def test_what_is_no_model_gets_one_line(capsys):
    assert main(["inspect", __file__]) == 1
    assert "not a model file" in capsys.readouterr().err
