"""What the slices say of the coefficients without any prior, and how noisy that is.

One Newton step from a fit x takes back what its prior removed:

    z = x + A⁻¹ Σᵥ gᵥ,    gᵥ = Rᵥᵀ Wᵥ (yᵥ − Rᵥ x),    A = RᵀWR ≈ G h(k).

G is the Gram matrix of the gradients, and h the response of the slice profile and of the
interpolation. The same sum with the volumes' signs alternating cancels the signal, and leaves a
draw of z's noise: a wild bootstrap. It holds all that differs by chance between the volumes,
at the place in the head where it fell. So a head that moved is judged by its own noise.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from shard_nipype.constants import LEAST_NOISE, RIDGE
from shard_nipype.geometry.acquisition import Acquisition
from shard_nipype.method import Method
from shard_nipype.model.coverage import shell_coverage
from shard_nipype.model.forward import NEGLIGIBLE, ForwardModel
from shard_nipype.model.harmonics import band_rows, shell_rows
from shard_nipype.model.priors import LearntPrior, rings_by_magnitude, typical_noise, without_gaps
from shard_nipype.model.qspace import Coefficients
from shard_nipype.model.slices import Series
from shard_nipype.model.spectrum import Spectrum
from shard_nipype.parallel import chunks, thread_map

_LEAST_RESPONSE = 0.01  # added to h: beyond that, a profile is not known well enough to undo it
_LEAST_COUNT = 0.05  # degrees of freedom in each voxel, from which a shell's own noise counts
_LEVEL_SIGMA = 2.5  # voxels, over which the noise's variance is averaged
_BLURRED = 0.03  # a response under this leaves little signal, and one over 1 − this nearly all
_CLEARLY_MORE = 1.2  # than the draw's variance, for the rest to count as hidden noise


@dataclass(frozen=True)
class Evidence:
    """G^½ z, whose rows have independent noise of the variance `row_variances` × `colour`."""

    spectrum: Spectrum
    orders: tuple[int, ...]
    spectra: np.ndarray
    moments: np.ndarray  # (ring, ·, ·): of their part in the brain, within the slices' plane
    root: np.ndarray  # G^½
    variances: np.ndarray  # (shell, z, y, x): of one acquired sample, in and near the brain
    hidden: np.ndarray  # (row,): more variance, which all volumes share
    colour: np.ndarray  # at each frequency; 1 for white noise that is not deconvolved
    transfer: np.ndarray  # at each frequency, the share of z that comes from the slices
    deconvolved: np.ndarray  # (z frequency, ring, row): the share that is kept, against stripes
    coverage: np.ndarray  # (shell, z, y, x): the weight of the slices, from 0 to 1

    def row_variances(self, mask: np.ndarray, box: tuple[slice, ...] = ()) -> np.ndarray:
        """The means over the brain, or its part in a box."""
        means = self.variances[:, *box][:, mask[*box]].mean(axis=1)
        return _by_row(means, self.orders) + self.hidden


def has_spare_volumes(acquisition: Acquisition, orders: tuple[int, ...]) -> bool:
    """Without more volumes than coefficients, nothing tells the noise from the signal."""
    return bool(acquisition.usable_volumes.sum() > shell_rows(orders)[-1].stop)


def gather_evidence(
    series: Series,
    poses: np.ndarray,
    weights: np.ndarray,
    mask: np.ndarray,
    fit: Coefficients,
    method: Method,
    *,
    orders: tuple[int, ...] | None = None,
    threads: int = 1,
) -> Evidence:
    """The arguments are those with which `reconstruct` gave `fit`, which may lack some `orders`."""
    acquisition, orders = series.acquisition, orders or fit.orders
    fit = fit.with_all_bands(acquisition.scan, orders)

    def model_of(shots: np.ndarray) -> ForwardModel:
        return ForwardModel(acquisition, orders, poses, method.model, shots=shots, threads=threads)

    used = np.flatnonzero(weights > NEGLIGIBLE)
    model, plus = model_of(used), _alternate(acquisition, weights)[used]
    spectrum, solution = model.spectrum, fit.spectra(model.spectrum, orders)
    (gradient, first), (draw, second) = (
        (half.gradient(solution, series, weights), sum(x for x, _ in half.curvatures(weights)))
        for half in map(model_of, (used[plus], used[~plus]))
    )

    def combine(row: int) -> None:
        gradient[row], draw[row] = gradient[row] + draw[row], gradient[row] - draw[row]

    thread_map(combine, range(len(draw)), threads)
    prior = LearntPrior(
        model,
        weights,
        solution,
        gradient,
        noise=typical_noise(series),
        occupancy=float(mask.mean()),
        method=method,
    )

    grams, responses = map(np.array, zip(*model.curvatures(weights), strict=True))
    root, spare = _whiten(model, grams.sum(axis=0), (first, second), solution, gradient, draw)
    damping, (colour, white, transfer) = model.damping(), np.zeros((3, *spectrum.shape), "f4")
    coverage = shell_coverage(acquisition, poses, weights, threads)
    powers, counts, unblurred, soft = [], coverage.copy(), [], _soft_edged(mask)
    oblique = model.is_oblique
    for shell, rows in enumerate(shell_rows(orders)):
        shares = grams[:, rows, rows].trace(axis1=1, axis2=2) + 1e-12
        profile = np.tensordot(shares / shares.sum(), responses, 1).astype(np.float32)
        response, part = profile * damping, len(draw[rows]) / len(draw)
        steps = 1 / (response + _LEAST_RESPONSE)
        # Beyond the brain, the draw holds the misfit of all that does not move with it.
        power = _power(_part_in(spectrum, draw[rows] * np.sqrt(steps), soft))
        colour += (
            power * steps * ((response * steps).mean() * spare[rows].sum() / (power.mean() + 1e-30))
        )
        white += response * steps**2 * part
        transfer += response * steps * part
        powers.append(_power(spectrum.to_images(draw[rows])) / response.mean())
        counts[shell] *= spare[rows].sum()

        def step(row: int, response: np.ndarray = response, profile: np.ndarray = profile) -> float:
            acquired = (response * solution[row] + gradient[row]) / np.sqrt(response + 1e-12)
            solution[row] += gradient[row] / (response + _LEAST_RESPONSE)
            solution[row] *= spectrum.from_rings(prior.deconvolved[..., row])
            # A cosine holds waves of four directions, and oblique slices do not blur them all.
            return 0.0 if oblique else _unblurred_power(spectrum, acquired, profile, mask)

        unblurred += thread_map(step, range(rows.start, rows.stop), threads)
    variances = _local_variances(np.array(powers), counts, mask, prior.noise**2)
    shown = _by_row(variances[:, mask].mean(axis=1), orders)
    hidden = np.array(unblurred, np.float32) - _CLEARLY_MORE * shown
    for band in band_rows(orders):  # It lies in one component across the shells, with their sum.
        hidden[band] = np.maximum(hidden[band].mean(axis=1), 0).sum()
    # The draw knows nothing of its colour, which is that of white noise in the slices.
    share = np.float32(np.max(hidden / (hidden + shown)))
    colour = (1 - share) * colour / np.float32(spare.sum()) + share * white
    return Evidence(
        spectrum,
        orders,
        solution,
        _moments(spectrum, _part_in(spectrum, solution, soft, rings_by_magnitude(spectrum)[0])),
        root.astype("f4"),
        variances,
        hidden,
        colour,
        transfer,
        prior.deconvolved,
        coverage,
    )


def _whiten(
    model: ForwardModel,
    gram: np.ndarray,
    halves: tuple[ArrayLike, ArrayLike],
    solution: np.ndarray,
    gradient: np.ndarray,
    draw: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """In place, take the spectra to G^½ x and G^-½ g. `halves` are the Gram matrices of each sign.

    Returns G^½, and the share of each row's noise that the draw still holds.
    """
    values, vectors = np.linalg.eigh(without_gaps(gram, model.orders))
    root, inverse = (vectors * values**power @ vectors.T for power in (0.5, -0.5))
    # What the step fits is no part of the draw, and takes its share of the noise with it.
    both, signed = (inverse @ x @ inverse for x in (np.add(*halves), np.subtract(*halves)))
    fitted = signed @ np.linalg.pinv(both, RIDGE, hermitian=True)

    def whiten(level: int) -> None:
        for rows in [slice(None)] if model.qspace.continuous else shell_rows(model.orders):
            for matrix, spectra in ((root, solution), (inverse, gradient), (inverse, draw)):
                spectra[rows, level] = np.float32(matrix[rows, rows]) @ spectra[rows, level]
            draw[rows, level] -= np.float32(fitted[rows, rows]) @ gradient[rows, level]

    thread_map(whiten, range(model.spectrum.shape[0]), model.threads)
    return root, np.maximum((both - fitted @ signed).diagonal(), 0) + 1e-9


def _soft_edged(mask: np.ndarray) -> np.ndarray:
    """Scaled so that an image's part in it has the power that the image has there."""
    soft = ndimage.gaussian_filter(mask.astype(np.float32), 1.0)
    return soft / np.sqrt(np.mean(soft**2))


