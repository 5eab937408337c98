"""`ihmmgp fit` on many recordings: what the model is worth, and what --refine gains."""

from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from benchmarks.measuring import SCENES, at_hand, ihmmgp, inputs_of, print_table, scene_folder
from benchmarks.scoring import score

HOUR, TRIAL = 3600, 600  # s


@cache
def table_of(drive: str, name: str) -> pd.DataFrame:
    """Return a drive's tracks or its poses."""
    return pd.read_csv(scene_folder(drive) / f"{name}.csv.gz")


def excerpt(drive: str, start: float, duration: float, folder: Path) -> Path:
    """Write a stretch of a drive's tracks and poses into a new folder."""
    folder.mkdir(parents=True)
    tracks, ego = table_of(drive, "tracks"), table_of(drive, "ego")
    first = tracks["t"].min() + start
    for name, rows, margin in (("tracks", tracks, 0), ("ego", ego, 1)):
        is_inside = rows["t"].between(first - margin, first + duration + margin, inclusive="left")
        rows[is_inside].to_csv(
            folder / f"{name}.csv.gz", index=False, compression={"method": "gzip", "compresslevel": 1}
        )
    return folder


def head_start(drives: list[str], folder: Path) -> None:
    """Print what two vehicles' hour does for a third."""
    *others, third = drives
    for name in others:
        excerpt(name, 0, HOUR, folder / "fleet" / name)
    ihmmgp("fit", folder / "fleet", "--out", folder / "city", "--no-report")
    model, sites = folder / "city/model.npz", pd.read_csv(folder / "city/sites.csv")
    junctions = pd.read_csv(scene_folder(third).with_name("junctions.csv"))
    distances = np.linalg.norm(
        junctions[["x", "y"]].to_numpy()[:, None] - sites[["x", "y"]].to_numpy(), axis=2
    )

    trial, errors = excerpt(third, HOUR, TRIAL, folder / "trial"), []
    for start in ((), ("--model", model)):
        run = folder / f"run{len(start)}"
        ihmmgp(
            "fit", trial / "tracks.csv.gz", "--ego", trial / "ego.csv.gz", "--out", run, "--no-report", *start
        )
        errors.append(score(run, trial)["fde_5s"])
    rows = [
        ["sites, and the worst centre", f"{len(sites)}, {distances.min(axis=1).max():.1f} m"],
        [f"error at 5 s on {third}, with no model and with theirs", "{:.2f} m and {:.2f} m".format(*errors)],
    ]
    print_table(f"The first hour of {' and '.join(others)}", ["", ""], rows)


def refinement(name: str, folder: Path) -> list[object]:
    """Return a scene's patterns, switches and stage accuracy: online, and then refined."""
    scene, row = scene_folder(name), [name]
    options = ("--refine", "--no-report", "--force", "-p", "path_horizon=0")
    ihmmgp("fit", *inputs_of(scene), "--out", folder / "run", *options)
    states = pd.read_csv(folder / "run/states.csv")
    for column in ("pattern_id", "refined_pattern_id"):
        states.assign(pattern_id=states[column]).to_csv(folder / "states.csv")
        scores = score(folder, scene)
        row += [f"{scores[key]:g}" for key in ("patterns", "switches", "stage_accuracy")]
    return row


def main() -> None:
    """Print the tables."""
    drives, scenes = at_hand("town/a", "town/b", "town/c"), at_hand(*SCENES, "town/a")
    with TemporaryDirectory() as folder:
        head_start(drives, Path(folder))
    with TemporaryDirectory() as folder:
        header = ["scene", "patterns", "switches", "stage", "refined patterns", "switches", "stage"]
        print_table("Refining", header, (refinement(name, Path(folder)) for name in scenes))


if __name__ == "__main__":
    main()
