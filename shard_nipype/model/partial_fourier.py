"""Partial Fourier that the scanner filled with zeros.

Of the fraction f of k-space that was acquired, only the frequencies up to k₀ = (2f − 1) π have
both signs. The magnitude holds those beyond at half their height. That step blurs the image along
the phase encoding, and rings at a wider interval than a full k-space does.

Where the phase is smooth, the power beyond k₀ falls to p = ¼, and doubling those frequencies
restores them. A rough phase adds power that is no signal, up to p = ½, and a scanner that has
restored the missing half gives p = 1. The gain with the least squared error is 1 / 2p.
"""

import numpy as np

from shard_nipype.model.spectrum import cosines, frequencies

# From k₀, on either side: where the power is compared. Scanners round off the step.
_NEAR, _FAR = 0.08 * np.pi, 0.28 * np.pi


def missing_gain(image: np.ndarray, axis: int, fraction: float, stride: float) -> float:
    """1 / 2p, from 1 to 2, for an image (slice, row, column) that is encoded along `axis`.

    The other axis in the slice shows how the anatomy's own spectrum falls. `stride` is the pixels
    to an acquired line.
    """

    def step(along: int) -> float:
        length = image.shape[along]
        spectra = np.moveaxis(image, along, -1) @ cosines(length)
        power, beyond = np.square(spectra).mean(axis=(0, 1)), _beyond(length, fraction, stride)
        outer, inner = (power[(side > _NEAR) & (side < _FAR)] for side in (beyond, -beyond))
        return outer.mean() / inner.mean() if outer.any() and inner.any() else np.nan

    return float(np.clip(np.nan_to_num(step(3 - axis) / step(axis) / 2), 1, 2))


def restoring_filter(length: int, fraction: float, stride: float, gain: float) -> np.ndarray:
    """The matrix that gives a line's frequencies that gain, from k₀ to the highest acquired."""
    halved = (frequencies(length) * stride <= np.pi) & (_beyond(length, fraction, stride) > 0)
    return (cosines(length) * np.where(halved, gain, 1) @ cosines(length).T).astype(np.float32)


def _beyond(length: int, fraction: float, stride: float) -> np.ndarray:
    """How far each frequency lies beyond k₀, in radians per acquired line."""
    return frequencies(length) * stride - (2 * fraction - 1) * np.pi
