"""The hand-made CDR, against rclpy's."""

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from rclpy.serialization import deserialize_message, serialize_message
from support.messages import AUTOWARE
from support.wire import check_objects, check_paths

from ihmmgp_ros.ros.rclpy_messages import make_message, message_class

NAMES = st.text(st.characters(codec="utf-8", exclude_characters="\0"), max_size=9)


def decode(message):
    return deserialize_message(message.data, message_class(message.type_name))


@given(st.integers(0, 2**60), st.lists(NAMES, max_size=5), NAMES)
def test_paths_decode_to_their_arrays(seed, ids, frame_id):
    check_paths(decode, seed, ids, frame_id)


@pytest.mark.usefixtures("perception")
@pytest.mark.parametrize("package", AUTOWARE)
@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(seed=st.integers(0, 2**60), frame_id=NAMES)
def test_objects_come_back_as_they_came_with_their_paths(package, seed, frame_id):
    check_objects(make_message, serialize_message, decode, package, seed, frame_id)
