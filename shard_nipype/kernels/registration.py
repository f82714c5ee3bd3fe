"""The normal equations of volume-to-slice registration."""

from typing import Any

import numpy as np

from shard_nipype.kernels.bends import fill_images, scaled_axis, space_for
from shard_nipype.kernels.compiler import kernel, part
from shard_nipype.kernels.cubic import (
    BLOCK,
    SLOPE_X,
    SLOPE_Y,
    SLOPE_Z,
    TABLE_ROWS,
    VALUE,
    X,
    Y,
    Z,
    gather_with_slopes,
    prepare,
)
from shard_nipype.kernels.slices import collect

# The columns of [J r]: what the model's derivative is taken for, and the residual.
POSE = slice(0, 6)  # a twist, applied after the slice's pose
# Columns 6 to 14: a displacement along the phase encoding, by x, y, z, x², y², z², yz, zx and xy.
RESIDUAL = 15
GAIN = slice(16, 20)  # an intensity factor, constant and linear in position
COLUMNS = 20

# Weighted sums over blocks of pixels: of the prediction v, of its change a with a displacement
# along the phase encoding, and of the difference r = data - v.
VALUE_SQUARED, VALUE_RESIDUAL, SHIFT_SQUARED, SHIFT_RESIDUAL, SHIFT_VALUE = range(5)
MOMENTS = 5

# After the table's own rows: the data, the roots of their weights, a, and the columns of [J r].
_DATA, _ROOT, _ALONG, _J = ((TABLE_ROWS + row) * BLOCK for row in range(4))


@part
def _fill_columns(
    table: np.ndarray, count: int, m: tuple, u: tuple, gain: tuple, step: tuple, floor: float
) -> None:
    """The tuples hold `to_world`, `from_world`, the gain and the encoding, by value."""
    for n in range(count):
        x, y, z, root = table[X + n], table[Y + n], table[Z + n], table[_ROOT + n]
        qx = m[0][0] * x + m[0][1] * y + m[0][2] * z + m[0][3]
        qy = m[1][0] * x + m[1][1] * y + m[1][2] * z + m[1][3]
        qz = m[2][0] * x + m[2][1] * y + m[2][2] * z + m[2][3]
        scale = root * (gain[0] + gain[1] * qx + gain[2] * qy + gain[3] * qz)
        sx, sy, sz = table[SLOPE_X + n], table[SLOPE_Y + n], table[SLOPE_Z + n]
        gx = scale * (u[0][0] * sx + u[1][0] * sy + u[2][0] * sz)
        gy = scale * (u[0][1] * sx + u[1][1] * sy + u[2][1] * sz)
        gz = scale * (u[0][2] * sx + u[1][2] * sy + u[2][2] * sz)
        along = -(gx * step[0] + gy * step[1] + gz * step[2])
        above = table[VALUE + n] - floor
        residual, value = root * (table[_DATA + n] - floor) - scale * above, root * above
        at = _J + n
        table[at], table[at + BLOCK], table[at + 2 * BLOCK] = gx, gy, gz
        table[at + 3 * BLOCK] = qy * gz - qz * gy
        table[at + 4 * BLOCK] = qz * gx - qx * gz
        table[at + 5 * BLOCK] = qx * gy - qy * gx
        table[at + 6 * BLOCK], table[at + 7 * BLOCK] = along * qx, along * qy
        table[at + 8 * BLOCK], table[at + 9 * BLOCK] = along * qz, along * qx * qx
        table[at + 10 * BLOCK], table[at + 11 * BLOCK] = along * qy * qy, along * qz * qz
        table[at + 12 * BLOCK], table[at + 13 * BLOCK] = along * qy * qz, along * qz * qx
        table[at + 14 * BLOCK], table[at + 15 * BLOCK] = along * qx * qy, residual
        table[at + 16 * BLOCK], table[at + 17 * BLOCK] = value, value * qx
        table[at + 18 * BLOCK], table[at + 19 * BLOCK] = value * qy, value * qz
        table[_ALONG + n] = along


@part
def _add_moments(
    table: np.ndarray, count: int, pixels: np.ndarray, labels: np.ndarray, out: np.ndarray
) -> None:
    for n in range(count):
        block, value = np.uintp(labels[pixels[n]]), table[_ROOT + n] * table[VALUE + n]
        along, residual = table[_ALONG + n], table[_ROOT + n] * table[_DATA + n] - value
        out[block, VALUE_SQUARED] += value * value
        out[block, VALUE_RESIDUAL] += value * residual
        out[block, SHIFT_SQUARED] += along * along
        out[block, SHIFT_RESIDUAL] += along * residual
        out[block, SHIFT_VALUE] += along * value


