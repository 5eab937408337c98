"""Remakes docs/images from the simulated intersection and drive. It needs what draw_in_rviz.py needs."""

import subprocess
import sys
from pathlib import Path

from PIL import Image

from ihmmgp_ros.traffic.pipeline import Pipeline
from ihmmgp_ros.traffic.simulation import simulate
from ihmmgp_ros.view import plots

SCRIPTS = Path(__file__).resolve().parent
IMAGES = SCRIPTS.parent / "docs/images"
PATTERNS = IMAGES / "patterns.png"
RVIZ_OPTIONS = {"rviz.png": "--at 857 --scale 8", "drive.png": "--drive --at 580.5 --scale 8"}


def main() -> None:
    """Draw every picture."""
    for name, options in RVIZ_OPTIONS.items():
        command = [sys.executable, SCRIPTS / "draw_in_rviz.py", IMAGES / name, *options.split()]
        subprocess.run(command, check=True)
    subprocess.run([sys.executable, SCRIPTS / "make_animation.py", IMAGES / "overview.gif"], check=True)
    run = plots.RunLog(Pipeline())
    for result in run.pipeline.run(simulate(900)):
        run.add(result)
    plots.plot_patterns(run).savefig(PATTERNS, dpi=90)
    with Image.open(PATTERNS) as picture:
        picture.convert("RGB").save(PATTERNS, optimize=True)


if __name__ == "__main__":
    main()
