"""The one test of whether the data support a term of the scanner's model.

Each piece of the data, mostly a volume, is predicted by the term as fitted to the others, which
lowers that piece's χ² by gᵥ. The term is applied if

    mean(g) - sd(g) / √n > 1,

so that it explains more than a piece's own noise, by more than a standard error. Beating zero would
not do: some errors of the prediction recur between volumes. For the same reason, a term must be
larger than those errors.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Evidence:
    size: float  # as a multiple of the least that the prediction's own errors cannot give
    held_out: Callable[[], np.ndarray]  # gives g; it is not called for a term that is too small

    def supports(self) -> bool:
        return bool(self.size > 1 and sure_gain(self.held_out()) > 1)


def sure_gain(gains: np.ndarray) -> float:
    """The mean less its standard error, of the pieces that the term touches.

    >>> sure_gain(np.array([5.0, 0, 3]))
    3.0
    """
    gains = gains[gains != 0].astype(float)
    return float(gains.mean() - np.sqrt(gains.var(ddof=1) / len(gains))) if len(gains) > 1 else 0.0


def gains_of(values: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """How much a prediction lowers the square of each of the values."""
    return predicted * (2 * values - predicted)


def left_out_residuals(design: np.ndarray, values: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """Each row's residual in a linear fit to the others, whose prior has this `precision`.

    For the hat matrix H, that is the ordinary residual over 1 - Hᵢᵢ. Leading axes are batches.
    """
    inverse = np.linalg.solve(design.mT @ design + precision, design.mT)
    fitted = design @ (inverse @ values[..., None])
    return (values - fitted[..., 0]) / np.maximum(1 - np.vecdot(design, inverse.mT), 1e-6)
