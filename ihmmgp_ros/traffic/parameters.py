"""Every parameter, declared once. The node, `-p`, config/ and the docs follow this file."""

from __future__ import annotations

import difflib
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from enum import Enum, auto
from typing import Any

from ihmmgp_ros.errors import ParameterError
from ihmmgp_ros.traffic import conflicts
from ihmmgp_ros.traffic.results import PATH_STEP
from ihmmgp_ros.traffic.tracks import DEFAULT_EGO_FRAME


class Scope(Enum):
    """How a parameter bears on a saved model."""

    FIXED = auto()
    """Saved with the model, which holds only under that value."""
    SAVED = auto()
    """Saved with the model, and may be overridden."""
    RUN = auto()
    """Belongs to one run, and is not saved."""


@dataclass(frozen=True)
class Declaration:
    """What a parameter means, and which values it may take.

    Attributes:
        description: One or two sentences for the user.
        unit: Empty for a pure number.
        limits: The least and greatest value, of a number or of each number in a list.
        choices: The allowed values of a word.
        scope: How it bears on a saved model.
    """

    description: str
    unit: str = ""
    limits: tuple[float, float] | None = None
    choices: tuple[str, ...] = ()
    scope: Scope = Scope.SAVED

    @property
    def summary(self) -> str:
        """The description, with the unit or the choices."""
        detail = self.unit or " | ".join(self.choices)
        return f"{self.description} [{detail}]" if detail else self.description


def _declare(default: Any, description: str, **details: Any) -> Any:
    return field(default=default, metadata={"declaration": Declaration(description, **details)})


