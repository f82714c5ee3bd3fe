"""Cubic interpolation along one axis, for many neighbouring pixels at once, and its adjoint.

Pixel n of a line takes its four neighbours from `source[at + n + (cell + tap) * stride]`, where
the cell is the whole part of its position, `start + n * slope`. The slope is small, so a vector
of pixels spans only a cell or two, and each neighbour in each cell is one load for them all.
Where `bend` is not None, its first item holds an offset of each pixel's position.
"""

from typing import Any

import numpy as np

from shard_nipype.kernels.compiler import part
from shard_nipype.kernels.cubic import mix
from shard_nipype.kernels.simd import (
    WIDE,
    ends,
    extremes,
    floor,
    load_wide,
    splat_wide,
    store,
    where_equal,
    where_less,
)

_LANES = np.arange(WIDE, dtype=np.float32)


@part
def _weight(cubic: np.ndarray, tap: int, f: Any) -> Any:
    high = splat_wide(cubic[2, tap]) + f * splat_wide(cubic[3, tap])
    return splat_wide(cubic[0, tap]) + f * (splat_wide(cubic[1, tap]) + f * high)


@part
def _stencil(cubic: np.ndarray, line: tuple, bend: Any, n: int) -> tuple[Any, Any, Any]:
    """For the vector of pixels from n: their cells, the range of those, and their weights."""
    start, slope, low, high = line
    positions = splat_wide(start) + splat_wide(slope) * (splat_wide(n) + load_wide(_LANES, 0))
    if bend is not None:
        positions = positions + load_wide(bend[0], n)
    positions = where_less(splat_wide(low), positions, positions, splat_wide(low))
    positions = where_less(positions, splat_wide(high), positions, splat_wide(high))
    cells = floor(positions)
    f, (first, last) = positions - cells, ends(cells)
    if bend is not None:
        first, last = extremes(cells)
    weights = _weight(cubic, 0, f), _weight(cubic, 1, f), _weight(cubic, 2, f), _weight(cubic, 3, f)
    return cells, range(int(min(first, last)), int(max(first, last)) + 1), weights


@part
def gather(
    source: np.ndarray, at: int, stride: int, cubic: np.ndarray, line: tuple, bend: Any, n: int
) -> Any:
    """The vector of pixels from n. `line` is (start, slope, least position, greatest)."""
    cells, span, weights = _stencil(cubic, line, bend, n)
    values = splat_wide(0)
    for cell in span:
        first = at + n + cell * stride
        neighbours = (
            load_wide(source, first),
            load_wide(source, first + stride),
            load_wide(source, first + 2 * stride),
            load_wide(source, first + 3 * stride),
        )
        values = where_equal(cells, splat_wide(cell), mix(weights, neighbours), values)
    return values


@part
def scatter(
    target: np.ndarray,
    at: int,
    stride: int,
    cubic: np.ndarray,
    line: tuple,
    bend: Any,
    n: int,
    values: Any,
) -> None:
    """The adjoint of `gather`: add `values` around their positions."""
    cells, span, weights = _stencil(cubic, line, bend, n)
    for cell in span:
        own = where_equal(cells, splat_wide(cell), values, splat_wide(0))
        for tap in range(4):
            index = at + n + (cell + tap) * stride
            store(target, index, load_wide(target, index) + weights[tap] * own)
