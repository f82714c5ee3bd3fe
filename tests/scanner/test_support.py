"""The one test of a scanner's term, on linear models whose truth is known."""

import numpy as np
import pytest

from shard_nipype.scanner.support import Evidence, left_out_residuals


def test_left_out_residuals_are_those_of_fits_without_each_row():
    rng = np.random.default_rng(0)
    design, values, prior = rng.normal(size=(9, 3)), rng.normal(size=9), 0.5 * np.eye(3)
    for row, found in enumerate(left_out_residuals(design, values, prior)):
        others, known = np.delete(design, row, 0), np.delete(values, row)
        fit = np.linalg.solve(others.T @ others + prior, others.T @ known)
        assert found == pytest.approx(values[row] - design[row] @ fit)


@pytest.mark.parametrize("volumes", [12, 30, 300])
@pytest.mark.parametrize(("effect", "least", "most"), [(0, 0, 0), (0.3, 0, 0.01), (4, 0.95, 1)])
def test_a_term_must_explain_more_than_a_volumes_noise(volumes, effect, least, most):
    rng, passed = np.random.default_rng(volumes), []
    for _ in range(200):
        design = rng.normal(size=(volumes, 3))
        values = effect * design[:, 0] + rng.normal(size=volumes)
        gains = values**2 - left_out_residuals(design, values, np.zeros((3, 3))) ** 2
        passed.append(Evidence(2, gains.copy).supports())
    assert least <= np.mean(passed) <= most


def test_neither_one_volume_nor_a_small_term_is_enough():
    assert not Evidence(2, np.array([500, -0.5, 0.3, -0.2]).copy).supports()
    assert not Evidence(0.9, np.full(20, 50.0).copy).supports()
