"""Summary images, moved between grids."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from shard_nipype.geometry.acquisition import Grid
from shard_nipype.scan import Run

_PADDING: dict[str, Any] = {"grid-constant": "constant", "nearest": "edge"}  # SciPy's modes
_COVERED = 0.99  # of a voxel: less lies at the edge of a field of view


@dataclass(frozen=True)
class Image:
    values: np.ndarray  # (z, y, x)
    affine: np.ndarray  # (x, y, z, 1) to world mm


def whole_grid(run: Run) -> Grid:
    return Grid.of(run, tuple(slice(0, length) for length in run.stack_shape))


def resample(
    image: Image, grid: Grid, *, order: int = 1, mode: str = "grid-constant"
) -> np.ndarray:
    """The image on `grid`. By default it is zero beyond its own edges."""
    matrix = np.linalg.solve(image.affine, grid.affine)
    if image.values.shape == grid.shape and np.allclose(matrix, np.eye(4), atol=1e-3):
        return image.values.astype(np.float32)
    if order == 1 and mode in _PADDING:
        from shard_nipype.kernels.linear import resample_linear  # Numba is slow to import

        padded = np.pad(np.ascontiguousarray(image.values, np.float32), 1, _PADDING[mode])
        out = np.empty(grid.shape, np.float32)
        resample_linear(padded, np.ascontiguousarray(matrix[:3]), out)
        return out
    return ndimage.affine_transform(
        image.values.astype(np.float32),
        matrix[2::-1, 2::-1],
        matrix[2::-1, 3],
        grid.shape,
        order=order,
        mode=mode,
    )


def covered(seen: Image, grid: Grid) -> np.ndarray:
    """The voxels of `grid` that lie wholly within the true voxels of an image."""
    return resample(seen, grid) > _COVERED


def embed(values: np.ndarray, grid: Grid, run: Run) -> np.ndarray:
    """Images (..., z, y, x) of a grid, in the whole field of view of the run it is cut from."""
    whole = np.zeros((*values.shape[:-3], *run.stack_shape), values.dtype)
    # A grid may reach beyond the run, and that part is left out.
    z, y, x = (slice(max(part.start, 0), part.stop) for part in grid.box)
    inner = whole[..., z, y, x]
    k, j, i = (max(-part.start, 0) for part in grid.box)
    slices, rows, columns = inner.shape[-3:]
    inner[...] = values[..., k : k + slices, j : j + rows, i : i + columns]
    return whole
