"""The one place that chooses between raw and validated tracks, and between one site and many."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

from ihmmgp_ros.traffic.framing.assembler import FrameAssembler
from ihmmgp_ros.traffic.learner import Learner
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.prediction.samples import new_history
from ihmmgp_ros.traffic.sites.detector import SingleSiteDetector, SiteDetector
from ihmmgp_ros.traffic.sites.ids import Ids
from ihmmgp_ros.traffic.sites.observers import Observer, RawObserver, UnvalidatedObserver
from ihmmgp_ros.traffic.tracking.tracker import Tracker
from ihmmgp_ros.traffic.tracking.validation import TrackValidator


@dataclass(frozen=True)
class Mode:
    """How a pipeline is put together.

    Attributes:
        raw_tracks: Whether patterns see every track, by the input's ids and at its plain velocity.
        single_site: Whether all traffic belongs to one site, wherever it is.
    """

    raw_tracks: bool
    single_site: bool

    @staticmethod
    def of(parameters: Parameters, saved: Mode | None = None) -> Mode:
        """Return the mode of a new model, or of one that was saved in a mode."""
        if saved is None:
            return Mode(parameters.algorithm == "paper", parameters.means_one_site)
        # Patterns that were learned from raw tracks would not recognise validated ones, nor the reverse.
        stays_single = saved.raw_tracks and saved.single_site and not parameters.sites
        return Mode(saved.raw_tracks, parameters.means_one_site or stays_single)

    def build(
        self, parameters: Parameters, ids: Ids, dropped: Counter[str]
    ) -> tuple[Tracker, FrameAssembler, Learner]:
        """Return a pipeline's stages, with nothing learned."""
        with_signals = parameters.algorithm != "paper"
        needs_motion = with_signals or bool(parameters.path_horizon) or not self.raw_tracks
        observer = Observer if not self.raw_tracks else RawObserver if needs_motion else UnvalidatedObserver
        detector = SingleSiteDetector if self.single_site else SiteDetector
        tracker = Tracker(parameters, new_history(parameters), estimates_motion=needs_motion)
        return (
            tracker,
            FrameAssembler(parameters, dropped, tracker, "track_key" if self.raw_tracks else "key"),
            Learner(
                parameters,
                ids,
                tracker.history,
                observer(TrackValidator(parameters.frame_duration), with_signals=with_signals),
                detector,
            ),
        )
