"""The manual's examples run, and its links lead somewhere."""

import re
from pathlib import Path

import pytest
from support.manual import PAGES, ROOT, blocks, commands
from support.scenes import intersection, write_table

from ihmmgp_ros.cli.main import main


def examples(page):
    return [block for block in blocks(page, "python") if "import rclpy" not in block]  # test/ros runs those


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
@pytest.mark.slow
def test_python_examples_run_and_each_prints_writes_or_asserts_something(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in examples(page):
        files = set(tmp_path.rglob("*"))
        exec(compile(block, page.name, "exec"), namespace)
        written = [path for path in set(tmp_path.rglob("*")) - files if path.stat().st_size]
        printed = capsys.readouterr().out
        assert printed.strip() or written or "\nassert " in block, block
        assert " object at 0x" not in printed


@pytest.mark.slow
def test_the_offline_commands_run_as_typed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_table(Path("tracks.csv"), intersection(20)[::5])
    offline = [words for words in commands(ROOT / "docs/commands.md") if words[0] == "fit"]
    assert offline
    assert [main(words) for words in offline] == [0] * len(offline)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text()
    assert [page.name for page in PAGES[1:] if f"({page.relative_to(ROOT)})" not in readme] == []
