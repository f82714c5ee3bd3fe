"""The thumbnails' metric against plain NumPy and SciPy."""

import numpy as np
from scipy import ndimage

from shard_nipype.geometry.poses import exp_twist
from shard_nipype.kernels.cubic import PAD
from shard_nipype.kernels.thumbnails import unexplained


def test_it_gives_the_products_of_the_residuals_of_a_regression():
    rng = np.random.default_rng(0)
    padded = 50 * rng.random((20, 22, 24), np.float32)
    points = rng.uniform(-1, 1, (3, 700)).astype(np.float32)
    features = np.vstack([np.ones(700), rng.random((4, 700))]).astype(np.float32)
    known, bounds = rng.random(700) < 0.9, np.array([[4, 4, 4], [12, 11, 10]], np.float32)
    to_voxels = np.column_stack([np.diag([4, 3.5, 3]), np.full(3, 7.5)])
    matrices = (to_voxels @ exp_twist(0.1 * rng.standard_normal((3, 6)))).astype(np.float32)
    out, counts = np.empty((3, 2, 7, 7)), np.empty(3)
    unexplained(padded, matrices, bounds, points, features, known, out, counts)

    homogeneous = np.vstack([points, np.ones(700)])
    for matrix, found, count in zip(matrices, out, counts, strict=True):
        twists = 1e-5 * np.vstack([np.zeros(6), np.eye(6), -np.eye(6)])
        at = matrix @ exp_twist(twists) @ homogeneous
        values = np.array(
            [ndimage.map_coordinates(padded, x[::-1] + PAD, float, prefilter=False) for x in at]
        )
        used = known & ((bounds[0] < at[0].T) & (bounds[1] > at[0].T)).all(axis=1)
        assert 300 < count == used.sum() < known.sum()
        own = np.vstack([values[0], (values[1:7] - values[7:]) / 2e-5]) / values[0].mean()
        own = own[:, used]
        for given, products in zip((features[:1], features), found, strict=True):
            given = given[:, used].astype(float)
            gram = given @ given.T + 1e-5 * (count + 1) * np.eye(len(given))
            expected = own @ own.T - own @ given.T @ np.linalg.solve(gram, given @ own.T)
            np.testing.assert_allclose(products, expected, atol=1e-5 * np.abs(expected).max())
