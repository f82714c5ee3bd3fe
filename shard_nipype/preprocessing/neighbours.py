"""In-plane smoothing whose result is independent of each pixel's own noise."""

import numpy as np

from shard_nipype.kernels.phase import sum_around


def neighbours(slices: np.ndarray, width: float) -> np.ndarray:
    """The Gaussian-weighted sum around each pixel, without the pixel itself."""
    reach = int(4 * width)
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2).astype(np.float32)
    flat = np.ascontiguousarray(slices, np.float32).reshape(-1, *slices.shape[-2:])
    return sum_around(flat, taps).reshape(slices.shape)
