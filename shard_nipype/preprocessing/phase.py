"""Turns complex slices into real ones whose noise has zero mean."""

import numpy as np
from scipy import fft

from shard_nipype.kernels.phase import turned
from shard_nipype.preprocessing.neighbours import neighbours
from shard_nipype.robust import robust_sigma

_WIDE = 3.0  # σ of the smoothing, in pixels
_NARROW = 1.0
_LOCAL_EVIDENCE = 3.0  # standard deviations, of a neighbourhood's imaginary part
_PIXEL_EVIDENCE = 5.0  # and of one pixel's


def real_part(magnitude: np.ndarray, phase: np.ndarray) -> np.ndarray:
    """Slices (n, row, column), after removing each one's smooth phase. Zeros stay zero.

    A pixel's phase is estimated from its neighbours alone: its own noise would turn the estimate
    towards itself, and bring back the magnitude's noise floor. The estimate is smooth except where
    the imaginary part that it leaves is more than noise.
    """
    scale = np.float32(np.abs(magnitude).max() or 1)
    slices = np.empty(magnitude.shape, np.complex64)
    slices.real, slices.imag = magnitude / scale * np.cos(phase), magnitude / scale * np.sin(phase)
    _remove_ramps(slices)
    present = magnitude != 0
    parts = np.stack([slices.real, slices.imag])
    reference, local = neighbours(parts, _WIDE), neighbours(parts, _NARROW)
    left = _turned(local, reference)
    limit = _LOCAL_EVIDENCE * _spread(left[1], present)
    np.copyto(reference, local, where=(np.abs(left[1]) > limit) | (left[0] < -limit))

    real, imaginary = _turned(parts, reference)
    limit = _PIXEL_EVIDENCE * _spread(imaginary, present)
    return np.where((np.abs(imaginary) > limit) | (real < -limit), np.abs(magnitude), real * scale)


def _remove_ramps(slices: np.ndarray) -> None:
    """Move each slice's echo to the centre of k-space, so that smoothing does not cancel it."""
    count, rows, columns = slices.shape
    heights = np.abs(fft.fft2(slices)).reshape(count, -1)
    # Noise has a highest peak too, and following that would give it a mean.
    chance = (
        (np.log(rows * columns) + 5) * np.einsum("ij,ij->i", heights, heights) / (rows * columns)
    )
    peaks = heights.argmax(axis=1) * (heights.max(axis=1) ** 2 > chance)
    down, across = (
        np.exp(-2j * np.pi / n * np.outer(peak, np.arange(n))).astype(np.complex64)
        for peak, n in zip(np.divmod(peaks, columns), (rows, columns), strict=True)
    )
    slices *= down[:, :, None]
    slices *= across[:, None, :]


def _turned(parts: np.ndarray, reference: np.ndarray) -> np.ndarray:
    return turned(parts.reshape(2, -1), reference.reshape(2, -1)).reshape(parts.shape)


def _spread(values: np.ndarray, present: np.ndarray) -> float:
    """A robust standard deviation over all the slices, which share their noise level."""
    return robust_sigma(values.ravel()[::7][present.ravel()[::7]])
