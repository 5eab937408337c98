"""The k-NN paths of a frame's tracks, and of the messages up to the next frame."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Ints, Points, Records, join, make_records, raw
from ihmmgp_ros.traffic.frames import MOST_LEARNED
from ihmmgp_ros.traffic.intake.plausibility import MAX_TRACKS
from ihmmgp_ros.traffic.prediction.index.penalties import Penalties
from ihmmgp_ros.traffic.prediction.index.snippet_index import SnippetIndex
from ihmmgp_ros.traffic.prediction.knn.clusters import kinematic_clusters, summarise
from ihmmgp_ros.traffic.prediction.knn.horizons import searched_on, straight_on
from ihmmgp_ros.traffic.prediction.knn.neighbours import Neighbours
from ihmmgp_ros.traffic.prediction.knn.plans import carried_clusters, distances_now, make_plans, plan_type


@dataclass(frozen=True)
class FramePrediction:
    """The k-NN paths of n tracks, worked out when they are first asked for.

    Attributes:
        tracks: Their situations.
        in_traffic: (n,) which of them are searched for.
        steps: How many a path has; at least STEPS.
    """

    tracks: Records
    in_traffic: Bools
    steps: int
    index: SnippetIndex
    penalties: Penalties

    @cached_property
    def clusters(self) -> Records:
        """The r paths' first STEPS steps."""
        return self._neighbours.clusters(self.tracks)

    @cached_property
    def offsets(self) -> Points:
        """(r, steps) the whole paths, from their tracks' positions."""
        return searched_on(self.tracks, self.clusters, self.steps, self.index, self.penalties)

    def take(self, rows: Ints) -> FramePrediction:
        """Return that of the tracks at `rows`."""
        return replace(self, tracks=self.tracks.take(rows), in_traffic=self.in_traffic[rows])

    def summaries(self) -> Records:
        """Return each track's paths as one record."""
        return summarise(self.clusters, self.offsets)

    def plans(self, *, straight: bool = False) -> Records:
        """Return those of the tracks in traffic. If `straight`, no search extends them beyond STEPS."""
        offsets = straight_on(self.clusters["offsets"], self.steps) if straight else self.offsets
        return make_plans(self.tracks, self._neighbours, self.clusters, offsets)

    @cached_property
    def _neighbours(self) -> Neighbours:
        return Neighbours.search(self.index, self.tracks, np.flatnonzero(self.in_traffic), self.penalties)


class PredictionCache:
    """Answers the messages between frames from plans, which are searched for again after an answer.

    That is needed for a new or much changed track, and for those of a crowd that the frame left out.
    """

    def __init__(self, prediction: FramePrediction) -> None:
        self._plans: dict[int, bytes] = {}
        self._plan_type = plan_type(prediction.steps)
        self._no_plan = make_records(self._plan_type, limit=[-np.inf]).tobytes()
        self._frames = 0
        self.start_frame(prediction, np.zeros(0, np.int64))

    def start_frame(self, prediction: FramePrediction, left_out: Ints) -> None:
        """Drop all plans for those of a frame, except for the keys that it has left out."""
        self._prediction, self._unfinished = prediction, [prediction]
        self._plans = {key: self._plans[key] for key in left_out.tolist() if key in self._plans}
        self._frames += 1

    def prepare(self) -> None:
        """Do the work that need not wait for the next message."""
        for prediction in self._unfinished:
            self._keep(prediction.plans())
        self._unfinished.clear()

    def predict(self, tracks: Records, in_traffic: Bools, *, search_later: bool) -> Records:
        """Return the (n,) summaries of tracks in their new situations.

        If searches are left for later, a changed track keeps its plan this once, and a new one has none.
        """
        self.prepare()
        rows = np.flatnonzero(in_traffic)
        plans, distances = self._plans_of(tracks.take(rows), search_later=search_later)
        is_carried = in_traffic.copy()
        is_carried[rows] = is_learned = plans["is_learned"]
        if not is_learned.all():
            rows, plans, distances = rows[is_learned], plans.compress(is_learned), distances[is_learned]
        parts = [carried_clusters(tracks, rows, plans, distances)] if len(rows) else []
        if parts and len(rows) == len(tracks):
            return summarise(*parts[0])

        others = kinematic_clusters(tracks, np.flatnonzero(~is_carried))
        parts.append((others, straight_on(others["offsets"], self._prediction.steps)))
        clusters, offsets = join(*(each for each, _ in parts)), np.vstack([each for _, each in parts])
        order = np.argsort(clusters["row"], kind="stable")
        return summarise(clusters.take(order), offsets[order])

    def _plans_of(self, tracks: Records, *, search_later: bool) -> tuple[Records, Floats]:
        known = [self._plans.get(key, self._no_plan) for key in tracks["key"].tolist()]
        plans = np.frombuffer(bytearray().join(known), self._plan_type)
        distances = distances_now(tracks, plans)
        is_changed = distances.min(axis=1) > plans["limit"]
        changed, due = np.flatnonzero(is_changed), self._outdated(plans, ~is_changed)
        if search_later:
            due = np.append(changed, due)
        elif len(changed):
            fresh = self._queue_search(tracks.take(changed)).plans(straight=True)
            raw(plans)[changed], distances[changed] = raw(fresh), distances_now(tracks.take(changed), fresh)
        if len(due):
            self._queue_search(tracks.take(due))
        return plans, distances

    def _outdated(self, plans: Records, is_eligible: Bools) -> Ints:
        """Return the rows of the oldest plans from earlier frames, as many as one message may search for."""
        rows = np.flatnonzero(is_eligible & (plans["frame"] < self._frames))
        return rows[np.argsort(plans["frame"][rows], kind="stable")[:MOST_LEARNED]]

    def _queue_search(self, tracks: Records) -> FramePrediction:
        prediction = replace(self._prediction, tracks=tracks, in_traffic=np.ones(len(tracks), bool))
        self._unfinished.append(prediction)
        return prediction

    def _keep(self, plans: Records) -> None:
        plans["frame"] = self._frames
        if len(self._plans) > 2 * MAX_TRACKS:  # ids may come and go while no frame closes
            self._plans.clear()
        self._plans.update(zip(plans["key"].tolist(), raw(plans).tolist(), strict=True))
