"""Decides when a pipeline starts over, pauses or undoes its learning, because its fixed frame moves."""

from collections import deque

from ihmmgp_ros.state import Snapshot, Stateful
from ihmmgp_ros.traffic.intake.clock import Span
from ihmmgp_ros.traffic.intake.placement import PlacedBatch
from ihmmgp_ros.traffic.sites.observations import CATCH_UP_SPAN
from ihmmgp_ros.traffic.tracks import TrackBatch

_OPENING_BATCHES = 100
_UNDO_TIME = 3600.0  # s for which a vehicle may stand before it shows its frame to move; later, all is kept
_UNDO_SITES = 32  # a larger model has no memory to spare for the snippets that a snapshot keeps alive


class Probation:
    """The fixed frame is chosen by the first tracks. Late tf, or the tracks' drift, may show that it moves.

    Attributes:
        opening: The batches before the first frame, which are placed again if the pipeline starts over.
        restart_window: Seconds within which late tf may still change the fixed frame.
        frames: How many the model has seen in this run.
        may_move: Whether the fixed frame seems to move at present.
        moving_time: Seconds of frames that were skipped for that.
    """

    def __init__(self, frame_duration: float) -> None:
        self.opening: deque[TrackBatch] = deque(maxlen=_OPENING_BATCHES)
        self.restart_window, self.moving_time = CATCH_UP_SPAN, 0.0
        self.may_move = self._has_skipped = False
        self._frame_duration = frame_duration
        self.begin()

    def begin(self) -> None:
        """Count from now, since the model is new or has just been loaded."""
        self.frames = self._frames_learned = 0
        self._checkpoint: Snapshot | None = None

    @property
    def is_young(self) -> bool:
        """Whether so little was learned that starting over is better than a frame that moves."""
        return self.frames * self._frame_duration < self.restart_window

    def follow(self, batch: PlacedBatch) -> Snapshot | None:
        """Take a batch. Once the frame surely moves, return any state from before this run's learning."""
        self.may_move = batch.may_move
        if batch.moves:
            return self._checkpoint
        self.moving_time = 0.0
        return None

    def admits(self, span: Span) -> bool:
        """Whether the model may see a frame. The first one after any that were skipped starts an episode."""
        self.opening.clear()
        if self.may_move:
            self.moving_time += self._frame_duration
        else:
            self.frames += 1
            span.starts_episode |= self._has_skipped
        self._has_skipped = self.may_move
        return not self.may_move

    def before_learning(self, span: Span, model: Stateful, site_count: int) -> None:
        """Keep the model's state from before its first frame, for as long as that may be needed."""
        if not (self._frames_learned or span.ego) and site_count <= _UNDO_SITES:
            self._checkpoint = model.snapshot()
        self._frames_learned += 1
        if self._frames_learned * self._frame_duration > _UNDO_TIME:
            self._checkpoint = None
