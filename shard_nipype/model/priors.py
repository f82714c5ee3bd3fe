"""Penalties on the coefficients' spectra, each with the preconditioner that suits it.

A penalty P enters the normal equations as (RᵀWR + P) x = RᵀW y.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import ndimage

from shard_nipype.constants import LEAST_NOISE, RIDGE
from shard_nipype.method import Method
from shard_nipype.model.forward import ForwardModel
from shard_nipype.model.harmonics import band_rows, relative_eigen, rotation_mean
from shard_nipype.model.qspace import fitted_bvalues
from shard_nipype.model.slices import Series
from shard_nipype.model.spectrum import Spectrum, cosines
from shard_nipype.noise import Noise
from shard_nipype.parallel import thread_map

EIGHTH_DERIVATIVE = (1, -8, 28, -56, 70, -56, 28, -8, 1)

_LEAST_SIGNAL = 0.25  # prior variance that is always allowed, in units of the noise's
_EXCESS = 1.5  # the factor by which a brain's power across slices may exceed that within them
# Slices that do not overlap are aliased. Deconvolving their weak higher bands in full makes fibre
# directions less reproducible between acquisitions.
_EXCESS_IN_ANISOTROPY, _MILD_PROFILE = 0.35, 0.3
_WEAKEST = 0.3  # of the mean curvature; evenly spread directions give every harmonic more
_UNEVEN = 1.5  # a response's peak over its mean around a ring, from which more steps are needed
_IN_PLANE = 1.5  # rings' widths: lower frequencies across slices count as in-plane
_LEAST_PROFILE = 0.05  # of the amplitude: a profile is not deconvolved by more than its inverse
_EXCESS_SIGMA = 1.5  # frequencies across slices, over which the excess power is smoothed
_NOISE_RINGS = 0.25  # the share of the rings, from the middle one up, that shows the noise
_MOST_MISFIT = 2.0  # times σ: a weakest component that exceeds this holds signal
_AIR_TO_TISSUE = 1.5  # a magnitude's noise in tissue, over that in the air


class Regulariser(Protocol):
    def penalty(self, spectra: np.ndarray) -> np.ndarray: ...

    def precondition(self, spectra: np.ndarray) -> np.ndarray: ...


class FixedFilters:
    """The paper's λ²‖Lx‖² + ζ²‖Zx‖², on shells weighted as in the SHARD basis."""

    def __init__(self, model: ForwardModel, laplacian: float, slice_filter: float) -> None:
        spectrum, scan = model.spectrum, model.acquisition.scan
        counts = model.acquisition.volumes_per_shell
        basis = model.qspace.basis(fitted_bvalues(scan), scan.directions)
        shares = rotation_mean(basis.T @ basis, model.orders) * 4 * np.pi / counts.mean()
        self._shares, self._inverse = np.array([shares, np.linalg.inv(shares)], np.float32)
        steps = zip((spectrum.kx, spectrum.ky, spectrum.kz), spectrum.grid.spacing, strict=True)
        eigenvalues = sum(2 - 2 * np.cos(k * step) for k, step in steps)
        self._laplacian = np.float32(counts.sum() * (laplacian * eigenvalues) ** 2)
        length = spectrum.shape[0]
        neighbours = np.clip(np.arange(length)[:, None] + np.arange(-4, 5), 0, length - 1)
        derivative = np.einsum("t,ztk->zk", EIGHTH_DERIVATIVE, cosines(length)[neighbours])
        self._across = np.float32(counts.sum() * slice_filter**2 * derivative.T @ derivative)

    def penalty(self, spectra: np.ndarray) -> np.ndarray:
        return _mixed(self._shares, self._laplacian * spectra + self._across @ spectra)

    def precondition(self, spectra: np.ndarray) -> np.ndarray:
        """No more than the change to the SHARD basis, where the paper's iterations are counted."""
        return _mixed(self._inverse, spectra)


