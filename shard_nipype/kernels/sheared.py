"""As `slices`, several times faster, for thin slices that lie nearly along the volume's axes.

That is the usual case, since heads turn by a few degrees. A slice is then made in three passes
of one dimension each: along z onto its plane, along y onto its rows, and along x onto its pixels.
This takes 12 neighbours for a pixel and not 64. The stencil tilts with the slice, which changes
a value by about a third of the angle times the volume's mixed second derivatives.

Bent slices come with their `curves`. The one in hand is then `bend`: space for a line's offsets,
its curves, and the t of the volume's columns and of its own. For a flat one it is None.
"""

from typing import Any

import numpy as np

from shard_nipype.kernels.bends import fill_line, has_weight, scaled, scaled_axis, weights_inside
from shard_nipype.kernels.compiler import kernel, part
from shard_nipype.kernels.cubic import PAD
from shard_nipype.kernels.curves import Y_PASS, Z_PASS
from shard_nipype.kernels.passes import gather, scatter
from shard_nipype.kernels.simd import WIDE, load_wide, splat_wide, store
from shard_nipype.kernels.slices import columns_inside

_MOST_SHEAR = 0.25
_SPARE = 2 * WIDE  # around a line of pixels, for lanes that are not used
_STEP = np.repeat([0, 1], WIDE).astype(np.float32)


