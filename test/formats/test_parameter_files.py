from dataclasses import asdict

import pytest

from ihmmgp_ros.errors import ParameterError
from ihmmgp_ros.formats.parameter_files import format_parameter_file, parse_assignment, read_parameter_file
from ihmmgp_ros.resources import share_path
from ihmmgp_ros.traffic import Parameters
from ihmmgp_ros.traffic.parameters import DECLARATIONS, Scope


def read(tmp_path, text):
    (tmp_path / "file.yaml").write_text(text)
    return read_parameter_file(tmp_path / "file.yaml")


def test_the_default_file_lists_every_parameter_and_sets_none_that_a_model_holds():
    saved = [name for name, declaration in DECLARATIONS.items() if declaration.scope is not Scope.RUN]
    assert not read_parameter_file(share_path("config") / "ihmmgp.yaml").keys() & saved
    listed = format_parameter_file(asdict(Parameters()), heading="", unset=saved)
    assert (share_path("config") / "ihmmgp.yaml").read_text().endswith(listed)


def test_a_written_file_reads_back(tmp_path):
    parameters = Parameters(alpha=1e-5, region=[0, 1, 2, 3], learn=False, model_path="a: b#c, 'd'.npz")
    assert (
        Parameters(**read(tmp_path, format_parameter_file(asdict(parameters), heading="Mine"))) == parameters
    )


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("ros__parameters: {alpha: 2}", {"alpha": 2}),
        (
            "/**: {ros__parameters: {region: [0, 0.5, 9, 9], alpha: '2'}}",
            {"region": [0, 0.5, 9, 9], "alpha": 2},
        ),
        (
            "/**: {ros__parameters: {fixed_frame: 010, model_path: }}",
            {"fixed_frame": "010", "model_path": ""},
        ),
        ("/**: {ros__parameters: {alpha: &a 2, gamma: *a}}", {"alpha": 2, "gamma": 2}),
        ("/**: {ros__parameters: {}}", {}),
    ],
)
def test_files_that_only_ros_refuses_still_open(tmp_path, text, expected):
    assert read(tmp_path, text) == expected


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("/**: {ros__parameters: {lenght_scale: 3}}", "ignoring lenght_scale, which is not a parameter"),
        ("north: {ros__parameters: {lenght_scale: 3}}", "ignoring lenght_scale of north"),
        ("/a/ihmmgp: {ros__parameters: {horizon: 3}}", "ignoring horizon of /a/ihmmgp"),
        ("/**: {ros__parameters: {}}\nihmmgp: {ros_parameters: {alpha: 3}}", "alpha, which is not under"),
        ("tracker: {ros__parameters: {gamma: 5, range: 80}}", "ignoring gamma of tracker"),
        ("tracker: {ros__parameters: {range: 80}}", "sets nothing for the node /ihmmgp"),
    ],
)
def test_what_is_ignored_is_named(tmp_path, caplog, text, warning):
    assert read(tmp_path, text) == {}
    assert warning in caplog.text


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("alpha: [1", "not YAML"),
        ("a: &a {b: *a}", "not YAML"),
        ("a: {ros__parameters: {region: [[1]]}}", "region on line 1 is nested"),
        ("/**: {ros__parameters: {<<: {alpha: 1}}}", "merges keys"),
        ("alpha: 1", "no ros__parameters"),
        ("a: {ros__parameters: {alpha: 1}}\nb: {ros__parameters: {alpha: 2}}", "/a and /b"),
    ],
)
def test_an_unusable_file_is_refused(tmp_path, text, cause):
    with pytest.raises(ParameterError, match=cause):
        read(tmp_path, text)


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
