"""The steps of `model/bounds.py` that NumPy would take in several passes each."""

import numpy as np

from shard_nipype.kernels.compiler import kernel


@kernel
def limits_of_change(
    signal: np.ndarray, means: np.ndarray, b0: np.ndarray, decay: np.ndarray, least: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For a (volume, voxel) `signal`: the lowest and the highest change, and who needs one.

    `means` is its isotropic part. Where that far exceeds `b0`, as where the b=0 volumes did not
    cover the head, there is no upper bound.
    """
    lower, upper = np.empty_like(signal), np.empty_like(signal)
    outside = np.zeros(len(b0), np.bool_)
    for volume in range(len(signal)):
        for n in range(len(b0)):
            mean, low = means[volume, n], decay[volume] * b0[n] + np.float32(least)
            covered = b0[n] + b0[n] > max(mean, np.float32(0))
            high = max(max(mean, b0[n]), low) if covered else np.float32(np.inf)
            lower[volume, n], upper[volume, n] = low - signal[volume, n], high - signal[volume, n]
            outside[n] |= (low > signal[volume, n]) | (high < signal[volume, n])
    return lower, upper, outside


@kernel
def clip(values: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
    """In place; all are (volume, voxel)."""
    for volume in range(len(values)):
        for n in range(values.shape[1]):
            values[volume, n] = min(max(values[volume, n], lower[volume, n]), upper[volume, n])
