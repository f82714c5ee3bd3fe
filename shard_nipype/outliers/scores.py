"""How far each slice is from its prediction, in standard deviations of its shell's slices."""

import numpy as np

from shard_nipype.method import Method
from shard_nipype.model.gaps import LEAST_PEERS
from shard_nipype.model.qspace import Coefficients
from shard_nipype.model.slices import Series
from shard_nipype.outliers.residuals import leave_out_factors, measure_residuals
from shard_nipype.outliers.weights import Weights
from shard_nipype.robust import robust_sigma


def score_slices(
    series: Series,
    poses: np.ndarray,
    weights: Weights,
    mask: np.ndarray,
    coefficients: Coefficients,
    method: Method,
    threads: int = 1,
) -> np.ndarray:
    """(2, volume, slice) for the mean residual, and for its root mean square.

    The runs must have equally many slices. A slice scores 0 if it holds no brain, or if its run has
    too few volumes of its shell to compare it with.
    """
    acquisition = series.acquisition
    scores = np.zeros((2, len(acquisition.directions), acquisition.stacks[0].window.shape[0]))
    for maps in measure_residuals(
        series,
        poses,
        weights,
        mask,
        coefficients,
        method.model,
        leave_out=leave_out_factors(series, weights.shots, coefficients.orders),
        fine=False,
        threads=threads,
    ):
        if len(maps.volumes) >= LEAST_PEERS:
            pixels, total, energy = (x[..., 0, 0] for x in (maps.cover, maps.patch, maps.energy))
            count = np.maximum(pixels, 1)
            scores[0, maps.volumes] = _standardised(total / count, pixels)
            scores[1, maps.volumes] = _standardised(np.sqrt(energy / count), pixels)
    return scores


def _standardised(values: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """A mean of n pixels errs by 1/√n, so the brain's last slices do not stand out by chance."""
    seen = pixels >= 1
    if not seen.any():
        return np.zeros_like(values)
    deviations = (values - np.median(values[seen])) * np.sqrt(pixels) * seen
    return deviations / (robust_sigma(deviations[seen]) or np.inf)
