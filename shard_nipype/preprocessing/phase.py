"""Turns complex slices into real ones whose noise has zero mean."""

import numpy as np
from scipy import fft

from shard_nipype.kernels.phase import replace_unreal, sum_around, turned
from shard_nipype.parallel import chunks
from shard_nipype.robust import robust_sigma

_WIDE = 3.0  # σ of the smoothing, in pixels
_NARROW = 1.0
_LOCAL_EVIDENCE = 3.0  # standard deviations, of a neighbourhood's imaginary part
_PIXEL_EVIDENCE = 5.0  # and of one pixel's
_PIXELS_AT_ONCE = 2**15  # they stay in the cache


def real_part(magnitude: np.ndarray, phase: np.ndarray) -> np.ndarray:
    """Slices (n, row, column), after removing each one's smooth phase. Zeros stay zero.

    A pixel's phase is estimated from its neighbours alone: its own noise would turn the estimate
    towards itself, and bring back the magnitude's noise floor. The estimate is smooth except where
    the imaginary part that it leaves is more than noise.
    """
    scale = np.float32(max(magnitude.max(), -magnitude.min()) or 1)
    parts = np.empty((2, *magnitude.shape), np.float32)
    for few in chunks(len(magnitude), 1 + _PIXELS_AT_ONCE // magnitude[0].size):
        own = parts[:, few]
        np.cos(phase[few], out=own[0])
        np.sin(phase[few], out=own[1])
        own *= magnitude[few] / scale
        _remove_ramps(own)
    reference, local = (_neighbours(parts, width) for width in (_WIDE, _NARROW))
    present = magnitude.ravel()[::7] != 0

    def spread(imaginary: np.ndarray) -> float:
        """A robust standard deviation over all the slices, which share their noise level."""
        return robust_sigma(imaginary[::7][present])

    left = turned(local, reference)
    replace_unreal(reference, local, left, _LOCAL_EVIDENCE * spread(left[1]))
    left = turned(parts.reshape(2, -1), reference)
    real, unturned = left[:1] * scale, np.abs(magnitude, dtype=np.float32).reshape(1, -1)
    replace_unreal(real, unturned, left, _PIXEL_EVIDENCE * spread(left[1]))
    return real.reshape(magnitude.shape)


def _neighbours(parts: np.ndarray, width: float) -> np.ndarray:
    """(2, pixel): the Gaussian-weighted sum around each pixel, without the pixel itself."""
    reach = int(4 * width)
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2).astype(np.float32)
    return sum_around(parts.reshape(-1, *parts.shape[-2:]), taps).reshape(2, -1)


def _remove_ramps(parts: np.ndarray) -> None:
    """Move each slice's echo to the centre of k-space, so that smoothing does not cancel it."""
    _, count, rows, columns = parts.shape
    slices = np.empty(parts.shape[1:], np.complex64)
    slices.real, slices.imag = parts
    spectra = fft.fft2(slices).reshape(count, -1)
    powers = np.square(spectra.real) + np.square(spectra.imag)
    peaks = powers.argmax(axis=1)
    # Noise has a highest peak too, and following that would give it a mean.
    clear = powers[np.arange(count), peaks] > (np.log(rows * columns) + 5) * powers.mean(axis=1)
    if (peaks := peaks * clear).any():
        down, across = (
            np.exp(-2j * np.pi / n * np.outer(peak, np.arange(n))).astype(np.complex64)
            for peak, n in zip(np.divmod(peaks, columns), (rows, columns), strict=True)
        )
        slices *= down[:, :, None] * across[:, None, :]
        parts[0], parts[1] = slices.real, slices.imag
