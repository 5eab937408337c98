"""The tracks in a bag, one message at a time."""

import logging
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import closing, suppress
from dataclasses import replace
from itertools import islice
from typing import Any

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.bags.files import noted_projection
from ihmmgp_ros.formats.bags.reader import Bag, RawMessage
from ihmmgp_ros.formats.bags.typestore import Decoder
from ihmmgp_ros.formats.messages.autoware import PREDICTED_TYPES
from ihmmgp_ros.formats.messages.track_types import INPUT_TYPES, OPEN_CLASS_READERS, advice_on, read_tracks
from ihmmgp_ros.formats.messages.transforms import (
    STATIC_TF_TOPIC,
    TF_TOPIC,
    TF_TYPE,
    namespace_of,
    nearest_tf,
    read_transforms,
)
from ihmmgp_ros.formats.misreading import dropped_note
from ihmmgp_ros.formats.read_options import DEFAULT_TOPIC, TABLE_OPTIONS, ReadOptions
from ihmmgp_ros.formats.reader import Listener, Recording
from ihmmgp_ros.formats.vehicle_classes import class_problem
from ihmmgp_ros.traffic.intake.tree import KEPT_NS
from ihmmgp_ros.traffic.tracks import TrackBatch, Transform

_PROBED_MESSAGES = 20
"""How many of a topic's first messages are read to check that it holds tracks."""

_logger = logging.getLogger(__name__)


