"""A prior that adapts to the place in the aligned head.

Within a few voxels, the coefficients of all shells are mixtures of a few signals: a tract's, a
border's, a lesion's. So each patch is written in its own principal components across the
coefficients, and in cosines across space. In band ℓ, each of those numbers then keeps the share

    min(κₗ S / (S + N), 1),

where N is its noise's variance, and S its power in a pilot image. The pilot is the Wiener filter
for the brain as a whole. This is empirical Wiener filtering, and assumes no model of tissue. κ = 1
would give the least squared error, but FA, crossings and small lesions would all be too weak, and
the more so the more noise there is.
"""

import numpy as np

from shard_nipype.model.evidence import Evidence, within_brain
from shard_nipype.model.harmonics import band_rows
from shard_nipype.model.patches import Patches
from shard_nipype.model.priors import band_components, rings_by_magnitude
from shard_nipype.model.qspace import Coefficients
from shard_nipype.parallel import thread_map, thread_stream

_KEPT = (3.0, 1.8, 3.5)  # κ for ℓ = 0, 2, and the bands above
_NOISY = 0.06  # σ over the b=0 signal, from which κ holds at all frequencies
_WIDER = 4.0  # the pilot's prior variance above ℓ = 0, over the brain's mean: tracts exceed that
_LEAST_SIGNAL = 0.01  # prior variance that is always allowed, in units of the noise's
_LEAST_TAPER = 1e-3  # where the patches' weights add up to less, the pilot takes over


def adapt(evidence: Evidence, mask: np.ndarray, threads: int = 1) -> Coefficients:
    """The coefficients under that prior. Away from the brain, they are the pilot."""
    spectrum = evidence.spectrum
    found = spectrum.to_images(evidence.spectra)
    wiener = _pilot_filter(evidence, found, mask)
    pilot = spectrum.to_images(spectrum.multiply(wiener, evidence.spectra))
    patches = Patches(mask.shape)
    noise = patches.power_of(spectrum.unsorted(evidence.colour)) + np.float32(1e-6)
    bands = [rows.ravel() for rows in band_rows(evidence.orders)]
    bands[2:] = [np.concatenate(bands[2:])] if bands[2:] else []
    # A clean scan loses little, and only where deconvolution amplifies its noise: there κ fades.
    clean = max(1 - evidence.variances[:, mask].mean() / _NOISY**2, 0)
    kept = 1 + np.outer(np.subtract(_KEPT, 1), np.maximum(noise, 1) ** (-2 * clean)).astype("f4")

    def filtered(box: tuple[slice, ...]) -> np.ndarray:
        levels = np.sqrt(evidence.row_variances(mask, box))[:, None]
        data, guide = (patches.forward(x[:, *box]) / levels for x in (found, pilot))
        return patches.back(_shrunk(data, guide, noise, patches, bands, kept) * levels)

    boxes = [box for box in patches.boxes if mask[box].any()]
    sums, weights = np.zeros_like(pilot), np.zeros(mask.shape, np.float32)
    for box, patch in zip(boxes, thread_stream(filtered, boxes, threads), strict=True):
        sums[:, *box] += patch
        weights[box] += patches.taper
    rest, inverse = np.maximum(_LEAST_TAPER - weights, 0), np.linalg.inv(evidence.root)

    def finish(z: int) -> None:
        blended = (sums[:, z] + rest[z] * pilot[:, z]) / (weights[z] + rest[z])
        sums[:, z] = np.tensordot(inverse, blended, 1)

    thread_map(finish, range(len(mask)), threads)
    return Coefficients(sums, evidence.orders)


def _shrunk(
    data: np.ndarray,
    pilot: np.ndarray,
    noise: np.ndarray,
    patches: Patches,
    bands: list[np.ndarray],
    kept: np.ndarray,
) -> np.ndarray:
    """One patch, as (coefficient, frequency). `noise` is N, and `kept` each band's κ."""
    weighted = pilot[:, 1:] / np.sqrt(noise[1:])
    components = np.linalg.eigh(weighted @ weighted.T)[1]
    scores, power = components.T @ data, np.square(components.T @ pilot)
    # A small lesion shows in no average over frequencies, so the shells' means take each one's own
    # power. The data's power around it then holds back what was only noise.
    around = patches.smoothed(np.square(scores) / noise, 1.0)
    of_means = np.minimum(power / (power + noise), 1 - 1 / np.maximum(around, 1))
    nearby = patches.smoothed(power, 0.0)
    of_anisotropy = nearby / (nearby + noise)
    shrunk, gains = np.empty_like(data), (of_means, of_anisotropy, of_anisotropy)
    for rows, factor, gain in zip(bands, kept, gains, strict=False):
        shrunk[rows] = components[rows] @ (scores * np.minimum(factor * gain, 1))
    return shrunk


def signal_covariance(
    evidence: Evidence,
    images: np.ndarray,
    mask: np.ndarray,
    *,
    least: float = 0.0,
    wider: float = 1.0,
) -> np.ndarray:
    """(ring, ·, ·): the covariance C of the brain's coefficients, from the evidence as `images`.

    As in `LearntPrior`, C is measured in-plane for each band, and holds across the slices too.
    `least` is added to it, in units of the noise, and it is made `wider` above ℓ = 0.
    """
    spectrum, inverse = evidence.spectrum, np.linalg.inv(evidence.root.astype(float))
    masked, levels = within_brain(spectrum, images, mask), rings_by_magnitude(spectrum)[0]
    parts = (masked[:, :levels, ring].reshape(len(inverse), -1) for ring in spectrum.rings)
    moments = np.array([np.matmul(x, x.T, dtype=float) / x.shape[1] for x in parts])
    moments = inverse @ moments @ inverse
    colour = spectrum.ring_means(evidence.colour)[..., None, None] + 1e-6
    in_plane = colour[:levels].mean(axis=0) * (inverse * evidence.row_variances(mask) @ inverse)
    covariance = np.zeros_like(moments)
    for band, rows in enumerate(band_rows(evidence.orders)):
        powers, vectors = band_components(moments, in_plane, rows)
        allowed = (np.maximum(powers - 1, 0) + least) * (wider if band else 1)
        for shells in rows.T:
            covariance[:, shells[:, None], shells] = vectors * allowed[:, None] @ vectors.mT
    return covariance


def _pilot_filter(evidence: Evidence, images: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """(z frequency, ring, ·, ·): C (C + N)⁻¹."""
    spectrum, root = evidence.spectrum, evidence.root.astype(float)
    blend, variances = rings_by_magnitude(spectrum)[1], evidence.row_variances(mask)
    colour = spectrum.ring_means(evidence.colour)[..., None, None] + 1e-6
    covariance = signal_covariance(evidence, images, mask, least=_LEAST_SIGNAL, wider=_WIDER)
    covariance = root @ covariance @ root

    def of_level(level: int) -> np.ndarray:
        signal = np.tensordot(blend[level], covariance, 1)
        return np.linalg.solve(signal + colour[level] * np.diag(variances), signal).mT

    return np.array(thread_map(of_level, range(len(blend)), spectrum.threads), np.float32)