def suits(shape: tuple[int, ...], planes: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """For each plane, whether these kernels can take the place of those in `slices`."""
    shear = np.abs(planes[:, :3, :2] - np.eye(3, 2)).max(axis=(1, 2))
    return (shear < _MOST_SHEAR) & (shape[2] >= WIDE and taps.tolist() == [[0, 1]])


@part
def _z_line(p: np.ndarray, j: int, depth: int) -> tuple[Any, Any, Any, Any]:
    """Where the plane passes the volume's padded row j. Positions count from the padding's 1."""
    area = p[0, 0] * p[1, 1] - p[0, 1] * p[1, 0]
    by_x = (p[2, 0] * p[1, 1] - p[2, 1] * p[1, 0]) / area
    by_y = (p[2, 1] * p[0, 0] - p[2, 0] * p[0, 1]) / area
    start = p[2, 3] + 1.0 - by_x * (PAD + p[0, 3]) + by_y * (j - PAD - p[1, 3])
    return start, by_x, 0.5, depth - 3.5


@part
def _y_line(p: np.ndarray, row: int, height: int) -> tuple[Any, Any, Any, Any]:
    """Where a row of pixels passes the volume's padded columns."""
    slope = p[1, 0] / p[0, 0]
    start = p[1, 1] * row + p[1, 3] + 1.0 - slope * (PAD + p[0, 1] * row + p[0, 3])
    return start, slope, 0.5, height - 3.5


@part
def _x_line(p: np.ndarray, row: int) -> tuple[Any, Any, Any, Any]:
    """How far a row's pixels lie from the columns of the same number."""
    return p[0, 1] * row + p[0, 3] + 1.0, p[0, 0] - 1.0, -1e6, 1e6


@part
def _bend_across(bend: Any, curve: int, index: int, lines: int, length: int) -> None:
    """Get the offsets of one of the `lines` of a pass along y or z."""
    if bend is not None:
        fill_line(bend[0], 0, bend[1][curve], scaled(index, lines), bend[2], length)


@part
def _fresh(values: Any, repeated: int) -> Any:
    """A row's last vector is moved back to end with it, and must not add its first lanes twice."""
    return values * load_wide(_STEP, WIDE - repeated)


@part
def _onto_plane(
    sheet: np.ndarray, volume: np.ndarray, cubic: np.ndarray, p: np.ndarray, bend: Any
) -> None:
    nz, ny, nx = volume.shape
    for j in range(ny):
        line = _z_line(p, j, nz)
        _bend_across(bend, Z_PASS, j, ny, nx)
        for step in range(0, nx, WIDE):
            n = min(step, nx - WIDE)
            store(sheet, j * nx + n, gather(volume, j * nx, ny * nx, cubic, line, bend, n))


@part
def _from_plane(
    sheet: np.ndarray, volume: np.ndarray, cubic: np.ndarray, p: np.ndarray, bend: Any
) -> None:
    nz, ny, nx = volume.shape
    for j in range(ny):
        line = _z_line(p, j, nz)
        _bend_across(bend, Z_PASS, j, ny, nx)
        for step in range(0, nx, WIDE):
            n = min(step, nx - WIDE)
            values = _fresh(load_wide(sheet, j * nx + n), step - n)
            scatter(volume, j * nx, ny * nx, cubic, line, bend, n, values)


@part
def _onto_row(
    pixels: np.ndarray,
    strip: np.ndarray,
    sheet: np.ndarray,
    cubic: np.ndarray,
    p: np.ndarray,
    bend: Any,
    row: int,
    rows: int,
    columns: tuple[int, int],
) -> None:
    ny, nx = sheet.shape
    line = _y_line(p, row, ny)
    _bend_across(bend, Y_PASS, row, rows, nx)
    for step in range(0, nx, WIDE):
        n = min(step, nx - WIDE)
        store(strip, _SPARE + n, gather(sheet, 0, nx, cubic, line, bend, n))
    line_x = _x_line(p, row)
    if bend is not None:
        fill_line(bend[0], 0, bend[1][0], scaled(row, rows), bend[3], columns[1] + WIDE)
    for n in range(columns[0], columns[1], WIDE):
        store(pixels, n, gather(strip, _SPARE, 1, cubic, line_x, bend, n))


@part
def _from_row(
    pixels: np.ndarray,
    strip: np.ndarray,
    sheet: np.ndarray,
    cubic: np.ndarray,
    p: np.ndarray,
    bend: Any,
    row: int,
    rows: int,
    columns: tuple[int, int],
) -> None:
    """It follows `_onto_row`, whose offsets along x are still in the `bend`."""
    ny, nx = sheet.shape
    for n in range(len(strip)):
        strip[n] = 0
    store(pixels, columns[1], splat_wide(0))
    line_x = _x_line(p, row)
    for n in range(columns[0], columns[1], WIDE):
        scatter(strip, _SPARE, 1, cubic, line_x, bend, n, load_wide(pixels, n))
    line = _y_line(p, row, ny)
    _bend_across(bend, Y_PASS, row, rows, nx)
    for step in range(0, nx, WIDE):
        n = min(step, nx - WIDE)
        scatter(sheet, 0, nx, cubic, line, bend, n, _fresh(load_wide(strip, _SPARE + n), step - n))


@part
def _columns(
    p: np.ndarray, bend: Any, weights: np.ndarray, row: int, shape: tuple
) -> tuple[int, int]:
    """Those of a row that lie in the volume; none if the row has no weight."""
    if not has_weight(weights, row):
        return 0, 0
    if bend is None:
        return columns_inside(p, row, weights.shape[1], shape, float(PAD))
    first, stop = 0, weights.shape[1]  # its pixels outside the volume have no weight
    while not weights[row, first]:
        first += 1
    while not weights[row, stop - 1]:
        stop -= 1
    return first, stop


@part
def _sample(
    out: np.ndarray,
    volume: np.ndarray,
    cubic: np.ndarray,
    p: np.ndarray,
    bend: Any,
    weights: np.ndarray,
    scratch: tuple[np.ndarray, ...],
) -> None:
    sheet, _, strip, pixels = scratch
    _onto_plane(sheet, volume, cubic, p, bend)
    for row in range(len(weights)):
        first, stop = _columns(p, bend, weights, row, volume.shape)
        if first < stop:
            _onto_row(pixels, strip, sheet, cubic, p, bend, row, len(weights), (first, stop))
            found, used, target = pixels[first:], weights[row, first:], out[row, first:]
            for n in range(stop - first):
                target[n] = found[n] * np.float32(used[n] > 0)


@part
def _spread(
    out: np.ndarray,
    volume: np.ndarray,
    cubic: np.ndarray,
    p: np.ndarray,
    bend: Any,
    weights: np.ndarray,
    scale: float,
    data: np.ndarray,
    scratch: tuple[np.ndarray, ...],
) -> None:
    sheet, residuals, strip, pixels = scratch
    _onto_plane(sheet, volume, cubic, p, bend)
    for j in range(residuals.shape[0]):
        for i in range(residuals.shape[1]):
            residuals[j, i] = 0
    for row in range(len(weights)):
        first, stop = _columns(p, bend, weights, row, volume.shape)
        if first < stop:
            _onto_row(pixels, strip, sheet, cubic, p, bend, row, len(weights), (first, stop))
            found, weight, measured = pixels[first:], weights[row, first:], data[row, first:]
            for n in range(stop - first):
                found[n] = scale * np.float32(weight[n]) * (measured[n] - found[n])
            _from_row(pixels, strip, residuals, cubic, p, bend, row, len(weights), (first, stop))
    _from_plane(residuals, out, cubic, p, bend)


@kernel
def _scratch(shape: tuple[int, ...], columns: int) -> tuple[np.ndarray, ...]:
    """Two planes of the volume, a row of it, and a row of pixels."""
    sheet, residuals = np.zeros(shape[1:], np.float32), np.zeros(shape[1:], np.float32)
    strip = np.zeros(shape[2] + 2 * _SPARE, np.float32)
    return sheet, residuals, strip, np.zeros(columns + _SPARE, np.float32)


@kernel
def _bend_scratch(shape: tuple[int, ...], columns: int) -> tuple[np.ndarray, ...]:
    offsets = np.zeros(max(shape[2], columns) + _SPARE, np.float32)
    return offsets, scaled_axis(shape[2]), scaled_axis(columns)


@kernel
def _sample_all(
    volume: np.ndarray, cubic: np.ndarray, planes: np.ndarray, curves: Any, weights: np.ndarray
) -> np.ndarray:
    out, scratch = np.zeros(weights.shape, np.float32), _scratch(volume.shape, weights.shape[2])
    if curves is not None:
        offsets, across, along = _bend_scratch(volume.shape, weights.shape[2])
    for k in range(len(planes)):
        if curves is None:
            _sample(out[k], volume, cubic, planes[k], None, weights[k], scratch)
        else:
            bend = offsets, curves[k], across, along
            _sample(out[k], volume, cubic, planes[k], bend, weights[k], scratch)
    return out


@kernel
def _spread_all(
    volume: np.ndarray,
    cubic: np.ndarray,
    planes: np.ndarray,
    curves: Any,
    weights: np.ndarray,
    scales: np.ndarray,
    data: np.ndarray,
    out: np.ndarray,
) -> None:
    zeros = np.zeros(weights.shape[1:], np.float32)
    scratch = _scratch(volume.shape, weights.shape[2])
    if curves is not None:
        offsets, across, along = _bend_scratch(volume.shape, weights.shape[2])
    for k in range(len(planes)):
        measured = data[k] if len(data) else zeros
        if curves is None:
            _spread(out, volume, cubic, planes[k], None, weights[k], scales[k], measured, scratch)
        else:
            bend = offsets, curves[k], across, along
            _spread(out, volume, cubic, planes[k], bend, weights[k], scales[k], measured, scratch)


def sample_sheared(
    volume: np.ndarray,
    cubic: np.ndarray,
    planes: np.ndarray,
    weights: np.ndarray,
    curves: np.ndarray | None = None,
) -> np.ndarray:
    """As `sample_slices`."""
    if curves is not None:
        weights = weights_inside(planes, curves, weights, volume.shape, PAD)
    return _sample_all(volume, cubic, planes, curves, weights)


def spread_sheared(
    volume: np.ndarray,
    cubic: np.ndarray,
    planes: np.ndarray,
    weights: np.ndarray,
    slice_weights: np.ndarray,
    data: np.ndarray,
    out: np.ndarray,
    curves: np.ndarray | None = None,
) -> None:
    """As `spread_residuals`."""
    if curves is not None:
        weights = weights_inside(planes, curves, weights, volume.shape, PAD)
    _spread_all(volume, cubic, planes, curves, weights, slice_weights, data, out)
