"""The reconstruction on another grid."""

from dataclasses import replace

import numpy as np

from shard_nipype.geometry.acquisition import Grid, slice_planes
from shard_nipype.geometry.output_grid import OutputGrid
from shard_nipype.geometry.resampling import Image, resample
from shard_nipype.kernels.cubic import BSPLINE, PAD
from shard_nipype.kernels.slices import sample_slices
from shard_nipype.method import Method
from shard_nipype.model.evidence import gather_evidence, has_spare_volumes
from shard_nipype.model.local_prior import adapt
from shard_nipype.model.qspace import Coefficients
from shard_nipype.model.slices import Series
from shard_nipype.model.solver import reconstruct
from shard_nipype.model.spectrum import THIN, Spectrum, cosines, frequencies
from shard_nipype.outliers.weights import Weights
from shard_nipype.parallel import thread_map


def fit_on_grid(
    series: Series,
    poses: np.ndarray,
    weights: Weights,
    mask: np.ndarray,
    coefficients: Coefficients,
    restored: Coefficients,
    grid: OutputGrid,
    method: Method,
    threads: int = 1,
) -> Coefficients:
    """The coefficients of the output's box, in the reconstruction's axes.

    Unless the voxels keep their size, they are fitted again, from the final `coefficients` and
    their `series`. Voxels finer than any that were acquired sample the fit's own B-spline.
    The result gets the changes that turned `coefficients` into `restored`.
    """
    acquisition = series.acquisition
    finest = min(stack.window.voxel_size for stack in acquisition.stacks)
    finer = grid.spacing.min() < 0.999 * finest
    box = grid.respaced(np.maximum(grid.spacing, finest)).head if finer else grid.head
    if method.adapts and np.allclose([*box.spacing, *acquisition.grid.spacing], finest, rtol=0.02):
        # No detail is to be gained, and the local prior does best on a grid along the slices.
        fitted = _evaluated(restored, acquisition.grid, grid.head, threads)
    else:
        start = _evaluated(coefficients, acquisition.grid, box, threads)
        brain = resample(Image(mask, acquisition.grid.affine), box) > 0.5
        fitted = _fitted_again(series, poses, weights, brain, start, box, method, threads)
        change = replace(restored, images=restored.images - coefficients.images)
        fitted.images[...] += _evaluated(change, acquisition.grid, box, threads).images
        if finer:
            fitted = _evaluated(fitted, box, grid.head, threads)
    covered = Image(np.ones(acquisition.grid.shape), acquisition.grid.affine)
    fitted.images[...] *= resample(covered, grid.head, order=0)
    return fitted


def _fitted_again(
    series: Series,
    poses: np.ndarray,
    weights: Weights,
    brain: np.ndarray,
    start: Coefficients,
    box: Grid,
    method: Method,
    threads: int,
) -> Coefficients:
    windows = tuple(stack.window.box for stack in series.acquisition.stacks)
    there = replace(series.acquisition, grid=box, window_boxes=windows)
    series = replace(series, acquisition=there).weighted(weights.patches)
    problem = series, poses, weights.shots, brain
    steps = 0 if method.regulariser == "learnt" else method.final_iterations
    fitted = reconstruct(
        *problem, method, orders=start.orders, iterations=steps, start=start, threads=threads
    )
    if method.adapts and has_spare_volumes(there, fitted.orders) and brain.any():
        return adapt(gather_evidence(*problem, fitted, method, threads=threads), brain, threads)
    return fitted


def _evaluated(
    coefficients: Coefficients, source: Grid, target: Grid, threads: int
) -> Coefficients:
    """The images' cubic B-splines at another grid's voxels."""
    spectrum, depth = Spectrum(source), target.shape[0]
    responses = (BSPLINE[0, 1] + 2 * BSPLINE[0, 0] * np.cos(frequencies(n)) for n in source.shape)
    prefilters = [(cosines(len(x), PAD) / x).astype(np.float32) for x in responses]
    to_source = np.tile(np.linalg.solve(source.affine, target.affine), (depth, 1, 1))
    planes, everywhere = slice_planes(to_source, np.arange(depth)), np.ones(target.shape, np.uint8)
    padded = spectrum.filtered(coefficients.images, prefilters)
    images = np.empty((len(padded), *target.shape), np.float32)

    def sample(row: int) -> None:
        images[row] = sample_slices(
            padded[row], BSPLINE, planes, THIN.astype(np.float32), everywhere, True
        )

    thread_map(sample, range(len(images)), threads)
    return replace(coefficients, images=images)