def _part_in(
    spectrum: Spectrum, spectra: np.ndarray, soft: np.ndarray, levels: int | None = None
) -> np.ndarray:
    """The spectra of the images' part in a mask, at all z frequencies or the lowest `levels`."""
    out = np.zeros(spectra[:, :levels].shape, np.float32)

    def convert(rows: slice) -> None:
        spectrum.add_images(spectrum.to_images(spectra[rows]) * soft, out[rows])

    thread_map(convert, chunks(len(spectra), 1), spectrum.threads)
    return out


def _moments(spectrum: Spectrum, spectra: np.ndarray) -> np.ndarray:
    parts = (spectra[..., ring].reshape(len(spectra), -1) for ring in spectrum.rings)
    return np.array([np.matmul(x, x.T, dtype=float) / x.shape[1] for x in parts])


def _alternate(acquisition: Acquisition, weights: np.ndarray) -> np.ndarray:
    """For each shot, whether its sign is +: so is that of every other usable volume of a shell."""
    volumes = acquisition.volume_of_shot
    usable = np.bincount(volumes, weights) > np.bincount(volumes) / 2
    order = np.lexsort([np.array(acquisition.scan.shell_of_volume), usable])
    return (np.argsort(order) % 2 == 0)[volumes]


def _local_variances(
    powers: np.ndarray, counts: np.ndarray, mask: np.ndarray, fallback: float
) -> np.ndarray:
    """Each shell's `powers` over their `counts` of degrees of freedom, nearby in the brain.

    A shell with hardly any, as with a single b=0 volume, takes the variance of them all.
    """
    powers, counts, least = powers * mask, counts * mask, _LEAST_COUNT * mask.sum()
    overall = (powers.sum() + least * fallback) / (counts.sum() + least)
    powers, counts = (
        ndimage.gaussian_filter(x, (0, *[_LEVEL_SIGMA] * 3)) for x in (powers, counts)
    )
    pooled = (powers.sum(axis=0) + _LEAST_COUNT * overall) / (counts.sum(axis=0) + _LEAST_COUNT)
    variances = (powers + _LEAST_COUNT * pooled) / (counts + _LEAST_COUNT)
    return np.maximum(variances, LEAST_NOISE**2, dtype=np.float32)


