"""`ihmmgp build-msgs`: builds the messages ahead of their first use."""

import argparse

from ihmmgp_ros.ros.wheels.message_build import ensure_messages


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments: it has none."""


def run(_: argparse.Namespace) -> None:
    """Build the messages if they are absent or out of date, and say where they are."""
    print(f"ihmmgp_ros.msg is ready in {ensure_messages()}")
