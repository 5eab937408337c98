"""Parameters as text: ROS 2 parameter files, and NAME=VALUE."""

import textwrap
from collections.abc import Container, Iterator, Mapping
from pathlib import Path
from typing import Any

import yaml

from ihmmgp_ros.errors import ParameterError
from ihmmgp_ros.traffic.parameters import DECLARATIONS, ITEM_TYPES, is_ros_parameter, item_type

_SECTION = "ros__parameters"
_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def read_parameter_file(path: Path) -> dict[str, Any]:
    """Return the values that a ROS 2 parameter file sets for all nodes, and for this one."""
    try:
        # Everything stays text until its parameter's type is known: YAML 1.1 reads 1e-3 as a string.
        document = yaml.load(path.read_bytes(), yaml.BaseLoader)
    except yaml.YAMLError as error:
        raise ParameterError(f"{path} is not YAML: {' '.join(str(error).split())}") from error

    sections = dict(_sections(document))
    if not sections:
        raise ParameterError(f"{path} has no {_SECTION} section; config/ihmmgp.yaml shows the form")
    shared = [node for node in sections if node.endswith("*")]
    named = [node for node in sections if node not in shared and sections[node].keys() & DECLARATIONS.keys()]
    own = [node for node in named if node.endswith("ihmmgp")] or named
    if len(own) > 1:
        raise ParameterError(f"{path} sets parameters for {' and '.join(own)}; give a file for one node")
    texts = {name: text for node in (shared + own) or sections for name, text in sections[node].items()}
    return {name: _parse(name, text) for name, text in texts.items() if not is_ros_parameter(name)}


def parse_assignment(assignment: str) -> tuple[str, Any]:
    """Return the name and value in NAME=VALUE, or in ROS's NAME:=VALUE. A list is A,B or [A, B]."""
    name, equals, text = (part.strip() for part in assignment.partition("="))
    if not equals:
        raise ParameterError(f"a parameter is set as NAME=VALUE, not '{assignment}'")
    name = name.removesuffix(":")
    if name in ITEM_TYPES:
        return name, _parse(
            name, [item.strip(" '\"") for item in text.strip("[]").split(",") if item.strip()]
        )
    return name, _parse(name, text)


def format_parameter_file(values: Mapping[str, Any], *, heading: str, unset: Container[str] = ()) -> str:
    """Return a file that sets the values for any node, each under its description.

    Those named in `unset` are commented out.
    """
    lines = [
        *textwrap.wrap(heading, 100, initial_indent="# ", subsequent_indent="# "),
        "/**:",
        f"  {_SECTION}:",
    ]
    for name, value in values.items():
        plain = list(value) if isinstance(value, tuple) else value
        text = yaml.safe_dump([plain], default_flow_style=True, width=1000).strip()[1:-1]
        is_comment = name in unset or plain == []  # other nodes that read the file may refuse an empty list
        lines += [f"    # {DECLARATIONS[name].summary}", f"    {'# ' if is_comment else ''}{name}: {text}"]
    return "\n".join(lines) + "\n"


def _sections(document: Any, node: str = "") -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield each node's name and values. A namespace may be nested or written with slashes."""
    for key, content in document.items() if isinstance(document, dict) else ():
        if key == _SECTION and isinstance(content, dict):
            yield node, content
        else:
            yield from _sections(content, f"{node}/{key.strip('/')}")


def _parse(name: str, text: Any) -> Any:
    """Convert text to the parameter's type. What does not convert is left for `Parameters` to refuse."""
    if isinstance(text, list):
        return [_parse(name, item) for item in text]
    if name not in DECLARATIONS or not isinstance(text, str):
        return text
    kind = item_type(name)
    try:
        return _BOOLEANS[text.lower()] if kind is bool else kind(text)
    except (KeyError, ValueError):
        return text
