"""A prior that adapts to the place in the aligned head.

Within a few voxels, the coefficients of all shells are mixtures of a few signals: a tract's, a
border's, a lesion's. So each patch is written in its leading principal components across
the coefficients, and in cosines across space. In band ℓ, each of those numbers then keeps the share

    min(κₗ S / (S + N), 1),

where N is its noise's variance, and S its power in a pilot image. The pilot is the Wiener filter
for the brain as a whole. This is empirical Wiener filtering, and assumes no model of tissue. κ = 1
would give the least squared error, but FA, crossings and small lesions would all be too weak, and
the more so the more noise there is.
"""

from itertools import chain

import numpy as np

from shard_nipype.model.evidence import Evidence
from shard_nipype.model.harmonics import band_rows
from shard_nipype.model.patches import WIDTH, Patches
from shard_nipype.model.priors import band_components, rings_by_magnitude
from shard_nipype.model.qspace import Coefficients, is_continuous
from shard_nipype.model.radial import compartments
from shard_nipype.parallel import chunks, thread_map, thread_stream
from shard_nipype.preprocessing.eigen import Spectra
from shard_nipype.scan import Scan

_KEPT = (3.0, 1.8, 3.5)  # κ for ℓ = 0, 2, and the bands above
_NOISY = 0.06  # σ over the b=0 signal, from which κ holds at all frequencies
_WIDER = 4.0  # the pilot's prior variance above ℓ = 0, over the brain's mean: tracts exceed that
_LEAST_SIGNAL = 0.01  # prior variance that is always allowed, in units of the noise's
_LEAST_TAPER = 1e-3  # where the patches' weights add up to less, the pilot takes over
_COMPONENTS = 24  # of a patch, that are kept although noise alone could be as strong
_KURTOSIS = 4  # the order that models of kurtosis use
_LEAST_SPAN = 64  # of the brain's components, among which a patch's are sought
_ROWS_AT_ONCE = 400  # in all of a task's patches: threads would wait for each other over small ones
_LEAST_COVER = 0.01  # of a patch's weight: with less in the brain, it is left out


def visible_orders(scan: Scan, orders: tuple[int, ...], sigma: float) -> tuple[int, ...]:
    """Without the lower shells' bands that not even a whole patch could tell from the noise.

    A band's usual size falls steeply with the b-value. It is compared with σ √((2ℓ + 1) / n) for
    the n samples of a patch in that shell, where `sigma` is over the b=0 signal. The highest order
    stays, so that the files of a cohort have one shape.
    """
    if is_continuous(scan) or scan.shells[0].bvalue:
        return orders
    samples, lowered = np.bincount(scan.shell_of_volume) * WIDTH**3, list(orders)

    def is_hidden(shell: int, band: int) -> bool:
        usual = np.linalg.norm(compartments([scan.shells[shell].bvalue], band))
        return bool(usual < sigma * np.sqrt((2 * band + 1) / samples[shell]))

    last_of_highest = len(orders) - 1 - int(np.argmax(orders[::-1]))
    for shell in range(last_of_highest):
        while lowered[shell] > _KURTOSIS and is_hidden(shell, lowered[shell]):
            lowered[shell] -= 2
    return tuple(lowered)


