"""Runs the benchmarks named on the command line, or all of them."""

import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

SHARING = ("ablation", "soak", "trackers", "route", "driving", "planner", "forecasts", "beginnings")
"""These give accuracies, or ratios of work done by turns, so two run at a time. The longest come first."""
ALONE = (
    *("node", "answers", "solvers", "releases", "scaling", "paper_simulation"),
    *("comparison", "tuning", "conversion", "fleet"),
)


def run(name: str) -> bool:
    """Print a benchmark's tables, and say if it succeeded. In its own process, it inherits no memory."""
    started = time.monotonic()
    done = subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], stdout=subprocess.PIPE, text=True)
    print(done.stdout, end="", flush=True)
    outcome = "failed after" if done.returncode else "took"
    print(f"{name} {outcome} {(time.monotonic() - started) / 60:.1f} min", file=sys.stderr)
    return not done.returncode


wanted = set(sys.argv[1:]) or {*SHARING, *ALONE}
if unknown := wanted - {*SHARING, *ALONE}:
    sys.exit(f"there is no benchmark {', '.join(sorted(unknown))}; choose from {', '.join(SHARING + ALONE)}")
with ThreadPoolExecutor(2) as pool:
    successes = list(pool.map(run, [name for name in SHARING if name in wanted]))
successes += [run(name) for name in ALONE if name in wanted]
sys.exit(not all(successes))
