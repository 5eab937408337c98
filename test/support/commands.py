"""The command line, in this process."""

from pathlib import Path
from tempfile import TemporaryDirectory

from support.bags import recorded, write_bag

from ihmmgp_ros.cli.main import main

NO_PATHS = ("-p", "path_horizon=0")


def ihmmgp(*words):
    """Return the exit status."""
    return main(list(map(str, words)))


def fit(source, out, *options):
    """Run `fit` without its report, which is slow. Return the folder of results."""
    assert ihmmgp("fit", source, "--out", out, "--no-report", *options) == 0
    return out


def published(messages, *topics, **parameters):
    """Return what `fit --record` stores on some topics, for a bag of these messages. Each gets a list."""
    settings = [word for name, value in parameters.items() for word in ("-p", f"{name}={value}")]
    with TemporaryDirectory() as folder:
        bag, record = write_bag(Path(folder, "bag"), messages), Path(folder, "record")
        fit(bag, Path(folder, "out"), "--record", record, *settings)
        found = recorded(record, *topics)
    return [found.get(topic, []) for topic in topics]
