"""Slices through a volume, and back.

`planes` is float32 (slice, 3, 4): each maps (column, row, offset, 1) to the volume's (x, y, z),
where the offset is in slices from the slice's centre. `taps` is float32 (tap, 2): offsets and
their weights. `weights` is uint8 (slice, row, column). A pixel is skipped where its weight is
zero or its centre lies outside the volume. Slices are flat, unless they have `bends`: see that
module.
"""

from typing import Any

import numpy as np

from shard_nipype.kernels.bends import (
    bent_mask_weights,
    fill_images,
    offsets_of,
    scaled_axis,
    space_for,
    weights_inside,
)
from shard_nipype.kernels.compiler import kernel, part
from shard_nipype.kernels.cubic import (
    BLOCK,
    COLUMN,
    PAD,
    ROW,
    TABLE_ROWS,
    VALUE,
    gather,
    prepare,
    scatter,
)


@part
def columns_inside(
    plane: np.ndarray, row: int, columns: int, shape: tuple[int, ...], pad: float
) -> tuple[int, int]:
    """The range of a row's columns that fall within a volume, less `pad` on every side."""
    low, high = 0.0, columns - 1.0
    for axis in range(3):
        start, step = plane[axis, 1] * row + plane[axis, 3], plane[axis, 0]
        before, after = -0.5 - start, shape[2 - axis] - 2 * pad - 0.5 - start
        if abs(step) > 1e-9:
            low = max(low, min(before / step, after / step))
            high = min(high, max(before / step, after / step))
        elif before > 0 or after < 0:
            return 0, 0
    return (int(np.ceil(low)), int(high) + 1) if low <= high else (0, 0)


