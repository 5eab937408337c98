"""Parameters as text: ROS 2 parameter files, and NAME=VALUE."""

import difflib
import logging
import re
import textwrap
from collections.abc import Container, Iterator, Mapping
from pathlib import Path
from typing import Any

import yaml

from ihmmgp_ros.errors import ParameterError
from ihmmgp_ros.traffic.parameters import DECLARATIONS, ITEM_TYPES, is_ros_parameter, item_type

_SECTION = "ros__parameters"
_NODE = "/ihmmgp"
_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)  # libyaml, which ROS uses too
_BOOLEANS = dict.fromkeys(("true", "yes", "y", "on"), True) | dict.fromkeys(
    ("false", "no", "n", "off"), False
)
_INTEGER = re.compile(r"[-+]?(?:(?P<octal>0[0-7]*)|0[xX][\da-fA-F]{1,16}|[1-9]\d{0,18})")
_REAL = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")

_Sections = dict[str, dict[str, yaml.Node]]

_logger = logging.getLogger(__name__)


def read_parameter_file(path: Path) -> dict[str, Any]:
    """Return the values that the node would take from a ROS 2 parameter file.

    As in rcl and rclpy, blocks under the same key are merged, and then the later of two keys wins.
    """
    sections = _read_sections(path)
    node = _node_name(sections, path)
    values: dict[str, yaml.Node] = {}
    for pattern, section in sections.items():
        if _matches(pattern, node):
            values |= section
        elif names := [name for name in section if _is_named_ours(pattern) or _resembles_ours(name)]:
            _logger.warning("%s: ignoring %s of %s, as the node is %s", path, ", ".join(names), pattern, node)
    for name in values:
        if name.startswith("<<."):
            raise ParameterError(f"{path} merges keys with <<, which ROS cannot; write them out")
        if name not in DECLARATIONS and not is_ros_parameter(name):
            # Not an error, as in the node, since a file may serve other nodes too.
            _logger.warning("%s: ignoring %s, which is not a parameter of this node", path, name)
    if not values:
        _logger.warning("%s sets nothing for the node %s", path, node)
    return {name: _value(name, value) for name, value in values.items() if name in DECLARATIONS}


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


def _read_sections(path: Path) -> _Sections:
    """Return the parameters under each node's key. A namespace may be nested or written with slashes."""
    try:
        # Loading would drop repeated keys, and read 1e-3 as text.
        documents = yaml.compose_all(path.read_bytes(), _LOADER)
        leaves = [leaf for document in documents for leaf in _leaves(document)]
    except (yaml.YAMLError, RecursionError) as error:
        raise ParameterError(f"{path} is not YAML: {' '.join(str(error).split())}") from error
    if not any(_SECTION in keys for keys, _ in leaves):
        raise ParameterError(f"{path} has no {_SECTION} section; config/ihmmgp.yaml shows the form")

    sections: _Sections = {}
    for keys, value in leaves:
        if _SECTION in keys[:-1]:
            at = keys.index(_SECTION)
            section, name = sections.setdefault("/".join(keys[:at]) or "/**", {}), ".".join(keys[at + 1 :])
            section[name] = min(value, section.get(name, value), key=_precedence)
        elif keys and value.value:
            _logger.warning("%s: ignoring %s, which is not under %s", path, ": ".join(keys), _SECTION)
    return sections


def _leaves(value: yaml.Node, keys: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], yaml.Node]]:
    if isinstance(value, yaml.MappingNode) and value.value:
        for key, content in value.value:
            yield from _leaves(content, (*keys, str(key.value)))
    else:
        yield keys, value


def _node_name(sections: _Sections, path: Path) -> str:
    """Return the full name of the node that the file is for. Launch may rename it, or give it a namespace."""
    ours = [pattern for pattern, section in sections.items() if _is_ours(pattern, section)]
    own = [each for each in ours if _is_named_ours(each)] or [each for each in ours if each[-1] != "*"]
    examples = [re.sub(r"/\*+$", _NODE, _full(each)).replace("/**", "").replace("*", "any") for each in ours]
    possible = [name for name in (_NODE, *examples) if all(_matches(each, name) for each in own)]
    if not possible:
        raise ParameterError(
            f"{path} sets parameters for {' and '.join(map(_full, own))}; give a file for one node"
        )
    return max(possible, key=lambda name: sum(_matches(each, name) for each in ours))


def _is_ours(pattern: str, section: Mapping[str, yaml.Node]) -> bool:
    """Under another name than the node's, most parameters must be its own, if perhaps mistyped."""
    resembles = [_resembles_ours(name) for name in section if not is_ros_parameter(name)]
    is_likely = _is_named_ours(pattern) or 2 * sum(resembles) > len(resembles)
    return is_likely and not DECLARATIONS.keys().isdisjoint(section)


def _is_named_ours(pattern: str) -> bool:
    return _full(pattern).endswith(_NODE.lstrip("/"))


def _resembles_ours(name: str) -> bool:
    return bool(difflib.get_close_matches(name, DECLARATIONS, cutoff=0.85))


def _full(pattern: str) -> str:
    return re.sub("/+", "/", f"/{pattern}/").removesuffix("/")


def _matches(pattern: str, node: str) -> bool:
    """As in rclpy, /* stands for one part of a name, and /** for any number."""
    expression = re.escape(_full(pattern)).replace(r"/\*\*", "(/.+)?").replace(r"\*", "[^/]+")
    return bool(re.fullmatch(expression, node))


def _precedence(value: yaml.Node) -> tuple[bool, ...]:
    """Of a repeated parameter, rcl keeps the last value of each type. rclpy prefers them in this order."""
    is_list = isinstance(value, yaml.SequenceNode)
    text = _plain_text(value.value[0] if is_list and value.value else value)
    is_empty = is_list and not value.value
    return (
        is_empty,
        is_list,
        text.lower() not in _BOOLEANS,
        not _INTEGER.fullmatch(text),
        not _REAL.fullmatch(text),
    )


def _plain_text(value: yaml.Node) -> str:
    """Return a scalar's text, unless it is quoted."""
    return value.value if isinstance(value, yaml.ScalarNode) and value.style not in ("'", '"') else ""


def _value(name: str, value: yaml.Node) -> Any:
    if isinstance(value, yaml.SequenceNode):
        return [_scalar(name, item) for item in value.value]
    return _scalar(name, value)


def _scalar(name: str, value: yaml.Node) -> Any:
    if not isinstance(value, yaml.ScalarNode):
        raise ParameterError(
            f"{name} on line {value.start_mark.line + 1} is nested; write it as in config/ihmmgp.yaml"
        )
    match = _INTEGER.fullmatch(_plain_text(value))
    if match and (item_type(name) is not str or name == "vehicle_classes"):  # rcl reads 010 as 8
        return _parse(name, str(int(match[0], 8 if match["octal"] else 0)))
    return _parse(name, value.value)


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
