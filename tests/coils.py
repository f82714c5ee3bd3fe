"""Invented gradient coils, and their displacement as the format's formula gives it."""

from math import factorial

import numpy as np
from scipy.special import lpmv

from shard_nipype.geometry.warp import Warp
from shard_nipype.scan import ALL_AXES, Nonlinearity

# No symmetry, so that any swapped axis, sign or transposition shows.
ROWS = [
    ("A", 3, 0, -0.2137, "z"),
    ("A", 5, 0, 0.0413, "z"),
    ("B", 2, 1, 0.0319, "z"),
    ("A", 3, 1, -0.1571, "x"),
    ("A", 3, 3, 0.0217, "x"),
    ("B", 4, 2, 0.0331, "x"),
    ("A", 9, 5, -0.0113, "x"),
    ("B", 3, 1, -0.1733, "y"),
    ("B", 5, 3, -0.0271, "y"),
    ("A", 2, 2, 0.0191, "y"),
]


def grad_text(rows=ROWS, radius=0.25):
    lines = [f"{n + 1:3} {r[0]}({r[1]:2},{r[2]:2})  {r[3]:.8f}  {r[4]}" for n, r in enumerate(rows)]
    head = ["# An invented coil", f"{radius} m = R0, lnorm = 4? A(1,0) = B(1,1) = A(1,1) = 0;"]
    return "\n".join([*head, "NO. TYPE  SPECTRUM  AXIS", *lines, ""])


def write_coil(folder, rows=ROWS, radius=0.25):
    (folder / "coil.grad").write_text(grad_text(rows, radius))
    return folder / "coil.grad"


def warp_of(folder, rows=ROWS, radius=0.25, axes=ALL_AXES):
    return Warp.of(Nonlinearity(write_coil(folder, rows, radius), axes))


def displacement(points, rows=ROWS, radius=0.25):
    x, y, z = np.moveaxis(points * [-1, 1, -1], -1, 0)
    r, phi, found = np.sqrt(x * x + y * y + z * z), np.arctan2(y, x), np.zeros(points.shape)
    for kind, n, m, value, axis in rows:
        scale = (-1) ** m * np.sqrt((2 * n + 1) * factorial(n - m) / 2 / factorial(n + m))
        wave = np.cos(m * phi) if kind == "A" else np.sin(m * phi)
        harmonic = (scale if m else 1) * lpmv(m, n, z / r) * wave
        found[..., "xyz".index(axis)] += value * (r / 1000 / radius) ** n * harmonic
    return found * 1000 * radius * [-1, 1, -1]
