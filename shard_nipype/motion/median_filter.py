"""The paper's two-stage temporal filter."""

import numpy as np
from scipy import linalg, ndimage

_WINDOW = 5  # shots, as in the paper


def filter_trace(twists: np.ndarray, weights: np.ndarray, *, median: bool = True) -> np.ndarray:
    """Replace outliers' poses by their neighbours' mean, then take a running median.

    The first stage solves μ'ₜ = wₜ μₜ + (1 - wₜ)(μ'ₜ₋₁ + μ'ₜ₊₁) / 2, with edges repeated.
    """
    weights = np.maximum(weights, 1e-6)
    coupling = (weights - 1) / 2
    bands = np.array([np.roll(coupling, 1), np.ones(len(weights)), np.roll(coupling, -1)])
    bands[1, 0] += coupling[0]
    bands[1, -1] += coupling[-1]
    filled = linalg.solve_banded((1, 1), bands, weights[:, None] * twists)
    return ndimage.median_filter(filled, (_WINDOW, 1), mode="nearest") if median else filled
