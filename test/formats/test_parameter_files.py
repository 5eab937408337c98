import pytest
from support.commands import NO_PATHS, ihmmgp
from support.scenes import stream, write_table

from ihmmgp_ros.formats.model_file import load_model
from ihmmgp_ros.traffic import Parameters


@pytest.fixture
def fit_with(tmp_path):
    """Run `fit` under a parameter file with this text, and return its exit status."""

    def fit_with(text):
        (file := tmp_path / "file.yaml").write_text(text)
        table = write_table(tmp_path / "table.csv", stream(0, 1))
        return ihmmgp("fit", table, "--out", tmp_path / "out", "--no-report", *NO_PATHS, "--config", file)

    return fit_with


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("ros__parameters: {alpha: 2}", {"alpha": 2}),
        (
            "/**: {ros__parameters: {region: [0, -0.5, 9, 9], alpha: '2'}}",
            {"region": [0, -0.5, 9, 9], "alpha": 2},
        ),
        ("/**: {ros__parameters: {fixed_frame: 010, model_path: }}", {"fixed_frame": "010"}),
        ("/**: {ros__parameters: {alpha: &a 2, gamma: *a}}", {"alpha": 2, "gamma": 2}),
        ("/**: {ros__parameters: {}}", {}),
    ],
)
def test_files_that_only_ros_refuses_still_open(fit_with, tmp_path, text, expected):
    assert fit_with(text) == 0
    assert load_model(tmp_path / "out/model.npz").parameters == Parameters(**expected)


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
def test_what_is_ignored_is_named(fit_with, tmp_path, caplog, text, warning):
    assert fit_with(text) == 0
    assert load_model(tmp_path / "out/model.npz").parameters == Parameters()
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
def test_an_unusable_file_is_refused(fit_with, capsys, text, cause):
    assert fit_with(text) == 1
    assert cause in capsys.readouterr().err
