"""Taking a smooth phase out of complex slices, which are (real or imaginary, ...)."""

import numpy as np

from shard_nipype.kernels.compiler import kernel, part
from shard_nipype.kernels.simd import WIDE, load_wide, splat_wide, store


@kernel
def turned(values: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """`values` over the phase of `reference`, where it has one. All are (2, n)."""
    out = np.empty_like(values)
    for n in range(values.shape[1]):
        x, y = reference[0, n], reference[1, n]
        length = np.sqrt(x * x + y * y)
        undefined = np.float32(length == 0)
        cosine, sine = x / (length + undefined) + undefined, y / (length + undefined)
        out[0, n] = values[0, n] * cosine + values[1, n] * sine
        out[1, n] = values[1, n] * cosine - values[0, n] * sine
    return out


@kernel
def replace_unreal(out: np.ndarray, others: np.ndarray, values: np.ndarray, limit: float) -> None:
    """Take (·, n) `others` where `values` are imaginary or negative by more than the `limit`."""
    bound = np.float32(limit)
    for row in range(len(out)):
        for n in range(out.shape[1]):
            unreal = (abs(values[1, n]) > bound) | (values[0, n] < -bound)
            kept, other = out[row, n], others[row, n]
            out[row, n] = other if unreal else kept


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
