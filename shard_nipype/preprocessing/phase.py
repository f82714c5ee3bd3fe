"""Turns complex slices into real ones whose noise has zero mean."""

import numpy as np
from scipy import fft

from shard_nipype.kernels.phase import add_ramps, imaginary_part, real_where_it_is, sum_around
from shard_nipype.parallel import chunks
from shard_nipype.robust import robust_sigma

_WIDE = 3.0  # σ of the smoothing, in pixels
_NARROW = 1.0
_LOCAL_EVIDENCE = 3.0  # standard deviations, of a neighbourhood's imaginary part
_PIXEL_EVIDENCE = 5.0  # and of one pixel's
_PIXELS_AT_ONCE = 2**15  # they stay in the cache
_MIDDLE = 64  # pixels a side, in which a slice's echo is looked for
_SAMPLES = 10_000  # they give the noise level to about 1%


def real_part(magnitude: np.ndarray, phase: np.ndarray) -> np.ndarray:
    """Slices (n, row, column), after removing each one's smooth phase. Zeros stay zero.

    A pixel's phase is estimated from its neighbours alone: its own noise would turn the estimate
    towards itself, and bring back the magnitude's noise floor. The estimate is smooth except where
    the imaginary part that it leaves is more than noise.
    """
    scale = np.float32(max(magnitude.max(), -magnitude.min()) or 1)
    parts = np.empty((2, *magnitude.shape), np.float32)
    for few in chunks(len(magnitude), 1 + _PIXELS_AT_ONCE // magnitude[0].size):
        np.cos(phase[few], out=parts[0, few])
        np.sin(phase[few], out=parts[1, few])
        parts[:, few] *= magnitude[few] / scale
    add_ramps(parts, -_ramps(parts))
    reference, local = (_neighbours(parts, width) for width in (_WIDE, _NARROW))
    step = magnitude.size // _SAMPLES | 1
    sample = step * np.flatnonzero(magnitude.ravel()[::step])

    def real(values: np.ndarray, evidence: float) -> np.ndarray:
        """The noise level is found from all the slices, which share it."""
        left = imaginary_part(values.take(sample, 1), reference.take(sample, 1))
        return real_where_it_is(values, reference, evidence * robust_sigma(left))

    np.copyto(reference, local, where=np.isnan(real(local, _LOCAL_EVIDENCE)))
    out = real(parts.reshape(2, -1), _PIXEL_EVIDENCE).reshape(magnitude.shape)
    out *= scale
    return np.abs(magnitude, out=out, where=np.isnan(out))


def _neighbours(parts: np.ndarray, width: float) -> np.ndarray:
    """(2, pixel): the Gaussian-weighted sum around each pixel, without the pixel itself."""
    reach = int(3 * width)
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2).astype(np.float32)
    return sum_around(parts.reshape(-1, *parts.shape[-2:]), taps).reshape(2, -1)


def _ramps(parts: np.ndarray) -> np.ndarray:
    """(slice, 2) radians per row and column, from where each slice's echo lies in k-space.

    Smoothing would cancel a slice whose echo is not at the centre.
    """
    box = (slice(max(n - _MIDDLE, 0) // 2, (n + _MIDDLE) // 2) for n in parts.shape[2:])
    middle = parts[:, :, *box]
    slices = np.empty(middle.shape[1:], np.complex64)
    slices.real, slices.imag = middle
    spectra = fft.fft2(slices, overwrite_x=True).reshape(len(slices), -1)
    powers = np.square(spectra.real) + np.square(spectra.imag)
    # Noise has a highest peak too, and following that would give it a mean.
    clear = powers.max(axis=1) > (np.log(powers.shape[1]) + 5) * powers.mean(axis=1)
    peaks = np.column_stack(np.unravel_index(powers.argmax(axis=1) * clear, middle.shape[2:]))
    return 2 * np.pi * peaks / middle.shape[2:]
