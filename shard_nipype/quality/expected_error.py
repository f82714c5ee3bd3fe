"""How far the corrected series probably lies from that of a still head without noise.

In each shell and voxel, the expected squared error is

    a V  +  b δ² |∇S|² / n  +  c m F  +  (y − S)².

V is what the slices leave unknown of the signal S (`model/posterior.py`). δ is the scatter of the
registered poses around the filtered ones, and n the shell's volumes. F is the brain's power near
the grid's highest frequency, spread over it as V |∇S| is. That detail is aliased, and is lost as
the head moves off the grid (m, from 0 to 1). y is the series, where that is not S itself.

a, b and c were fitted to our own simulations, the cases of `benchmarks/expected_error.py`.
"""

import logging
from dataclasses import dataclass
from functools import partial

import numpy as np

from shard_nipype.finding import Finding
from shard_nipype.geometry.acquisition import Acquisition
from shard_nipype.geometry.output_grid import OutputGrid
from shard_nipype.model.evidence import Evidence
from shard_nipype.model.posterior import posterior_variances, relative, roughness, shell_factors
from shard_nipype.model.qspace import Coefficients
from shard_nipype.motion.registration import Measurements
from shard_nipype.parallel import thread_map
from shard_nipype.preprocessing.noise_floor import Magnitude
from shard_nipype.quality.signal import MOST_POINTS, at_points
from shard_nipype.quality.tensor import brain_means
from shard_nipype.scan import Scan
from shard_nipype.scanner.head_noise import HeadNoise
from shard_nipype.scanner.term import Scanner

logger = logging.getLogger("shard_nipype")

_POSTERIOR = 1.25  # a: over 1, since the local prior keeps some noise for the sake of contrast
_POSES = 2.0  # b
_ALIASED = 0.1  # c
_OFF_GRID = 0.25  # voxels of motion, from which m is 1
_LARGE = 10.0  # percent: about the whole signal of a high shell


@dataclass(frozen=True)
class Accuracy:
    figures: dict[str, float]
    # (shell, z, y, x), in percent of the brain's mean b=0. None where the data do not tell.
    errors: np.ndarray | None = None
    warnings: tuple[str, ...] = ()


def fit_variances(
    evidence: Evidence, best: Coefficients, fit: Coefficients, scan: Scan, mask: np.ndarray
) -> np.ndarray:
    """a V, and how far `fit` lies from the `best` one, which has the local prior."""
    variances = _POSTERIOR * posterior_variances(evidence, best, scan, mask)
    if fit is not best:
        difference = fit.images - best.images
        for variance, factors in zip(variances, shell_factors(fit, scan), strict=True):
            variance += np.square(np.tensordot(factors, difference, 1)).sum(axis=0)
    return variances


def without_floor(variances: np.ndarray, fit: Coefficients, noise: HeadNoise) -> np.ndarray:
    """Near the floor the magnitude hardly follows the signal, so removing it amplifies errors."""
    magnitude, means, step = Magnitude(noise.channels), fit.shell_means(), np.sqrt(variances)
    below, above = (magnitude.bias(np.maximum(means + x, 0), noise.sigma) for x in (-step, step))
    return np.square(step + np.maximum(below - above, 0) / 2)


def estimate_accuracy(
    acquisition: Acquisition,
    poses: np.ndarray,
    mask: np.ndarray,
    restored: Coefficients,
    variances: np.ndarray | None,
    measurements: Measurements,
    scanner: Scanner,
    grid: OutputGrid | None,
    measured: np.ndarray | None,
    threads: int = 1,
) -> Accuracy:
    """The expected error of the series, and the brain's mean FA and MD in it.

    The series is the `measured` one on its `grid`, or else the `restored` model.
    """
    scan, grid = acquisition.scan, grid or OutputGrid.of(acquisition)
    points, model = acquisition.grid.points(mask).T, restored.images[:, mask]
    basis = restored.basis(scan)

    def series(volumes: np.ndarray, voxels: slice = slice(None)) -> np.ndarray:
        if measured is None:
            return basis[volumes] @ model[:, voxels]
        images, where = grid.to_stack_order(measured.T), points[:, voxels]
        found = [at_points(images[x : x + 1], grid.whole.affine, where)[0] for x in volumes]
        return np.array(found) / np.float32(scanner.unit)

    sample = slice(None, None, 1 + int(mask.sum()) // MOST_POINTS)
    tensors = brain_means(lambda volumes: series(volumes, sample), scan)
    level = restored.shell_means()[0][mask].mean() if mask.any() else 0.0
    if variances is None or level <= 0:
        return Accuracy({"expected_error_percent": np.nan} | tensors)

    squares = variances + _of_motion(
        acquisition, poses, mask, restored, variances, measurements, threads
    )
    if measured is not None:
        for volume, shell in enumerate(scan.shell_of_volume):
            kept = series(np.array([volume]))[0] - basis[volume] @ model
            squares[shell][mask] += kept**2 / acquisition.volumes_per_shell[shell]
    squares *= np.float32(100 / level) ** 2
    shells = squares[:, mask].mean(axis=1)
    percent = float(np.sqrt(np.average(shells, weights=acquisition.volumes_per_shell)))
    figures = {"expected_error_percent": percent} | tensors
    return Accuracy(figures, np.sqrt(squares), _warnings(scan, percent))


def _of_motion(
    acquisition: Acquisition,
    poses: np.ndarray,
    mask: np.ndarray,
    fit: Coefficients,
    variances: np.ndarray,
    measurements: Measurements,
    threads: int,
) -> np.ndarray:
    """b δ² |∇S|² / n + c m F."""
    pivot, voxel = acquisition.pivot, acquisition.grid.voxel_size
    registered = measurements.poses[measurements.unit_of_shot]
    scatter = np.median(pivot.distances(registered, poses)) / voxel
    moved = np.mean(pivot.distances(poses, np.eye(4)) ** 2) / (_OFF_GRID * voxel) ** 2
    squares = np.empty_like(variances)
    found = thread_map(partial(roughness, fit), shell_factors(fit, acquisition.scan), threads)
    for shell, (slope, fine) in enumerate(found):
        aliased = fine[mask].mean() * relative(variances[shell] * np.sqrt(slope), mask)
        misplaced = scatter**2 * slope / acquisition.volumes_per_shell[shell]
        squares[shell] = _POSES * misplaced + _ALIASED * min(moved, 1) * aliased
    return squares


def _warnings(scan: Scan, percent: float) -> tuple[str, ...]:
    if percent <= _LARGE:
        return ()
    warning = Finding(
        "large-expected-error",
        "check",
        f"{scan.run_names}: the expected error of the corrected series is {percent:.0f}% of the "
        "mean b=0 signal. Look at its map and the report, and consider excluding the scan.",
    )
    logger.warning(warning)
    return (warning,)
