"""What is shed, given when messages came."""

from collections import Counter

import pytest

from ihmmgp_ros.formats.messages.cdr import Writer, stamp_of
from ihmmgp_ros.formats.messages.transforms import TF_TYPE
from ihmmgp_ros.ros.node.backlog import MAX_MESSAGES, Arrival, Backlog


def arrival(tick, rate, topic="/tracks", type_name="tracks"):
    return Arrival(topic, type_name, Writer("", tick * 10**8, "").finish().data, received=tick / 10 / rate)


def served(rate, cost, stall=0.0, count=600, **options):
    """Return how long each message that was taken had waited, and the drops."""
    backlog, waits, now = Backlog(dropped := Counter(), (shed := []).append, **options), [], stall
    coming = [arrival(tick, rate) for tick in range(count)]
    while coming or backlog:
        now = now if backlog else max(now, coming[0].received)
        while coming and coming[0].received <= now:
            backlog.extend([coming.pop(0)])
        waits.append(now - backlog.pop(now).received)
        now += cost
    assert len(waits) + dropped.total() == len(waits) + len(shed) == count
    return waits, dropped


@pytest.mark.parametrize("cost", [0.11, 0.2, 1.0])
def test_under_overload_no_answer_ages(cost):
    waits, dropped = served(rate=1, cost=cost)
    assert max(waits) < 0.3
    assert dropped.keys() == {"shed under overload"}


def test_a_kept_backlog_ages_and_loses_nothing():
    waits, dropped = served(rate=1, cost=0.2, sheds_late=False)
    assert (max(waits), dropped) == (pytest.approx(59.9), {})


@pytest.mark.parametrize(("rate", "cost", "stall"), [(1, 0.09, 0.2), (20, 0.004, 2.0), (1000, 0.004, 0.0)])
def test_a_replay_that_is_kept_up_with_loses_nothing(rate, cost, stall):
    assert not served(rate, cost, stall)[1]


def test_tf_and_each_topics_newest_outlast_a_flood():
    backlog = Backlog(dropped := Counter(), (shed := []).append)
    backlog.extend([arrival(1, 1000, "/slow"), arrival(2, 1000, "/tf", TF_TYPE)])
    backlog.extend(arrival(tick, 1000) for tick in range(MAX_MESSAGES))
    assert [stamp_of(backlog.pop(0.1).data) // 10**8 for _ in range(len(backlog))] == [1, 2, MAX_MESSAGES - 1]
    assert dropped == {"shed under overload": MAX_MESSAGES - 1}
    assert [stamp_of(each.data) // 10**8 for each in shed] == list(range(MAX_MESSAGES - 1))


def test_tracks_that_are_unread_at_exit_are_handed_back():
    backlog, tracks = Backlog(dropped := Counter(), (unread := []).append), [arrival(1, 1), arrival(2, 1)]
    backlog.extend([*tracks, arrival(2, 1, "/tf", TF_TYPE)])
    backlog.abandon()
    assert (unread, dropped) == (tracks, {"unread at exit": 2})
