"""How far the slices are from their prediction, summed up on every other pixel."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial
from itertools import product

import numpy as np
from scipy import linalg

from shard_nipype.kernels.blocks import block_moments
from shard_nipype.kernels.slices import mask_weights
from shard_nipype.method import Model
from shard_nipype.model.forward import ForwardModel, Group
from shard_nipype.model.qspace import Coefficients, QSpace, fitted_bvalues
from shard_nipype.model.slices import (
    FULL_WEIGHT,
    Series,
    filter_slices,
    halved,
    smoothing_matrix,
)
from shard_nipype.outliers.weights import Weights

_PATCH_SIGMA = 0.75  # blocks: it lowers the noise, and keeps a spot of a few voxels
_MOST_LEVERAGE = 0.5  # so that a residual is at most doubled


@dataclass(frozen=True)
class Residuals:
    """Maps of one shell in one run, each (volume, slice, row, column).

    They are in blocks of 2×2 pixels, or have one block per slice.
    """

    run: int
    volumes: np.ndarray  # counted over the scan
    cover: np.ndarray  # the weight of a block's pixels that lie in the brain
    energy: np.ndarray  # their weighted squared residuals
    patch: np.ndarray  # the residual around the block, smoothed
    signal: np.ndarray  # the prediction, smoothed alike


def leave_out_factors(series: Series, weights: np.ndarray, orders: tuple[int, ...]) -> np.ndarray:
    """Per shell, g such that a residual of weight w would be 1 + g w times as large if left out."""
    acquisition = series.acquisition
    shots = np.bincount(acquisition.shell_of_shot)
    kept = np.bincount(acquisition.shell_of_shot, weights) / shots
    scan = acquisition.scan
    basis = QSpace.of(scan, orders).basis(fitted_bvalues(scan), scan.directions)
    # On a shell, the volumes' leverages add up to its number of coefficients.
    unknowns = np.bincount(scan.shell_of_volume, np.square(linalg.orth(basis)).sum(axis=1))
    leverage = np.minimum(
        unknowns / np.maximum(kept * acquisition.volumes_per_shell, 1), _MOST_LEVERAGE
    )
    return leverage / (1 - leverage)


def measure_residuals(
    series: Series,
    poses: np.ndarray,
    used: Weights,
    mask: np.ndarray,
    coefficients: Coefficients,
    settings: Model,
    *,
    leave_out: np.ndarray,
    fine: bool = True,
    threads: int = 1,
) -> Iterator[Residuals]:
    """The residuals, as they would be had each sample been left out of the reconstruction.

    Otherwise a shot, once rejected, would fit worse than its equals and stay rejected. `used`
    are the reconstruction's weights. Unless `fine`, a slice is one block.
    """
    acquisition = series.acquisition

    def measure(maps: np.ndarray, volumes: np.ndarray, group: Group, contrast: np.ndarray) -> None:
        run = acquisition.run_of_volume[group.volume]
        weights = series.pixel_weights(group.volume, group.slices)
        pixels = mask_weights(mask, group.planes, weights, group.bends)
        prediction = model.predict(group, contrast, pixels)
        moments = block_moments(series.read(group.volume, group.slices), prediction, pixels)
        influence = used.shots[group.shots][group.owners, None, None].astype(np.float32)
        if used.patches is not None:
            index = group.volume - acquisition.stacks[run].volumes.start
            influence = influence * used.patches[run][index, group.slices] / FULL_WEIGHT
        factor = (
            1 + np.float32(leave_out[acquisition.scan.shell_of_volume[group.volume]]) * influence
        )
        if fine:
            moments[2:] = [filter_slices(x, *map(_smoothing, x.shape[1:])) for x in moments[2:]]
        moments[1] *= factor**2
        moments[2] *= factor
        found = moments if fine else moments.sum(axis=(2, 3), keepdims=True)
        maps[:, np.argmax(volumes == group.volume), group.slices] = found

    blocks = QSpace.of(acquisition.scan, coefficients.orders).blocks
    for (run, stack), (shells, _) in product(enumerate(acquisition.stacks), blocks):
        own = (acquisition.run_of_shot == run) & np.isin(acquisition.shell_of_shot, shells)
        if not own.any():
            continue
        orders, shots = coefficients.orders, np.flatnonzero(own)
        model = ForwardModel(acquisition, orders, poses, settings, shots=shots, threads=threads)
        volumes = np.unique(acquisition.volume_of_shot[own])
        labels = np.array(acquisition.scan.shell_of_volume)[volumes]
        volumes = volumes[np.argsort(labels, kind="stable")]
        shape = halved(stack.window.shape) if fine else (stack.window.shape[0], 1, 1)
        maps = np.empty((4, len(volumes), *shape), np.float32)
        model.visit(coefficients.images, partial(measure, maps, volumes))
        ends = np.flatnonzero(np.diff(np.sort(labels))) + 1
        for members, part in zip(np.split(volumes, ends), np.split(maps, ends, 1), strict=True):
            yield Residuals(run, members, *part)


@cache
def _smoothing(length: int) -> np.ndarray:
    return smoothing_matrix(length, _PATCH_SIGMA, np.arange(length))
