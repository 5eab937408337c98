"""Paths for every track, from what earlier road users did in the same situation."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Ints, Points, Records, Singles, Strings, join, make_records
from ihmmgp_ros.state import Array, Part, Stateful, Table
from ihmmgp_ros.traffic.frames import MOST_LEARNED, Ego, Frame, is_inside
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.paths.index import NEIGHBOURS, SnippetIndex
from ihmmgp_ros.traffic.paths.kinematics import STEPS, TIMES, TYPICAL_STEP, route_spacings
from ihmmgp_ros.traffic.paths.loss import make_examples, steps_of
from ihmmgp_ros.traffic.paths.modes import Modes
from ihmmgp_ros.traffic.paths.network import Inputs
from ihmmgp_ros.traffic.paths.onward import onward_changes
from ihmmgp_ros.traffic.paths.penalties import Penalties
from ihmmgp_ros.traffic.paths.recall import SNIPPET_INPUTS, recall
from ihmmgp_ros.traffic.paths.samples import BATCH_FRAMES, SAMPLE_COLUMNS, SampleQueue, record_moments
from ihmmgp_ros.traffic.paths.search_cache import SearchCache
from ihmmgp_ros.traffic.paths.situations import describe_lights, own_inputs, situations
from ihmmgp_ros.traffic.paths.snippets import make_snippets
from ihmmgp_ros.traffic.paths.surroundings import OTHER_SIDEWAYS, describe_surroundings
from ihmmgp_ros.traffic.paths.trainer import Trainer
from ihmmgp_ros.traffic.results import PATH_STEP, Paths
from ihmmgp_ros.traffic.signals.in_view import SignalsInView
from ihmmgp_ros.traffic.sites.forecast.pattern_history import PatternHistory
from ihmmgp_ros.traffic.tracking.history import TrackHistory
from ihmmgp_ros.traffic.tracks import RoadUserClass

RECALLED_SAMPLE = np.dtype([*SAMPLE_COLUMNS, ("snippets", "f2", (SNIPPET_INPUTS, NEIGHBOURS))])
"""A training sample, with what was recalled for it at its time."""
PATH_ERROR = np.dtype([("site", "i8"), ("error", "f8"), ("steady_error", "f8"), ("is_driving", "?")])
"""By how many metres a first path and constant velocity missed at TYPICAL_STEP, near which site."""

_TOO_OLD, _DUE = 0.45, 0.15  # s since a track's search: for an answer, and for a new search after it


class _RecalledSampleQueue(SampleQueue):
    DTYPE = RECALLED_SAMPLE
    STATE = {"pending": Table("_pending", RECALLED_SAMPLE), "frames": Array("_frames", np.int64)}


class PathPredictor(Stateful):
    """Gives each track its paths, and learns from where it then goes.

    Attributes:
        index: What road users did at every place.
        trainer: It holds the network.
    """

    STATE = {"": Part("index"), "network": Part("trainer"), "samples": Part("_queue", transient=True)}

    def __init__(self, parameters: Parameters, history: TrackHistory) -> None:
        self.index, self.trainer = SnippetIndex(), Trainer()
        self._parameters, self._queue = parameters, _RecalledSampleQueue(parameters, history)
        self._horizons = PATH_STEP * np.arange(parameters.path_horizon // PATH_STEP + 1)
        self._further = max(len(self._horizons) - 1 - STEPS, 0)  # steps beyond the network's
        self._signals, self._penalties = SignalsInView([]), Penalties({}, parameters.frame_duration)
        self._searches = SearchCache(self._further)
        self._answered: tuple[Modes, Floats] | None = None

    def step(
        self,
        frame: Frame,
        site_ids: Ints,
        histories: Mapping[int, PatternHistory],
        signals: SignalsInView,
        *,
        learn: bool,
        with_paths: bool,
    ) -> tuple[Paths | None, Records]:
        """Take in a frame, with the (n,) site in view that each track is near, and those sites' results.

        Returns:
            Its paths, and the PATH_ERROR of the samples that it has now learned from.
        """
        self._signals, errors = signals, np.zeros(0, PATH_ERROR)
        self._penalties = Penalties.at_present(histories, self._parameters.frame_duration)
        if not learn:
            self._queue.clear()
        elif len(due := self._queue.pop_due(frame)):
            errors = self._learn(due)
        elif not frame.is_blind:  # the batch that ends a gap closes many of those
            self.trainer.step()
        if not (learn or with_paths):
            return None, errors

        tracks, others = self._describe(frame.road_users, frame.statuses, frame.ego)
        is_wanted = is_inside(frame.positions, self._parameters.region)
        snippets = np.zeros((len(tracks), SNIPPET_INPUTS, NEIGHBOURS), np.float32)
        # These are searched for by themselves, so that asking for paths changes nothing that is learned.
        if learn and len(rows := self._queue.select(frame)):
            snippets[rows], is_wanted[rows] = recall(self.index, tracks.take(rows), self._penalties), False
            samples = self._queue.samples(frame, tracks.take(rows), others[rows], site_ids[rows])
            samples["snippets"] = snippets[rows]
            record_moments(samples, histories)
            self._queue.push(samples)
        if not with_paths:
            return None, errors
        if is_wanted.any():
            snippets[is_wanted] = recall(self.index, tracks.compress(is_wanted), self._penalties)
        modes = self._modes(tracks, others, snippets, route_spacings(tracks["speed"], tracks["class"]))
        onward = self._onward(modes, np.arange(len(tracks))) if self._further else None
        paths = modes.paths(frame.track_ids, frame.road_users, tracks["position"], self._horizons, onward)
        return paths, errors

    def answer(
        self,
        ids: Strings,
        positions: Points,
        users: Records,
        statuses: Ints,
        is_seen: Bools | None,
        ego: Ego | None,
    ) -> Paths:
        """Return the paths of a message's (n,) tracks. Nothing is learned.

        `is_seen` says which of them the model sees. It is None if their place on its map is unknown.
        """
        tracks, others = self._describe(users, statuses, ego)
        if is_seen is None:  # nothing then says where a light is, where the road bends or who is parked
            tracks["light"] = others[:, -OTHER_SIDEWAYS:] = 0
            tracks["is_fixed"] |= tracks["heading"] == 0
            is_seen = np.zeros(len(tracks), bool)
        slots, ages = self._searches.find(tracks, is_seen & ~tracks["is_parked"])
        if len(rows := _oldest(ages, _TOO_OLD)):
            slots[rows], ages[rows] = self._search(tracks.take(rows)), 0
        modes, onward = self._modes(tracks, others, *self._searches.snippets(tracks, slots, ages)), None
        if self._further:
            if len(rows):
                self._searches.onward[slots[rows]] = self._onward(modes, rows)
            onward = self._searches.changes(slots, ages)
        self._answered = modes, ages
        return modes.paths(ids, users, positions, self._horizons, onward)

    def expect_messages(self) -> None:
        """Search ahead for the tracks of the last answer, so that the next is quick.

        Filling up a search with younger ones keeps the tracks in step, and so the searches few.
        """
        if self._answered and self._answered[1].max(initial=0) > _DUE:
            (modes, ages), self._answered = self._answered, None
            slots = self._search(modes.tracks.take(rows := _oldest(ages, 0)))
            if self._further:
                self._searches.onward[slots] = self._onward(modes, rows)

    def end_episode(self) -> None:
        """Learn from the waiting samples, before the tracker forgets their outcomes."""
        if len(samples := self._queue.pop_all()):
            self._learn(samples)

    def learn_from(self, frames: Sequence[Records], rate_factor: float = 1.0) -> Records:
        """Train on some frames' complete RECALLED_SAMPLEs in order of time, and return their PATH_ERROR."""
        frames, errors = sorted(frames, key=lambda samples: samples["end_ns"][0]), [np.zeros(0, PATH_ERROR)]
        for start in range(0, len(frames), BATCH_FRAMES):
            errors.append(self._add_examples(join(*frames[start : start + BATCH_FRAMES])))
            while self.trainer.step(rate_factor):
                pass
        return join(*errors)

    def _describe(self, users: Records, statuses: Ints, ego: Ego | None) -> tuple[Records, Singles]:
        tracks = situations(users, statuses, ego)
        describe_lights(tracks, self._signals)
        return tracks, describe_surroundings(tracks, ego)

    def _modes(self, tracks: Records, others: Singles, snippets: Singles, spacings: Singles) -> Modes:
        inputs = Inputs(
            own_inputs(tracks), others, snippets, tracks["speed"], tracks["class"], tracks["is_fixed"]
        )
        return Modes(tracks, snippets, spacings, self.trainer.predict(inputs))

    def _search(self, tracks: Records) -> Ints:
        return self._searches.keep(tracks, recall(self.index, tracks, self._penalties))

    def _onward(self, modes: Modes, rows: Ints) -> Singles:
        return onward_changes(self.index, modes, rows, self._penalties, self._further)

    def _learn(self, samples: Records) -> Records:
        self.index.add(make_snippets(samples), int(samples["end_ns"][-1]))
        return self._add_examples(samples)

    def _add_examples(self, samples: Records) -> Records:
        """Those that were not seen for a second are left out."""
        samples = samples.compress(samples["is_seen"][:, 2])
        outputs = self.trainer.add(examples := make_examples(samples, samples["snippets"]))
        steps = steps_of(outputs, examples)[:, 0, : TYPICAL_STEP + 1]
        outcomes = examples["outcomes"][:, TYPICAL_STEP]
        is_vehicle = samples["class"] == RoadUserClass.VEHICLE.value
        errors = make_records(
            PATH_ERROR,
            site=samples["site"],
            error=np.abs(steps.sum(axis=1) - outcomes),
            steady_error=np.abs(samples["speed"] * TIMES[TYPICAL_STEP] - outcomes),
            is_driving=is_vehicle & samples["is_confirmed"] & (samples["waited"] == 0),
        )
        return errors.compress(examples["is_seen"][:, TYPICAL_STEP])


def _oldest(ages: Floats, limit: float) -> Ints:
    """Return the rows whose searches are older than so many seconds, as many as one search may take."""
    return (-ages).argsort(kind="stable")[: min(np.count_nonzero(ages > limit), MOST_LEARNED)]
