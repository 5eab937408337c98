"""What `ihmmgp fit` has at hand, whether for one recording or for many."""

import argparse
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from ihmmgp_ros.fleet.workers import Workers
from ihmmgp_ros.formats.model_file import load_model
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.pipeline import Pipeline

REPORT = "report.html"


@dataclass(frozen=True)
class Run:
    """One call of the command.

    Attributes:
        parameters: The model's or the defaults, with those that the user set.
        model: The file to carry on from.
        projection: The model's, if it has one.
        inputs: The files and folders that no output may touch.
        folder: Where the results go, until all are there.
    """

    arguments: argparse.Namespace
    parameters: Parameters
    model: Path | None
    projection: str
    inputs: list[Path]
    folder: Path
    workers: Workers

    def pipeline(self, **more: Any) -> Pipeline:
        """Return one that has learned nothing, or only what the model holds."""
        parameters = self.parameters.updated(more)
        return load_model(self.model, **asdict(parameters)) if self.model else Pipeline(parameters)
