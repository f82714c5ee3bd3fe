"""Scattered slices, interpolated onto a grid with a windowed sinc."""

from typing import Any

import numpy as np

from shard_nipype.kernels.compiler import kernel, part
from shard_nipype.kernels.simd import load, splat, store, total
from shard_nipype.kernels.slices import columns_inside
from shard_nipype.kernels.unwarp import TAPS

REACH = TAPS // 2  # pixels and slices, on each side of a point


@part
def _split(position: float, phases: int) -> tuple[np.int32, np.int32]:
    """The first neighbour's index, given a padding of `REACH`, and the start of its table row."""
    shifted = position + np.float32(1)
    first = np.int32(shifted)
    return first, TAPS * np.int32((shifted - np.float32(first)) * np.float32(phases) + 0.5)


@part
def _cell(position: float, length: int) -> tuple[int, Any]:
    within: Any = min(max(position, np.float32(0)), np.float32(length - 1.001))
    return int(within), splat(within - np.float32(int(within)))


@part
def _shift_at(shifts: np.ndarray, u: float, v: float, w: float) -> Any:
    """Linear interpolation of (slice, row, column, 4) vectors."""
    depth, rows, columns, _ = shifts.shape
    (i, along), (j, down), (k, across) = _cell(u, columns), _cell(v, rows), _cell(w, depth)
    found, one = splat(np.float32(0)), splat(np.float32(1))
    for step in range(4):
        at = 4 * (((k + step // 2) * rows + j + step % 2) * columns + i)
        share = (across if step // 2 else one - across) * (down if step % 2 else one - down)
        found = found + share * (load(shifts, at) * (one - along) + load(shifts, at + 4) * along)
    return found


@kernel
def add_slices(
    padded: np.ndarray,
    weights: np.ndarray,
    maps: np.ndarray,
    table: np.ndarray,
    sums: np.ndarray,
    shifts: Any = None,
) -> None:
    """Add each slice to the voxels within `REACH` slices of it, at a distance d.

    `padded` is (slice, row, column), with `REACH` more pixels on each side of a slice than
    `weights`. Each of `maps` (slice, 3, 4) takes a voxel's (x, y, z, 1) to (column, row, d).
    `table` is from `sinc_table`. `sums` (3, z, y, x) gains sinc(d) × the slice's interpolated
    value, sinc(d) × its nearest weight, and max(1 - |d|, 0) × that weight.

    `shifts` is None for flat slices. Else it has, for each pixel and equally many more beyond each
    side of the stack, how far from there its signal appears: (slice, row, column, 4).
    """
    _, rows, columns = weights.shape
    margin, shift, widened = 0, np.zeros(4, np.float32), np.empty((3, 4), np.float32)
    if shifts is not None:
        margin = (len(shifts) - len(weights)) // 2
    phases, width, taps = len(table) - 1, padded.shape[2], table.ravel()
    slab, plane = (TAPS - 1, rows, columns), np.empty((3, 4), np.float32)
    for k in range(len(maps)):
        pixels = padded[k]
        for z in range(sums.shape[1]):
            for axis in range(3):
                plane[axis, 0], plane[axis, 1] = maps[k, axis, 0], maps[k, axis, 1]
                plane[axis, 3] = maps[k, axis, 2] * z + maps[k, axis, 3]
            plane[2, 3] += REACH - 1  # from the slab's first slice
            for axis in range(3):  # a voxel this far outside may be shifted into the slab
                widened[axis, 0], widened[axis, 1] = plane[axis, 0], plane[axis, 1]
                widened[axis, 3] = plane[axis, 3] + margin
            for y in range(sums.shape[2]):
                first, stop = columns_inside(widened, y, sums.shape[3], slab, float(-margin))
                u0 = plane[0, 1] * np.float32(y) + plane[0, 3]
                v0 = plane[1, 1] * np.float32(y) + plane[1, 3]
                d0 = plane[2, 1] * np.float32(y) + plane[2, 3]
                for x in range(first, stop):
                    at = np.float32(x)
                    u, v, d = u0 + plane[0, 0] * at, v0 + plane[1, 0] * at, d0 + plane[2, 0] * at
                    if shifts is not None:
                        more, own = np.float32(margin), np.float32(margin + k + 1 - REACH)
                        store(shift, 0, _shift_at(shifts, u + more, v + more, d + own))
                        u, v, d = u + shift[0], v + shift[1], d + shift[2]
                        if max(u - columns, v - rows, d - slab[0], -1 - min(u, v, d)) > -0.5:
                            continue
                    u = min(max(u, np.float32(0)), np.float32(columns - 1))
                    v = min(max(v, np.float32(0)), np.float32(rows - 1))
                    weight = weights[k, np.uint32(v + 0.5), np.uint32(u + 0.5)]
                    (i, along), (j, down) = _split(u, phases), _split(v, phases)
                    n, across = _split(d, phases)
                    low = high = splat(np.float32(0))
                    for row in range(TAPS):
                        start, tap = (j + row) * width + i, splat(taps[np.uint32(down + row)])
                        low = low + tap * load(pixels, start)
                        high = high + tap * load(pixels, start + 4)
                    value = total(low * load(taps, along) + high * load(taps, along + 4))
                    sinc = taps[np.uint32(across + TAPS - 1 - n)]
                    sums[0, z, y, x] += sinc * value
                    sums[1, z, y, x] += sinc * weight
                    sums[2, z, y, x] += max(1 - abs(d - (REACH - 1)), 0) * weight
