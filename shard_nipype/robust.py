"""The one robust scale."""

import numpy as np

_SIGMA_PER_MAD = 1.4826


def robust_sigma(deviations: np.ndarray) -> float:
    """The σ of Gaussian deviations from zero, by their median size; 0 if there are none.

    >>> round(robust_sigma(np.random.default_rng(0).normal(0, 2, 10_000)), 1)
    2.0
    """
    return _SIGMA_PER_MAD * float(np.median(np.abs(deviations))) if deviations.size else 0.0


def robust_sigmas(deviations: np.ndarray) -> np.ndarray:
    """As `robust_sigma`, along the first axis."""
    sizes, count = np.abs(np.moveaxis(deviations, 0, -1), order="C"), len(deviations)
    sizes.sort()  # for many short rows, far faster than a median
    return _SIGMA_PER_MAD * ((sizes[..., (count - 1) // 2] + sizes[..., count // 2]) / 2)
