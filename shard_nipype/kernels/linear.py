"""Trilinear interpolation of a whole image."""

import numpy as np

from shard_nipype.kernels.compiler import kernel, part


@part
def _cell(position: float, length: int) -> tuple[np.uintp, np.float32]:
    """The voxel before a position, and the way from there to the next. The edges go on for ever."""
    position = min(max(position, 0.0), length - 1.0)
    first = min(int(position), length - 2)
    return np.uintp(first), np.float32(position - first)


@part
def _along_x(image: np.ndarray, k: np.uintp, j: np.uintp, i: np.uintp, way: np.float32) -> float:
    return (np.float32(1) - way) * image[k, j, i] + way * image[k, j, i + np.uintp(1)]


@kernel
def resample_linear(padded: np.ndarray, matrix: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` (z, y, x) from an image that is padded by one voxel on each side.

    `matrix` (3, 4) takes (x, y, z, 1) of `out` to (x, y, z) of the image without its padding.
    """
    nz, ny, nx = padded.shape
    m, one, next_ = matrix, np.float32(1), np.uintp(1)
    for z in range(out.shape[0]):
        for y in range(out.shape[1]):
            x0 = m[0, 1] * y + m[0, 2] * z + m[0, 3] + 1
            y0 = m[1, 1] * y + m[1, 2] * z + m[1, 3] + 1
            z0 = m[2, 1] * y + m[2, 2] * z + m[2, 3] + 1
            for x in range(out.shape[2]):
                i, u = _cell(x0 + m[0, 0] * x, nx)
                j, v = _cell(y0 + m[1, 0] * x, ny)
                k, w = _cell(z0 + m[2, 0] * x, nz)
                below = (one - v) * _along_x(padded, k, j, i, u)
                below += v * _along_x(padded, k, j + next_, i, u)
                above = (one - v) * _along_x(padded, k + next_, j, i, u)
                above += v * _along_x(padded, k + next_, j + next_, i, u)
                out[z, y, x] = (one - w) * below + w * above