# Callers wrap their constants in NumPy types, or this would be compiled for each literal value.
@part
def collect(
    table: np.ndarray,
    pixels: np.ndarray,
    weights: np.ndarray,
    plane: np.ndarray,
    shape: tuple[int, ...],
    extend: bool,
    resume: int,
) -> tuple[int, int]:
    """List a slice's next pixels, from flat index `resume`, in the table and in `pixels`.

    Returns their count, and where to resume. With `extend`, the volume's `shape` is no bound.
    """
    rows, columns = weights.shape
    count = 0
    for row in range(resume // columns, rows):
        first, stop = 0, columns
        if not extend:
            first, stop = columns_inside(plane, row, columns, shape, float(PAD))
        for column in range(max(first, resume - row * columns, 0), stop):
            if weights[np.uintp(row), np.uintp(column)]:
                if count == BLOCK:
                    return count, row * columns + column
                at = np.uintp(count)
                pixels[at] = row * columns + column
                table[np.uintp(COLUMN + count)], table[np.uintp(ROW + count)] = column, row
                count += 1
    return count, rows * columns


@part
def _sample_block(
    table: np.ndarray,
    starts: np.ndarray,
    count: int,
    volume: np.ndarray,
    cubic: np.ndarray,
    plane: np.ndarray,
    taps: np.ndarray,
    pixels: np.ndarray,
    bend: Any,
) -> None:
    for n in range(count):
        table[VALUE + n] = 0
    for tap in range(len(taps)):
        prepare(table, starts, count, plane, taps[tap, 0], volume.shape, cubic, pixels, bend)
        gather(table, starts, count, volume, cubic, taps[tap, 1])


def sample_slices(
    volume: np.ndarray,
    cubic: np.ndarray,
    planes: np.ndarray,
    taps: np.ndarray,
    weights: np.ndarray,
    extend: bool,
    bends: np.ndarray | None = None,
) -> np.ndarray:
    """Slices of a padded volume, zero where skipped. With `extend`, its edges go on for ever."""
    offsets, bend = space_for(planes, bends, weights.shape)
    if offsets is not None and not extend:
        weights, extend = weights_inside(planes, offsets, weights, volume.shape, PAD), True
    return _sample_all(volume, cubic, planes, taps, weights, extend, offsets, bend)


@kernel
def _sample_all(
    volume: np.ndarray,
    cubic: np.ndarray,
    planes: np.ndarray,
    taps: np.ndarray,
    weights: np.ndarray,
    extend: bool,
    offsets: Any,
    bend: Any,
) -> np.ndarray:
    out = np.zeros((len(weights), weights[0].size), np.float32)
    table = np.empty(TABLE_ROWS * BLOCK, np.float32)
    pixels, starts = np.empty(BLOCK, np.uint32), np.empty(BLOCK, np.int32)
    for k in range(len(planes)):
        if bend is not None:
            fill_images(bend, offsets[k], weights[k], scaled_axis(weights.shape[2]))
        resume = np.intp(0)
        while resume < out.shape[1]:
            count, resume = collect(
                table, pixels, weights[k], planes[k], volume.shape, extend, resume
            )
            _sample_block(table, starts, count, volume, cubic, planes[k], taps, pixels, bend)
            for n in range(count):
                out[k, pixels[n]] = table[VALUE + n]
    return out.reshape(weights.shape)


def spread_residuals(
    volume: np.ndarray,
    cubic: np.ndarray,
    planes: np.ndarray,
    taps: np.ndarray,
    weights: np.ndarray,
    slice_weights: np.ndarray,
    data: np.ndarray,
    out: np.ndarray,
    bends: np.ndarray | None = None,
) -> None:
    """Add Sᵀ W (data - S volume) to the padded `out`, S being `sample_slices`.

    `data` with no slices stands for zeros.
    """
    offsets, bend = space_for(planes, bends, weights.shape)
    if offsets is not None:
        weights = weights_inside(planes, offsets, weights, volume.shape, PAD)
    _spread_all(volume, cubic, planes, taps, weights, slice_weights, data, out, offsets, bend)


@kernel
def _spread_all(
    volume: np.ndarray,
    cubic: np.ndarray,
    planes: np.ndarray,
    taps: np.ndarray,
    weights: np.ndarray,
    slice_weights: np.ndarray,
    data: np.ndarray,
    out: np.ndarray,
    offsets: Any,
    bend: Any,
) -> None:
    table = np.empty(TABLE_ROWS * BLOCK, np.float32)
    pixels, starts = np.empty(BLOCK, np.uint32), np.empty(BLOCK, np.int32)
    extend = np.bool_(bend is not None)  # its pixels outside the volume have no weight
    size, flat_data, flat_weights = weights[0].size, data.ravel(), weights.ravel()
    for k in range(len(planes)):
        if bend is not None:
            fill_images(bend, offsets[k], weights[k], scaled_axis(weights.shape[2]))
        resume = np.intp(0)
        while resume < size:
            count, resume = collect(
                table, pixels, weights[k], planes[k], volume.shape, extend, resume
            )
            _sample_block(table, starts, count, volume, cubic, planes[k], taps, pixels, bend)
            for n in range(count):
                at = np.uintp(k * size + pixels[n])
                measured = flat_data[at] if len(data) else np.float32(0)
                table[VALUE + n] = np.float32(flat_weights[at]) * (measured - table[VALUE + n])
            for tap in range(len(taps)):
                if len(taps) > 1:  # else the table still holds this tap's weights
                    prepare(
                        table,
                        starts,
                        count,
                        planes[k],
                        taps[tap, 0],
                        volume.shape,
                        cubic,
                        pixels,
                        bend,
                    )
                scatter(table, starts, count, out, cubic, taps[tap, 1] * slice_weights[k])


def mask_weights(
    mask: np.ndarray, planes: np.ndarray, weights: np.ndarray, bends: np.ndarray | None = None
) -> np.ndarray:
    """`weights` where the nearest voxel of an unpadded mask is set, and zero elsewhere."""
    if bends is None:
        return _flat_mask_weights(mask, planes, weights)
    offsets = offsets_of(planes, bends)
    inside = weights_inside(planes, offsets, weights, mask.shape, 0)
    return bent_mask_weights(mask, planes, offsets, inside)


@kernel
def _flat_mask_weights(mask: np.ndarray, planes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    out = np.zeros(weights.shape, np.uint8)
    _, ny, nx = mask.shape
    flat = mask.ravel()
    last, at = np.int32(len(flat) - 1), np.empty(weights.shape[2], np.int32)
    for k in range(len(planes)):
        p = planes[k]
        dx, dy, dz = np.float32(p[0, 0]), np.float32(p[1, 0]), np.float32(p[2, 0])
        for row in range(weights.shape[1]):
            first, stop = columns_inside(p, row, weights.shape[2], mask.shape, 0.0)
            x = np.float32(p[0, 1] * row + p[0, 3] + 0.5 + first * p[0, 0])
            y = np.float32(p[1, 1] * row + p[1, 3] + 0.5 + first * p[1, 0])
            z = np.float32(p[2, 1] * row + p[2, 3] + 0.5 + first * p[2, 0])
            for n in range(stop - first):  # apart from the next loop, so that it is vectorised
                t = np.float32(np.int32(n))
                line = np.int32(np.int32(z + t * dz) * np.int32(ny) + np.int32(y + t * dy))
                voxel = np.int32(line * np.int32(nx) + np.int32(x + t * dx))
                at[n] = min(max(voxel, np.int32(0)), last)  # rounding can put an edge outside
            source, target = weights[k, row, first:], out[k, row, first:]
            for n in range(stop - first):
                target[n] = source[n] * flat[np.uint32(at[n])]
    return out
