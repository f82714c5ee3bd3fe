"""Registration's small linear systems, on which NumPy would spend its time holding the GIL."""

import numpy as np

from shard_nipype.kernels.compiler import kernel, part


@kernel
def sum_by(index: np.ndarray, factors: np.ndarray, matrices: np.ndarray, count: int) -> np.ndarray:
    """For each index up to `count`, the sum of the `matrices` that have it, times their factors."""
    sums = np.zeros((count, matrices.shape[1], matrices.shape[2]))
    for n in range(len(matrices)):
        for i in range(matrices.shape[1]):
            for j in range(matrices.shape[2]):
                sums[index[n], i, j] += factors[n] * matrices[n, i, j]
    return sums


@kernel
def eliminate(matrices: np.ndarray, first: int, ridges: np.ndarray) -> None:
    """In place, solve for the unknowns from `first` on, with (matrix, unknown) `ridges` added.

    Their rows become the solution for each other column, and the other rows the Schur complement.
    There is no pivoting, so those unknowns' matrix must be positive definite.
    """
    for n in range(len(matrices)):
        for k in range(ridges.shape[1]):
            matrices[n, first + k, first + k] += ridges[n, k]
        for k in range(ridges.shape[1]):
            _clear_column(matrices[n], first + k)


@part
def _clear_column(matrix: np.ndarray, k: int) -> None:
    pivot = matrix[k, k]
    for j in range(matrix.shape[1]):
        matrix[k, j] /= pivot
    for i in range(len(matrix)):
        if i != k:
            share = matrix[i, k]
            for j in range(matrix.shape[1]):
                matrix[i, j] -= share * matrix[k, j]
