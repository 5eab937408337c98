"""Batches of track samples in, one result per frame out. The node and `ihmmgp fit` both drive it."""

from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from ihmmgp_ros.arrays import Floats, NamedArrays, nest, unnest
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.model import PatternFilter, SparseFields
from ihmmgp_ros.traffic.intake.assembly import FrameAssembler
from ihmmgp_ros.traffic.intake.framing import FrameInput, Framer
from ihmmgp_ros.traffic.intake.plausibility import MAX_TRACKS
from ihmmgp_ros.traffic.learner import Learner
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.results import FrameResult, VelocityField
from ihmmgp_ros.traffic.sites.expectation import expected_velocity
from ihmmgp_ros.traffic.sites.field_sampler import FieldSampler
from ihmmgp_ros.traffic.tracks import TrackBatch

_FRAMES_OUTSIDE_REGION = 120  # in a row, before the region itself is in doubt


class Pipeline:
    """Learns traffic patterns on the input's own clock. No result depends on later input.

    Attributes:
        parameters: Its settings.
        learn: Whether frames teach, or are only recognised. It may be changed at any time.
        with_paths: Whether results hold paths. Turning it off saves time, and changes nothing learned.
        frame_id: The ROS coordinate frame of the model: the first that any input named.
        origin: The map position of that frame's (0, 0), as the latest input gave it.
        dropped: How many samples were not used, by cause.
    """

    def __init__(self, parameters: Parameters | None = None) -> None:
        self.parameters = parameters or Parameters()
        self.learn = self.parameters.learn
        self.with_paths = True
        self.frame_id = ""
        self.origin = (0.0, 0.0)
        self.dropped: Counter[str] = Counter()
        self._framer = Framer(self.parameters, self.dropped)
        self._assembler = FrameAssembler(self.parameters, self.dropped)
        self._learner = Learner(self.parameters)
        self._sampler = FieldSampler(self._learner.filter, self._learner.occupancy)
        self._frames_outside_region = 0

    @property
    def filter(self) -> PatternFilter:
        """The model itself: its patterns, fields and transitions."""
        return self._learner.filter

    def push(self, batch: TrackBatch) -> list[FrameResult]:
        """Take a batch, and return the results of the frames that it closes.

        Raises:
            InputError: If the batch is too large, or in another frame_id than the model. Nothing changes.
        """
        if len(batch.ids) > MAX_TRACKS:
            raise InputError(f"{len(batch.ids):,} tracks at one time are over the limit of {MAX_TRACKS:,}")
        frame_id = batch.frame_id.lstrip("/")
        if frame_id and self.frame_id and frame_id != self.frame_id:
            raise InputError(
                f"the input is in frame_id '{frame_id}' but the model is in '{self.frame_id}'; "
                "transform the tracks, or start a new model"
            )
        if len(batch.ids):
            self.frame_id = self.frame_id or frame_id
            self.origin = batch.origin
        return [self._step(closed) for closed in self._framer.push(batch)]

    def flush(self) -> list[FrameResult]:
        """Close the open frames, because input has stopped. It may resume later."""
        return [self._step(closed) for closed in self._framer.flush()]

    def run(self, batches: Iterable[TrackBatch]) -> Iterator[FrameResult]:
        """Push every batch, and flush."""
        for batch in batches:
            yield from self.push(batch)
        yield from self.flush()

    def field(self, pattern_id: int | None = None, *, quick: bool = False) -> VelocityField:
        """Return a pattern's velocity field, by default the current one's.

        `quick` is for a caller who asks in every frame: the places then take turns to be brought up to date.
        """
        if pattern_id is None:
            pattern_id = int(self.filter.current_id)
        elif pattern_id not in self.filter.pattern_ids:
            raise InputError(
                f"there is no pattern {pattern_id}; there are {self.filter.pattern_ids.tolist()}"
            )
        return self._sampler.sample(pattern_id, quick=quick)

    def expected_velocity(self, positions: ArrayLike, horizon: float = 0.0) -> tuple[Floats, Floats]:
        """Return the flow's (n, 2) mean and (n, 2, 2) covariance at (n, 2) positions, `horizon` s ahead.

        The covariance covers doubt about the pattern and about its field. Single vehicles scatter about
        the flow by `noise_std` more.
        """
        forecast = self._learner.forecaster.predict(self.filter.pattern_ids, self.filter.transition_matrix())
        return expected_velocity(self.filter, forecast, self.parameters, positions, horizon)

    def warnings(self) -> dict[str, str]:
        """Say what is amiss at present, by subject, and what to do about it."""
        found = {}
        parameters, fields = self.parameters, self.filter.fields
        if disagreement := self._assembler.velocity_warning():
            found["velocity"] = disagreement
        if self._frames_outside_region >= _FRAMES_OUTSIDE_REGION:
            found["region"] = (
                f"every vehicle is outside region {list(parameters.region)}; it is in map coordinates"
            )
        if isinstance(fields, SparseFields) and fields.basis_full:
            found["basis"] = (
                f"traffic covers more ground than {fields.basis_size} basis points can; "
                "set region to one intersection, or raise max_basis_points"
            )
        if parameters.algorithm != "paper" and len(self.filter.pattern_ids) >= parameters.max_patterns:
            found["patterns"] = (
                f"max_patterns ({parameters.max_patterns}) is reached, so a new pattern retires a rare one; "
                "raise noise_std or max_patterns"
            )
        if not self.learn and not len(self.filter.pattern_ids):
            found["frozen"] = "learn is false and no pattern is known; load a model, or set learn to true"
        return found

    def to_arrays(self) -> NamedArrays:
        """A copy of all that was learned from the frames closed so far."""
        return {
            "frame_id": np.array(self.frame_id),
            "origin": np.array(self.origin, float),
            **nest("framing", self._framer.to_arrays()),
            **nest("trail", self._assembler.to_arrays()),
            **self._learner.to_arrays(),
        }

    def load_arrays(self, arrays: NamedArrays) -> None:
        """Carry on from `to_arrays`. The pipeline must be new."""
        self.frame_id = str(arrays["frame_id"])
        x, y = arrays["origin"].tolist()
        self.origin = (x, y)
        self._framer.load_arrays(unnest("framing", arrays))
        self._assembler.load_arrays(unnest("trail", arrays))
        self._learner.load_arrays(arrays)

    def _step(self, closed: FrameInput) -> FrameResult:
        frame = self._assembler.assemble(closed)
        if self.parameters.region and frame.latest.is_vehicle.any():
            self._frames_outside_region = 0 if frame.observed.any() else self._frames_outside_region + 1
        return self._learner.step(frame, learn=self.learn, with_paths=self.with_paths)
