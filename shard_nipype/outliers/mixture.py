"""The two-class Gaussian mixture of log residuals that separates outlier shots."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from shard_nipype.robust import robust_sigma

STANDS_OUT = 5.0  # times the usual spread: a loss of signal that is no chance
_APART = 4.0  # inliers' standard deviations: the least distance between the classes
_LEAST_SHARE = 0.001  # of outliers, so that their class does not vanish
_STEPS, _CONVERGED = 50, 1e-4  # at most, and the change of a weight that ends them
_SOFTNESS = 0.05  # of a threshold: the width over which a weight falls, so that it does not flip


@dataclass(frozen=True)
class Mixture:
    """Each pair is (inliers, outliers)."""

    means: tuple[float, float]
    sigmas: tuple[float, float]
    shares: tuple[float, float]

    def inlier_probability(self, values: np.ndarray) -> np.ndarray:
        """Never rises with the residual: a shot cannot be rejected for fitting too well."""
        return expit(self._log_odds(np.maximum(values, self.means[0])))

    def _log_odds(self, values: np.ndarray) -> np.ndarray:
        inlier, outlier = (
            np.log(share / sigma) - 0.5 * ((values - mean) / sigma) ** 2
            for mean, sigma, share in zip(self.means, self.sigmas, self.shares, strict=True)
        )
        return inlier - outlier


def fit_mixture(values: np.ndarray, *, least_sigma: float) -> Mixture:
    """Expectation-maximisation, with the outliers held apart so that clean data stay one class."""
    centre = float(np.median(values))
    sigma = max(robust_sigma(values - centre), least_sigma)
    inlier = 1.0 * (values < centre + _APART * sigma / 2)
    for _ in range(_STEPS):
        centre, sigma = _moments(values, inlier)
        sigma = max(sigma, least_sigma)
        far, spread = _moments(values, 1 - inlier)
        share = max(1 - float(inlier.mean()), _LEAST_SHARE)
        mixture = Mixture(
            (centre, max(far, centre + _APART * sigma)),
            (sigma, max(spread, sigma)),
            (1 - share, share),
        )
        previous, inlier = inlier, mixture.inlier_probability(values)
        if np.abs(inlier - previous).max() < _CONVERGED:
            break
    return mixture


def weight_below(ratios: np.ndarray) -> np.ndarray:
    """For a measure over its threshold: near 1 below 1, and near 0 above it."""
    return expit((1 - ratios) / _SOFTNESS)


def _moments(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    weights = weights + 1e-12
    mean = np.average(values, weights=weights)
    return float(mean), float(np.sqrt(np.average((values - mean) ** 2, weights=weights)))
