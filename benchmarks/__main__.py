"""Runs the benchmarks named on the command line, or all of them."""

import subprocess
import sys

NAMES = (
    "trackers",
    "predictions",
    "beginnings",
    "driving",
    "route",
    "node",
    "answers",
    "soak",
    "solvers",
    "scaling",
    "paper_simulation",
    "comparison",
    "tuning",
    "conversion",
)

if unknown := set(sys.argv[1:]) - set(NAMES):
    sys.exit(f"there is no benchmark {', '.join(sorted(unknown))}; choose from {', '.join(NAMES)}")
for name in sys.argv[1:] or NAMES:
    # A process each, so that none inherits another's memory or threads.
    if status := subprocess.call([sys.executable, "-m", f"benchmarks.{name}"]):
        sys.exit(status)
