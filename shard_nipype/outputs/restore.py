"""From the last fit to the signal: the local prior, then the noise floor and the ringing.

All three wait until the head is aligned. On scattered slices, what they do would depend on how
the head moved.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from shard_nipype.geometry.acquisition import Acquisition
from shard_nipype.model.evidence import gather_evidence, has_spare_volumes
from shard_nipype.model.harmonics import band_rows
from shard_nipype.model.local_prior import adapt, visible_orders
from shard_nipype.model.nominal import bvalue_deviations, deviation_warnings
from shard_nipype.model.partial_fourier import missing_gain, restoring_filter
from shard_nipype.model.priors import typical_noise
from shard_nipype.model.qspace import Coefficients
from shard_nipype.model.slices import Series
from shard_nipype.model.solver import fitted_orders, reconstruct
from shard_nipype.outliers.weights import Weights
from shard_nipype.preprocessing.gibbs import degibbs
from shard_nipype.preprocessing.steps import Report, unringing_size
from shard_nipype.quality.expected_error import fit_variances, without_floor
from shard_nipype.scanner.b0 import B0Field
from shard_nipype.scanner.head_noise import HeadNoise
from shard_nipype.settings import Settings


def restore(
    series: Series,
    poses: np.ndarray,
    weights: Weights,
    mask: np.ndarray,
    coefficients: Coefficients,
    field: B0Field | None,
    settings: Settings,
    threads: int = 1,
) -> dict[str, Any]:
    """From the final reconstruction of the unwarped `series`, which may lack the highest bands.

    The new `coefficients` predict the slices as they are, and `restored` is without their floor and
    their ringing. `noise` has each run's record as the fit confirms it, and `variances` what
    remains unknown of each shell.
    """
    acquisition, method, scan = series.acquisition, settings.method, series.acquisition.scan
    fit, records = coefficients, [stack.noise for stack in acquisition.stacks]
    report, noise = Report(scan.runs[0].image.name), HeadNoise.of(series, poses, field)
    problem = series.weighted(weights.patches), poses, weights.shots, mask
    orders = fitted_orders(series, poses, weights.shots, method)
    if method.adapts:
        orders = visible_orders(scan, orders, typical_noise(series).level)
    has_spare, variances = has_spare_volumes(acquisition, orders), None
    adapts = report.done["LocalPrior"] = method.adapts and has_spare
    if not adapts and orders != fit.orders:
        steps = method.final_iterations
        fit = reconstruct(
            *problem, method, orders=orders, iterations=steps, start=fit, threads=threads
        )
    if has_spare:
        evidence = gather_evidence(*problem, fit, method, orders=orders, threads=threads)
        best, scatter = adapt(evidence, mask, threads), evidence.variances
        fit = best if adapts else fit
        variances = fit_variances(evidence, best, fit, scan, mask)
        del evidence, best
        # What was done to the slices has lowered their noise, but not their floor.
        if adapts and settings.denoise_method != "mppca" and not settings.unrings_slices:
            share = noise.share_left(fit, scatter, mask)
            noise = replace(noise, sigma=noise.sigma * np.float32(share))
            records = [each.scaled(share) for each in records]
    signal = fit
    if settings.fits_floor and noise.channels:
        signal = noise.without_floor(fit, scan, threads)
        variances = None if variances is None else without_floor(variances, fit, noise)
        before, after = (x.shell_means()[-1][mask] for x in (fit, signal))
        report.done["NoiseFloor"] = True
        report.figures["noise_channels"] = noise.channels
        share = np.median((before - after) / np.maximum(before, 1e-9))
        report.figures["noise_floor_percent"] = 100 * float(share)
    if settings.unrings_fit:
        signal = _unringed(_with_whole_kspace(signal, acquisition, report), acquisition, report)
    if scan.nonlinearity:
        report.warnings += deviation_warnings(scan, bvalue_deviations(acquisition, mask))
    return {
        "coefficients": fit,
        "restored": signal,
        "variances": variances,
        "noise": records,
        "report": report,
    }


def _with_whole_kspace(fit: Coefficients, acquisition: Acquisition, report: Report) -> Coefficients:
    """Undo a zero-filled partial Fourier, if all volumes have it along one axis of the grid."""
    first = acquisition.stacks[0]
    kinds = {
        (stack.run.partial_fourier, stack.run.slice_axis, encoding and encoding[0])
        for stack in acquisition.stacks
        for encoding in map(stack.encoding, stack.volumes)
    }
    fraction, _, along = kinds.pop()
    if kinds or not fraction or fraction <= 0.5 or along is None:
        return fit
    axis, stride = 2 - along, first.noise.strides[1 - along]
    if (gain := missing_gain(fit.images[0], axis, fraction, stride)) == 1:
        return fit
    report.assume(
        f"its partial Fourier ({fraction:g}) was filled with zeros, so the fine detail along the "
        f"phase encoding is raised {gain:.2f} times, against its blur and wider ringing."
    )
    report.done["PartialFourier"] = True
    matrix = restoring_filter(fit.images.shape[1 + axis], fraction, stride, gain)
    return replace(fit, images=matrix @ fit.images if axis == 1 else fit.images @ matrix.T)


def _unringed(fit: Coefficients, acquisition: Acquisition, report: Report) -> Coefficients:
    """Only the shells' means: their edges ring most, and unringing the rest blurs the tracts."""
    rows = band_rows(fit.orders)[0].ravel()
    means, strides = fit.images[rows], acquisition.stacks[0].noise.strides
    down, across = (round(n / stride) for n, stride in zip(means.shape[2:], strides, strict=True))
    if not (size := unringing_size(means[:1], (down, across), report, only_if_ringing=True)):
        return fit
    images = np.array(fit.images)
    images[rows] = degibbs(means, acquired_size=size)
    return replace(fit, images=images)
