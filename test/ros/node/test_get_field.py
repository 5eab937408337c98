"""The service that gives any pattern's field."""

import numpy as np
import pytest
from ihmmgp_ros.srv import GetField
from support.scenes import converging_flows, stream, tidal_flow

from ihmmgp_ros.formats.model_file import save_model
from ihmmgp_ros.traffic import Parameters, Pipeline


def start_with(client, pipeline, batches):
    list(pipeline.run(batches))
    save_model(pipeline, client.folder / "model.npz")
    node = client.start(model_path=client.folder / "model.npz")
    return node, lambda pattern_id: node.call("get_field", GetField, GetField.Request(pattern_id=pattern_id))


def test_a_loaded_model_gives_every_field_before_any_input(client):
    _, get_field = start_with(client, Pipeline(), tidal_flow(0, 10))
    for pattern_id, speed in enumerate([8, -8]):
        reply = get_field(pattern_id)
        assert (reply.success, reply.field.pattern_id, reply.field.header.frame_id) == (
            True,
            pattern_id,
            "map",
        )
        assert np.median(reply.field.vx) == pytest.approx(speed, abs=0.5)
    for pattern_id in (-1, 2):
        reply = get_field(pattern_id)
        assert (reply.success, reply.field.pattern_id) == (False, -1)
        assert reply.message == f"there is no pattern {pattern_id}; there are [0, 1]"


def test_a_merged_id_gives_the_field_of_the_pattern_that_it_became(client):
    pipeline = Pipeline(Parameters(half_life=20, path_horizon=0))
    node, get_field = start_with(client, pipeline, converging_flows())
    states = node.listen("state")
    node.send(node.advertise(), stream(900, 901, speed=12.0))
    client.until(lambda: states and states[-1].header.stamp.sec == 901)
    reply = get_field(1)
    assert (reply.success, reply.message) == (True, "pattern 1 was merged into 0")
    assert (reply.field.pattern_id, reply.field.header) == (0, states[-1].header)
