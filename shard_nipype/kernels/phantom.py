"""The diffusion signal of the simulator's phantom."""

from typing import Any

import numpy as np

from shard_nipype.kernels.compiler import kernel
from shard_nipype.kernels.simd import load, splat, store, total


@kernel
def phantom_signal(
    maps: np.ndarray,
    occupied: np.ndarray,
    points: np.ndarray,
    offsets: np.ndarray,
    weights: np.ndarray,
    tissue_decay: np.ndarray,
    fibre_decay: np.ndarray,
    levels: np.ndarray,
    directions: np.ndarray,
) -> np.ndarray:
    """The weighted sum of the signal at `offsets` (m, 3) around each of `points` (n, 3).

    `maps` (i, j, k, 4, 4) are interpolated linearly in the cells that are `occupied`. A cell's
    first row is the b=0 signal of four isotropic tissues. Below it, each column is the vector of
    a fibre population, as long as its b=0 signal. `fibre_decay` is tabulated over the squared
    cosine between fibre and gradient. Both decays have a row for each b-value. `levels` chooses the
    row, and `directions` (n, 3) the gradient, of each point; or they hold one for all.
    """
    signal = np.zeros(len(points), np.float32)
    squares = np.empty(8, np.float32)
    nx, ny, nz = occupied.shape
    last = fibre_decay.shape[1] - 1
    for n in range(len(points)):
        own = min(n, len(levels) - 1)
        gx, gy, gz = splat(directions[own, 0]), splat(directions[own, 1]), splat(directions[own, 2])
        level = levels[own]
        for m in range(len(weights)):
            x = points[n, 0] + offsets[m, 0]
            y = points[n, 1] + offsets[m, 1]
            z = points[n, 2] + offsets[m, 2]
            if not (0 <= x < nx - 1 and 0 <= y < ny - 1 and 0 <= z < nz - 1):
                continue
            i, j, k = int(x), int(y), int(z)
            if not occupied[i, j, k]:
                continue
            cell, strides = 16 * ((i * ny + j) * nz + k), (16 * ny * nz, 16 * nz)
            within = splat(x - np.float32(i)), splat(y - np.float32(j)), splat(z - np.float32(k))
            value = total(_trilinear(maps, cell, strides, within) * load(tissue_decay, 4 * level))
            p = _trilinear(maps, cell + 4, strides, within)
            q = _trilinear(maps, cell + 8, strides, within)
            r = _trilinear(maps, cell + 12, strides, within)
            along = p * gx + q * gy + r * gz
            store(squares, 0, p * p + q * q + r * r)
            store(squares, 4, along * along)
            for fibre in range(4):
                if squares[fibre] > 1e-12:
                    entry = int(squares[4 + fibre] / squares[fibre] * last + 0.5)
                    value += np.sqrt(squares[fibre]) * fibre_decay[level, min(entry, last)]
            signal[n] += weights[m] * value
    return signal


@kernel
def _trilinear(maps: np.ndarray, first: int, strides: tuple[int, int], within: Any) -> Any:
    u, v, w = within
    second = first + strides[0]
    a = _mix(load(maps, first), load(maps, first + 16), w)
    b = _mix(load(maps, first + strides[1]), load(maps, first + strides[1] + 16), w)
    c = _mix(load(maps, second), load(maps, second + 16), w)
    d = _mix(load(maps, second + strides[1]), load(maps, second + strides[1] + 16), w)
    return _mix(_mix(a, b, v), _mix(c, d, v), u)


@kernel
def _mix(start: Any, end: Any, share: Any) -> Any:
    return start + (end - start) * share
