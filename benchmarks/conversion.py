"""Times `ihmmgp convert` on generated NGSIM files, beside pandas reading them and rosbags writing the bag."""

import json
import subprocess
import sys
import time
from contextlib import redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from rosbags.rosbag2 import Reader, Writer

from benchmarks.measuring import print_table
from ihmmgp_ros.cli.main import main as run_command
from ihmmgp_ros.formats.bags.typestore import known_types
from ihmmgp_ros.formats.tables.datasets.ngsim import HEADINGS

ROW_COUNTS = (200_000, 400_000, 800_000, 1_600_000)
SAMPLES_PER_VEHICLE = 640
FRAMES_BETWEEN_VEHICLES = 8
"""With these, 1.6 million rows are 2,500 vehicles in 34 minutes: about as many as at Lankershim."""


def generate(row_count: int) -> pd.DataFrame:
    """Return NGSIM's columns for vehicles that stop and go along a straight road, seen with noise."""
    random = np.random.default_rng(0)
    vehicle, age = np.divmod(np.arange(row_count), SAMPLES_PER_VEHICLE)
    frame = vehicle * FRAMES_BETWEEN_VEHICLES + age + 1
    phase, lane = age / 50, vehicle % 4 + 1
    x = 12.0 * lane + random.normal(0, 0.2, row_count)
    y = 125 * (phase - np.sin(phase)) + random.normal(0, 0.2, row_count)
    columns = {
        "Vehicle_ID": vehicle + 1,
        "Frame_ID": frame,
        "Total_Frames": SAMPLES_PER_VEHICLE,
        "Global_Time": 1_118_935_680_000 + 100 * frame,
        "Local_X": x,
        "Local_Y": y,
        "Global_X": x + 6_451_900,
        "Global_Y": y + 1_872_300,
        "v_Length": 14.5,
        "v_Width": 6.5,
        "v_Class": 2,
        "v_Vel": 25 * (1 - np.cos(phase)),
        "v_Acc": 5 * np.sin(phase),
        "Lane_ID": lane,
        "Direction": 2,
        "Space_Headway": random.uniform(20, 200, row_count),
        "Time_Headway": random.uniform(1, 9, row_count),
        "Location": "lankershim",
    }
    return pd.DataFrame(dict.fromkeys(HEADINGS, 0) | columns).round(3)


def measure(table: Path) -> dict[str, float]:
    """Return CPU seconds, with pandas and rosbags loaded, and the peak memory of converting."""
    bag = table.with_suffix(".bag")
    start = time.process_time()
    with redirect_stdout(sys.stderr):
        if run_command(["convert", str(table), str(bag)]):
            sys.exit(1)
    results = {"convert": time.process_time() - start, "megabytes": _peak_megabytes()}

    start = time.process_time()
    pd.read_csv(table, **({"sep": r"\s+", "header": None} if table.suffix == ".txt" else {}))
    results["pandas"] = time.process_time() - start

    types = known_types()
    with Reader(bag) as reader:
        type_name = reader.connections[0].msgtype
        clouds = [(stamp, types.deserialize_cdr(data, type_name)) for _, stamp, data in reader.messages()]
    start = time.process_time()
    with Writer(table.with_suffix(".copy"), version=8) as writer:
        connection = writer.add_connection("/tracks", type_name, typestore=types)
        for stamp, cloud in clouds:
            writer.write(connection, stamp, types.serialize_cdr(cloud, type_name))
    return results | {"rosbags": time.process_time() - start}


def _peak_megabytes() -> float:
    # getrusage would report the parent's peak, which a child inherits.
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return int(status["VmHWM"].split()[0]) * 1024 / 1e6


def _row(row_count: int, form: str) -> list[str]:
    with TemporaryDirectory() as folder:
        table, rows = Path(folder, f"ngsim.{form}"), generate(row_count)
        if form == "txt":
            rows.drop(columns="Location").to_csv(table, sep=" ", header=False, index=False)
        else:
            rows.sample(frac=1, random_state=0).to_csv(table, index=False)
        command = [sys.executable, "-m", "benchmarks.conversion", table]
        results = json.loads(subprocess.check_output(command))
    return [
        f"{row_count:,}",
        "original text" if form == "txt" else "shuffled CSV",
        *(f"{results[name]:.2f}" for name in ("convert", "pandas", "rosbags")),
        f"{results['convert'] / (results['pandas'] + results['rosbags']):.2f}",
        f"{1e6 * results['convert'] / row_count:.2f}",
        f"{results['megabytes']:.0f}",
    ]


def main() -> None:
    """Print the table. Each file is measured in a process of its own."""
    print_table(
        "Converting NGSIM (CPU time)",
        [
            "rows",
            "form",
            "convert, s",
            "pandas reads, s",
            "rosbags writes, s",
            "ratio to their sum",
            "µs a row",
            "peak MB",
        ],
        [*(_row(count, "txt") for count in ROW_COUNTS), _row(ROW_COUNTS[-1], "csv")],
    )


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(measure(Path(sys.argv[1]))))
    else:
        main()