@dataclass(frozen=True, kw_only=True)
class Parameters:
    """The settings of a pipeline and its node, in SI units. The defaults suit a road intersection."""

    frame_duration: float = _declare(
        0.5, "Length of a frame, on the input's clock.", unit="s", limits=(0.01, 60.0), scope=Scope.FIXED
    )
    length_scale: float = _declare(
        10.0, "Distance over which a field varies.", unit="m", limits=(1e-4, 1e4), scope=Scope.FIXED
    )
    signal_std: float = _declare(
        4.0, "Prior spread of a field's velocities.", unit="m/s", limits=(1e-4, 1e3), scope=Scope.FIXED
    )
    noise_std: float = _declare(
        2.0,
        "Spread of vehicles about their field. Lower it for more patterns.",
        unit="m/s",
        limits=(1e-4, 1e3),
        scope=Scope.FIXED,
    )
    alpha: float = _declare(1.0, "Prior weight of transitions not seen before.", limits=(1e-6, 1e6))
    gamma: float = _declare(1.0, "Prior weight of patterns not seen before.", limits=(1e-6, 1e6))
    rho: float = _declare(
        0.0, "Correlation of a field's x and y velocity.", limits=(-0.99, 0.99), scope=Scope.FIXED
    )
    estimate_rho: bool = _declare(False, "Learn rho for each pattern.", scope=Scope.FIXED)
    solver: str = _declare(
        "sparse",
        "The exact solver is a reference: it slows down with every frame.",
        choices=("sparse", "exact"),
        scope=Scope.FIXED,
    )
    algorithm: str = _declare(
        "default",
        "The paper's algorithm uses every track, never merges or forgets, and has no caps.",
        choices=("default", "paper"),
        scope=Scope.FIXED,
    )
    learn: bool = _declare(
        True, "False freezes the model, which then only recognises its patterns.", scope=Scope.RUN
    )
    max_patterns: int = _declare(
        64, "Past this many at a site, a rare and stale pattern is retired.", limits=(2, 10_000)
    )
    max_basis_points: int = _declare(
        1000, "Bounds the area that the sparse solver covers at a site, and so its cost.", limits=(1, 20_000)
    )
    half_life: float = _declare(
        0.0, "Time in which old evidence loses half its weight. 0 never forgets.", unit="s", limits=(0.0, 1e9)
    )
    region: tuple[float, ...] = _declare(
        (),
        "xmin, ymin, xmax, ymax of the only site. Vehicles outside it are not learned from.",
        unit="m",
        limits=(-1e8, 1e8),
    )
    sites: tuple[float, ...] = _declare(
        (), "x, y, x, y, ... of sites to learn beside those that are found.", unit="m", limits=(-1e8, 1e8)
    )
    max_sites: int = _declare(1000, "Past this many, a rarely seen site is retired.", limits=(2, 100_000))
    fixed_frame: str = _declare("", "Coordinate frame to learn in. Empty chooses one that tf does not move.")
    ego_frame: str = _declare(
        DEFAULT_EGO_FRAME, "Coordinate frame of the vehicle, if tf has it.", scope=Scope.RUN
    )
    vehicles_only: bool = _declare(
        True, "Where the input gives a class, learn patterns from motor vehicles alone."
    )
    vehicle_classes: tuple[str, ...] = _declare(
        (), "The classes that are motor vehicles, where their names do not tell.", scope=Scope.RUN
    )
    velocity_source: str = _declare(
        "input",
        "The input's velocities are over the ground, or relative to its frame_id, or to be ignored.",
        choices=("input", "relative", "positions"),
        scope=Scope.RUN,
    )
    max_gap: float = _declare(10.0, "A longer silence starts a new episode.", unit="s", limits=(0.01, 3600.0))
    max_wait: float = _declare(
        1.0,
        "How long a frame waits for the slower of several topics, and tracks for tf.",
        unit="s",
        limits=(0.0, 60.0),
        scope=Scope.RUN,
    )
    forecast_horizons: tuple[float, ...] = _declare(
        (1.0, 2.0, 5.0, 10.0, 20.0, 30.0),
        "How far ahead patterns are forecast.",
        unit="s",
        limits=(0.01, 600.0),
        scope=Scope.FIXED,
    )
    path_horizon: float = _declare(
        8.0, "How far ahead paths reach. 0 turns them off.", unit="s", limits=(0.0, 30.0), scope=Scope.RUN
    )
    ego_length: float = _declare(
        conflicts.LENGTH,
        "Length of the vehicle whose plan is checked.",
        unit="m",
        limits=(0.01, 60.0),
        scope=Scope.RUN,
    )
    ego_width: float = _declare(conflicts.WIDTH, "Its width.", unit="m", limits=(0.01, 60.0), scope=Scope.RUN)
    conflict_margin: float = _declare(
        conflicts.MARGIN,
        "Time that must pass between its use of any ground and another's.",
        unit="s",
        limits=(0.0, 30.0),
        scope=Scope.RUN,
    )
    conflict_threshold: float = _declare(
        conflicts.THRESHOLD,
        "Probability of any conflict from which a plan is not clear.",
        limits=(0.01, 1.0),
        scope=Scope.RUN,
    )
    input_topics: tuple[str, ...] = _declare(
        ("/tracks",), "One or more topics that carry tracks.", scope=Scope.RUN
    )
    input_type: str = _declare(
        "", "Message type to subscribe with while no publisher shows one.", scope=Scope.RUN
    )
    keep_input_paths: bool = _declare(
        True, "PredictedObjects that come in go out with their own paths too.", scope=Scope.RUN
    )
    lanelet_map: str = _declare(
        "", "Lanelet2 file or folder whose traffic lights go out on ~/traffic_lights.", scope=Scope.RUN
    )
    model_path: str = _declare(
        "", "Model file that the node loads at start, if present, and saves to.", scope=Scope.RUN
    )
    save_period: float = _declare(
        60.0,
        "Wall time between the node's saves. 0 saves only on request and at exit.",
        unit="s",
        limits=(0.0, 1e6),
        scope=Scope.RUN,
    )

    def __post_init__(self) -> None:
        for name in DECLARATIONS:
            object.__setattr__(self, name, _checked(name, getattr(self, name)))
        region = self.region
        if region and not (len(region) == 4 and region[0] < region[2] and region[1] < region[3]):
            raise ParameterError(
                f"region must be [xmin, ymin, xmax, ymax] with min < max, not {list(region)}"
            )
        self._check_sites()
        for name in ("forecast_horizons", "input_topics"):
            values = getattr(self, name)
            if not values or len(set(values)) < len(values) or "" in values:
                raise ParameterError(f"{name} must hold one or more distinct values, not {list(values)}")
        if 0 < self.path_horizon < PATH_STEP:
            raise ParameterError(f"path_horizon must be 0 or at least {PATH_STEP} s, not {self.path_horizon}")
        if self.max_gap < self.frame_duration:
            raise ParameterError(f"max_gap must be at least frame_duration ({self.frame_duration} s)")

    def _check_sites(self) -> None:
        centres = list(zip(self.sites[::2], self.sites[1::2], strict=False))
        if len(self.sites) % 2 or len(set(centres)) < len(centres):
            raise ParameterError(
                f"sites must be [x, y, x, y, ...] of distinct places, not {list(self.sites)}"
            )
        if len(centres) > self.max_sites:
            raise ParameterError(f"sites lists {len(centres)} sites; raise max_sites to that or more")
        if centres and self.means_one_site:
            raise ParameterError("region and algorithm: paper each mean one site; leave them or sites out")

    @property
    def means_one_site(self) -> bool:
        """Whether all traffic belongs to one site, wherever it is."""
        return bool(self.region) or self.algorithm == "paper"

    @property
    def patience(self) -> float:
        """Seconds by which input may be early, late or absent before a new episode is considered."""
        return self.frame_duration + max(self.max_wait, 1.0)

    @property
    def field_spacing(self) -> float:
        """Metres between the places at which a field is shown: by default, about a lane's width."""
        return self.length_scale / 3

    @property
    def standing_speed(self) -> float:
        """Below it a vehicle stands, and the direction of its velocity is noise."""
        return self.signal_std / 4

    def updated(self, values: Mapping[str, Any]) -> Parameters:
        """Return a copy with these values, refusing names that are no parameter."""
        for name in values:
            if name not in DECLARATIONS:
                similar = difflib.get_close_matches(str(name), DECLARATIONS, n=1)
                hint = f"did you mean {similar[0]}?" if similar else f"choose from {', '.join(DECLARATIONS)}"
                raise ParameterError(f"there is no parameter {name}; {hint}")
        return replace(self, **values)