def _unblurred_power(
    spectrum: Spectrum, acquired: np.ndarray, profile: np.ndarray, mask: np.ndarray
) -> float:
    """In the brain's fine detail, the power n that the slice profile h has not blurred: h S + n.

    That is noise. A denoiser leaves some which the volumes share, so that no residual shows it. It
    can only be told where slices overlap, and only there would it be amplified much.
    """
    fine = np.hypot(spectrum.kx, spectrum.ky) > np.pi / 2 / spectrum.grid.voxel_size
    bands = np.array([fine & (profile < _BLURRED), fine & (profile > 1 - _BLURRED)])
    if not bands.any(axis=(1, 2)).all():
        return 0.0
    images = spectrum.to_images(acquired * bands)
    powers = np.square(images).reshape(2, -1) @ mask.ravel().astype(np.float32) / mask.sum()
    blurred, sharp = powers / bands.mean(axis=(1, 2))
    low, high = (np.broadcast_to(profile, band.shape)[band].mean() for band in bands)
    return float((high * blurred - low * sharp) / (high - low))


def _power(rows: np.ndarray) -> np.ndarray:
    return np.einsum("k...,k...->...", rows, rows)


def _by_row(of_shells: np.ndarray, orders: tuple[int, ...]) -> np.ndarray:
    return np.repeat(of_shells, [rows.stop - rows.start for rows in shell_rows(orders)])
