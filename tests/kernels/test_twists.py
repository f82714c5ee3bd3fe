"""Poses against SciPy's matrix exponential."""

import numpy as np
import pytest
from scipy.linalg import expm

from shard_nipype.kernels.twists import poses_of, twists_of


@pytest.mark.parametrize("angle", [0, 1e-9, 1e-4, 2e-4, 0.01, 1, 3.1])
def test_there_and_back(angle):
    twists = np.random.default_rng(0).normal(0, 30, (20, 6))
    twists[:, 3:] *= angle / np.linalg.norm(twists[:, 3:], axis=1, keepdims=True)
    generators = np.zeros((20, 4, 4))
    generators[:, :3, :3] = np.cross(np.eye(3), twists[:, None, 3:])
    generators[:, :3, 3] = twists[:, :3]
    np.testing.assert_allclose(poses_of(twists), expm(generators), atol=1e-10)
    np.testing.assert_allclose(twists_of(expm(generators)), twists, atol=1e-9)
