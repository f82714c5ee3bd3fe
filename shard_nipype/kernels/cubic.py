"""Cubic interpolation of a block of points, its gradient and its adjoint.

A volume is a C-ordered float32 array (z, y, x) with `PAD` extra voxels on every side. Points are
(x, y, z) in voxels of the unpadded grid, and are clamped to its extent, -0.5 to n - 0.5.

The work is split so that both halves use SIMD. `prepare` finds the weights of many points at
once, and fills a `table`: a flat float32 array of `TABLE_ROWS` rows of `BLOCK` entries, whose
constant offsets let the compiler vectorise. The other functions then take one point at a time,
and four voxels along x at once.
"""

from typing import Any

import numpy as np

from shard_nipype.kernels.compiler import part
from shard_nipype.kernels.simd import lanes, load, splat, store, total

PAD = 2
BLOCK = 256  # points at a time: their table fits the first-level cache

# Row p holds the four neighbours' coefficients of (the point's fraction)^p.
KEYS = np.array([[0, 2, 0, 0], [-1, 0, 1, 0], [2, -5, 4, -1], [-1, 3, -3, 1]], np.float32) / 2
BSPLINE = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]], np.float32) / 6

# Where the table's rows start. The caller fills the pixels' columns and rows.
COLUMN, ROW, X, Y, Z, VALUE, SLOPE_X, SLOPE_Y, SLOPE_Z = range(0, 9 * BLOCK, BLOCK)
_FX, _FY, _FZ, _WY, _WZ = (row * BLOCK for row in (9, 10, 11, 12, 16))
TABLE_ROWS = 20


@part
def _split(position: float, padded_length: int) -> tuple[Any, Any]:
    """The padded index of the first of four neighbours, and the fraction past the second."""
    shifted = min(max(position + np.float32(1), np.float32(0.5)), np.float32(padded_length - 3.5))
    first = np.int32(shifted)
    return first, shifted - np.float32(first)


@part
def prepare(
    table: np.ndarray,
    starts: np.ndarray,
    count: int,
    plane: np.ndarray,
    offset: float,
    shape: tuple[int, ...],
    cubic: np.ndarray,
    pixels: np.ndarray,
    bend: Any,
) -> None:
    """Map the table's pixels through a (3, 4) `plane`, `offset` across it, and `weigh` them.

    Unless it is None, `bend` (axis, pixel) is added at their flat indices, `pixels`.
    """
    for axis in range(3):
        along, across = plane[axis, 0], plane[axis, 1]
        origin = plane[axis, 2] * offset + plane[axis, 3]
        out = table[X + axis * BLOCK :]
        for n in range(count):
            out[n] = origin + along * table[COLUMN + n] + across * table[ROW + n]
        if bend is not None:
            for n in range(count):
                out[n] += bend[axis, pixels[n]]
    weigh(table, starts, count, shape, cubic)


@part
def weigh(
    table: np.ndarray, starts: np.ndarray, count: int, shape: tuple[int, ...], cubic: np.ndarray
) -> None:
    """Prepare the table's points for a volume of `shape`.

    `starts` gets the flat index of each point's first neighbour.
    """
    for n in range(count):
        i, table[_FX + n] = _split(table[X + n], shape[2])
        j, table[_FY + n] = _split(table[Y + n], shape[1])
        k, table[_FZ + n] = _split(table[Z + n], shape[0])
        starts[n] = (k * shape[1] + j) * shape[2] + i
    for tap in range(4):
        a, b, c, d = cubic[0, tap], cubic[1, tap], cubic[2, tap], cubic[3, tap]
        for fraction, weights in ((_FY, _WY), (_FZ, _WZ)):
            f, out = table[fraction:], table[weights + tap * BLOCK :]
            for n in range(count):
                out[n] = a + f[n] * (b + f[n] * (c + f[n] * d))


@part
def _polynomial(cubic: np.ndarray) -> tuple[Any, Any, Any, Any]:
    return load(cubic, 0), load(cubic, 4), load(cubic, 8), load(cubic, 12)


@part
def _weights(c: Any, fraction: float) -> Any:
    f = splat(fraction)
    return c[0] + f * (c[1] + f * (c[2] + f * c[3]))


