"""The kernels of the signal's bounds against NumPy."""

import numpy as np

from shard_nipype.kernels.bounds import clip, limits_of_change


def test_the_limits_and_clipping_to_them():
    rng = np.random.default_rng(0)
    signal, means = np.float32(rng.normal(0.4, 0.3, (2, 3, 70)))
    b0, decay = rng.random(70, np.float32) * (rng.random(70) > 0.1), np.float32([0, 0.1, 0.3])
    lowest = decay[:, None] * b0 + 0.01
    highest = np.where(2 * b0 > np.maximum(means, 0), np.maximum(means, b0), np.inf)
    lower, upper, outside = limits_of_change(signal, means, b0, decay, 0.01)
    np.testing.assert_allclose(lower, lowest - signal, atol=1e-6)
    np.testing.assert_allclose(upper, np.maximum(highest, lowest) - signal, atol=1e-6)
    assert 0.2 < outside.mean() < 0.8
    np.testing.assert_array_equal(outside, ((lower > 0) | (upper < 0)).any(axis=0))
    expected = np.clip(means, lower, upper)
    clip(means, lower, upper)
    np.testing.assert_array_equal(means, expected)
