"""The launch files, checked without `launch`, which is not on PyPI."""

import os
import re
import shlex
from pathlib import Path
from xml.etree import ElementTree

import pytest

from ihmmgp_ros.cli.main import main
from ihmmgp_ros.traffic import Parameters

PROJECT = Path(__file__).parents[1]
LAUNCH_FILES = sorted((PROJECT / "launch").iterdir())
DEPENDENCIES = {element.text for element in ElementTree.parse(PROJECT / "package.xml").iter("exec_depend")}


@pytest.fixture(params=LAUNCH_FILES, ids=lambda path: path.name)
def launch(request):
    return ElementTree.parse(request.param).getroot()


def find_all(pattern, launch):
    return [
        found
        for element in launch.iter()
        for text in element.attrib.values()
        for found in re.findall(pattern, text)
    ]


def declared(launch):
    return {argument.get("name"): argument for argument in launch.findall("arg")}


def test_every_argument_is_declared_described_and_used(launch):
    variables = {let.get("name") for let in launch.iter("let")}
    assert set(find_all(r"\$\(var (\w+)\)", launch)) == set(declared(launch)) | variables
    assert all(argument.get("description") for argument in declared(launch).values())


def test_executables_are_installed_by_this_package_or_a_dependency(launch):
    executables = [(node.get("exec"), node.get("pkg")) for node in launch.iter("node")]
    for executable, package in executables + find_all(r"\$\(exec-in-pkg (\w+) (\w+)\)", launch):
        if package == "ihmmgp_ros":
            assert os.access(PROJECT / "scripts" / executable, os.X_OK)
            assert re.search(
                rf"scripts/{executable} .*DESTINATION lib/", (PROJECT / "CMakeLists.txt").read_text()
            )
        else:
            assert package in DEPENDENCIES


def test_parameters_exist(launch):
    names = {param.get("name") for param in launch.iter("param") if "from" not in param.attrib}
    assert names <= {*vars(Parameters()), "use_sim_time"}


def test_files_exist(launch):
    names = find_all(r"\$\(find-pkg-share ihmmgp_ros\)/(\S+)", launch)
    assert names
    assert [name for name in names if not (PROJECT / name).is_file()] == []


def test_included_files_take_the_arguments_given(launch):
    for include in launch.iter("include"):
        included = ElementTree.parse(include.get("file").replace("$(dirname)", str(PROJECT / "launch")))
        assert set(declared(include)) <= set(declared(included.getroot()))


def test_no_default_namespace_undoes_a_pushed_one(launch):
    defaults = {name: argument.get("default") for name, argument in declared(launch).items()}
    for node in launch.iter("node"):
        namespace = re.sub(r"\$\(var (\w+)\)", lambda found: defaults[found[1]], node.get("namespace", ""))
        assert namespace == ""


def test_inferred_lights_are_not_sent_where_they_could_override_a_camera(launch):
    assert [remap.attrib for remap in launch.iter("remap") if "traffic_" in str(remap.attrib)] == []


def test_bags_can_be_read_in_both_storages():
    assert {"rosbag2_storage_default_plugins", "rosbag2_storage_mcap"} <= DEPENDENCIES


@pytest.mark.parametrize("player", ["play", "replay"])
def test_the_player_knows_the_options_that_it_is_given(player, capsys):
    launch = ElementTree.parse(PROJECT / "launch/replay.launch.xml").getroot()
    (words,) = find_all(rf"^\$\(exec-in-pkg ihmmgp ihmmgp_ros\) ({player} .*)", launch)
    words = words.replace("$(var bag)", "absent_bag").replace(
        "$(var rate)", declared(launch)["rate"].get("default")
    )
    assert main(shlex.split(words)) == 1  # A wrong option would exit with 2.
    assert re.search("absent_bag does not exist|ROS 2 is missing", capsys.readouterr().err)


def test_autowares_paths_are_kept_by_default_with_its_predictions_as_input():
    launch = ElementTree.parse(PROJECT / "launch/autoware.launch.xml").getroot()
    switch, topics = "$(var keep_input_paths)", "/perception/object_recognition"
    assert declared(launch)["keep_input_paths"].get("default") == "true"
    assert launch.find("node/param[@name='keep_input_paths']").get("value") == switch
    assert launch.find(f"let[@if='{switch}']").get("value") == f"{topics}/objects"
    assert launch.find(f"let[@unless='{switch}']").get("value") == f"{topics}/tracking/objects"


def test_autoware_gets_the_horizon_that_its_planners_expect():
    launch = ElementTree.parse(PROJECT / "launch/autoware.launch.xml").getroot()
    assert launch.find("node/param[@name='path_horizon']").get("value") == "$(var path_horizon)"
    assert declared(launch)["path_horizon"].get("default") == "15.0"
