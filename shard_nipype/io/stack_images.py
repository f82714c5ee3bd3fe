"""A scan's images in the work folder: in its files' voxel order, but mapped in stack order."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from shard_nipype.errors import InputError
from shard_nipype.geometry.acquisition import Acquisition, Grid
from shard_nipype.geometry.resampling import Image, resample, whole_grid
from shard_nipype.io.workfiles import create_image, map_image, map_stored
from shard_nipype.model.slices import FULL_WEIGHT, halved, to_pixel_weights
from shard_nipype.scan import Run


def create_stack(
    path: Path,
    run: Run,
    grid: Grid,
    shape: tuple[int, ...],
    dtype: DTypeLike,
    scale: float = 1.0,
    description: dict[str, Any] | None = None,
) -> np.ndarray:
    """Zeros of (..., slice, row, column), on `grid` or on its every other pixel."""
    affine = grid.affine if shape[-3:] == grid.shape else grid.affine * [2, 2, 1, 1]
    in_file = run.to_file_order(np.broadcast_to(0, shape)).shape
    affine = affine[:, [*np.argsort(run.stack_axes), 3]]
    return run.to_stack_order(
        create_image(path, in_file[::-1], dtype, affine, scale, description).T
    )


def map_stack(path: Path | str, run: Run) -> tuple[np.ndarray, np.ndarray, float]:
    """The stored numbers and their affine, both in stack order, and the numbers' factor."""
    stored, affine, scale = map_stored(path)
    return run.to_stack_order(stored.T), affine[:, [*run.stack_axes, 3]], scale


class SeriesWriter:
    """An `Allocate` that makes files in a folder: of whole slices, or of the stacks' `windows`."""

    def __init__(self, folder: Path, runs: tuple[Run, ...], windows: Sequence[Grid] = ()) -> None:
        self._folder, self._runs, self._windows = folder, runs, windows
        self.files: dict[str, list[str]] = {}  # by name
        self.made: list[tuple[np.ndarray, str]] = []

    def __call__(
        self, name: str, run: int, shape: tuple[int, ...], dtype: DTypeLike, scale: float
    ) -> np.ndarray:
        path = self._folder / f"{name}{f'_{run + 1}' * (len(self._runs) > 1)}.nii"
        own = self._runs[run]
        whole = not self._windows or shape[-3:] == own.stack_shape
        grid = whole_grid(own) if whole else self._windows[run]
        values = create_stack(path, own, grid, shape, dtype, scale)
        self.files.setdefault(name, []).append(str(path))
        self.made.append((values, str(path)))
        return values


def map_runs(paths: list[str], acquisition: Acquisition) -> tuple[list[np.ndarray], list[float]]:
    """Each run's series, whole or within its stack's window, and the factor of its numbers."""
    pairs = [_map_run(*pair, halved_too=False) for pair in _with_grids(paths, acquisition)]
    return [values for values, _ in pairs], [scale for _, scale in pairs]


def map_pixel_weights(paths: list[str], acquisition: Acquisition) -> list[np.ndarray]:
    """As a layer of `Series`, from images of weights from 0 to 1."""
    layer = []
    for path, run, window in _with_grids(paths, acquisition):
        weights, scale = _map_run(path, run, window, halved_too=True)
        if weights.dtype != np.uint8 or not np.isclose(scale * FULL_WEIGHT, 1):
            weights = weights * np.float32(scale)
            if not 0 <= weights.min() <= weights.max() <= 1.001:
                cause = f"holds weights from {weights.min():g} to {weights.max():g}"
                raise InputError(path, cause, "Give weights from 0 to 1.")
            weights = to_pixel_weights(weights)
        layer.append(weights)
    return layer


def _with_grids(paths: list[str], acquisition: Acquisition) -> list[tuple[str, Run, Grid]]:
    if len(paths) != len(acquisition.stacks):
        cause = f"is one of {len(paths)} files, but the scan has {len(acquisition.stacks)} runs"
        raise InputError(paths[0], cause, "Give a file for each run.")
    return [(path, x.run, x.window) for path, x in zip(paths, acquisition.stacks, strict=True)]


def _map_run(path: str, run: Run, window: Grid, *, halved_too: bool) -> tuple[np.ndarray, float]:
    values, affine, scale = map_stack(path, run)
    values = values[None] if values.ndim == 3 else values
    grids = [(window.shape, window.affine), (run.stack_shape, run.stack_affine)]
    grids += [(halved(window.shape), window.affine * [2, 2, 1, 1])] * halved_too
    count = len(run.volumes)
    if not any(values.shape == (count, *n) and np.allclose(affine, a, 0, 1e-2) for n, a in grids):
        cause = f"does not have the grid and the {count} volumes of {run.image.name}"
        raise InputError(path, cause, "Give a series that was made from that one.")
    return values, scale


def write_mask(path: Path, acquisition: Acquisition, mask: np.ndarray) -> str:
    create_stack(path, acquisition.scan.runs[0], acquisition.grid, mask.shape, np.uint8)[...] = mask
    return str(path)


def read_mask(path: Path | str) -> Image:
    """On its own grid."""
    values, affine = map_image(path)
    if np.prod(values.shape[:-3]) != 1:
        raise InputError(path, "has more than one volume", "Give a 3-D mask.")
    return Image(values.reshape(values.shape[-3:]) > 0, affine)


def read_mask_on(path: Path | str, grid: Grid) -> np.ndarray:
    mask = resample(read_mask(path), grid) > 0.5
    if not mask.any():
        raise InputError(path, "covers none of the series", "Give a mask in its world space.")
    return mask
