"""The manual's pages, and the examples in them."""

import re
import shlex
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")), ROOT / "CONTRIBUTING.md"]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def commands(page):
    """The words after `ihmmgp`, for each such line of the page's shell blocks."""
    lines = "".join(blocks(page, "(?:sh|bash)")).replace("\\\n", " ").splitlines()
    words = [shlex.split(line, comments=True) for line in lines]
    return [
        [word for word in line[1:] if word != "&"] for line in words if line and line[0].endswith("ihmmgp")
    ]


def definitions():
    """Return the folder of .msg files for each package, ours too."""
    others = {folder.parent.name: folder for folder in ROOT.glob("ihmmgp_ros/**/definitions/*/msg")}
    return others | {"ihmmgp_ros": ROOT / "msg"}
