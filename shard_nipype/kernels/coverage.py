"""The weight of the slices at given places."""

import numpy as np

from shard_nipype.kernels.compiler import kernel


@kernel
def weights_at(
    points: np.ndarray, to_voxels: np.ndarray, weights: np.ndarray, rows: int, columns: int
) -> np.ndarray:
    """(volume, point), from (3, point) places, (volume, 4, 4) maps and (volume, slice) `weights`.

    It is linear between the slices, and 0 from a slice beyond them and beyond their edges.
    """
    out, slices = np.zeros((len(weights), points.shape[1]), np.float32), weights.shape[1]
    padded = np.zeros(slices + 2, np.float32)
    for volume in range(len(weights)):
        m = to_voxels[volume]
        for k in range(slices):
            padded[k + 1] = weights[volume, k]
        for n in range(points.shape[1]):
            a, b, c = points[0, n], points[1, n], points[2, n]
            x = m[0, 0] * a + m[0, 1] * b + m[0, 2] * c + m[0, 3]
            y = m[1, 0] * a + m[1, 1] * b + m[1, 2] * c + m[1, 3]
            z = m[2, 0] * a + m[2, 1] * b + m[2, 2] * c + m[2, 3] + np.float32(1)
            if -0.5 < x < columns - 0.5 and -0.5 < y < rows - 0.5 and 0 < z < slices + 1:
                k = int(z)
                out[volume, n] = padded[k] + (z - np.float32(k)) * (padded[k + 1] - padded[k])
    return out
