"""Why an answer was late."""

import time

import pytest

from ihmmgp_ros.formats.messages.cdr import Writer
from ihmmgp_ros.ros.node.backlog import Arrival
from ihmmgp_ros.ros.node.health import AnswerLatency


@pytest.fixture
def clock(monkeypatch):
    now = [100.0]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    return now


def tracker(stamp_step=0.1, wall_step=0.1):
    """Return a monitor that has seen some messages, and the last, which arrives at 100 s."""
    latency = AnswerLatency()
    for tick in range(10):
        data = Writer("", round(tick * stamp_step * 1e9), "").finish().data
        arrival = Arrival("/tracks", "tracks", data, received=100.5, queued=0.5 + (9 - tick) * wall_step)
        latency.count_arrival(arrival)
    return latency, arrival


@pytest.mark.parametrize(
    ("saving", "load", "tf", "cause"),
    [(0.2, 0.05, 0, "saving"), (0.05, 0.2, 0, "load"), (0.03, 0.02, 0.2, "late tf")],
)
def test_a_late_answer_is_put_down_to_its_largest_share(clock, saving, load, tf, cause):
    latency, arrival = tracker()
    clock[0] -= 5  # most of this save is over before the message comes
    with latency.saving():
        clock[0] += 5 + saving
    clock[0] += load + tf
    latency.count_answer(arrival, held_since=clock[0] - tf if tf else None)
    seconds, warning = latency.report()
    assert seconds == pytest.approx(0.25)
    assert f"take up to 250 ms, over its period of 100 ms, because of {cause};" in warning
    assert latency.report() == (0, "")


@pytest.mark.parametrize(
    ("stamp_step", "wall_step", "period"),
    [(0.1, 0.1, 0.1), (0.1, 0.005, 0.1), (0.1, 1.0, 1.0), (0, 0.05, 0.05)],
    ids=["live", "a fast replay", "a slow simulator", "no stamps"],
)
@pytest.mark.parametrize("share", [0.9, 1.1])
def test_an_answer_is_late_after_the_trackers_period(clock, stamp_step, wall_step, period, share):
    latency, arrival = tracker(stamp_step, wall_step)
    clock[0] += share * period
    latency.count_answer(arrival)
    assert bool(latency.report()[1]) == (share > 1)
