"""From each voxel's own gradients to the nominal ones, on tissues whose signal is known."""

from dataclasses import replace

import numpy as np
import pytest
from coils import write_coil
from scenes import acquire, make_run

from shard_nipype.kernels.directions import at_directions, monomials
from shard_nipype.model import nominal
from shard_nipype.model.harmonics import sh_basis
from shard_nipype.model.qspace import Coefficients
from shard_nipype.scan import Nonlinearity

SPHERE = np.random.default_rng(0).normal(size=(400, 3))
SPHERE /= np.linalg.norm(SPHERE, axis=1, keepdims=True)
FIBRE = np.array([0.48, 0.6, 0.64])


def tensor(q):
    """q = √b g, with b in ms/µm²."""
    return np.exp(-0.4 * np.square(q).sum(-1) - 1.2 * (q @ FIBRE) ** 2)


def white_matter(q):
    along, b = (q @ FIBRE) ** 2, np.square(q).sum(-1)
    return 0.5 * np.exp(-2.0 * along) + 0.5 * np.exp(-0.6 * b - 1.2 * along)


def scanner(tmp_path, shells, rows=None, **changes):
    path = write_coil(tmp_path, *[rows] * bool(rows))
    run = make_run((4, 4, 4), shells, voxel=45.0, nonlinearity=Nonlinearity(path))
    return acquire(run, order=8, **changes)


def errors(acquisition, tissue):
    """The worst RMS error over the directions, before and after the conversion."""
    grid, bvalues = acquisition.grid, [x.bvalue / 1000 for x in acquisition.scan.shells[1:]]
    matrices = acquisition.stacks[0].warp.gradient_matrix(grid.points(np.ones(grid.shape)))
    applied, basis = np.einsum("vij,dj->dvi", matrices, SPHERE), sh_basis(SPHERE, 8)
    rows = [np.linalg.lstsq(basis, tissue(np.sqrt(b) * applied))[0] for b in bvalues]
    images = np.vstack([np.full((1, 64), np.sqrt(4 * np.pi)), *rows]).reshape(-1, *grid.shape)
    fit = Coefficients(np.float32(images), (0, *[8] * len(bvalues)))
    truth = np.array([tissue(np.sqrt(b) * SPHERE) for b in bvalues])[..., None]
    return [
        np.sqrt(np.mean((basis @ x.images[1:].reshape(-1, 45, 64) - truth) ** 2, axis=1)).max()
        for x in (fit, nominal.at_nominal_gradients(fit, acquisition, grid))
    ]


def uniform(ratio):
    """Gradients that multiply every b by `ratio`."""
    gain = np.sqrt(ratio) - 1
    across = gain / np.sqrt(0.75)
    return [("A", 1, 0, gain, "z"), ("A", 1, 1, across, "x"), ("B", 1, 1, across, "y")]


def test_the_kernel_evaluates_homogeneous_polynomials():
    rng = np.random.default_rng(0)
    for order in (0, 2, 6):
        factors = np.float32(rng.normal(size=(len(monomials(order)), 19)))
        vectors = np.float32(rng.uniform(-1, 1, (5, 3, 19)))
        powers = np.prod(vectors[:, None] ** monomials(order)[..., None], axis=2)
        assert np.allclose(
            at_directions(factors, order, vectors), (powers * factors).sum(1), atol=1e-5
        )


@pytest.mark.parametrize("shells", [[(1000, 6)], [(700, 6), (2000, 6)]])
def test_a_tensor_is_converted_exactly(tmp_path, shells):
    before, after = errors(scanner(tmp_path, ((0, 1), *shells)), tensor)
    assert after < 0.0005 < 0.02 < before


@pytest.mark.parametrize("sign", [-1, 1])
@pytest.mark.parametrize(
    "bvalues", [(1000,), (3000,), (1000, 2000), (1000, 3000), (400, 1000, 2600)]
)
def test_within_its_reach_white_matter_errs_by_under_a_percent(tmp_path, bvalues, sign):
    reach = nominal.REACH_OF_SHELLS if len(bvalues) > 1 else nominal.REACH_OF_ONE_SHELL
    shells = ((0, 1), *((b, 6) for b in bvalues))
    before, after = errors(scanner(tmp_path, shells, uniform(1 + sign * reach)), white_matter)
    assert after < min(0.01, before)


@pytest.mark.parametrize(
    ("shells", "ratio", "codes"),
    [
        (((0, 1), (1000, 6)), 1.08, []),
        (((0, 1), (1000, 6)), 0.8, ["bvalues-extrapolated"]),
        (((0, 1), (1000, 6), (2000, 6)), 0.85, []),
        (((0, 1), (1000, 6), (2000, 6)), 1.4, ["bvalues-extrapolated"]),
        (((0, 0), (1000, 6), (2000, 6)), 1.01, ["gradients-not-nominal"]),
    ],
)
def test_beyond_its_reach_there_is_a_warning(tmp_path, shells, ratio, codes):
    acquisition = scanner(tmp_path, shells, uniform(ratio))
    deviations = nominal.bvalue_deviations(acquisition, np.ones(acquisition.grid.shape))
    assert np.allclose(deviations, abs(ratio - 1))
    assert [x.code for x in nominal.deviation_warnings(acquisition.scan, deviations)] == codes


def test_air_and_noise_stay_finite_and_a_linear_scanner_changes_nothing(tmp_path):
    acquisition = scanner(tmp_path, ((0, 1), (1000, 6), (2000, 6)))
    images = np.float32(np.random.default_rng(0).normal(size=(13, 4, 4, 4)))
    images[:, 0] = 0
    fit = Coefficients(images, (0, 2, 2))
    found = nominal.at_nominal_gradients(fit, acquisition, acquisition.grid).images
    assert not found[:, 0].any() and np.abs(found).max() < 3 * np.abs(images).max()
    linear = acquire(replace(acquisition.scan.runs[0], nonlinearity=None))
    assert nominal.at_nominal_gradients(fit, linear, linear.grid) is fit
