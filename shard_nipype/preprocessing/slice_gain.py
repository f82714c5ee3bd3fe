"""Gives back to denoised slices the smooth signal loss that the denoising smoothed over.

In a patch, a dropout at a high b-value is weaker than the noise. PCA fills it in, which hides it
from the outlier step, and darkens similar volumes a little. Over a whole slice both are plain.
"""

from functools import cache

import numpy as np

from shard_nipype.preprocessing.neighbours import neighbours

_TERMS = 4  # cosines along each axis of the gain field
_EVIDENCE = 1.5  # how many times more than its share of the noise the field must explain


def restore_gain(denoised: np.ndarray, acquired: np.ndarray) -> np.ndarray:
    """Both are (n, row, column). Adds to each denoised slice its signal times a smooth field."""
    count, rows, columns = denoised.shape
    scale = np.abs(acquired).max(axis=(1, 2), keepdims=True) + np.float32(1e-30)
    # A pixel's own value still holds some of the noise that was removed, and would bias the fit.
    signal = neighbours(denoised / scale, 1.0) * (acquired != 0)
    residual = (acquired - denoised) / scale
    (down, down_pairs), (across, across_pairs) = _cosines(rows), _cosines(columns)

    products = (down_pairs.T @ signal**2 @ across_pairs).reshape(count, *[_TERMS] * 4)
    normal = products.transpose(0, 1, 3, 2, 4).reshape(count, _TERMS**2, _TERMS**2).astype(float)
    normal += (1e-4 * normal[:, :1, :1] + 1e-30) * np.eye(_TERMS**2)
    target = (down.T @ (signal * residual) @ across).reshape(count, -1, 1)
    field = np.linalg.solve(normal, target)

    # One factor for the whole slice adds next to no noise, so it always applies. The field's
    # shape applies as far as it explains more than the noise under the signal would.
    uniform = np.zeros_like(field)
    uniform[:, 0] = target[:, 0] / normal[:, 0, :1]
    explained = np.maximum(((field - uniform) * target).sum(axis=(1, 2)), 1e-100)
    variance = np.square(signal * residual).sum(axis=(1, 2)) / normal[:, 0, 0]
    share = np.maximum(1 - _EVIDENCE * _TERMS**2 * variance / explained, 0)
    field = uniform + (field - uniform) * share[:, None, None]
    field = field.reshape(count, _TERMS, _TERMS).astype(np.float32)
    return denoised + scale * signal * (down @ field @ across.T)


@cache
def _cosines(length: int) -> tuple[np.ndarray, np.ndarray]:
    """(length, terms), and the products of all pairs of them."""
    angles = np.outer(np.arange(length) + 0.5, np.arange(_TERMS)) * np.pi / length
    cosines = np.cos(angles).astype(np.float32)
    return cosines, (cosines[:, :, None] * cosines[:, None, :]).reshape(length, -1)
