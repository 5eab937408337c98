"""What `ihmmgp fit` has at hand, whether for one recording or for many."""

import argparse
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ihmmgp_ros.fleet.workers import Workers
from ihmmgp_ros.formats.model_file import load_model, projection_of
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.pipeline import Pipeline

REPORT = "report.html"


@dataclass(frozen=True)
class Run:
    """One call of the command.

    Attributes:
        overrides: The parameters that the user set.
        model: The file to carry on from.
        inputs: The files and folders that no output may touch.
        folder: Where the results go, until all are there.
    """

    arguments: argparse.Namespace
    overrides: dict[str, Any]
    model: Path | None
    inputs: list[Path]
    folder: Path
    workers: Workers

    @property
    def parameters(self) -> Parameters:
        """The defaults, with the overrides."""
        return Parameters().updated(self.overrides)

    @property
    def projection(self) -> str:
        """The model's, if it has one."""
        return projection_of(self.model) if self.model else ""

    def pipeline(self, **more: Any) -> Pipeline:
        """Return one that has learned nothing, or only what the model holds."""
        overrides = self.overrides | more
        return (
            load_model(self.model, **overrides) if self.model else Pipeline(Parameters().updated(overrides))
        )