@dataclass(frozen=True)
class Setup:
    """Which of a pipeline's parts are in use. It follows from the parameters, and from how a model began.

    Attributes:
        raw_tracks: Whether patterns see every track, by the input's ids and at its plain velocity.
        single_site: Whether all traffic belongs to one site, wherever it is.
        with_signals: Whether signals are estimated.
        estimates_motion: Whether road users are tracked and validated. If not, every id is taken as one.
    """

    raw_tracks: bool
    single_site: bool
    with_signals: bool
    estimates_motion: bool

    @staticmethod
    def of(parameters: Parameters, *, raw_tracks: bool = False, single_site: bool = False) -> Setup:
        """Return that of a new model, or of one that was saved with these two flags."""
        is_paper = parameters.algorithm == "paper"
        # Patterns that were learned from raw tracks would not recognise validated ones.
        stays_single = raw_tracks and single_site and not parameters.sites
        return Setup(
            raw_tracks=raw_tracks or is_paper,
            single_site=parameters.means_one_site or stays_single,
            with_signals=not is_paper,
            estimates_motion=not is_paper or bool(parameters.path_horizon),
        )


def run_parameters(overrides: Mapping[str, Any]) -> Parameters:
    """Return the defaults with only those overrides that no model bears on, such as `model_path`."""
    of_model = {name for name, declaration in DECLARATIONS.items() if declaration.scope is not Scope.RUN}
    return Parameters().updated({name: value for name, value in overrides.items() if name not in of_model})


DECLARATIONS: dict[str, Declaration] = {f.name: f.metadata["declaration"] for f in fields(Parameters)}

ITEM_TYPES: dict[str, type] = {
    "region": float,
    "sites": float,
    "forecast_horizons": float,
    "input_topics": str,
    "vehicle_classes": str,
}
"""The parameters that are lists, with the type of their items."""

_ACCEPTED: dict[type, tuple[type, str]] = {
    bool: (bool, "true or false"),
    int: (numbers.Integral, "a whole number"),
    float: (numbers.Real, "a number"),
    str: (str, "text"),
}


def item_type(name: str) -> type:
    """Return a parameter's type or, for a list, that of its items."""
    return ITEM_TYPES.get(name) or type(getattr(Parameters, name))


def is_ros_parameter(name: str) -> bool:
    """Whether ROS gives every node a parameter of this name."""
    return name.split(".")[0] in ("use_sim_time", "start_type_description_service", "qos_overrides")


def _checked(name: str, value: Any) -> Any:
    """Return the value in the parameter's own type."""
    if name not in ITEM_TYPES:
        return _checked_item(name, value)
    items = value if hasattr(value, "__iter__") and not isinstance(value, str) else [value]
    return tuple(_checked_item(name, item) for item in items)


def _checked_item(name: str, value: Any) -> Any:
    declaration, kind = DECLARATIONS[name], item_type(name)
    if name == "vehicle_classes" and type(value) is int:  # classes are often numbered
        value = str(value)
    accepted, in_words = _ACCEPTED[kind]
    if not isinstance(value, accepted) or (isinstance(value, bool) and kind is not bool):
        raise ParameterError(f"{name} takes {in_words}, not {value!r}")
    item = kind(value)
    if declaration.limits and not declaration.limits[0] <= item <= declaration.limits[1]:
        least, greatest = declaration.limits
        raise ParameterError(f"{name} must be between {least:g} and {greatest:g}, not {item}")
    if declaration.choices and item not in declaration.choices:
        raise ParameterError(f"{name} must be {' or '.join(declaration.choices)}, not {item!r}")
    return item
