"""The manual's command lines and topics, against their declarations."""

import pytest
from support.manual import PAGES, ROOT, commands

from ihmmgp_ros.cli.main import parse
from ihmmgp_ros.publishing.topics import TOPIC_TYPES
from ihmmgp_ros.publishing.verdicts import CONFLICTS_TYPE


@pytest.mark.parametrize("page", list(filter(commands, PAGES)), ids=lambda page: page.name)
def test_command_lines_parse(page):
    assert all(callable(parse(words).run) for words in commands(page))


def test_the_node_page_lists_every_topic():
    reference = (ROOT / "docs/node.md").read_text()
    for topic, type_name in (TOPIC_TYPES | {"conflicts": CONFLICTS_TYPE}).items():
        assert f"| `~/{topic}` | {type_name.rpartition('/')[2]} |" in reference
