"""Makes rclpy's messages by type name."""

import array
import importlib
from functools import cache
from typing import Any

import numpy as np

_TYPE_CODES = {"double": "d", "float": "f", "uint8": "B", "int32": "i", "uint32": "I"}


@cache
def message_class(type_name: str) -> Any:
    """Import a type such as "std_msgs/msg/Header"."""
    module, _, name = type_name.replace("/", ".").rpartition(".")
    return getattr(importlib.import_module(module), name)


def make_message(type_name: str, /, **fields: Any) -> Any:
    """The `MessageFactory` for rclpy."""
    for name, code in _sequences(type_name):
        if name in fields:
            # Any other kind of sequence is checked and copied one number at a time.
            fields[name] = array.array(code, np.asarray(fields[name], code).tobytes())
    return message_class(type_name)(**fields)


@cache
def _sequences(type_name: str) -> tuple[tuple[str, str], ...]:
    """Return the name and array type code of each field that is a sequence of numbers."""
    codes = {f"sequence<{item}>": code for item, code in _TYPE_CODES.items()}
    kinds = message_class(type_name).get_fields_and_field_types()
    return tuple((name, codes[kind]) for name, kind in kinds.items() if kind in codes)