class BagRecording(Recording):
    """A bag's track topics."""

    def __init__(self, bag: Bag, options: ReadOptions) -> None:
        options.refuse("a bag", *TABLE_OPTIONS)
        self.projection = noted_projection(bag.path)
        self._bag, self.path, self.options = bag, bag.path, options
        self._recorded = [item for item in bag.topics if item.message_count]
        self._candidates = [item for item in self._recorded if item.type_name in INPUT_TYPES]
        tf = [
            item
            for item in self._recorded
            if item.type_name == TF_TYPE and _full(item.name).endswith((TF_TOPIC, STATIC_TF_TOPIC))
        ]
        self._listeners: dict[tuple[str, str], Listener] = {}
        self._decoders = {
            (item.name, item.type_name): Decoder(item.type_name, item.definition)
            for item in self._candidates + tf
        }
        self.topics = self._choose_topics()
        self._tf_topics = self._choose_tf({_full(item.name): item.name for item in tf})
        self.batch_count = sum(item.message_count for item in self._candidates if item.name in self.topics)
        self.dropped: Counter[str] = Counter()
        self._on_bag_time = {name for name in self.topics if self._has_no_stamps(name)}
        for name in sorted(self._on_bag_time):
            _logger.warning("the stamps on %s are all zero; using the times of recording instead", name)
        types = {item.type_name for item in self._candidates if item.name in self.topics}
        if options.vehicle_classes and types.isdisjoint(OPEN_CLASS_READERS):
            _logger.warning("vehicle_classes has no effect on %s", ", ".join(sorted(types)))

    def messages(self) -> Iterator[tuple[TrackBatch, str | None, Any]]:
        """See `Recording`. As with `ros2 bag play`, the start and duration are on the bag's clock."""
        self.dropped.clear()
        transforms: list[Transform] = []
        latest: tuple[TrackBatch, str | None, Any] | None = None
        classes: set[str] = set()
        for item in self._in_window():
            if isinstance(item, Transform):
                transforms.append(item)
                continue
            # Attach all transforms up to the next batch, since a batch's own may be recorded late.
            if latest:
                yield replace(latest[0], transforms=transforms), *latest[1:]
                transforms = []
            latest = item
            classes.update(_class_names(item[2]))
        if latest is None:
            raise InputError(
                f"{self.path} has no tracks in that time range; check --start and --duration"
                + dropped_note(self.dropped)
            )
        if classes and (problem := class_problem(sorted(classes), self.options.vehicle_classes)):
            _logger.warning(problem)
        yield replace(latest[0], transforms=transforms), *latest[1:]

    def listen(self, type_names: Collection[str], listener: Listener) -> list[str]:
        """See `Recording`."""
        topics = [item for item in self._recorded if item.type_name in type_names]
        self._listeners |= {(item.name, item.type_name): listener for item in topics}
        return [item.name for item in topics]

    def _in_window(self) -> Iterator[tuple[TrackBatch, str, Any] | Transform]:
        """Yield the tracks in the chosen time range, and the transforms that they may need."""
        with closing(self._bag.messages(self.topics)) as tracks:
            start_ns, end_ns = self.options.window_ns(next(tracks).stamp_ns)
        for raw in self._bag.messages(
            {*self.topics, *self._tf_topics, *(name for name, _ in self._listeners)}
        ):
            if listener := self._listeners.get((raw.topic, raw.type_name)):
                if start_ns - KEPT_NS <= raw.stamp_ns < end_ns + KEPT_NS:
                    listener(raw.topic, raw.data, raw.stamp_ns)
                if raw.topic not in self.topics:
                    continue
            is_tf = raw.topic in self._tf_topics
            margin_ns = KEPT_NS if is_tf else 0
            is_early = (
                self.options.start and raw.stamp_ns < start_ns - margin_ns and not _is_static(raw.topic)
            )
            if is_early or raw.stamp_ns >= end_ns + margin_ns:
                continue
            try:
                if is_tf:
                    yield from self._read_transforms(raw)
                else:
                    yield self._completed(raw)
            except InputError as error:
                if not self.dropped:
                    _logger.warning("skipping a message on %s: %s", raw.topic, error)
                self.dropped["malformed message"] += 1

    def _completed(self, raw: RawMessage) -> tuple[TrackBatch, str, Any]:
        """Read tracks, and supply the stamp or the frame_id that they lack."""
        batch, message = self._read(raw)
        if raw.topic in self._on_bag_time:
            batch = replace(batch, stamp_ns=raw.stamp_ns)
        if self.options.frame_id and not batch.frame_id:
            batch = replace(batch, frame_id=self.options.frame_id)
        return batch, raw.type_name, message

    def _read(self, raw: RawMessage) -> tuple[TrackBatch, Any]:
        try:
            message = self._decode(raw, INPUT_TYPES)
            return read_tracks(raw.type_name, message, raw.topic, self.options.vehicle_classes), message
        except AttributeError as error:
            raise InputError(f"this version of {raw.type_name} is not supported: {error}") from error

    def _read_transforms(self, raw: RawMessage) -> list[Transform]:
        return read_transforms(self._decode(raw, [TF_TYPE]), is_static=_is_static(raw.topic))

    def _decode(self, raw: RawMessage, expected: Collection[str]) -> Any:
        if raw.type_name not in expected:  # a topic may have been recorded with two types
            raise InputError(f"{raw.type_name} carries no tracks")
        return self._decoders[raw.topic, raw.type_name].decode(raw.data)

    def _choose_topics(self) -> tuple[str, ...]:
        names = tuple(dict.fromkeys(_full(name) for name in self.options.topics))
        recorded = {_full(item.name): item.name for item in self._candidates}
        if names == (DEFAULT_TOPIC,) and DEFAULT_TOPIC not in recorded:
            return (self._only_track_topic(),)
        for name in names:
            if name not in recorded:
                raise InputError(f"{self.path} has no tracks on {name}; {self._list_topics(name)}")
            if problem := self._problem_of(recorded[name]):
                raise InputError(f"{name} cannot be read: {problem}")
        return tuple(recorded[name] for name in names)

    def _choose_tf(self, recorded: dict[str, str]) -> set[str]:
        """Return the tracks' own tf, given the recorded name of each tf topic by its full one."""
        topics = [_full(name) for name in self.topics]
        nearest = [nearest_tf(topics, name, recorded.__contains__) for name in (TF_TOPIC, STATIC_TF_TOPIC)]
        own = {name for each in nearest if len(each) == 1 for name in each if name in recorded}
        if own == set(recorded):
            return set(recorded.values())
        frame_ids = self._first_frame_ids()
        placing = sorted(name for name in recorded if frame_ids & self._first_children(recorded[name]))
        if not placing or own.intersection(placing):
            return {recorded[name] for name in own}
        # Tracks that were left out of the only namespace can be no other robot's.
        others = recorded.keys() - own
        namespaces = {namespace_of(name) for name in others}
        if len(namespaces) == 1 and not any(namespace_of(_full(item.name)) for item in self._candidates):
            _logger.warning("taking tf from %s", " and ".join(sorted(others)))
            return {recorded[name] for name in others}
        raise InputError(
            f"{self.path}: it is unclear which tf belongs to {', '.join(topics)}, whose frame_id is on "
            f"{' and '.join(placing)}; choose one robot with --topic, "
            "or record its tracks and tf in one namespace"
        )

    def _first_frame_ids(self) -> set[str]:
        outcomes = (item for topic in self.topics for item in islice(self._outcomes(topic), _PROBED_MESSAGES))
        batches = (item for item in outcomes if isinstance(item, TrackBatch))
        return {(batch.frame_id or self.options.frame_id or "").lstrip("/") for batch in batches}

    def _first_children(self, tf_topic: str) -> set[str]:
        children: set[str] = set()
        for raw in islice(self._bag.messages([tf_topic]), _PROBED_MESSAGES):
            with suppress(InputError):
                children.update(each.child.lstrip("/") for each in self._read_transforms(raw))
        return children

    def _only_track_topic(self) -> str:
        problems = {item.name: self._problem_of(item.name) for item in self._candidates}
        usable = [name for name, problem in problems.items() if not problem]
        # Predictions repeat the tracks that they were made from, so they are only a last resort.
        predicted = {item.name for item in self._candidates if item.type_name in PREDICTED_TYPES}
        usable = [name for name in usable if name not in predicted] or usable
        if len(usable) > 1:
            raise InputError(f"{self.path} has tracks on {', '.join(usable)}; choose with --topic")
        if not usable:
            reasons = "".join(f"; on {name}, {problem}" for name, problem in islice(problems.items(), 3))
            raise InputError(f"{self.path} has no track topic; {self._list_topics()}{reasons}")
        _logger.warning("reading the only track topic, %s", usable[0])
        return usable[0]

    def _list_topics(self, wanted: str = "") -> str:
        """List the bag's topics, with advice about the type of `wanted`, or of all if that is ""."""
        topics = self._bag.topics
        listing = ", ".join(
            f"{item.name} ({item.type_name}, {item.message_count:,} messages)" for item in topics
        )
        advice = advice_on([item.type_name for item in topics if wanted in ("", _full(item.name))])
        return f"its topics are {listing}; {advice}"

    def _problem_of(self, topic: str) -> str:
        """Return why a topic holds no tracks (a lidar's clouds, for example), or "" if it does."""
        outcomes = list(islice(self._outcomes(topic), _PROBED_MESSAGES))
        problems = [str(item) for item in outcomes if isinstance(item, InputError)]
        has_tracks = any(isinstance(item, TrackBatch) and len(item.ids) for item in outcomes)
        return problems[0] if 2 * len(problems) > len(outcomes) and not has_tracks else ""

    def _has_no_stamps(self, topic: str) -> bool:
        return not any(isinstance(item, TrackBatch) and item.stamp_ns for item in self._outcomes(topic))

    def _outcomes(self, topic: str) -> Iterator[TrackBatch | InputError]:
        return map(self._outcome, self._bag.messages([topic]))

    def _outcome(self, raw: RawMessage) -> TrackBatch | InputError:
        try:
            return self._read(raw)[0]
        except InputError as error:
            return error


def _class_names(message: Any) -> Iterator[str]:
    """Yield the likeliest class of each detection, if the message has any. Its publisher makes them up."""
    for detection in getattr(message, "detections", ()):
        if detection.results:
            yield max(detection.results, key=lambda each: each.hypothesis.score).hypothesis.class_id


def _is_static(topic: str) -> bool:
    return _full(topic).endswith(STATIC_TF_TOPIC)


def _full(topic: str) -> str:
    return "/" + topic.lstrip("/")
