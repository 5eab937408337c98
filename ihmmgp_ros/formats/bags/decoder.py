"""Deserialises the messages of a recorded topic."""

import logging
from typing import Any

from rosbags.serde import SerdeError
from rosbags.typesys import Stores, TypesysError

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.bags.storage import BagTopic
from ihmmgp_ros.formats.bags.typestore import embedded_types, known_types

_CARLA_TYPE = "derived_object_msgs/msg/ObjectArray"

_logger = logging.getLogger(__name__)


class Decoder:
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
        """Return the message."""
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
    """Add the field that Foxy's shapes lack, so that the message can be written to another bag."""
    for item in message.objects:
        if not hasattr(item.shape, "polygon"):
            item.shape.polygon = known_types().types["geometry_msgs/msg/Polygon"](points=[])
