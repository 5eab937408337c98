"""Remakes docs/images from the simulated intersection. It needs what draw_in_rviz.py needs."""

import subprocess
import sys
from pathlib import Path

from PIL import Image

from ihmmgp_ros.traffic.pipeline import Pipeline
from ihmmgp_ros.traffic.simulation import simulate
from ihmmgp_ros.view import plots

SCRIPTS = Path(__file__).resolve().parent
RVIZ, PATTERNS = (SCRIPTS.parent / "docs/images" / name for name in ("rviz.png", "patterns.png"))


def main() -> None:
    """Draw both pictures."""
    subprocess.run(
        [sys.executable, SCRIPTS / "draw_in_rviz.py", RVIZ, "--at", "862", "--scale", "7"], check=True
    )
    run = plots.RunLog(Pipeline())
    for result in run.pipeline.run(simulate(900)):
        run.add(result)
    plots.plot_patterns(run).savefig(PATTERNS, dpi=90)
    with Image.open(PATTERNS) as picture:
        picture.convert("RGB").save(PATTERNS, optimize=True)


if __name__ == "__main__":
    main()
