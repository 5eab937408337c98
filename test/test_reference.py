"""The manual's command lines and parameters, against their declarations."""

from dataclasses import asdict

import pytest
from support.manual import PAGES, ROOT, commands

from ihmmgp_ros.cli.main import parse
from ihmmgp_ros.publishing.topics import TOPIC_TYPES
from ihmmgp_ros.traffic.parameters import DECLARATIONS, Parameters, Scope


@pytest.mark.parametrize("page", list(filter(commands, PAGES)), ids=lambda page: page.name)
def test_command_lines_parse(page):
    assert all(callable(parse(words).run) for words in commands(page))


def test_the_node_reference_matches_the_declarations():
    reference = (ROOT / "docs/node.md").read_text()
    for name, default in asdict(Parameters()).items():
        declaration = DECLARATIONS[name]
        shown = str(list(default) if isinstance(default, tuple) else default).lower().replace("'", "") or '""'
        allowed = ", ".join(declaration.choices) or " to ".join(
            f"{end:g}" for end in declaration.limits or ()
        )
        saved = {Scope.FIXED: "fixed", Scope.SAVED: "saved", Scope.RUN: ""}[declaration.scope]
        cells = [f"`{name}`", f"{shown} {declaration.unit}".strip(), allowed, saved, declaration.description]
        assert f"| {' | '.join(cells)} |" in reference
    for topic, type_name in TOPIC_TYPES.items():
        assert f"| `~/{topic}` | {type_name.replace('/msg', '')} |" in reference
