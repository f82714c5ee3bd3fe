"""Cubic interpolation along one axis, for a plane of points, and its adjoint.

The point (row, column) lies at the position `start + row · down + column · across`, and takes its
four neighbours from `source[row · pitch + column + (cell + tap) · stride]`, where the cell is the
whole part of that position. The slopes are small, so a vector of points in a row mostly shares one
cell, and each neighbour is one load for them all. For that, a cell's cubic also serves a point at a
small distance d beyond it, where a B-spline errs by d³/6 of the fourth difference.

A symmetric cubic that keeps straight lines is, at the fraction f past the second neighbour,

    v₁ + f (v₂ − v₁) + w(1 − f) (v₀ − 2v₁ + v₂) + w(f) (v₁ − 2v₂ + v₃),    w(f) = f² (a + b f).

`locate` finds the cells of all the vectors first. The loops that follow are then so short that the
processor works on several vectors at once. Unless it is None, `bend` holds an offset of each
point's position.
"""

from typing import Any, NamedTuple

import numpy as np

from shard_nipype.kernels.compiler import kernel, part
from shard_nipype.kernels.simd import (
    LANES,
    extremes,
    load_lanes,
    shifted,
    splat_lanes,
    store,
    where_less,
)

_BEYOND = 0.15  # voxels: the greatest d
_REACH = 4  # cells beyond the source: no point in use lies further, and the others stay finite
_STEPS = np.arange(LANES, dtype=np.float32) - np.float32(LANES - 1) / 2


class Vectors(NamedTuple):
    """Those of a plane of points. The first three are constant, and `locate` sets the rest."""

    rows: np.ndarray  # float32, of each vector's first point
    columns: np.ndarray
    places: np.ndarray  # of that point in the plane, whose rows hold whole vectors
    sources: np.ndarray  # where its first neighbour is
    fractions: np.ndarray  # the position of the vector's middle, from that cell


@kernel
def vectors_of(rows: int, columns: int) -> Vectors:
    """Each row's last is moved back to end with it. Those come last, so that no two overlap."""
    whole, pitch = columns // LANES, -(-columns // LANES) * LANES
    count = rows * pitch // LANES
    out = Vectors(
        np.empty(count, np.float32),
        np.empty(count, np.float32),
        np.empty(count, np.uint32),
        np.empty(count, np.int32),
        np.empty(count, np.float32),
    )
    for k in range(count):
        row, column = k // whole, k % whole * LANES
        if row >= rows:
            row, column = k - rows * whole, columns - LANES
        out.rows[k], out.columns[k], out.places[k] = row, column, row * pitch + column
    return out


@part
def locate(
    vectors: Vectors, plane: tuple, bend: Any, pitch: int, stride: int, cells: tuple[int, int]
) -> tuple:
    """For the `plane` (start, down, across), within the least and the greatest of the `cells`.

    Beyond those the cubic goes on a little. With a stride of 1, cells count from the row's start.
    Returns what `gather` and `scatter` need: the lanes' positions from the vector's middle, the
    number of cells that a vector visits after its first, and the stride.
    """
    rows, columns, places, sources, fractions = vectors
    start, down, across = np.float32(plane[0]), np.float32(plane[1]), np.float32(plane[2])
    steps, span = splat_lanes(across) * load_lanes(_STEPS, 0), abs(across) * (LANES - 1)
    if bend is not None:
        for k in range(len(rows)):
            least, most = extremes(steps + load_lanes(bend, places[k]))
            fractions[k], span = (least + most) / 2, max(span, most - least)
    more = min(int(span + 1 - 2 * _BEYOND), cells[1] - cells[0])
    low, high, half = np.float32(cells[0]), np.float32(cells[1] - more), np.float32(more / 2)
    start += across * np.float32((LANES - 1) / 2) - half
    along, reach = np.float32(stride == 1), np.float32(_REACH)
    for k in range(len(rows)):
        offset = np.float32(0) if bend is None else fractions[k]
        position = start + down * rows[k] + (across + along) * columns[k] + offset
        position = min(max(position, low - reach), high + reach)
        first = min(max(np.floor(position), low), high)
        at = np.int32(rows[k] * np.float32(pitch) + columns[k] - along * columns[k])
        sources[k] = np.int32(at + np.int32(first) * np.int32(stride))
        fractions[k] = position - first + half - offset
    return steps, more, stride


