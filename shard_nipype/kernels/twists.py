"""Twists to poses and back. Most calls are for a few, on which NumPy would spend its overhead.

With ω the rotation vector, θ its length and W the matrix of ω × ·, a twist (v, ω) has the pose

    R = I + s W + c W²,    t = (I + c W + (1 − s) / θ² W²) v,

where s = sin θ / θ and c = (1 − cos θ) / θ².
"""

import numpy as np

from shard_nipype.kernels.compiler import kernel, part

Vector = tuple[float, float, float]

_LEAST_ANGLE = 1e-4  # radians: below it the factors are at their limits


@part
def _cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@part
def _series(w: Vector, first: float, second: float, v: Vector) -> Vector:
    """(I + first W + second W²) v."""
    once = _cross(w, v)
    twice = _cross(w, once)
    return (
        v[0] + first * once[0] + second * twice[0],
        v[1] + first * once[1] + second * twice[1],
        v[2] + first * once[2] + second * twice[2],
    )


@part
def _factors(w: Vector) -> Vector:
    """s, c and θ²."""
    angle = max(np.sqrt(w[0] ** 2 + w[1] ** 2 + w[2] ** 2), _LEAST_ANGLE)
    return np.sin(angle) / angle, 2 * (np.sin(angle / 2) / angle) ** 2, angle**2


@kernel
def poses_of(twists: np.ndarray) -> np.ndarray:
    """From (n, 6) to (n, 4, 4)."""
    out = np.zeros((len(twists), 4, 4))
    for n in range(len(twists)):
        v, w = (
            (twists[n, 0], twists[n, 1], twists[n, 2]),
            (twists[n, 3], twists[n, 4], twists[n, 5]),
        )
        s, c, square = _factors(w)
        for axis in range(3):
            unit = 1.0 * (axis == 0), 1.0 * (axis == 1), 1.0 * (axis == 2)
            out[n, 0, axis], out[n, 1, axis], out[n, 2, axis] = _series(w, s, c, unit)
        out[n, 0, 3], out[n, 1, 3], out[n, 2, 3] = _series(w, c, (1 - s) / square, v)
        out[n, 3, 3] = 1
    return out


@kernel
def twists_of(poses: np.ndarray) -> np.ndarray:
    """The inverse, for rotations under 180°: v = (I − W / 2 + (1 − s / 2c) / θ² W²) t."""
    out = np.empty((len(poses), 6))
    for n in range(len(poses)):
        p = poses[n]
        x, y, z = p[2, 1] - p[1, 2], p[0, 2] - p[2, 0], p[1, 0] - p[0, 1]
        length = max(np.sqrt(x * x + y * y + z * z), 1e-12)
        scale = np.arctan2(length, p[0, 0] + p[1, 1] + p[2, 2] - 1) / length
        out[n, 3], out[n, 4], out[n, 5] = w = x * scale, y * scale, z * scale
        s, c, square = _factors(w)
        shift = _series(w, -0.5, (1 - s / (2 * c)) / square, (p[0, 3], p[1, 3], p[2, 3]))
        out[n, 0], out[n, 1], out[n, 2] = shift
    return out
