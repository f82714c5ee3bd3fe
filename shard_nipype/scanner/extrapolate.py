"""Continuing a field smoothly beyond where it is known."""

import numpy as np
from scipy import ndimage

_SWEEPS = 30  # on each level
_DAMPING = 0.1  # of a voxel's own value, kept in each sweep so that none oscillates


def extrapolate(values: np.ndarray, known: np.ndarray, voxel_size: np.ndarray) -> np.ndarray:
    """`values` where `known`, and elsewhere a membrane stretched from there.

    The result is continuous and stays within the known range, so it adds no step that could fold
    an image. `voxel_size` follows the array's axes.
    """
    values = np.where(known, values, 0).astype(np.float32)
    if known.all() or not known.any():
        return values
    halved = [np.arange(0, length, 2) for length in known.shape]
    sums, counts = values, known.astype(np.float32)
    for axis, starts in enumerate(halved):
        sums, counts = np.add.reduceat(sums, starts, axis), np.add.reduceat(counts, starts, axis)
    guess = extrapolate(sums / np.maximum(counts, 1), counts > 0, voxel_size)
    filled = guess[np.ix_(*(np.arange(length) // 2 for length in known.shape))]

    # Damped Jacobi sweeps of Laplace's equation.
    coupling = np.asarray(voxel_size, float) ** -2
    stencil = np.zeros((3, 3, 3))
    stencil[::2, 1, 1], stencil[1, ::2, 1], stencil[1, 1, ::2] = (
        (1 - _DAMPING) * coupling / coupling.sum() / 2
    )
    stencil[1, 1, 1] = _DAMPING
    np.copyto(filled, values, where=known)
    for _ in range(_SWEEPS):
        filled = ndimage.correlate(filled, stencil, mode="nearest")
        np.copyto(filled, values, where=known)
    return filled