@part
def _outer_weights(lobe: tuple, f: Any) -> tuple[Any, Any]:
    """w(1 − f) and w(f), for the `lobe` (a, b)."""
    a, b, rest = splat_lanes(lobe[0]), splat_lanes(lobe[1]), splat_lanes(1) - f
    return rest * rest * (a + b * rest), f * f * (a + b * f)


@part
def _positions(vectors: Vectors, k: int, steps: Any, bend: Any) -> Any:
    f = splat_lanes(vectors.fractions[k]) + steps
    return f if bend is None else f + load_lanes(bend, vectors.places[k])


@part
def gather(
    out: np.ndarray, source: np.ndarray, vectors: Vectors, located: tuple, bend: Any, lobe: tuple
) -> None:
    """Fill the plane `out`."""
    (steps, more, stride), one = located, splat_lanes(1)
    for k in range(len(vectors.places)):
        f, at = _positions(vectors, k, steps, bend), vectors.sources[k]
        v0, v1 = load_lanes(source, at), load_lanes(source, at + stride)
        v2, v3 = load_lanes(source, at + 2 * stride), load_lanes(source, at + 3 * stride)
        for cell in range(more):  # the lanes that lie further on move up by a cell
            v0, v1 = where_less(f, one, v0, v1), where_less(f, one, v1, v2)
            v2 = where_less(f, one, v2, v3)
            v3 = where_less(f, one, v3, load_lanes(source, at + (cell + 4) * stride))
            f = where_less(f, one, f, f - one)
        (before, after), rise = _outer_weights(lobe, f), v2 - v1
        values = v1 + f * rise + before * (rise - (v1 - v0)) + after * ((v3 - v2) - rise)
        store(out, vectors.places[k], values)


@part
def _add(target: np.ndarray, at: int, values: Any) -> None:
    store(target, at, load_lanes(target, at) + values)


@part
def _shares(lobe: tuple, f: Any, x: Any) -> tuple[Any, Any, Any, Any]:
    """What each of the four neighbours gets of x."""
    before, after = _outer_weights(lobe, f)
    first, last = before * x, after * x
    third = f * x + first - (last + last)
    return first, x - first - last - third, third, last


@part
def scatter(
    plane: np.ndarray, target: np.ndarray, vectors: Vectors, located: tuple, bend: Any, lobe: tuple
) -> None:
    """The adjoint of `gather`: add the `plane`'s values around their positions, and clear it."""
    (steps, more, stride), zero, one = located, splat_lanes(0), splat_lanes(1)
    for k in range(len(vectors.places)):
        f, at = _positions(vectors, k, steps, bend), np.intp(vectors.sources[k])
        x = load_lanes(plane, vectors.places[k])
        store(plane, vectors.places[k], zero)
        a = b = c = zero  # what earlier cells have left for the next three neighbours
        for _ in range(more):
            shares = _shares(lobe, f, where_less(f, one, x, zero))
            _add(target, at, a + shares[0])
            a, b, c = b + shares[1], c + shares[2], shares[3]
            at, x, f = at + stride, where_less(f, one, zero, x), f - one
        shares = _shares(lobe, f, x)
        a, b, c, d = a + shares[0], b + shares[1], c + shares[2], shares[3]
        if stride == 1:  # stores that overlap would stall the processor
            moved = shifted(b, 1), shifted(c, 2), shifted(d, 3)
            _add(target, at, a + moved[0][0] + moved[1][0] + moved[2][0])
            _add(target, at + LANES, moved[0][1] + moved[1][1] + moved[2][1])
        else:
            _add(target, at, a)
            _add(target, at + stride, b)
            _add(target, at + 2 * stride, c)
            _add(target, at + 3 * stride, d)
