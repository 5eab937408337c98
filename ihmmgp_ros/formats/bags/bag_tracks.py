"""The tracks in a bag, one message at a time."""

import logging
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

from rosbags.serde import SerdeError
from rosbags.typesys import Stores, TypesysError

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.bags.reader import Bag, BagTopic, RawMessage
from ihmmgp_ros.formats.bags.typestore import embedded_types, known_types
from ihmmgp_ros.formats.messages.track_types import TRACK_TYPES, read_tracks
from ihmmgp_ros.formats.read_options import DEFAULT_TOPIC, ReadOptions
from ihmmgp_ros.traffic.tracks import TrackBatch

_PROBED_MESSAGES = 20
"""How many of a topic's first messages show what it is like."""
_CARLA_TYPE = "derived_object_msgs/msg/ObjectArray"

_logger = logging.getLogger(__name__)


class BagRecording:
    """A `Recording` of a bag's track topics."""

    def __init__(self, bag: Bag, options: ReadOptions) -> None:
        options.refuse(
            "a bag", "site", "period", "intersection", "columns", "time_unit", "length_unit", "decimal"
        )
        self._bag, self._options = bag, options
        self._candidates = [
            item for item in bag.topics if item.type_name in TRACK_TYPES and item.message_count
        ]
        self._decoders = {(item.name, item.type_name): _Decoder(item) for item in self._candidates}
        self.topics = self._choose_topics()
        self.batch_count = sum(item.message_count for item in self._candidates if item.name in self.topics)
        self.dropped: Counter[str] = Counter()
        self._on_bag_time = {name for name in self.topics if self._has_no_stamps(name)}
        for name in sorted(self._on_bag_time):
            _logger.warning("the stamps on %s are all zero; using the times of recording instead", name)

    def batches(self) -> Iterator[TrackBatch]:
        """See `Recording`."""
        return (batch for batch, _, _ in self.messages())

    def messages(self) -> Iterator[tuple[TrackBatch, str | None, Any]]:
        """See `Recording`. As with `ros2 bag play`, the start and duration are on the bag's clock."""
        self.dropped.clear()
        window, yielded = None, False
        for raw in self._bag.messages(self.topics):
            window = window or self._options.window_ns(raw.stamp_ns)
            if raw.stamp_ns >= window[1] or (self._options.start and raw.stamp_ns < window[0]):
                continue
            try:
                batch, message = self._read(raw)
            except InputError as error:
                if not self.dropped:
                    _logger.warning("skipping a message on %s: %s", raw.topic, error)
                self.dropped["malformed message"] += 1
                continue
            if raw.topic in self._on_bag_time:
                batch = replace(batch, stamp_ns=raw.stamp_ns)
            if self._options.frame_id and not batch.frame_id:
                batch = replace(batch, frame_id=self._options.frame_id)
            yielded = True
            yield batch, raw.type_name, message
        if not yielded:
            raise InputError(f"{self._bag.path} has no tracks in that stretch; check --start and --duration")

    def _read(self, raw: RawMessage) -> tuple[TrackBatch, Any]:
        decoder = self._decoders.get((raw.topic, raw.type_name))
        if decoder is None:
            raise InputError(f"{raw.type_name} carries no tracks")
        message = decoder.decode(raw.data)
        try:
            return read_tracks(raw.type_name, message, raw.topic), message
        except AttributeError as error:
            raise InputError(f"this version of {raw.type_name} is not supported: {error}") from error

    def _choose_topics(self) -> tuple[str, ...]:
        names = tuple(dict.fromkeys("/" + name.lstrip("/") for name in self._options.topics))
        recorded = {"/" + item.name.lstrip("/"): item.name for item in self._candidates}
        if names == (DEFAULT_TOPIC,) and DEFAULT_TOPIC not in recorded:
            return (self._only_track_topic(),)
        for name in names:
            if name not in recorded:
                raise InputError(f"{self._bag.path} has no tracks on {name}; {self._list_topics()}")
            if fault := self._fault_of(recorded[name]):
                raise InputError(f"{name} cannot be read: {fault}")
        return tuple(recorded[name] for name in names)

    def _only_track_topic(self) -> str:
        faults = {item.name: self._fault_of(item.name) for item in self._candidates}
        usable = [name for name, fault in faults.items() if not fault]
        if len(usable) > 1:
            raise InputError(f"{self._bag.path} has tracks on {', '.join(usable)}; choose with --topic")
        if not usable:
            reasons = "".join(f"; on {name}, {fault}" for name, fault in islice(faults.items(), 3))
            raise InputError(f"{self._bag.path} has no track topic; {self._list_topics()}{reasons}")
        _logger.warning("reading the only track topic, %s", usable[0])
        return usable[0]

    def _list_topics(self) -> str:
        return "its topics are " + ", ".join(
            f"{item.name} ({item.type_name}, {item.message_count:,} messages)" for item in self._bag.topics
        )

    def _fault_of(self, topic: str) -> str:
        """Return why a topic's first messages hold no tracks, as a lidar's clouds do not, or ""."""
        outcomes = list(islice(self._outcomes(topic), _PROBED_MESSAGES))
        faults = [str(item) for item in outcomes if isinstance(item, InputError)]
        has_tracks = any(isinstance(item, TrackBatch) and len(item.ids) for item in outcomes)
        return faults[0] if 2 * len(faults) > len(outcomes) and not has_tracks else ""

    def _has_no_stamps(self, topic: str) -> bool:
        return not any(isinstance(item, TrackBatch) and item.stamp_ns for item in self._outcomes(topic))

    def _outcomes(self, topic: str) -> Iterator[TrackBatch | InputError]:
        return map(self._outcome, self._bag.messages([topic]))

    def _outcome(self, raw: RawMessage) -> TrackBatch | InputError:
        try:
            return self._read(raw)[0]
        except InputError as error:
            return error


class _Decoder:
    """Deserialises a topic's messages by the bag's definition if it has one, and else by ours."""

    def __init__(self, topic: BagTopic) -> None:
        self._type_name = topic.type_name
        try:
            self._types = embedded_types(topic.type_name, topic.definition) if topic.definition else None
            if self._types:
                self._types.get_msgdef(topic.type_name)
        except (TypesysError, KeyError):
            _logger.warning("the bag's definition of %s is incomplete; using the usual one", topic.type_name)
            self._types = None

    def decode(self, data: bytes) -> Any:
        try:
            message = self._deserialise(data)
        except (SerdeError, IndexError) as error:
            raise InputError(f"its data is not a {self._type_name} ({error})") from error
        if self._type_name == _CARLA_TYPE:
            _add_missing_polygons(message)
        return message

    def _deserialise(self, data: bytes) -> Any:
        try:
            return (self._types or known_types()).deserialize_cdr(data, self._type_name)
        except SerdeError:
            if self._types or self._type_name != _CARLA_TYPE:
                raise
            # CARLA's bridge mostly runs on Foxy, whose SolidPrimitive is one field shorter.
            return known_types(Stores.ROS2_FOXY).deserialize_cdr(data, self._type_name)


def _add_missing_polygons(message: Any) -> None:
    """Bring Foxy's shapes up to date, so that the message can be written to another bag."""
    for item in message.objects:
        if not hasattr(item.shape, "polygon"):
            item.shape.polygon = known_types().types["geometry_msgs/msg/Polygon"](points=[])
