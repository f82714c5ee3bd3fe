"""In-plane smoothing whose result is independent of each pixel's own noise."""

from functools import cache

import numpy as np

from shard_nipype.parallel import chunks

_PIXELS_AT_ONCE = 2**15  # they stay in the cache


def neighbours(slices: np.ndarray, width: float) -> np.ndarray:
    """The Gaussian-weighted sum around each pixel, without the pixel itself."""
    rows, columns = slices.shape[-2:]
    flat = slices.reshape(-1, rows, columns)
    out = np.empty_like(flat)
    for few in chunks(len(flat), _PIXELS_AT_ONCE // (rows * columns) + 1):
        across = flat[few].reshape(-1, columns) @ _gaussian(columns, width)
        np.matmul(_gaussian(rows, width), across.reshape(-1, rows, columns), out=out[few])
        out[few] -= flat[few]
    return out.reshape(slices.shape)


@cache
def _gaussian(length: int, width: float) -> np.ndarray:
    distance = np.abs(np.subtract.outer(np.arange(length), np.arange(length))) / width
    return np.where(distance <= 4, np.exp(-0.5 * distance**2), 0).astype(np.float32)
