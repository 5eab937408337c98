"""Runs the benchmarks named on the command line, or all of them."""

import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

from benchmarks.measuring import NEEDS_RECORDINGS

SHARING = ("soak", "signals", "trackers", "faults", "driving", "glosa", "planner", "gap")
"""These give accuracies, or ratios of work done by turns, so two run at a time. The longest come first."""
ALONE = (
    *("node", "answers", "latency", "saving", "paper_simulation"),
    *("comparison", "fleet"),
)


def run(name: str) -> int:
    """Print a benchmark's tables, and return its status. In its own process, it inherits no memory."""
    started = time.monotonic()
    done = subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], stdout=subprocess.PIPE, text=True)
    print(done.stdout, end="", flush=True)
    outcome = {0: "took", NEEDS_RECORDINGS: "was left out after"}.get(done.returncode, "failed after")
    print(f"{name} {outcome} {(time.monotonic() - started) / 60:.1f} min", file=sys.stderr)
    return done.returncode


wanted = set(sys.argv[1:]) or {*SHARING, *ALONE}
if unknown := wanted - {*SHARING, *ALONE}:
    sys.exit(f"there is no benchmark {', '.join(sorted(unknown))}; choose from {', '.join(SHARING + ALONE)}")
sharing = [name for name in SHARING if name in wanted]
with ThreadPoolExecutor(2) as pool:
    statuses = dict(zip(sharing, pool.map(run, sharing), strict=True))
statuses |= {name: run(name) for name in ALONE if name in wanted}
if left_out := [name for name, status in statuses.items() if status == NEEDS_RECORDINGS]:
    print(f"Not run, since the simulator cannot feed them: {', '.join(left_out)}.")
sys.exit(not set(statuses.values()) <= {0, NEEDS_RECORDINGS})