class LearntPrior:
    """A Gaussian prior with the scan's own covariance across shells, per band and frequency.

    For the vector x of one harmonic's coefficients across shells at spatial frequency k,

        xᵀPx = σ² Σₗ Σₘ Σₖ xₗₘ(k)ᵀ Cₗ(|k|)⁻¹ xₗₘ(k),
        Cₗ = V diag((max(λ - σ², 0) / occupancy + σ²/4) / strength) Vᵀ.

    σ is the noise. V and λ are the components and powers of the least-squares solution's second
    moments in that ring of frequencies, scaled so that noise alone gives λ = σ²: SHARD's
    decomposition, made to depend on frequency. `_gain_without_stripes` adds to the diagonal of P,
    and `deconvolved` holds those gains, as (z frequency, ring, coefficient).

    The covariance is measured in-plane, where the slice profile does not blur, and taken to hold
    across slices too. `gradient` is RᵀW(y - Rx) at `spectra`; `noise` is the record of the
    data's noise, and `occupancy` the share of the grid that the brain fills.
    """

    def __init__(
        self,
        model: ForwardModel,
        weights: np.ndarray,
        spectra: np.ndarray,
        gradient: np.ndarray,
        *,
        noise: Noise,
        occupancy: float,
        method: Method,
    ) -> None:
        self._spectrum = spectrum = model.spectrum
        strength = method.prior_strength
        grams, responses = zip(*model.curvatures(weights), strict=True)
        # The response of an angled stack varies around a ring. Steps are sized by its largest
        # value, so that none overshoots, and then more of them are needed.
        means, peaks = (
            np.array([over(response) for response in responses], np.float32)
            for over in (spectrum.ring_means, spectrum.ring_maxima)
        )
        self.slow = bool(
            (peaks.sum(axis=0) > _UNEVEN * means.sum(axis=0) + _LEAST_PROFILE**2).any()
        )
        curvatures = np.tensordot(means, np.array(grams, np.float32), (0, 0))
        levels, blend = rings_by_magnitude(spectrum)
        variances = np.array(
            thread_map(
                lambda level: np.linalg.inv(without_gaps(level, model.orders)),
                curvatures[:levels],
                spectrum.threads,
            )
        )
        moments = _least_squares_moments(spectrum, spectra, gradient, variances)
        rows_of_bands = band_rows(model.orders)
        bands = [band_components(moments, variances.mean(axis=0), rows) for rows in rows_of_bands]
        self.noise = max(_noise_level(noise, _noise_bound(bands)), LEAST_NOISE)

        observed = spectrum.ring_powers(spectrum.multiply(curvatures, spectra) + gradient)
        diagonals = curvatures.diagonal(axis1=2, axis2=3)
        kept = np.sqrt(diagonals / (diagonals[:1] + 1e-12))  # by the slice profile

        self._prior = np.zeros_like(curvatures)
        self.deconvolved = np.ones_like(diagonals)
        for band, (rows, (powers, vectors)) in enumerate(zip(rows_of_bands, bands, strict=True)):
            signal = np.clip(powers / self.noise**2 - 1, 0, 1e6)
            measured, allowed = (
                np.tensordot(blend, vectors * values[:, None] @ vectors.swapaxes(1, 2), 1)
                for values in (signal, (signal / occupancy + _LEAST_SIGNAL) / strength)
            )
            coupled = across_shells(curvatures, rows) + np.float32(1e-12) * np.eye(len(rows))
            weight = coupled.diagonal(axis1=2, axis2=3)
            profile = np.clip(kept[..., rows].mean(axis=3), _LEAST_PROFILE, 1)
            expected = self.noise**2 * (weight + np.vecdot(coupled @ measured, coupled))
            aliased = band and profile.min() > _MILD_PROFILE and method.has("limited_anisotropy")
            excess = _EXCESS_IN_ANISOTROPY if aliased else _EXCESS
            excess = excess if method.has("limited_deconvolution") else np.inf
            gain = _gain_without_stripes(observed[..., rows].mean(axis=3) / expected / excess)
            precision = np.linalg.inv(allowed)
            gain = np.maximum(gain, profile)
            self.deconvolved[..., rows] = gain[..., None]
            extra = weight * (1 / gain - 1)
            extra = np.maximum(extra - 1 / allowed.diagonal(axis1=2, axis2=3), 0)  # not both
            share = np.sqrt(extra / weight)
            precision += share[..., None] * coupled * share[..., None, :]
            for shells in rows.T:
                self._prior[..., shells[:, None], shells] = precision

        self._peaks, self._bounds = peaks, without_gaps(np.array(grams), model.orders)

    @cached_property
    def _inverse(self) -> np.ndarray:
        ridge = RIDGE * np.eye(self._bounds.shape[1])

        def invert(level: int) -> np.ndarray:
            bound = np.tensordot(self._peaks[:, level].T, self._bounds, 1)
            return np.linalg.inv(bound + self._prior[level] + ridge).astype(np.float32)

        return np.array(thread_map(invert, range(len(self._prior)), self._spectrum.threads))

    def penalty(self, spectra: np.ndarray) -> np.ndarray:
        return self._spectrum.multiply(self._prior, spectra)

    def precondition(self, spectra: np.ndarray) -> np.ndarray:
        return self._spectrum.multiply(self._inverse, spectra)


