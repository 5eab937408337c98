"""The last seconds of every road user's samples."""

from collections import deque

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Ints, Points, Records, as_pairs, as_points, join, make_records
from ihmmgp_ros.state import Stateful, Table
from ihmmgp_ros.traffic.frames import Frame, Jump
from ihmmgp_ros.traffic.tracks import NANOSECONDS, TrackSamples, to_nanoseconds

LOOKBACK_NS = to_nanoseconds(2.0)
"""It reaches the previous sample of even a slow tracker."""

_SAMPLE = np.dtype(
    [
        ("key", "i8"),  # of the road user
        ("track_key", "i8"),  # of the input's id
        ("stamp_ns", "i8"),
        ("position", "c16"),
        ("velocity", "c16"),
        ("reported", "c16"),  # the input's velocity, which the positions may have contradicted
        ("turn", "c16"),  # from the tracker's axes to the map's, at that time
    ]
)
_SMOOTHING = np.array([-0.1, 0.0, 0.1])  # s; a mean over these keeps the input's noise out of the outcomes
_NO_JUMP = Jump()


class TrackHistory(Stateful):
    """The samples of the last `span` seconds, in the tracker's coordinates, which never jump."""

    STATE = {"": Table("_samples", _SAMPLE, transient=True)}

    def __init__(self, frame_duration: float, span: float) -> None:
        self._frame_ns, self._span_ns = to_nanoseconds(frame_duration), to_nanoseconds(span)
        self._frames: deque[tuple[int, Records]] = deque()  # each one's last stamp, and its samples

    def add(self, frame: Frame) -> None:
        """Take in a frame's samples, and drop the old ones."""
        if frame.starts_episode:
            self.clear()
        while self._frames and self._frames[0][0] < frame.end_ns - self._span_ns:
            self._frames.popleft()
        if len(samples := frame.samples):
            back = frame.correction.inverse()
            records = make_records(
                _SAMPLE,
                key=frame.sample_keys,
                track_key=frame.road_users["track_key"][frame.track_rows],
                stamp_ns=samples.stamps_ns,
                position=back.turn * as_points(samples.positions) + back.shift,
                velocity=back.turn * as_points(samples.velocities),
                reported=back.turn * as_points(frame.reported),
                turn=frame.correction.turn,
            )
            self._frames.append((frame.end_ns - 1, records))

    def clear(self) -> None:
        """Forget all samples."""
        self._frames.clear()

    def samples(
        self,
        identity: str,
        correction: Jump = _NO_JUMP,
        since_ns: float = -np.inf,
        velocity: str = "velocity",
    ) -> TrackSamples:
        """Return the samples since a time, in the map. `identity` and `velocity` each name a column."""
        records = self._since(since_ns)
        return TrackSamples(
            records["stamp_ns"],
            records[identity],
            as_pairs(correction.turn * records["position"] + correction.shift),
            as_pairs(correction.turn * records[velocity]),
            np.ones(len(records), bool),
        )

    def start_of_latest(self, count: int) -> float:
        """Return the time in ns since which there are so many samples, in whole frames, or all there are."""
        for last_ns, own in reversed(self._frames):
            if count <= 0:
                return last_ns + 1
            count -= len(own)
        return -np.inf

    def replaced_count(self) -> int:
        """Return how many of the samples' velocities were replaced."""
        return sum(int(np.sum(own["reported"] != own["velocity"])) for _, own in self._frames)

    def previous_samples(self, frame: Frame) -> TrackSamples:
        """Return each road user's last sample before the latest frame, in the map, with its key as its id."""
        earlier = self.samples("key", frame.correction, frame.end_ns - self._frame_ns - LOOKBACK_NS)
        rows = np.argsort(-earlier.stamps_ns, kind="stable")[len(frame.samples) :]
        return earlier[rows[np.unique(earlier.ids[rows], return_index=True)[1]]]

    def motion_after(self, keys: Ints, stamps_ns: Ints, times: Floats) -> tuple[Points, Points, Bools]:
        """Return how (n,) road users moved from their samples at (n,) stamps, in the map's axes of then.

        A track that ended carries on at its last velocity. Were it left out instead, only the vehicles that
        are slow to leave the scene would be learned from.

        Returns:
            The (n, t) offsets and velocities at (t,) seconds after the stamps, and which were really seen.
            Nothing was seen of a sample that the history lacks.
        """
        samples = self._samples
        if not len(samples):
            nothing = np.zeros((len(keys), len(times)), complex)
            return nothing, nothing, nothing != 0
        samples = samples.take(np.lexsort((samples["stamp_ns"], samples["key"])))
        all_keys, all_stamps = samples["key"], samples["stamp_ns"]
        firsts = np.searchsorted(all_keys, keys).clip(max=len(samples) - 1)
        lasts = np.searchsorted(all_keys, keys, side="right") - 1
        # On this clock the tracks follow one another, so one interpolation serves them all.
        ranks = np.cumsum(np.r_[False, all_keys[1:] != all_keys[:-1]])
        clock = (all_stamps - all_stamps.min() + 2 * self._span_ns * ranks) / NANOSECONDS
        starts = clock[lasts] + (stamps_ns - all_stamps[lasts]) / NANOSECONDS
        own = samples.take(np.searchsorted(clock, starts - 1e-7), mode="clip")
        is_known = (own["key"] == keys) & (own["stamp_ns"] == stamps_ns)

        moments = starts[:, None] + times
        around = moments[..., None] + _SMOOTHING
        within = around.clip(clock[firsts, None, None], clock[lasts, None, None])
        velocities = np.interp(within, clock, samples["velocity"])
        positions = np.interp(within, clock, samples["position"]) + (around - within) * velocities
        turns = own["turn"][:, None]
        return (
            turns * (positions.mean(axis=2) - own["position"][:, None]),
            turns * velocities.mean(axis=2),
            is_known[:, None] & (moments <= clock[lasts, None] + 1e-6),
        )

    @property
    def _samples(self) -> Records:
        return self._since(-np.inf)

    @_samples.setter
    def _samples(self, samples: Records) -> None:
        self._frames = deque([(int(samples["stamp_ns"].max()), samples)] if len(samples) else [])

    def _since(self, since_ns: float) -> Records:
        samples = join(np.zeros(0, _SAMPLE), *(own for last_ns, own in self._frames if last_ns >= since_ns))
        return samples.compress(samples["stamp_ns"] >= since_ns)
