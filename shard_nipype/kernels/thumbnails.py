"""What some features leave unexplained of a thumbnail, and of its derivatives by a twist."""

import numpy as np

from shard_nipype.kernels.compiler import kernel, part
from shard_nipype.kernels.cubic import (
    BLOCK,
    BSPLINE,
    SLOPE_X,
    SLOPE_Y,
    SLOPE_Z,
    TABLE_ROWS,
    VALUE,
    X,
    gather_with_slopes,
    weigh,
)

_OWN = 7  # rows: the value, and its six derivatives
_RIDGE = 1e-5  # of the number of points, on the features


@kernel
def unexplained(
    padded: np.ndarray,
    matrices: np.ndarray,
    bounds: np.ndarray,
    points: np.ndarray,
    features: np.ndarray,
    known: np.ndarray,
    out: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Fill `out` (pose, 2, 7, 7): products of the residuals after the first feature, and after all.

    The (pose, 3, 4) `matrices` take the (3, n) `points` into the B-spline `padded`. Those that are
    `known` and land within its (2, 3) `bounds` are used, and their `counts` are filled in. Twists
    are about the points' origin, and values are relative to their mean magnitude.
    """
    table, starts = np.empty(TABLE_ROWS * BLOCK, np.float32), np.empty(BLOCK, np.int32)
    cubic, size = BSPLINE.copy(), len(features) + _OWN
    # The features are nearly collinear, so in single precision rounding would move the poses.
    used, rows, products = np.empty(BLOCK), np.empty((size, BLOCK)), np.empty((size, size))
    for pose in range(len(matrices)):
        matrix, magnitude, counts[pose] = matrices[pose], 0.0, 0
        products.fill(0)
        for first in range(0, points.shape[1], BLOCK):
            count = min(BLOCK, points.shape[1] - first)
            x, y, z = points[0, first:], points[1, first:], points[2, first:]
            for n in range(count):
                used[n] = known[first + n]
            for axis in range(3):
                a, b, c, d = matrix[axis, 0], matrix[axis, 1], matrix[axis, 2], matrix[axis, 3]
                low, high, at = bounds[0, axis], bounds[1, axis], table[X + axis * BLOCK :]
                for n in range(count):
                    at[n] = a * x[n] + b * y[n] + c * z[n] + d
                    used[n] *= (low < at[n]) & (at[n] < high)
            for n in range(4 * BLOCK):
                table[VALUE + n] = 0
            weigh(table, starts, count, padded.shape, cubic)
            gather_with_slopes(table, starts, count, padded, cubic, np.float32(1))
            for n in range(count):
                magnitude += abs(table[VALUE + n])
                counts[pose] += used[n]
            for row in range(len(features)):
                feature = features[row, first:]
                for n in range(count):
                    rows[row, n] = used[n] * feature[n]
            _fill_own(rows[len(features) :], table, count, matrix, x, y, z, used)
            _add_products(products, rows, count)
        _regress(products, magnitude / points.shape[1] + 1e-30, out[pose])


@part
def _fill_own(
    rows: np.ndarray,
    table: np.ndarray,
    count: int,
    matrix: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    z: np.ndarray,
    used: np.ndarray,
) -> None:
    for n in range(count):
        rows[0, n] = used[n] * table[VALUE + n]
    for axis in range(3):
        a, b, c = matrix[0, axis], matrix[1, axis], matrix[2, axis]
        for n in range(count):
            slope = a * table[SLOPE_X + n] + b * table[SLOPE_Y + n] + c * table[SLOPE_Z + n]
            rows[1 + axis, n] = used[n] * slope
    for n in range(count):
        gx, gy, gz = rows[1, n], rows[2, n], rows[3, n]
        rows[4, n] = y[n] * gz - z[n] * gy
        rows[5, n] = z[n] * gx - x[n] * gz
        rows[6, n] = x[n] * gy - y[n] * gx


@part
def _add_products(products: np.ndarray, rows: np.ndarray, count: int) -> None:
    """To the upper triangle."""
    for i in range(len(rows)):
        for j in range(i, len(rows)):
            total = 0.0
            for n in range(count):
                total += rows[i, n] * rows[j, n]
            products[i, j] += total


@part
def _regress(products: np.ndarray, unit: float, out: np.ndarray) -> None:
    """Eliminate one feature after another from the upper triangle."""
    size, ridge = len(products), _RIDGE * (products[0, 0] + 1)
    own = size - _OWN
    for feature in range(own):
        for i in range(feature + 1, size):
            share = products[feature, i] / (products[feature, feature] + ridge)
            for j in range(i, size):
                products[i, j] -= share * products[feature, j]
        for i in range(_OWN):
            for j in range(i, _OWN):
                out[1, i, j] = out[1, j, i] = products[own + i, own + j] / unit**2
                if feature == 0:
                    out[0, i, j] = out[0, j, i] = out[1, i, j]