def typical_noise(series: Series) -> Noise:
    """That of the run with the most volumes."""
    return series.noise(int(np.bincount(series.acquisition.run_of_volume).argmax()))


def rings_by_magnitude(spectrum: Spectrum) -> tuple[int, np.ndarray]:
    """How many z frequencies count as in-plane, and the factors that extend what is found there.

    They are (z frequency, ring, ring): each cell takes from the rings of the same magnitude.
    """
    magnitudes = spectrum.ring_means(np.sqrt(spectrum.kx**2 + spectrum.ky**2 + spectrum.kz**2))
    levels = max(2, int(np.searchsorted(spectrum.kz[:, 0], _IN_PLANE * spectrum.ring_width)))
    rings = np.arange(len(spectrum.rings))
    place = np.interp(magnitudes, magnitudes[:levels].mean(axis=0), rings)
    return levels, np.maximum(1 - np.abs(place[..., None] - rings), 0)


def _mixed(matrix: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    """`matrix` × `spectra`. On shells it is diagonal, which is much faster."""
    if np.count_nonzero(matrix) == len(matrix):
        return matrix.diagonal()[:, None, None] * spectra
    return np.tensordot(matrix, spectra, 1)


def _gain_without_stripes(excess: np.ndarray) -> np.ndarray:
    """How much of the deconvolution to keep, given the data's power over what was expected.

    A brain is no more detailed across slices than within them. Power beyond that comes from
    slices that differ in brightness, or from a profile that is sharper than assumed, and would be
    amplified into stripes.
    """
    excess = ndimage.gaussian_filter1d(excess, _EXCESS_SIGMA, axis=0, mode="nearest")
    return 1 / np.sqrt(np.maximum(excess, 1))


def without_gaps(curvatures: np.ndarray, orders: Sequence[int]) -> np.ndarray:
    """The matrices, with no curvature far under what evenly spread directions would give.

    Where the directions leave a gap, least squares amplifies noise and misfit. A prior that was
    learnt from that would take them for signal, and a full step would let them in.
    """
    values, vectors = relative_eigen(curvatures, orders, RIDGE)
    return vectors * np.maximum(values, _WEAKEST)[..., None, :] @ vectors.swapaxes(-1, -2)


def _least_squares_moments(
    spectrum: Spectrum, spectra: np.ndarray, gradient: np.ndarray, variances: np.ndarray
) -> np.ndarray:
    """Per ring, the second moments of the unregularised solution at the lowest z frequencies."""
    levels = len(variances)

    def moments(index: int) -> np.ndarray:
        ring = spectrum.rings[index]
        step = variances[:, index] @ gradient[:, :levels, ring].swapaxes(0, 1)
        solution = (spectra[:, :levels, ring] + step.swapaxes(0, 1)).reshape(len(spectra), -1)
        return solution @ solution.T / solution.shape[1]

    return np.array(thread_map(moments, range(len(spectrum.rings)), spectrum.threads))


def band_components(
    moments: np.ndarray, variances: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A band's components across shells, per ring: their powers (noise gives σ²) and vectors."""
    root = np.linalg.cholesky(across_shells(variances, rows))
    inverse = np.linalg.inv(root)
    powers, vectors = np.linalg.eigh(inverse @ across_shells(moments, rows) @ inverse.mT)
    return powers, root @ vectors


def across_shells(matrices: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """A band's (shell, shell) matrices, as the mean over its harmonics."""
    return matrices[..., rows[:, None], rows[None, :]].mean(axis=-1)


def _noise_level(noise: Noise, weakest: float) -> float:
    """The record's σ, brought near to the `weakest` component's, which holds the misfit too."""
    if not noise.level:
        return weakest
    least = min(noise.level, weakest * (_AIR_TO_TISSUE if noise.channels else 1))
    return float(np.clip(weakest, least, _MOST_MISFIT * noise.level))


def _noise_bound(bands: list[tuple[np.ndarray, np.ndarray]]) -> float:
    """The weakest component at high frequencies is mostly noise.

    The very highest are left out, since interpolation damps them.
    """
    rings = len(bands[0][0])
    high = slice(rings // 2, rings // 2 + max(1, int(_NOISE_RINGS * rings)))
    return float(np.sqrt(max(min(powers[high, 0].mean() for powers, _ in bands), 0)))
