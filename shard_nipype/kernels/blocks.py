"""Sums of slices over blocks."""

import numpy as np

from shard_nipype.kernels.compiler import kernel


@kernel
def block_moments(data: np.ndarray, prediction: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For (slice, row, column) arrays: the 2×2 blocks' sums of w, w r², w r and w × prediction.

    r is data - prediction, and w is the uint8 `weights` over 255.
    """
    slices, rows, columns = data.shape
    out = np.empty((4, slices, (rows + 1) // 2, (columns + 1) // 2), np.float32)
    # A pair of rows at a time: sums over them first, which the compiler can vectorise.
    sums = np.zeros((4, columns + 1), np.float32)
    for k in range(slices):
        for row in range(out.shape[2]):
            for j in range(np.uintp(2 * row), np.uintp(min(2 * row + 2, rows))):
                for i in range(columns):
                    w = np.float32(weights[k, j, i]) * np.float32(1 / 255)
                    residual = data[k, j, i] - prediction[k, j, i]
                    sums[0, i] += w
                    sums[1, i] += w * residual * residual
                    sums[2, i] += w * residual
                    sums[3, i] += w * prediction[k, j, i]
            for moment in range(4):
                for i in range(out.shape[3]):
                    out[moment, k, row, i] = sums[moment, 2 * i] + sums[moment, 2 * i + 1]
                for i in range(columns):
                    sums[moment, i] = 0
    return out


@kernel
def block_logs(
    slices: np.ndarray, used: np.ndarray, least: np.ndarray, planes: np.ndarray, shape: tuple
) -> np.ndarray:
    """(2, *shape): in the block nearest to each `used` pixel, their summed logs and their count.

    A slice's values are at `least` its own limit. `planes` map its pixels to the blocks.
    """
    out = np.zeros((2, *shape))
    for k, row, column in np.ndindex(slices.shape):
        if used[k, row, column]:
            p = planes[k]
            x = min(max(round(p[0, 0] * column + p[0, 1] * row + p[0, 3]), 0), shape[2] - 1)
            y = min(max(round(p[1, 0] * column + p[1, 1] * row + p[1, 3]), 0), shape[1] - 1)
            z = min(max(round(p[2, 0] * column + p[2, 1] * row + p[2, 3]), 0), shape[0] - 1)
            out[0, z, y, x] += np.log(max(slices[k, row, column], least[k]))
            out[1, z, y, x] += 1
    return out
