"""Slices that are not planes, as non-linear gradients excite them.

`bends` is float32 (slice, 3, POWERS, POWERS). The pixel (column, row) of a slice lies at
(column, row, 0) + Σⱼₖ bends[:, j, k] sʲ tᵏ of its plane, where s and t are the row and the column,
scaled to run from −1 to 1 between the slice's edges. `offsets` are the same polynomials in the
volume's voxels.

Kernels take None in their place for flat slices, and are then compiled without any of this.
"""

from typing import Any

import numpy as np

from shard_nipype.kernels.compiler import kernel, part
from shard_nipype.kernels.simd import WIDE, load, load_wide, splat, splat_wide, store

POWERS = 8
NODES = np.polynomial.chebyshev.chebpts1(POWERS)
FROM_NODES = np.linalg.inv(np.vander(NODES, increasing=True))  # from values to coefficients


def offsets_of(planes: np.ndarray, bends: np.ndarray) -> np.ndarray:
    return (planes[..., :3] @ bends.reshape(-1, 3, POWERS**2)).reshape(bends.shape)


@part
def scaled(index: int, length: int) -> Any:
    return np.float32((2 * index + 1) / length - 1)


@kernel
def scaled_axis(length: int) -> np.ndarray:
    """Each pixel's t, and the last one's again for a vector's worth."""
    out = np.empty(length + 2 * WIDE, np.float32)
    for n in range(len(out)):
        out[n] = scaled(min(n, length - 1), length)
    return out


@part
def fill_line(
    out: np.ndarray, at: int, polynomial: np.ndarray, s: float, t: np.ndarray, count: int
) -> None:
    """Its values at `count` of the `t`, from the flat index `at` on. It writes whole vectors."""
    low = high = splat(np.float32(0))
    for j in range(POWERS - 1, -1, -1):
        low = low * splat(s) + load(polynomial, j * POWERS)
        high = high * splat(s) + load(polynomial, j * POWERS + 4)
    store(out, at, low)
    store(out, at + 4, high)
    c = out[at:]
    c0, c1, c2, c3, c4, c5, c6, c7 = c[0], c[1], c[2], c[3], c[4], c[5], c[6], c[7]
    for n in range(0, count, WIDE):
        x = load_wide(t, n)
        value = splat_wide(c5) + x * (splat_wide(c6) + x * splat_wide(c7))
        value = splat_wide(c2) + x * (splat_wide(c3) + x * (splat_wide(c4) + x * value))
        store(out, at + n, splat_wide(c0) + x * (splat_wide(c1) + x * value))


def space_for(
    planes: np.ndarray, bends: np.ndarray | None, shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray] | tuple[None, None]:
    """The offsets of slices of this (slice, row, column) shape, and space for `fill_images`."""
    if bends is None:
        return None, None
    return offsets_of(planes, bends), np.empty((3, shape[1] * shape[2] + WIDE), np.float32)


@part
def fill_images(out: np.ndarray, offsets: np.ndarray, weights: np.ndarray, t: np.ndarray) -> None:
    """One slice's offsets at its flat pixels, in the rows that have any weight."""
    rows, columns = weights.shape
    for row in range(rows):
        if has_weight(weights, row):
            for axis in range(3):
                fill_line(out[axis], row * columns, offsets[axis], scaled(row, rows), t, columns)


@part
def has_weight(weights: np.ndarray, row: int) -> bool:
    anything = np.uint8(0)
    for n in range(weights.shape[1]):
        anything = np.uint8(anything | weights[np.uintp(row), n])
    return bool(anything > 0)


@kernel
def weights_inside(
    planes: np.ndarray, offsets: np.ndarray, weights: np.ndarray, shape: tuple[int, ...], pad: int
) -> np.ndarray:
    """`weights`, with zeros where a pixel lies outside a volume, less `pad` on every side."""
    out, (_, rows, columns) = weights.copy(), weights.shape
    t, line = scaled_axis(columns), np.empty(columns + WIDE, np.float32)
    for k in range(len(planes)):
        for axis in range(3):
            polynomial, p = offsets[k, axis], planes[k, axis]
            half, reach = np.float32(shape[2 - axis] / 2 - pad), -abs(polynomial[0, 0])
            for j in range(POWERS):
                for i in range(POWERS):
                    reach += abs(polynomial[j, i])
            for row in range(rows):
                start = np.float32(p[1] * row + p[3] + 0.5 - half)  # from the volume's middle
                first = start + polynomial[0, 0]
                if max(abs(first), abs(first + p[0] * columns)) + reach > half:
                    fill_line(line, 0, polynomial, scaled(row, rows), t, columns)
                    _keep_within(out[k, row], line, start, p[0], half)
    return out


@part
def _keep_within(
    weights: np.ndarray, line: np.ndarray, start: float, step: float, half: float
) -> None:
    for n in range(len(weights)):
        position = start + step * np.float32(np.int32(n)) + line[n]
        weights[n] = weights[n] if abs(position) <= half else np.uint8(0)


@kernel
def bent_mask_weights(
    mask: np.ndarray, planes: np.ndarray, offsets: np.ndarray, inside: np.ndarray
) -> np.ndarray:
    """As `mask_weights`, of the weights that `weights_inside` has left."""
    out, (_, rows, columns), (nz, ny, nx) = inside.copy(), inside.shape, mask.shape
    t, lines = scaled_axis(columns), np.empty((3, columns + WIDE), np.float32)
    flat, places = mask.ravel(), np.empty(columns, np.uint32)
    for k in range(len(planes)):
        for row in range(rows):
            if has_weight(inside[k], row):
                for n in range(columns):
                    places[n] = 0
                for axis, length in ((2, nz), (1, ny), (0, nx)):
                    p, line = planes[k, axis], lines[axis]
                    fill_line(line, 0, offsets[k, axis], scaled(row, rows), t, columns)
                    _add_index(places, line, np.float32(p[1] * row + p[3] + 0.5), p[0], length)
                for n in range(columns):
                    out[k, row, n] *= np.uint8(flat[places[n]] != 0)
    return out


@part
def _add_index(
    places: np.ndarray, line: np.ndarray, start: float, step: float, length: int
) -> None:
    for n in range(len(places)):
        position = start + step * np.float32(np.int32(n)) + line[n]
        index = np.int32(min(max(position, np.float32(0)), np.float32(length - 1)))
        places[n] = places[n] * np.uint32(length) + np.uint32(index)
