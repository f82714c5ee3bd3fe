"""Registration's small systems against plain NumPy."""

import numpy as np

from shard_nipype.kernels.small_systems import eliminate, sum_by


def test_matrices_are_summed_by_their_index():
    rng = np.random.default_rng(0)
    index, factors, matrices = np.array([2, 0, 2, 0, 0]), rng.random(5), rng.random((5, 3, 4))
    expected = np.einsum("nk,n,nij->kij", np.eye(4)[index], factors, matrices)
    np.testing.assert_allclose(sum_by(index, factors, matrices, 4), expected)


def test_elimination_gives_the_solution_and_the_schur_complement():
    rng = np.random.default_rng(0)
    rows, ridges = rng.standard_normal((3, 9, 30)), rng.random((3, 4))
    matrices = rows @ rows.mT
    own = matrices[:, 4:8, 4:8] + ridges[:, None] * np.eye(4)
    solution = np.linalg.solve(own, matrices[:, 4:8, :4])
    complement = matrices[:, :4, :4] - matrices[:, :4, 4:8] @ solution
    eliminate(matrices, 4, ridges)
    np.testing.assert_allclose(matrices[:, 4:8, :4], solution)
    np.testing.assert_allclose(matrices[:, :4, :4], complement)
