"""Bent slices as the three passes of `sheared` need them.

The pass along x needs each pixel's offset, which is given. That along y needs the offset of a row
of pixels where it crosses each column of the volume, and that along z the slice's offset above
each (x, y). Both are found at the polynomials' nodes, by asking which pixel lies there.
"""

from typing import Any

import numpy as np

from shard_nipype.kernels.bends import FROM_NODES, NODES, POWERS, offsets_of
from shard_nipype.kernels.compiler import kernel, part
from shard_nipype.kernels.cubic import PAD
from shard_nipype.kernels.simd import WIDE, absolute, load_wide, splat_wide, store

# After a slice's three `offsets`, its `curves` hold those of these passes.
Y_PASS, Z_PASS = 3, 4

_S, _T = (x.astype(np.float32).ravel() for x in np.meshgrid(NODES, NODES, indexing="ij"))
_FROM_NODES = np.kron(FROM_NODES, FROM_NODES).T
_ITERATIONS = 5  # each shrinks the error by the slope of the bend
_SETTLED = 0.1  # pixels: an offset is then right to this, times its slope


def curves_of(
    shape: tuple[int, ...], planes: np.ndarray, bends: np.ndarray, pixels: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """For slices of (row, column) `pixels` in a padded volume; and whether each was found."""
    curves = np.empty((len(planes), 5, POWERS, POWERS), np.float32)
    curves[:, :3] = offsets = offsets_of(planes, bends)
    values, steps = _at_nodes(planes, offsets, shape, pixels)
    found = steps.max(axis=1) < _SETTLED
    values[~found] = 0
    curves[:, 3:] = (values.reshape(-1, POWERS**2) @ _FROM_NODES).reshape(-1, 2, POWERS, POWERS)
    return curves, found


@part
def _value(polynomial: np.ndarray, s: Any, t: Any) -> Any:
    total = splat_wide(0)
    for j in range(POWERS - 1, -1, -1):
        line = splat_wide(0)
        for k in range(POWERS - 1, -1, -1):
            line = line * t + splat_wide(polynomial[j, k])
        total = total * s + line
    return total


@part
def _times(factor: float, vector: Any) -> Any:
    return splat_wide(factor) * vector


@kernel
def _at_nodes(
    planes: np.ndarray, offsets: np.ndarray, shape: tuple[int, ...], pixels: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """(slice, pass, node) offsets from the planes' lines, and the last steps of the search."""
    values = np.empty((len(planes), 2, len(_S)), np.float32)
    steps = np.empty((len(planes), len(_S)), np.float32)
    high, wide = pixels[0] / 2, pixels[1] / 2
    for k in range(len(planes)):
        p, (of_x, of_y, of_z) = planes[k], (offsets[k, 0], offsets[k, 1], offsets[k, 2])
        # The plane, from (t, s) to voxels from the volume's middle.
        xt, xs, yt, ys = p[0, 0] * wide, p[0, 1] * high, p[1, 0] * wide, p[1, 1] * high
        x0 = p[0, 0] * (wide - 0.5) + p[0, 1] * (high - 0.5) + p[0, 3] + PAD + 0.5 - shape[2] / 2
        y0 = p[1, 0] * (wide - 0.5) + p[1, 1] * (high - 0.5) + p[1, 3] + PAD + 0.5 - shape[1] / 2
        area, zt, zs = xt * ys - xs * yt, p[2, 0] * wide, p[2, 1] * high
        for n in range(0, len(_S), WIDE):
            x = _times(shape[2] / 2, load_wide(_T, n)) - splat_wide(x0)
            y = _times(shape[1] / 2, load_wide(_S, n)) - splat_wide(y0)

            s = load_wide(_S, n)
            t = dx = before = splat_wide(0)
            for _ in range(_ITERATIONS):
                t = _times(1 / xt, x - dx - _times(xs, s))
                before, dx = dx, _value(of_x, s, t)
            store(values[k, 0], n, _value(of_y, s, t) - _times(yt / xt, dx))
            step = absolute(dx - before)

            dx = dy = change = splat_wide(0)
            for _ in range(_ITERATIONS):
                t = _times(ys / area, x - dx) - _times(xs / area, y - dy)
                s = _times(xt / area, y - dy) - _times(yt / area, x - dx)
                new_x, new_y = _value(of_x, s, t), _value(of_y, s, t)
                change, dx, dy = absolute(new_x - dx) + absolute(new_y - dy), new_x, new_y
            tilt = _times((zt * ys - zs * yt) / area, dx) + _times((zs * xt - zt * xs) / area, dy)
            store(values[k, 1], n, _value(of_z, s, t) - tilt)
            store(steps[k], n, step + change)
    return values, steps