def adapt(evidence: Evidence, mask: np.ndarray, threads: int = 1) -> Coefficients:
    """The coefficients under that prior. Away from the brain, they are the pilot."""
    spectrum, patches = evidence.spectrum, Patches(mask.shape)
    pilot = spectrum.voxels(spectrum.multiply(_pilot_filter(evidence, mask), evidence.spectra))
    found = spectrum.voxels(evidence.spectra)
    taper = patches.taper.ravel() / patches.taper.sum()
    boxes = [box for box in patches.boxes if mask[box].ravel() @ taper > _LEAST_COVER]
    parts = [boxes[part] for part in chunks(len(boxes), 1 + _ROWS_AT_ONCE // len(evidence.root))]
    filtered = _PatchFilter(evidence, mask, patches, found, pilot)
    sums, weights = np.zeros_like(pilot), np.zeros((*mask.shape, 1), np.float32)
    results = chain.from_iterable(thread_stream(filtered, parts, threads))
    for box, patch in zip(boxes, results, strict=True):
        sums[box] += patch
        weights[box] += patches.taper
    rest, inverse = np.maximum(_LEAST_TAPER - weights, 0), np.linalg.inv(evidence.root)
    images = found.reshape(-1, *mask.shape)  # its memory serves again

    def finish(z: int) -> None:
        blended = (sums[z] + rest[z] * pilot[z]) / (weights[z] + rest[z])
        images[:, z] = np.tensordot(inverse, blended, (1, 2))

    thread_map(finish, range(len(mask)), threads)
    return Coefficients(images, evidence.orders)


class _PatchFilter:
    """Gives the tapered patches of some boxes. `found` and `pilot` are (z, y, x, row)."""

    def __init__(
        self,
        evidence: Evidence,
        mask: np.ndarray,
        patches: Patches,
        found: np.ndarray,
        pilot: np.ndarray,
    ) -> None:
        self._evidence, self._mask, self._patches = evidence, mask, patches
        self._images = found, pilot
        colour = evidence.spectrum.unsorted(evidence.colour)
        self._noise = patches.power_of(colour)[:, None] + np.float32(1e-6)
        self._bands = np.zeros((len(_KEPT), len(evidence.root)), np.float32)
        for band, rows in enumerate(band_rows(evidence.orders)):
            self._bands[min(band, len(_KEPT) - 1), rows] = 1
        # A clean scan loses little, and only where its noise is amplified: there κ fades.
        clean = max(1 - evidence.variances[:, mask].mean() / _NOISY**2, 0)
        fading = np.maximum(self._noise, 1) ** -float(2 * clean)
        self._kept = 1 + np.multiply.outer(np.array(_KEPT, "f4") - 1, fading)
        brain = pilot[mask] / np.sqrt(evidence.row_variances(mask))
        # What holds no signal in the whole brain is left out, which spares the patches time.
        powers, vectors = np.linalg.eigh((brain.T @ brain).astype(float) / len(brain))
        count = max(int(np.sum(powers > _LEAST_SIGNAL)), _LEAST_SPAN)
        self._span = vectors[:, -count:].astype(np.float32)

    def __call__(self, boxes: list[tuple[slice, ...]]) -> np.ndarray:
        patches, noise, count = self._patches, self._noise, len(boxes)
        levels = np.sqrt([self._evidence.row_variances(self._mask, x) for x in boxes])[:, None]
        data, guide = (
            np.stack([x[box] for box in boxes]).reshape(count, len(noise), -1) for x in self._images
        )
        guide = patches.forward(guide @ (self._span / levels.mT))
        weighted = guide[:, 1:] / np.sqrt(noise[1:])
        leading = _leading(weighted.mT @ weighted, len(noise) - 1)
        components = leading @ self._span.T
        scores = patches.forward(data @ (components / levels).mT)
        gains = _gains(scores, np.square(guide @ leading.mT), noise, patches)
        shares = zip(self._kept, gains, strict=True)
        shrunk = np.dstack([scores * np.minimum(kept * gain, 1) for kept, gain in shares])
        shrunk[:, 0] = 0  # The mean has hardly any noise, and is kept whole.
        out = patches.back(shrunk) @ np.hstack([components * (levels * x) for x in self._bands])
        out += np.full((1, len(noise)), 1 / len(noise), np.float32) @ data
        out *= patches.taper.reshape(-1, 1)
        return out.reshape(count, *patches.taper.shape[:3], -1)


def _leading(products: np.ndarray, samples: int) -> np.ndarray:
    """(patch, component, row), from the rows' products over their noise.

    The others hold little but noise, which gives eigenvalues up to (√samples + √rows)².
    """
    rows = products.shape[1]
    spectra = Spectra(products + np.float32(1e-6) * np.eye(rows, dtype=np.float32))  # if flat
    strong = np.sum(spectra.values > (np.sqrt(samples) + np.sqrt(rows)) ** 2, axis=1)
    return spectra.leading_vectors(np.maximum(strong, min(_COMPONENTS, rows)))


def _gains(
    scores: np.ndarray, power: np.ndarray, noise: np.ndarray, patches: Patches
) -> list[np.ndarray]:
    """For each band, S / (S + N), from the data and the pilot's `power`."""
    # A small lesion shows in no average over frequencies, so the shells' means take each one's own
    # power. The data's power around it then holds back what was only noise.
    around = patches.smoothed(np.square(scores) / noise, 1.0)
    of_means = np.minimum(power / (power + noise), 1 - 1 / np.maximum(around, 1))
    nearby = patches.smoothed(power, 0.0)
    of_anisotropy = nearby / (nearby + noise)
    return [of_means, of_anisotropy, of_anisotropy]


def signal_covariance(
    evidence: Evidence, mask: np.ndarray, *, least: float = 0.0, wider: float = 1.0
) -> np.ndarray:
    """(ring, ·, ·): the covariance C of the brain's coefficients.

    As in `LearntPrior`, C is measured in-plane for each band, and holds across the slices too.
    `least` is added to it, in units of the noise, and it is made `wider` above ℓ = 0.
    """
    spectrum, inverse = evidence.spectrum, np.linalg.inv(evidence.root.astype(float))
    moments, levels = inverse @ evidence.moments @ inverse, rings_by_magnitude(spectrum)[0]
    colour = spectrum.ring_means(evidence.colour)[..., None, None] + 1e-6
    in_plane = colour[:levels].mean(axis=0) * (inverse * evidence.row_variances(mask) @ inverse)
    covariance = np.zeros_like(moments)
    for band, rows in enumerate(band_rows(evidence.orders)):
        powers, vectors = band_components(moments, in_plane, rows)
        allowed = (np.maximum(powers - 1, 0) + least) * (wider if band else 1)
        for shells in rows.T:
            covariance[:, shells[:, None], shells] = vectors * allowed[:, None] @ vectors.mT
    return covariance


def _pilot_filter(evidence: Evidence, mask: np.ndarray) -> np.ndarray:
    """(z frequency, ring, ·, ·): C (C + N)⁻¹."""
    spectrum, root = evidence.spectrum, evidence.root.astype(float)
    blend, variances = rings_by_magnitude(spectrum)[1], evidence.row_variances(mask)
    colour = spectrum.ring_means(evidence.colour)[..., None, None] + 1e-6
    covariance = signal_covariance(evidence, mask, least=_LEAST_SIGNAL, wider=_WIDER)
    covariance = root @ covariance @ root

    def of_level(level: int) -> np.ndarray:
        signal = np.tensordot(blend[level], covariance, 1)
        return np.linalg.solve(signal + colour[level] * np.diag(variances), signal).mT

    return np.array(thread_map(of_level, range(len(blend)), spectrum.threads), np.float32)
