"""A plain, log-linear tensor fit: for pictures, and for comparing scans."""

from collections.abc import Callable

import numpy as np

from shard_nipype.model.qspace import fitted_bvalues
from shard_nipype.scan import Scan

_HIGHEST_GAUSSIAN_B = 1500
_WORST_CONDITION = 100
_ISOTROPIC = 1e-4  # a mean FA under this is that of a fit of order 0, and no measurement


def _design(bvalues: np.ndarray, directions: np.ndarray) -> np.ndarray:
    x, y, z = directions.T
    products = np.stack([x * x, y * y, z * z, 2 * x * y, 2 * x * z, 2 * y * z], axis=1)
    return np.column_stack([-products * bvalues[:, None] / bvalues.max(), np.ones(len(x))])


def tensor_volumes(shell_bvalues: np.ndarray, directions: np.ndarray) -> np.ndarray | None:
    """Which volumes to fit: the low shells, and as many more as it takes to fix a tensor.

    None where even all of them do not, as with one shell and no b=0, or under six directions.
    """
    higher = np.unique(shell_bvalues[shell_bvalues > _HIGHEST_GAUSSIAN_B])
    for limit in (_HIGHEST_GAUSSIAN_B, *higher):
        chosen = shell_bvalues <= limit
        if chosen.sum() >= 7 and shell_bvalues[chosen].max() > 0:
            design = _design(shell_bvalues[chosen], directions[chosen])
            if np.linalg.cond(design) < _WORST_CONDITION:
                return chosen
    return None


def _tensors(signal: np.ndarray, bvalues: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """(pixel, 3, 3), times the highest b-value."""
    floor = np.maximum(1e-3 * signal.max(axis=0), np.finfo(np.float32).tiny)
    fit = np.linalg.pinv(_design(bvalues, directions)) @ np.log(np.maximum(signal, floor))
    return fit[[0, 3, 4, 3, 1, 5, 4, 5, 2]].T.reshape(-1, 3, 3)


def _anisotropy(values: np.ndarray) -> np.ndarray:
    values = np.maximum(values, 1e-6)
    spread = np.linalg.norm(values - values.mean(axis=1, keepdims=True), axis=1)
    return np.sqrt(1.5) * spread / np.linalg.norm(values, axis=1)


def colour_anisotropy(
    signal: np.ndarray, bvalues: np.ndarray, directions: np.ndarray
) -> np.ndarray:
    """(pixel, 3): fractional anisotropy times the size of the principal direction's components.

    `signal` is (volume, pixel), and `directions` are unit vectors in world axes.
    """
    values, vectors = np.linalg.eigh(_tensors(signal, bvalues, directions))
    return _anisotropy(values)[:, None] * np.abs(vectors[:, :, -1])


def brain_means(signal_of: Callable[[np.ndarray], np.ndarray], scan: Scan) -> dict[str, float]:
    """Mean FA, and mean MD in µm²/ms. `signal_of` gives some volumes as (volume, voxel)."""
    bvalues = fitted_bvalues(scan)
    chosen = tensor_volumes(bvalues, scan.directions)
    if chosen is None or not (signal := signal_of(np.flatnonzero(chosen))).size:
        return {"mean_fa": np.nan, "mean_md": np.nan}
    values = np.linalg.eigvalsh(_tensors(signal, bvalues[chosen], scan.directions[chosen]))
    anisotropy = float(_anisotropy(values).mean())
    return {
        "mean_fa": anisotropy if anisotropy > _ISOTROPIC else np.nan,
        "mean_md": float(1000 * np.maximum(values, 0).mean() / bvalues[chosen].max()),
    }
