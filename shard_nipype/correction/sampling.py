"""Slices through a volume and back, by the fastest kernel that suits them."""

import numpy as np

from shard_nipype.kernels.sheared import sample_sheared, spread_sheared, suits
from shard_nipype.kernels.slices import sample_slices, spread_residuals


def sample(
    volume: np.ndarray, cubic: np.ndarray, planes: np.ndarray, taps: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """See `kernels.slices.sample_slices`."""
    if suits(volume.shape, planes, taps):
        return sample_sheared(volume, cubic, planes, weights)
    return sample_slices(volume, cubic, planes, taps, weights, False)


def spread(
    volume: np.ndarray, cubic: np.ndarray, planes: np.ndarray, taps: np.ndarray, *rest: np.ndarray
) -> None:
    """The weighted residuals of `sample`, spread back. See `kernels.slices.spread_residuals`."""
    if suits(volume.shape, planes, taps):
        spread_sheared(volume, cubic, planes, *rest)
    else:
        spread_residuals(volume, cubic, planes, taps, *rest)
