import numpy as np
from model.scenes import flows, new_filter, run


def test_shares_and_durations():
    model = new_filter()
    run(model, flows([0] * 3 + [1] * 2 + [0] * 9 + [2] * 2))
    usage = model.usage()
    np.testing.assert_array_equal(usage.pattern_ids, [0, 1, 2])
    np.testing.assert_allclose(usage.shares, [12 / 16, 2 / 16, 2 / 16])
    np.testing.assert_array_equal(usage.stays, [2, 1, 0])
    np.testing.assert_array_equal(usage.mean_durations, [6, 2, np.nan])
    assert np.repeat(usage.duration_edges, usage.duration_counts[0]).tolist() == [3, 8]


def test_empty_frames_prolong_a_stay_and_a_new_episode_voids_it():
    model = new_filter()
    run(model, [*flows([0]), ([], []), *flows([0, 1, 1])])
    model.start_episode()
    run(model, [([], []), *flows([1, 0])])
    np.testing.assert_array_equal(model.usage().frames, [4, 3])
    np.testing.assert_array_equal(model.usage().mean_durations, [3, 1])


def test_usage_before_any_frame():
    assert new_filter().usage().shares.shape == (0,)