@part
def _slopes(c: Any, fraction: float) -> Any:
    f = splat(fraction)
    return c[1] + f * (splat(2) * c[2] + f * (splat(3) * c[3]))


@part
def _tabled(table: np.ndarray, at: int) -> tuple[Any, Any, Any, Any]:
    first, second = splat(table[at]), splat(table[at + BLOCK])
    return first, second, splat(table[at + 2 * BLOCK]), splat(table[at + 3 * BLOCK])


@part
def mix(w: Any, v: Any) -> Any:
    """The sum of four vectors, weighted by four others."""
    return w[0] * v[0] + w[1] * v[1] + w[2] * v[2] + w[3] * v[3]


@part
def _rows(volume: np.ndarray, at: int) -> tuple[Any, Any, Any, Any]:
    row = volume.shape[2]
    first, second = load(volume, at), load(volume, at + row)
    return first, second, load(volume, at + 2 * row), load(volume, at + 3 * row)


@part
def gather(
    table: np.ndarray,
    starts: np.ndarray,
    count: int,
    volume: np.ndarray,
    cubic: np.ndarray,
    scale: float,
) -> None:
    """Add `scale` × the volume at the prepared points to the table's values."""
    c, plane = _polynomial(cubic), volume.shape[1] * volume.shape[2]
    for n in range(count):
        at, wy = starts[n], _tabled(table, _WY + n)
        line = splat(table[_WZ + n]) * mix(wy, _rows(volume, at))
        for k in range(1, 4):
            line = line + splat(table[_WZ + k * BLOCK + n]) * mix(wy, _rows(volume, at + k * plane))
        table[VALUE + n] += scale * total(_weights(c, table[_FX + n]) * line)


@part
def gather_with_slopes(
    table: np.ndarray,
    starts: np.ndarray,
    count: int,
    volume: np.ndarray,
    cubic: np.ndarray,
    scale: float,
) -> None:
    """As `gather`, and likewise the derivatives along x, y and z."""
    c, plane = _polynomial(cubic), volume.shape[1] * volume.shape[2]
    for n in range(count):
        at, wy, wz = starts[n], _tabled(table, _WY + n), _tabled(table, _WZ + n)
        sy, sz = lanes(_slopes(c, table[_FY + n])), lanes(_slopes(c, table[_FZ + n]))
        a, b = _rows(volume, at), _rows(volume, at + plane)
        d, e = _rows(volume, at + 2 * plane), _rows(volume, at + 3 * plane)
        lines = mix(wy, a), mix(wy, b), mix(wy, d), mix(wy, e)
        along_y = mix(wz, (mix(sy, a), mix(sy, b), mix(sy, d), mix(sy, e)))
        line, wx = mix(wz, lines), _weights(c, table[_FX + n])
        table[VALUE + n] += scale * total(wx * line)
        table[SLOPE_X + n] += scale * total(_slopes(c, table[_FX + n]) * line)
        table[SLOPE_Y + n] += scale * total(wx * along_y)
        table[SLOPE_Z + n] += scale * total(wx * mix(sz, lines))


@part
def scatter(
    table: np.ndarray,
    starts: np.ndarray,
    count: int,
    volume: np.ndarray,
    cubic: np.ndarray,
    scale: float,
) -> None:
    """The adjoint of `gather`: add `scale` × the table's values around the points."""
    c, row, plane = _polynomial(cubic), volume.shape[2], volume.shape[1] * volume.shape[2]
    # Neighbours' stores overlap in part, which stalls the processor: leapfrog them.
    for lead in range(5):
        for step in range((count - lead + 4) // 5):
            n = lead + 5 * step
            wy = _tabled(table, _WY + n)
            line = _weights(c, table[_FX + n]) * splat(scale * table[VALUE + n])
            for k in range(4):
                at, share = starts[n] + k * plane, splat(table[_WZ + k * BLOCK + n]) * line
                old = _rows(volume, at)
                store(volume, at, old[0] + wy[0] * share)
                store(volume, at + row, old[1] + wy[1] * share)
                store(volume, at + 2 * row, old[2] + wy[2] * share)
                store(volume, at + 3 * row, old[3] + wy[3] * share)
