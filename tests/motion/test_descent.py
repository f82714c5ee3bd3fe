"""The driver that aligns whole images, on a metric whose answer is known."""

import numpy as np
import pytest

from shard_nipype.geometry.acquisition import Pivot
from shard_nipype.geometry.poses import exp_twist
from shard_nipype.geometry.smooth_image import rigid_derivatives
from shard_nipype.motion.descent import descend


@pytest.mark.parametrize("overrated", [0.2, 1, 10])
def test_each_start_reaches_the_pose_that_matches_landmarks_whatever_the_curvature(overrated):
    rng, pivot = np.random.default_rng(0), Pivot(np.array([5.0, -20, 10]), 30)
    points = np.vstack([rng.normal(pivot.centre, 17, (40, 3)).T, np.ones(40)])
    true, *starts = exp_twist(rng.normal(size=(6, 6)) * np.repeat([3, 0.15], 3))
    offsets = (points[:3] - pivot.centre[:, None]) / pivot.radius

    def at(pose):
        left = ((pose - true) @ points)[:3]
        rows = [rigid_derivatives(np.tile(axis[:, None], 40), offsets) for axis in pose[:3, :3]]
        rows = np.hstack(rows)
        return np.sum(left**2) / 2, rows @ left.ravel(), overrated * rows @ rows.T

    def metric(poses):
        return tuple(map(np.array, zip(*map(at, poses), strict=True)))

    poses, costs = descend(metric, np.array(starts), pivot, reach=5, tolerance=1e-3, steps=30)
    assert pivot.distances(poses, true).max() < 0.05 and costs.max() < 0.05
    same, _ = descend(metric, np.array(starts), pivot, reach=5, tolerance=1e-3, steps=0)
    np.testing.assert_array_equal(same, starts)
