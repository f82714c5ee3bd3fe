"""As `slices`, several times faster, for thin slices that lie nearly along the volume's axes.

That is the usual case, since heads turn by a few degrees. A slice is then made in three passes
of one dimension each: along z onto its plane, along y onto its rows, and along x onto its pixels.
This takes 12 neighbours for a pixel and not 64. The stencil tilts with the slice, which changes
a value by about a third of the angle times the volume's mixed second derivatives.

Bent slices come with their `curves`, and flat ones with None.
"""

from typing import Any

import numpy as np

from shard_nipype.kernels.bends import fill_line, has_weight, scaled, scaled_axis, weights_inside
from shard_nipype.kernels.compiler import kernel, part
from shard_nipype.kernels.cubic import PAD
from shard_nipype.kernels.curves import Y_PASS, Z_PASS
from shard_nipype.kernels.passes import Vectors, gather, locate, scatter, vectors_of
from shard_nipype.kernels.simd import LANES, WIDE
from shard_nipype.kernels.slices import columns_inside

_MOST_SHEAR = 0.25


def suits(shape: tuple[int, ...], planes: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """For each plane, whether these kernels can take the place of those in `slices`."""
    shear = np.abs(planes[:, :3, :2] - np.eye(3, 2)).max(axis=(1, 2))
    return (shear < _MOST_SHEAR) & (shape[2] >= WIDE and taps.tolist() == [[0, 1]])


@part
def _planes(p: np.ndarray) -> tuple[tuple, tuple, tuple]:
    """Those of the passes. Their positions count from the padding's 1."""
    area = p[0, 0] * p[1, 1] - p[0, 1] * p[1, 0]
    by_x = (p[2, 0] * p[1, 1] - p[2, 1] * p[1, 0]) / area
    by_y = (p[2, 1] * p[0, 0] - p[2, 0] * p[0, 1]) / area
    slope, x, y = p[1, 0] / p[0, 0], PAD + p[0, 3], PAD + p[1, 3]
    return (
        (p[2, 3] + 1.0 - by_x * x - by_y * y, by_y, by_x),
        (y - 1.0 - slope * x, p[1, 1] - slope * p[0, 1], slope),
        (x - 1.0, p[0, 1], p[0, 0] - np.float32(1)),
    )


@kernel
def _zeros(rows: int, columns: int) -> np.ndarray:
    """A plane of whole vectors, with spare rows around it for the lanes that are not used."""
    return np.zeros((rows + 3, -(-columns // LANES) * LANES), np.float32)[1:-2]


@kernel
def _blanks(shape: tuple[int, ...], pixels: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """The points of each pass: a sheet through the volume, a strip for each row, and the pixels."""
    return _zeros(shape[1], shape[2]), _zeros(pixels[0], shape[2]), _zeros(pixels[0], pixels[1])


@kernel
def _vectors(shape: tuple[int, ...], blanks: tuple[np.ndarray, ...]) -> tuple[Vectors, ...]:
    return vectors_of(*shape[1:]), vectors_of(*blanks[1].shape), vectors_of(*blanks[2].shape)


@kernel
def _fill_bends(bends: tuple, curves: np.ndarray, nx: int, columns: int) -> None:
    for out, curve, length in zip(bends, (Z_PASS, Y_PASS, 0), (nx, nx, columns)):  # noqa: B905
        t, (rows, pitch) = scaled_axis(length), out.shape
        for row in range(rows):
            fill_line(out[row], 0, curves[curve], scaled(row, rows), t, pitch)


@part
def _sample(
    out: tuple, volume: np.ndarray, lobe: tuple, p: np.ndarray, vectors: tuple, bends: tuple
) -> tuple:
    """Fill the three planes `out`. Returns how each pass was located."""
    (nz, ny, nx), (sheet, strips, pixels), planes = volume.shape, out, _planes(p)
    z = locate(vectors[0], planes[0], bends[0], nx, ny * nx, (0, nz - 4))
    gather(sheet, volume, vectors[0], z, bends[0], lobe)
    y = locate(vectors[1], planes[1], bends[1], 0, sheet.shape[1], (0, ny - 4))
    gather(strips, sheet, vectors[1], y, bends[1], lobe)
    x = locate(vectors[2], planes[2], bends[2], strips.shape[1], 1, (-WIDE, nx - 4))
    gather(pixels, strips, vectors[2], x, bends[2], lobe)
    return z, y, x


@part
def _columns(p: np.ndarray, curves: Any, row: int, length: int, shape: tuple) -> tuple[int, int]:
    """Those of a row that lie in the volume. A bent slice's others have no weight."""
    return columns_inside(p, row, length, shape, float(PAD)) if curves is None else (0, length)


@kernel
def _sample_all(
    volume: np.ndarray,
    lobe: tuple,
    planes: np.ndarray,
    curves: Any,
    bends: tuple,
    weights: np.ndarray,
) -> np.ndarray:
    out, (count, rows, columns) = np.zeros(weights.shape, np.float32), weights.shape
    sampled = _blanks(volume.shape, (rows, columns))
    vectors = _vectors(volume.shape, sampled)
    for k in range(count):
        if not has_weight(weights.reshape(count, -1), k):
            continue
        if curves is not None:
            _fill_bends(bends, curves[k], volume.shape[2], columns)
        _sample(sampled, volume, lobe, planes[k], vectors, bends)
        for row in range(rows):
            first, stop = _columns(planes[k], curves, row, columns, volume.shape)
            found, used = sampled[2][row, first:], weights[k, row, first:]
            target = out[k, row, first:]
            for n in range(stop - first):
                target[n] = found[n] * np.float32(used[n] > 0)
    return out


@kernel
def _spread_all(
    volume: np.ndarray,
    lobe: tuple,
    planes: np.ndarray,
    curves: Any,
    bends: tuple,
    weights: np.ndarray,
    scales: np.ndarray,
    data: np.ndarray,
    out: np.ndarray,
) -> None:
    count, rows, columns = weights.shape
    sampled, zeros = _blanks(volume.shape, (rows, columns)), np.zeros((rows, columns), np.float32)
    sheet, strips, pixels = _blanks(volume.shape, (rows, columns))
    vectors = _vectors(volume.shape, sampled)
    for k in range(count):
        if curves is not None:
            _fill_bends(bends, curves[k], volume.shape[2], columns)
        z, y, x = _sample(sampled, volume, lobe, planes[k], vectors, bends)
        measured, scale = data[k] if len(data) else zeros, scales[k]
        for row in range(rows):
            first, stop = _columns(planes[k], curves, row, columns, volume.shape)
            found, weight = sampled[2][row, first:], weights[k, row, first:]
            acquired, residual = measured[row, first:], pixels[row, first:]
            for n in range(stop - first):
                residual[n] = scale * np.float32(weight[n]) * (acquired[n] - found[n])
        scatter(pixels, strips, vectors[2], x, bends[2], lobe)
        scatter(strips, sheet, vectors[1], y, bends[1], lobe)
        scatter(sheet, out, vectors[0], z, bends[0], lobe)


def _arguments(
    volume: np.ndarray, cubic: np.ndarray, planes: np.ndarray, curves: Any, weights: np.ndarray
) -> tuple[np.ndarray, tuple, np.ndarray, Any, tuple, np.ndarray]:
    """Those that both kernels take first."""
    bends: tuple = (None, None, None)
    if curves is not None:
        bends = _blanks(volume.shape, weights.shape[1:])
        weights = weights_inside(planes, curves, weights, volume.shape, PAD)
    return volume, (cubic[2, 3], cubic[3, 3]), planes, curves, bends, np.ascontiguousarray(weights)


def sample_sheared(
    volume: np.ndarray,
    cubic: np.ndarray,
    planes: np.ndarray,
    weights: np.ndarray,
    curves: np.ndarray | None = None,
) -> np.ndarray:
    """As `sample_slices`."""
    return _sample_all(*_arguments(volume, cubic, planes, curves, weights))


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
    _spread_all(*_arguments(volume, cubic, planes, curves, weights), slice_weights, data, out)
