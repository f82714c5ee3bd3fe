"""Taking a smooth phase out of complex slices, which are (real or imaginary, ...)."""

from typing import Any

import numpy as np

from shard_nipype.kernels.compiler import kernel, part
from shard_nipype.kernels.simd import WIDE, load_wide, splat_wide, store


@kernel
def add_ramps(parts: np.ndarray, slopes: np.ndarray) -> None:
    """Turn (2, slice, row, column) in place, by each slice's radians per row and per column."""
    _, count, rows, columns = parts.shape
    across = np.empty((2, columns), np.float32)
    for k in range(count):
        for n in range(columns):
            across[0, n], across[1, n] = np.cos(slopes[k, 1] * n), np.sin(slopes[k, 1] * n)
        for row in range(rows):
            c, s = np.float32(np.cos(slopes[k, 0] * row)), np.float32(np.sin(slopes[k, 0] * row))
            real, imaginary = parts[0, k, row], parts[1, k, row]
            for n in range(columns):
                x, y = real[n] * c - imaginary[n] * s, real[n] * s + imaginary[n] * c
                real[n] = x * across[0, n] - y * across[1, n]
                imaginary[n] = x * across[1, n] + y * across[0, n]


@part
def _turned(values: np.ndarray, reference: np.ndarray, n: int) -> tuple[Any, Any]:
    x, y = reference[0, n], reference[1, n]
    length = np.sqrt(x * x + y * y)
    undefined = np.float32(length == 0)
    cosine, sine = x / (length + undefined) + undefined, y / (length + undefined)
    return values[0, n] * cosine + values[1, n] * sine, values[1, n] * cosine - values[0, n] * sine


@kernel
def imaginary_part(values: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Of `values` over the phase of `reference`, where it has one. Both are (2, n)."""
    out = np.empty(values.shape[1], np.float32)
    for n in range(len(out)):
        out[n] = _turned(values, reference, n)[1]
    return out


@kernel
def real_where_it_is(values: np.ndarray, reference: np.ndarray, limit: float) -> np.ndarray:
    """Likewise their real part; NaN where they are imaginary or negative by more than `limit`."""
    out, bound = np.empty(values.shape[1], np.float32), np.float32(limit)
    for n in range(len(out)):
        real, imaginary = _turned(values, reference, n)
        out[n] = np.float32(np.nan) if (abs(imaginary) > bound) | (real < -bound) else real
    return out


@part
def _convolve(source: np.ndarray, out: np.ndarray, taps: np.ndarray, step: int, count: int) -> None:
    """out[n] = Σₜ taps[t] source[n + t step], for `count` rounded up to whole pairs of vectors."""
    for n in range(0, count, 2 * WIDE):
        first = second = splat_wide(0)
        for t in range(len(taps)):
            first = first + splat_wide(taps[t]) * load_wide(source, n + t * step)
            second = second + splat_wide(taps[t]) * load_wide(source, n + t * step + WIDE)
        store(out, n, first)
        store(out, n + WIDE, second)


@kernel
def sum_around(slices: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """(slice, row, column) correlated with `taps` along both axes, less each pixel's own value."""
    count, rows, columns = slices.shape
    reach, out = len(taps) // 2, np.empty_like(slices)
    width = columns + reach  # one gap of zeros serves the rows on both sides of it
    size = (rows + 2 * reach + 1) * width + 2 * WIDE + len(taps)
    padded, across, both = np.zeros((3, size), np.float32)
    for index in range(count):
        for row in range(rows):
            line, source = padded[reach + row * width :], slices[index, row]
            for n in range(columns):
                line[n] = source[n]
        _convolve(padded, across[reach * width :], taps, 1, rows * width)
        across[(reach + rows) * width :] = 0
        _convolve(across, both, taps, width, rows * width)
        for row in range(rows):
            line, source, target = both[row * width :], slices[index, row], out[index, row]
            for n in range(columns):
                target[n] = line[n] - source[n]
    return out
