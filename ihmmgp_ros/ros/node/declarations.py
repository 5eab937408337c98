"""The node's ROS parameters, from their one declaration in `Parameters`."""

from typing import Any

from rcl_interfaces.msg import FloatingPointRange, IntegerRange, ParameterDescriptor
from rclpy.node import Node
from rclpy.parameter import Parameter

from ihmmgp_ros.traffic.parameters import DECLARATIONS, ITEM_TYPES, Parameters, is_ros_parameter, item_type

CHANGEABLE = ("learn",)
"""The parameters that can take effect in a running node."""

_TYPE = Parameter.Type
_SCALAR_TYPES = {bool: _TYPE.BOOL, int: _TYPE.INTEGER, float: _TYPE.DOUBLE, str: _TYPE.STRING}
_LIST_TYPES = {float: _TYPE.DOUBLE_ARRAY, str: _TYPE.STRING_ARRAY}


def read_overrides(node: Node) -> dict[str, Any]:
    """Return the values that the user gave the node.

    Reading them untyped lets `length_scale:=10` mean 10.0, and lets a saved model supply the rest.
    """
    overrides = {}
    # rclpy's public way, to declare them automatically, raises on an empty list.
    for name, parameter in node._parameter_overrides.items():
        if name in DECLARATIONS:
            overrides[name] = [] if parameter.value is None else parameter.value
        elif not is_ros_parameter(name):
            # Not an error, since a file for "/**" may serve other nodes too.
            node.get_logger().warning(f"ignoring {name}, which is not a parameter of this node")
    return overrides


def declare(node: Node, parameters: Parameters) -> None:
    """Declare every parameter, with its description, range and value."""
    for name in DECLARATIONS:
        kind = (_LIST_TYPES if name in ITEM_TYPES else _SCALAR_TYPES)[item_type(name)]
        # The type comes first, since rclpy cannot infer that of an empty list.
        node.declare_parameter(name, kind, _describe(name), ignore_override=True)
        value = getattr(parameters, name)
        node.set_parameters([Parameter(name, kind, list(value) if name in ITEM_TYPES else value)])


def refusal(changes: list[Parameter], parameters: Parameters) -> str:
    """Return why these changes cannot take effect, or nothing if they can."""
    for change in changes:
        if change.name in DECLARATIONS and change.name not in CHANGEABLE:
            value = tuple(change.value or ()) if change.name in ITEM_TYPES else change.value
            if value != getattr(parameters, change.name):
                return f"{change.name} is read only at start-up; restart the node to change it"
        elif change.name in CHANGEABLE and change.value is None:
            return f"{change.name} needs a value"
    return ""


def _describe(name: str) -> ParameterDescriptor:
    declaration = DECLARATIONS[name]
    descriptor = ParameterDescriptor(
        description=declaration.summary,
        additional_constraints="" if name in CHANGEABLE else "Read only at start-up.",
    )
    if declaration.limits and name not in ITEM_TYPES:
        least, greatest = declaration.limits
        if item_type(name) is int:
            descriptor.integer_range = [IntegerRange(from_value=int(least), to_value=int(greatest))]
        else:
            descriptor.floating_point_range = [FloatingPointRange(from_value=least, to_value=greatest)]
    return descriptor
