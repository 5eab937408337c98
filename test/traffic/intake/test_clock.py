"""Frames on the input's clock, whatever that clock does."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.scenes import batch_at, stream

from ihmmgp_ros.traffic import Parameters, Pipeline

MAX_SAMPLES = 100_000


def new_pipeline(**parameters):
    return Pipeline(Parameters(algorithm="paper", path_horizon=0, learn=False, **parameters))  # the cheapest


def frame(batches, **parameters):
    """Return (end in seconds, batches of eight cars, starts an episode) for each frame, and the drops."""
    pipeline = new_pipeline(**parameters)
    frames = [result.frame for result in pipeline.run(batches)]
    return [(f.end_ns / 1e9, len(f.samples) // 8, f.starts_episode) for f in frames], pipeline.dropped


def test_a_frame_is_half_open():
    batches = [batch_at(0, stamp_ns=ns) for ns in (0, 499_999_999, 500_000_000)]
    assert frame(batches) == ([(0.5, 2, True), (1.0, 1, False)], {})


def test_frames_are_exact_where_floats_are_not():
    frames, _ = frame(stream(0, 3), frame_duration=0.1)
    assert [count for _, count, _ in frames] == [1] * 30


def test_a_short_silence_gives_empty_frames():
    frames, _ = frame([*stream(0, 0.5), *stream(3, 3.5)])
    assert frames == [(0.5, 5, True), *[(k / 2, 0, False) for k in range(2, 7)], (3.5, 5, False)]


@pytest.mark.parametrize("resume", [200, 0, 1_700_000_000])
def test_a_long_silence_or_a_jump_starts_an_episode_and_loses_nothing(resume):
    frames, dropped = frame([*stream(100, 101), *stream(resume, resume + 1)])
    assert frames == [(100.5, 5, True), (101, 5, False), (resume + 0.5, 5, True), (resume + 1, 5, False)]
    assert not dropped


@pytest.mark.parametrize("strays", [[0], [105], [97], [2e9], [5000, 9000], [0, 0, 0, 0], [97, 97.1, 97.2]])
def test_stray_stamps_change_no_frame(strays):
    frames, dropped = frame([*stream(100, 100.7), *map(batch_at, strays), *stream(100.7, 102)])
    assert frames == frame(stream(100, 102))[0]
    assert dropped == {"stamp out of sequence": 8 * len(strays)}


def test_a_late_batch_counts_only_while_its_frame_is_open():
    frames, dropped = frame(map(batch_at, [0.0, 0.3, 0.2, 0.6, 0.4]))
    assert (frames, dropped) == ([(0.5, 3, True), (1.0, 1, False)], {"late": 8})


def test_a_slow_input_loses_nothing():
    frames, dropped = frame(map(batch_at, [0, 5, 10, 15, 40, 80]))
    assert [end for end, count, _ in frames if count] == [0.5, 5.5, 10.5, 15.5, 40.5, 80.5]
    assert not dropped


def test_a_slow_input_is_followed_back_in_time():
    pipeline = new_pipeline()
    frames = [result.frame for t in (100, 103, 0, 3, 6) for result in pipeline.run([batch_at(t)])]
    assert [f.end_ns / 1e9 for f in frames if len(f.samples)] == [100.5, 103.5, 3.5, 6.5]


def test_a_paused_clock_fills_a_frame_only_so_far():
    crowd = batch_at(0.1, ids=range(1000), positions=np.zeros((1000, 2)), velocities=np.zeros((1000, 2)))
    frames, dropped = frame([*[crowd] * (MAX_SAMPLES // 1000 + 3), *stream(0.5, 1)])
    assert frames == [(0.5, 1000 // 8, True), (1.0, 5, False)]
    assert dropped == {"frame overfull": 3000, "repeated id and time": MAX_SAMPLES - 1000}


def test_input_that_resumes_after_a_flush_repeats_no_frame():
    pipeline = new_pipeline()
    closed = [result.frame for part in (stream(0, 0.7), stream(0.7, 1.5)) for result in pipeline.run(part)]
    assert [(f.end_ns / 1e9, f.starts_episode) for f in closed] == [(0.5, True), (1.0, False), (1.5, False)]


def lagging(lag):
    arrivals = [(b.stamp_ns / 1e9, b) for b in stream(0, 20, topic="a")]
    arrivals += [(b.stamp_ns / 1e9 + lag, b) for b in stream(0, 20, topic="b")]
    return [batch for _, batch in sorted(arrivals, key=lambda pair: pair[0])]


@pytest.mark.parametrize("lag", [0, 0.35, -0.95, 0.95])
def test_a_frame_waits_for_the_slower_topic(lag):
    frames, dropped = frame(lagging(lag), input_topics=["a", "b"])
    assert ([count for _, count, _ in frames], dropped) == ([10] * 40, {})


def test_a_topic_past_max_wait_is_dropped_and_makes_no_episodes():
    frames, dropped = frame(lagging(3)[:-30], input_topics=["a", "b"])
    assert frames == frame(stream(0, 20))[0]
    assert dropped.total() >= 8 * 169


def test_the_wait_for_a_silent_topic_is_bounded_and_then_ends():
    pipeline = new_pipeline(input_topics=["a", "b"])
    delays = [(b.stamp_ns - r.frame.end_ns) / 1e9 for b in stream(0, 20, topic="a") for r in pipeline.push(b)]
    assert (delays[0], max(delays), delays[-1]) == (1.0, 1.0, 0.0)


@given(st.lists(st.tuples(st.sampled_from([0.1, 0.1, 0.4, -0.3, 3, -3, 50, -50]), st.sampled_from("ab"))))
def test_every_sample_is_framed_or_counted(steps):
    seconds, batches = 10_000.0, []
    for step, topic in steps:
        seconds += step
        batches.append(batch_at(seconds, topic=topic))
    frames, dropped = frame(batches, input_topics=["a", "b"])
    assert 8 * sum(count for _, count, _ in frames) + dropped.total() == 8 * len(batches)
    for (end, _, _), (next_end, _, starts_episode) in pairwise(frames):
        assert starts_episode or next_end == end + 0.5