@part
def _add_products(table: np.ndarray, count: int, out: np.ndarray) -> None:
    """Add the columns' inner products to `out`, in tiles of 2×2 to halve the loads."""
    for i in range(0, COLUMNS, 2):
        for j in range(i, COLUMNS, 2):
            left, right = table[_J + i * BLOCK :], table[_J + j * BLOCK :]
            a = b = c = d = np.float32(0)
            for n in range(count):
                a += left[n] * right[n]
                b += left[n] * right[BLOCK + n]
                c += left[BLOCK + n] * right[n]
                d += left[BLOCK + n] * right[BLOCK + n]
            out[i, j] += a
            out[i, j + 1] += b
            out[i + 1, j] += c
            out[i + 1, j + 1] += d


@part
def _four(row: np.ndarray) -> tuple:
    return row[0], row[1], row[2], row[-1]


def normal_equations(
    volumes: np.ndarray,
    which: np.ndarray,
    cubic: np.ndarray,
    planes: np.ndarray,
    taps: np.ndarray,
    weights: np.ndarray,
    data: np.ndarray,
    to_world: np.ndarray,
    from_world: np.ndarray,
    encodings: np.ndarray,
    gains: np.ndarray,
    floor: float,
    labels: np.ndarray,
    moments: np.ndarray,
    bends: np.ndarray | None = None,
) -> np.ndarray:
    """[J r]ᵀ W [J r] of each slice, for data − floor ≈ gain(position) × (volume(position) − floor).

    `which` has each slice's place among the `volumes`.
    `to_world` (3, 4) takes the volume's voxels to positions relative to the pivot of rotations;
    `from_world` (3, 3) is the inverse of its linear part. Per slice, `encodings` (3,) is a step
    along the phase encoding in those positions' axes, and `gains` (4,) is the constant and the
    slopes. For the rest see `slices`, except that the volume's edges go on for ever, so that
    the same pixels count at every pose.

    `labels` has each flat pixel's block. Their sums are added to `moments` (slice, block, moment).
    """
    offsets, bend = space_for(planes, bends, weights.shape)
    frames = to_world, from_world, encodings
    return _equations(
        volumes,
        which,
        cubic,
        planes,
        taps,
        weights,
        data,
        frames,
        gains,
        floor,
        labels,
        moments,
        offsets,
        bend,
    )


@kernel
def _equations(
    volumes: np.ndarray,
    which: np.ndarray,
    cubic: np.ndarray,
    planes: np.ndarray,
    taps: np.ndarray,
    weights: np.ndarray,
    data: np.ndarray,
    frames: tuple[np.ndarray, np.ndarray, np.ndarray],
    gains: np.ndarray,
    floor: float,
    labels: np.ndarray,
    moments: np.ndarray,
    offsets: Any,
    bend: Any,
) -> np.ndarray:
    to_world, from_world, encodings = frames
    out = np.zeros((len(planes), COLUMNS, COLUMNS))
    table = np.empty(_J + COLUMNS * BLOCK, np.float32)
    pixels, starts = np.empty(BLOCK, np.uint32), np.empty(BLOCK, np.int32)
    m = _four(to_world[0]), _four(to_world[1]), _four(to_world[2])
    u = _four(from_world[0]), _four(from_world[1]), _four(from_world[2])
    extend = np.bool_(True)
    size, flat_data, flat_weights = weights[0].size, data.ravel(), weights.ravel()
    for k in range(len(planes)):
        volume = volumes[which[k]]
        if bend is not None:
            fill_images(bend, offsets[k], weights[k], scaled_axis(weights.shape[2]))
        resume = np.intp(0)
        while resume < size:
            count, resume = collect(
                table, pixels, weights[k], planes[k], volume.shape, extend, resume
            )
            for n in range(4 * BLOCK):
                table[VALUE + n] = 0
            for tap in range(len(taps)):
                prepare(
                    table, starts, count, planes[k], taps[tap, 0], volume.shape, cubic, pixels, bend
                )
                gather_with_slopes(table, starts, count, volume, cubic, taps[tap, 1])
            if len(taps) > 1:  # positions are those of the slice's centre
                prepare(
                    table,
                    starts,
                    count,
                    planes[k],
                    np.float32(0),
                    volume.shape,
                    cubic,
                    pixels,
                    bend,
                )
            for n in range(count):
                at = np.uintp(k * size + pixels[n])
                table[_DATA + n], table[_ROOT + n] = flat_data[at], flat_weights[at]
            for n in range(count):
                table[_ROOT + n] = np.sqrt(table[_ROOT + n])
            _fill_columns(
                table, count, m, u, _four(gains[k]), _four(encodings[k]), np.float32(floor)
            )
            _add_products(table, count, out[k])
            _add_moments(table, count, pixels, labels, moments[k])
        for i in range(COLUMNS):
            for j in range(i):
                out[k, i, j] = out[k, j, i]
    return out
