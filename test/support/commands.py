"""The command line, in this process."""

from ihmmgp_ros.cli.main import main

NO_PATHS = ("-p", "path_horizon=0")


def ihmmgp(*words):
    """Return the exit status."""
    return main(list(map(str, words)))


def fit(source, out, *options):
    """Run `fit` without its report, which is slow. Return the folder of results."""
    assert ihmmgp("fit", source, "--out", out, "--no-report", *options) == 0
    return out
