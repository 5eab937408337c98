"""Dispatches to a subcommand, and turns known failures into one line."""

import argparse
import atexit
import gc
import importlib
import io
import logging
import os
import re
import sys
from collections.abc import Sequence
from contextlib import redirect_stderr
from pathlib import Path
from types import ModuleType

from ihmmgp_ros.errors import IhmmgpError
from ihmmgp_ros.resources import version

# Each is a module here with `add_arguments(parser)` and `run(arguments)`.
COMMANDS = {
    "demo": "run the live node on a simulated intersection, or a drive",
    "fit": "learn from bags or tables at full speed, without ROS",
    "evaluate": "score the paths on bags or tables, beside any other predictor's",
    "inspect": "say what a model file holds, or draw it",
    "convert": "turn a table of tracks into a ROS 2 bag",
    "replay": "play a bag over DDS, with /clock",
    "play": "run `ros2 bag play` once the tracks have a subscriber, with one /clock",
    "node": "run the ROS 2 node",
    "tune": "choose hyperparameters for a recording",
    "build-msgs": "build ihmmgp_ros.msg into this Python environment",
}
INTERRUPTED = 130
_OBJECTS_PER_COLLECTION = 100_000  # at the usual 700, a fifth of the imports' time goes into collections
_BLAS_THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")

# What a compiled library raises under a numpy that it was not built for.
_NUMPY_MISMATCH = re.compile(
    r"numpy\._?core\.\w+ failed to import|numpy\.\w+ size changed|compiled using NumPy 1|requires NumPy 2"
)
_MISMATCH_ADVICE = (
    "a library was built for another numpy; beside ROS, run scripts/install_beside_ros, as in docs/install.md"
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    # Set before numpy loads. Idle BLAS threads use CPU, and the matrices are too small to gain.
    os.environ.update(dict.fromkeys(_BLAS_THREAD_VARIABLES, "1"))
    if words[:1] != ["node"]:  # which needs its collections short
        gc.set_threshold(_OBJECTS_PER_COLLECTION)
    atexit.register(gc.freeze)  # or the last collection walks every imported module, for nothing
    logging.basicConfig(format="ihmmgp: %(message)s")
    try:
        status = _run(words)
    finally:  # also after --help, which raises SystemExit
        is_written = _flush_stdout()
    return status or int(not is_written)


def _flush_stdout() -> bool:
    """Flush now and return whether it worked. Python's own flush at exit would print any failure."""
    try:
        if sys.stdout:  # Even an empty write would fail on a terminal that has closed.
            sys.stdout.flush()
    except OSError as error:
        with Path(os.devnull).open("wb") as null:  # for what is still in the buffer
            os.dup2(null.fileno(), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):
            print(f"ihmmgp: cannot write the output: {error.strerror}", file=sys.stderr)
        return False
    return True


def _run(words: list[str]) -> int:
    """Run a command, and turn each known failure into one line and an exit status."""
    try:
        arguments = parse(words)
        if not getattr(arguments, "no_report", True):
            _import_quietly("matplotlib.figure")  # Early, so that a numpy mismatch is one line.
        arguments.run(arguments)
    except IhmmgpError as error:
        print(f"ihmmgp: {error}", file=sys.stderr)
        return 1
    except BrokenPipeError:  # as under `| head`
        return 1
    except OSError as error:
        cause = f"{error.filename}: {error.strerror}" if error.filename else error
        print(f"ihmmgp: {cause}", file=sys.stderr)
        return 1
    except ModuleNotFoundError as error:
        # A ROS workspace has only what the node needs. A missing part of a library is another matter.
        if not error.name or "." in error.name.removeprefix("backports."):
            raise
        print(f"ihmmgp: this command needs {error.name}; docs/install.md says how to add it", file=sys.stderr)
        return 1
    except (ImportError, ValueError) as error:
        if not _NUMPY_MISMATCH.search(str(error)):
            raise
        print(f"ihmmgp: {_MISMATCH_ADVICE}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return INTERRUPTED
    return 0


def parse(words: list[str]) -> argparse.Namespace:
    """Return the arguments, with the chosen command as `run`."""
    parser = argparse.ArgumentParser(prog="ihmmgp", description="Learns an intersection's traffic patterns.")
    parser.add_argument("--version", action="version", version=f"ihmmgp {version()}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary)
        # Only the chosen command is imported: the others' libraries are slow to load, or absent.
        if words[:1] == [name]:
            module = _import_quietly(f"ihmmgp_ros.cli.{name.replace('-', '_')}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return parser.parse_args(words)


def _import_quietly(name: str) -> ModuleType:
    """Import a module, and hide the long text that numpy prints about a version mismatch."""
    printed = io.StringIO()
    try:
        with redirect_stderr(printed):
            return importlib.import_module(name)
    except (ImportError, ValueError) as error:
        if _NUMPY_MISMATCH.search(str(error)):
            printed.truncate(0)
        raise
    finally:
        sys.stderr.write(printed.getvalue())
