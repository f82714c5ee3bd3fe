"""The noise floor of magnitude images (Koay and Basser 2006).

With a signal of θσ and noise σ in each part of N channels, the magnitude has the mean σ μ(θ) and
the variance σ² ξ(θ):

    μ(θ) = √2 Γ(N + ½) / Γ(N) · ₁F₁(−½; N; −θ²/2),    ξ(θ) = 2N + θ² − μ(θ)².

N = 1 is Rician noise; the sum of squares of several coils has more. A fit or a denoiser estimates
that mean and that variance, from which σ and θ follow.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from shard_nipype.parallel import thread_map
from shard_nipype.preprocessing.arrays import by_brightness, spread_over, unit_scaled
from shard_nipype.preprocessing.mask import bright_level
from shard_nipype.preprocessing.mppca import LEAST_NOISE_COMPONENTS

# A tensor's signal takes up to 7 components, so with fewer volumes it passes for noise.
LEAST_VOLUMES = 7 + LEAST_NOISE_COMPONENTS

_SAMPLE = 12  # volumes that stand for the series
_NEGATIVE = 1e-4  # share of the samples: a magnitude has none, and real-valued noise has many
_LEAST_AIR = 500  # voxels
_BRIGHT_AIR = 5.0  # times the floor in the head
_RICIAN = 1.5  # channels: ghosts in the air raise the estimate of one channel up to here
_MOST_CHANNELS = 128
_BELOW_FLOOR = 0.8, 0.05  # if this much of the floor is not reached by this share of the head
_LEAST_SLOPE = 1 / 3  # of μ(θ): what noise is left is amplified at most three times
_PATCH_WIDTH = 2.0  # acquired pixels: the σ of a Gaussian as wide as the noise map's smoothing
_STEPS = 2**12  # of the tables


class Floor(NamedTuple):
    sigma: np.ndarray  # (slice, row, column): the noise in each part of each channel
    channels: float  # N; correlated coils count as fewer
    share: float  # of the darkest volumes' signal in the head that is floor: the median


class UntrustedFloor(Exception):
    """Why the floor of a series cannot be told."""


class Magnitude:
    """ξ and the bias σ (μ − θ) for a mean magnitude σ μ, from tables over 1 / (1 + μ)."""

    def __init__(self, channels: float) -> None:
        self.channels = channels
        theta = np.concatenate([np.linspace(0, 40, 2001)[:-1], np.geomspace(40, 1e4, 200)])
        self.floor = float(np.sqrt(2) * special.poch(channels, 0.5))
        mean = self._mean(theta, channels)
        wanted = _STEPS / (np.arange(_STEPS + 1) + 0.5) - 1
        self._variance = np.interp(wanted, mean, 2 * channels + theta**2 - mean**2).astype("f")
        # μ is flat at the floor, where its inverse would blow up noise: go on along a tangent.
        knee = np.argmax(np.gradient(mean, theta) >= _LEAST_SLOPE)
        bias = np.interp(wanted, mean[knee:], (mean - theta)[knee:])
        bias += np.maximum(mean[knee] - wanted, 0) * (1 / _LEAST_SLOPE - 1)
        self._bias = np.minimum(bias, self.floor).astype(np.float32)

    @staticmethod
    def _mean(theta: np.ndarray, channels: float) -> np.ndarray:
        """μ(θ). As an integral, since SciPy's ₁F₁ overflows for many channels:

        E √X = ∫ (1 − E exp(−tX)) t^(−3/2) dt / 2√π,  E exp(−tX) = exp(−θ²t / (1 + 2t)) / (1 + 2t)^N
        """
        t = np.exp(np.arange(-70, 50, 0.5))
        exponent = -np.outer(theta**2, t / (1 + 2 * t)) - channels * np.log1p(2 * t)
        return -np.expm1(exponent) @ t**-0.5 * 0.5 / (2 * np.sqrt(np.pi))

    def variance(self, mean: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        return self._variance[self._index(mean, sigma)]

    def bias(self, mean: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        return sigma * self._bias[self._index(mean, sigma)]

    @staticmethod
    def _index(mean: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        return (sigma / (sigma + np.abs(mean) + np.float32(1e-37)) * _STEPS).astype(np.intp)


def find_floor(
    acquired: np.ndarray, denoised: np.ndarray, noise: np.ndarray, strides: tuple[int, int] = (1, 1)
) -> Floor:
    """From a magnitude series, and what `denoise` gave for it. Raises `UntrustedFloor`.

    `strides` are the pixels from one acquired row and column to the next.
    """
    sample = spread_over(by_brightness(acquired), _SAMPLE)
    spread, scale = unit_scaled(noise)
    means = denoised[sample] / scale
    return judge_floor(acquired, lambda x: scale * _channel_noise(means, spread, x, strides))


def judge_floor(acquired: np.ndarray, sigma_for: Callable[[Magnitude], np.ndarray]) -> Floor:
    """The channels that suit the air and the head, given the map of σ that each number implies.

    Raises `UntrustedFloor`.
    """
    order = by_brightness(acquired)
    if len(order) < LEAST_VOLUMES:
        raise UntrustedFloor(f"with under {LEAST_VOLUMES} volumes the noise map holds signal too")
    sample, darkest = spread_over(order, _SAMPLE), order[len(order) // 2 :][-_SAMPLE:]
    if np.mean([np.mean(acquired[volume] < 0) for volume in sample]) > _NEGATIVE:
        raise UntrustedFloor("negative values show that it is not an unprocessed magnitude image")
    bright, scale = unit_scaled(acquired[order[0]])
    dark, level = acquired[darkest] / scale, bright_level(bright)
    bright = ndimage.uniform_filter(bright, (1, 3, 3))
    tissue, mean = (bright > 0.5 * level) & dark.all(axis=0), dark.mean(axis=0)
    # Air is dark, and unlike ghosts and tissue, as bright at any b-value.
    air = (bright < 0.4 * level) & (bright < 1.25 * ndimage.uniform_filter(mean, (1, 3, 3)))
    air &= mean > 1e-15
    found = _channels_in_air(dark, air)
    # Coils whose noise is correlated can give the air more channels than the head allows.
    for channels in [n for n in (found, 0.7 * found, 0.5 * found) if n >= _RICIAN] + [1.0]:
        magnitude = Magnitude(channels)
        sigma = sigma_for(magnitude) / scale
        if not (head := tissue & (sigma > 0)).any():
            raise UntrustedFloor("its noise level is not known")
        floor = magnitude.floor * np.median(sigma[head])
        if air.sum() >= _LEAST_AIR and np.median(mean[air]) > _BRIGHT_AIR * floor:
            raise UntrustedFloor(
                "its background is far brighter than its noise, as after denoising"
            )
        lowest = mean[head]
        if np.mean(lowest < _BELOW_FLOOR[0] * magnitude.floor * sigma[head]) < _BELOW_FLOOR[1]:
            share = float(np.median(magnitude.bias(lowest, sigma[head]) / lowest))
            return Floor(sigma * scale, channels, share)
    raise UntrustedFloor("the head is darker than the floor that its noise map implies")


def remove_floor(denoised: np.ndarray, floor: Floor, threads: int = 1) -> None:
    """In place. Exact zeros stay zero. Nothing is clipped, as that would bring a floor back."""
    magnitude = Magnitude(floor.channels)

    def remove(volume: int) -> None:
        for values, sigma in zip(denoised[volume], floor.sigma, strict=True):
            values -= magnitude.bias(values, sigma) * (values != 0)

    thread_map(remove, range(len(denoised)), threads)


def _channels_in_air(dark: np.ndarray, air: np.ndarray) -> float:
    """N, from how the squared magnitude varies where there is no signal; 1 if there is no air.

    Over V volumes, the squares of a voxel over their mean have the variance (V − 1) / (N V + 1).
    """
    count = len(dark)
    if air.sum() < _LEAST_AIR:
        return 1.0
    squares, variance = np.square(dark[:, air]), np.zeros(air.shape, np.float32)
    variance[air] = (squares / squares.mean(axis=0)).var(axis=0)
    local = ndimage.uniform_filter(variance, 5)[air] / ndimage.uniform_filter(1.0 * air, 5)[air]
    channels = ((count - 1) / max(float(np.median(local)), 1e-6) - 1) / count
    # Air that hardly varies is an offset or was filtered, and says nothing of the coils.
    return channels if channels <= _MOST_CHANNELS else 1.0


def _channel_noise(
    means: np.ndarray, spread: np.ndarray, magnitude: Magnitude, strides: tuple[int, int]
) -> np.ndarray:
    """σ, such that `spread`² is σ² times the mean ξ over a patch and its volumes."""
    widths = _PATCH_WIDTH * np.array([1, *strides])
    present = means != 0
    counts = ndimage.gaussian_filter(present.sum(axis=0, dtype=np.float32), widths, truncate=2)
    sigma = spread
    for _ in range(5):  # σ rises to its value: at once in tissue, and only most of the way in air
        total = sum(magnitude.variance(mean, sigma) * (mean != 0) for mean in means)
        total = ndimage.gaussian_filter(total, widths, truncate=2)
        sigma = spread * np.sqrt(counts / np.maximum(total, 1e-6))
    return sigma
