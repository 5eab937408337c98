"""Finds the folders that are installed beside the code, and the version in package.xml."""

from functools import cache
from pathlib import Path
from typing import Literal
from xml.etree import ElementTree

from ihmmgp_ros.errors import IhmmgpError


def share_path(name: Literal["msg", "srv", "config", "launch"]) -> Path:
    """Return one of the project's folders, however the project was installed."""
    root = Path(__file__).resolve().parents[1]
    # A checkout has them at its top. pip and colcon both put them in PREFIX/share/ihmmgp_ros,
    # but how deep the code lies under PREFIX depends on the distribution.
    places = [root] if (root / "package.xml").is_file() else []
    places += [prefix / "share" / "ihmmgp_ros" for prefix in (root, *root.parents)]
    for place in places:
        if (place / name).is_dir():
            return place / name
    raise IhmmgpError(f"the {name} folder of ihmmgp_ros was not installed; install the package again")


@cache
def version() -> str:
    """Return it, such as "1.2.3"."""
    return ElementTree.parse(share_path("msg").with_name("package.xml")).findtext("version", "")
