"""The folders that are installed beside the code."""

import runpy
import shutil

import pytest
from support.manual import ROOT

from ihmmgp_ros import resources
from ihmmgp_ros.errors import IhmmgpError


def share_path_of_a_copy(package):
    package.mkdir(parents=True)
    return runpy.run_path(shutil.copy(resources.__file__, package))["share_path"]


def test_a_checkout_has_the_folders_at_its_top():
    assert resources.share_path("msg") == ROOT / "msg"


@pytest.mark.parametrize("code", ["lib/python3.12/site-packages", "local/lib/python3.10/dist-packages", "."])
def test_an_install_has_them_under_its_prefix(tmp_path, code):
    (tmp_path / "share/ihmmgp_ros/config").mkdir(parents=True)
    share_path = share_path_of_a_copy(tmp_path / code / "ihmmgp_ros")
    assert share_path("config") == tmp_path / "share/ihmmgp_ros/config"


def test_a_folder_that_was_not_installed_is_named(tmp_path):
    with pytest.raises(IhmmgpError, match="the launch folder"):
        share_path_of_a_copy(tmp_path / "ihmmgp_ros")("launch")
