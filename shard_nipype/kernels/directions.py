"""Functions on the sphere, each voxel's at directions of its own."""

import numpy as np

from shard_nipype.kernels.compiler import kernel


def monomials(order: int) -> np.ndarray:
    """The exponents of x, y and z in a homogeneous polynomial, as `at_directions` takes them."""
    falling = range(order, -1, -1)
    return np.array([(a, b, order - a - b) for a in falling for b in falling if a + b <= order])


@kernel
def at_directions(polynomials: np.ndarray, order: int, directions: np.ndarray) -> np.ndarray:
    """(direction, voxel), from (monomial, voxel) coefficients and (direction, 3, voxel) vectors."""
    count = polynomials.shape[1]
    out = np.zeros((len(directions), count), np.float32)
    powers, inner = np.ones((order + 1, count), np.float32), np.empty(count, np.float32)
    for index in range(len(directions)):
        x, y, z, total = (
            directions[index, 0],
            directions[index, 1],
            directions[index, 2],
            out[index],
        )
        for power in range(order):
            lower, higher = powers[power], powers[power + 1]
            for n in range(count):
                higher[n] = lower[n] * z[n]
        row = 0
        for rest in range(order + 1):  # Horner's rule in x, and within it in y
            inner[:] = 0
            for power in range(rest + 1):
                factors, of_z = polynomials[row], powers[power]
                for n in range(count):
                    inner[n] = inner[n] * y[n] + factors[n] * of_z[n]
                row += 1
            for n in range(count):
                total[n] = total[n] * x[n] + inner[n]
    return out
