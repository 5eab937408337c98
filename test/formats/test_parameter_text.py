"""Parameters written as a file, and as NAME=VALUE."""

from dataclasses import asdict

import pytest
from support.manual import ROOT

from ihmmgp_ros.formats.parameter_files import format_parameter_file, parse_assignment, read_parameter_file
from ihmmgp_ros.traffic import Parameters
from ihmmgp_ros.traffic.parameters import DECLARATIONS, Scope


def test_the_default_file_lists_every_parameter_and_sets_none_that_a_model_holds():
    saved = [name for name, declaration in DECLARATIONS.items() if declaration.scope is not Scope.RUN]
    assert not read_parameter_file(ROOT / "config/ihmmgp.yaml").keys() & saved
    listed = format_parameter_file(asdict(Parameters()), heading="", unset=saved)
    assert (ROOT / "config/ihmmgp.yaml").read_text().endswith(listed)


def test_a_written_file_reads_back(tmp_path):
    parameters = Parameters(alpha=1e-5, region=[0, 1, 2, 3], learn=False, model_path="a: b#c, 'd'.npz")
    (file := tmp_path / "file.yaml").write_text(format_parameter_file(asdict(parameters), heading="Mine"))
    assert Parameters(**read_parameter_file(file)) == parameters


@pytest.mark.parametrize(
    ("assignment", "expected"),
    [
        ("alpha=1e-3", ("alpha", 0.001)),
        ("learn:=False", ("learn", False)),
        ("region=[0, -1, 2, 3]", ("region", [0, -1, 2, 3])),
        ("region=", ("region", [])),
        ("input_topics=/a,'/b'", ("input_topics", ["/a", "/b"])),
        ("model_path=1=2", ("model_path", "1=2")),
    ],
)
def test_assignments(assignment, expected):
    assert parse_assignment(assignment) == expected
