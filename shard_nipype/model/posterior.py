"""What the slices leave unknown of the signal: its variance under a Gaussian prior.

At the frequency k, one component of a band has the power c in this brain, and the slices measure it
with the precision p = G h(k) / σ². What remains is

    c / (1 + c p)  =  c² p / (1 + c p)²  +  c / (1 + c p)²,

the noise that a Wiener filter lets through, and the signal that it removes. Across thick slices h
falls to zero, so all of c counts there. Where only the share g of a deconvolution is kept, (1 − g)²
of the rest is lost too. At the place x, c is scaled by s(x), the fine detail nearby, and p by q(x),
which is low where the noise is high or few slices survived.
"""

import numpy as np
from scipy import ndimage

from shard_nipype.model.evidence import Evidence
from shard_nipype.model.harmonics import band_rows
from shard_nipype.model.local_prior import signal_covariance
from shard_nipype.model.priors import across_shells, rings_by_magnitude
from shard_nipype.model.qspace import Coefficients
from shard_nipype.parallel import thread_map
from shard_nipype.scan import Scan

_SCALES = np.geomspace(1e-4, 1e3, 22)  # of s q, between which the variance is interpolated
_UNSEEN = 0.5  # the share of the detail that is taken to lie anywhere, since the fit may lack it
_DETAIL_SIGMA = 0.7  # voxels


def posterior_variances(
    evidence: Evidence, fit: Coefficients, scan: Scan, mask: np.ndarray
) -> np.ndarray:
    """(shell, z, y, x): the mean over each shell's volumes."""
    factors = shell_factors(fit, scan)
    curves = _variance_curves(evidence, np.array([x.T @ x for x in factors]), mask)
    of_means = np.isin(np.arange(len(fit.images)), band_rows(fit.orders)[0])

    def of_shell(shell: int) -> np.ndarray:
        own, data = factors[shell], relative(evidence.coverage[shell], mask)
        data /= relative(evidence.variances[shell], mask)
        # A mean is measured well but for its edges across the slices. Anisotropy is faint.
        parts = (
            (curves[0, shell], roughness(fit, own * of_means, axes=(0,))),
            (curves[1:, shell].sum(axis=0), roughness(fit, own * ~of_means)),
        )
        variance = np.zeros_like(data, np.float32)
        for curve, (_, fine) in parts:
            detail = relative(ndimage.gaussian_filter(fine, _DETAIL_SIGMA), mask)
            signal = _UNSEEN + (1 - _UNSEEN) * detail
            scale = np.log(np.maximum(signal * data, _SCALES[0]))
            variance += signal * np.interp(scale, np.log(_SCALES), curve)
        return variance

    return np.array(thread_map(of_shell, range(len(factors)), evidence.spectrum.threads))


def shell_factors(fit: Coefficients, scan: Scan) -> list[np.ndarray]:
    """For each shell the smallest R for which ‖R x‖² is the mean square of its volumes."""
    basis, shells = fit.basis(scan), np.array(scan.shell_of_volume)
    factors = []
    for shell in range(len(scan.shells)):
        own = basis[shells == shell]
        used = own.any(axis=0)
        triangle = np.linalg.qr(own[:, used], "r") / np.sqrt(len(own))
        factors.append(np.zeros((len(triangle), len(used)), np.float32))
        factors[-1][:, used] = triangle
    return factors


def roughness(
    fit: Coefficients, factors: np.ndarray, axes: tuple[int, ...] = (0, 1, 2)
) -> np.ndarray:
    """(2, z, y, x): a shell's squared slope per voxel, and its power near the highest frequency.

    Both are means over the `axes`.
    """
    used = factors.any(axis=0)
    powers = np.zeros((2, *fit.images.shape[1:]), np.float32)
    for image in np.tensordot(factors[factors.any(axis=1)][:, used], fit.images[used], 1):
        for axis in axes:
            steps = np.diff(np.moveaxis(image, axis, 0), axis=0)
            slope, fine = np.moveaxis(powers, 1 + axis, 1)[:, 1:-1]
            slope += np.square(steps[1:] + steps[:-1])
            fine += np.square(steps[1:] - steps[:-1])
    return powers / len(axes) / np.array([2**2, 4**2], "f4")[:, None, None, None]


def relative(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Over their mean in the brain."""
    return (values + 1e-20) / (values[mask].mean() + 1e-20)


def _variance_curves(evidence: Evidence, grams: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """(band, shell, scale): the brain's variance, at that multiple of the precision."""
    spectrum, inverse = evidence.spectrum, np.linalg.inv(evidence.root.astype(float))
    noise = inverse * evidence.row_variances(mask) @ inverse
    in_plane = signal_covariance(evidence, mask)
    precision = spectrum.ring_means(evidence.transfer**2 / (evidence.colour + 1e-9))[..., None]
    shares = np.array([[x.stop - x.start] for x in spectrum.rings]) / np.prod(spectrum.shape)
    blend, curves = rings_by_magnitude(spectrum)[1], []
    for rows in band_rows(evidence.orders):
        root = np.linalg.cholesky(across_shells(noise, rows))
        whiten = np.linalg.inv(root)
        signal = np.tensordot(blend, across_shells(in_plane, rows), 1)
        powers, vectors = np.linalg.eigh(whiten @ signal @ whiten.T)
        powers, vectors = np.maximum(powers, 0), root @ vectors
        of_band = across_shells(grams, rows) * rows.shape[1]
        in_shells = np.einsum("zrak,sab,zrbk->szrk", vectors, of_band, vectors) * shares
        left = powers / (1 + np.multiply.outer(_SCALES, powers * precision))
        left += (powers - left) * np.square(1 - evidence.deconvolved[..., rows[0, :1]])
        curves.append(np.tensordot(in_shells, left, ((1, 2, 3), (1, 2, 3))))
    return np.array(curves)
