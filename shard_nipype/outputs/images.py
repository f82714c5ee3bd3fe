"""Images whose volumes are sums of the coefficients, written a few volumes at a time."""

import math
from itertools import count
from pathlib import Path

import numpy as np

from shard_nipype.geometry.acquisition import Acquisition
from shard_nipype.geometry.output_grid import OutputGrid
from shard_nipype.io.images import nifti_header, write_parts
from shard_nipype.model.harmonics import coefficient_count, sh_basis
from shard_nipype.model.qspace import Coefficients, QSpace
from shard_nipype.parallel import chunks
from shard_nipype.scan import Scan

_VOXELS_AT_ONCE = 12_000_000  # over a few volumes, which share one reading of the coefficients


def model_factors(scan: Scan, coefficients: Coefficients, unit: float) -> np.ndarray:
    """(volume, coefficient): they give the signal at each acquired gradient."""
    return coefficients.basis(scan) * np.float32(unit)


def mssh_factors(
    scan: Scan, coefficients: Coefficients, unit: float, grid: OutputGrid
) -> np.ndarray:
    """(harmonic, shell, coefficient): they lay the shells side by side, filled up with zeros."""
    qspace = QSpace.of(scan, coefficients.orders)
    factors = (qspace.harmonics(np.array(qspace.nodes)).swapaxes(0, 1) * unit).astype(np.float32)
    return _turned(factors, grid)


def _turned(factors: np.ndarray, grid: OutputGrid) -> np.ndarray:
    """For the world axes of the grid's space, whose rotation is R: f'(Rg) = f(g)."""
    if np.array_equal(grid.pose, np.eye(4)):
        return factors
    order = next(order for order in count(0, 2) if coefficient_count(order) >= len(factors))
    directions = np.random.default_rng(0).normal(size=(8 * len(factors), 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    bases = sh_basis(grid.turned(directions), order), sh_basis(directions, order)
    rotation = np.linalg.lstsq(*bases)[0].round(9)  # so that bands stay exactly apart
    return np.tensordot(rotation, factors, 1).astype(np.float32)


def summed(grid: OutputGrid, factors: np.ndarray, images: np.ndarray) -> np.ndarray:
    """(i, j, k, ...) as the files hold them, with the factors' axes in reverse."""
    sums = _sums(factors.reshape(-1, len(images)), images)
    return grid.embed(sums.reshape(*factors.shape[:-1], *sums.shape[1:]))


def write_summed(
    path: Path,
    acquisition: Acquisition,
    factors: np.ndarray,
    images: np.ndarray,
    threads: int,
    grid: OutputGrid | None = None,
) -> None:
    """On `grid`, or else on the first run's."""
    output, matrix = grid or OutputGrid.of(acquisition), factors.reshape(-1, len(images))

    def volumes(part: slice) -> np.ndarray:
        return summed(output, matrix[part], images)

    interval = acquisition.scan.runs[0].repetition_time if factors.ndim == 2 else None
    shape = (*output.shape, *factors.shape[-2::-1])
    header = nifti_header(shape, matrix.dtype, output.affine, interval)
    at_once = min(max(_VOXELS_AT_ONCE // math.prod(output.shape), 4), 20)
    write_parts(path, header, volumes, chunks(len(matrix), at_once), threads)


def _sums(matrix: np.ndarray, images: np.ndarray) -> np.ndarray:
    """`matrix` × `images`, reading only those that it uses."""
    sums = np.zeros((len(matrix), *images.shape[1:]), np.float32)
    used = matrix != 0
    starts, stops = used.argmax(axis=1), used.shape[1] - used[:, ::-1].argmax(axis=1)
    for start in np.unique(starts[used.any(axis=1)]):
        rows = (starts == start) & used.any(axis=1)
        span = slice(start, stops[rows].max())
        sums[rows] = np.tensordot(matrix[rows, span], images[span], 1)
    return sums
