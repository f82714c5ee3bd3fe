"""The basis, the forward model and the solver."""

import numpy as np
import pytest
from dipy.core.geometry import cart2sphere
from dipy.reconst.shm import real_sh_tournier
from scenes import (
    EXACT,
    acquire,
    at_rest,
    known,
    make_run,
    project,
    random_poses,
    scanned,
    series_of,
    textured_ball,
)
from scipy import linalg, ndimage

from shard_nipype.geometry.poses import about, exp_twist, log_pose, mean_pose, twist_jacobian
from shard_nipype.method import DEFAULT, Method, Model
from shard_nipype.model.conjugate_gradients import conjugate_gradients
from shard_nipype.model.forward import ForwardModel
from shard_nipype.model.harmonics import band_rows, sh_basis
from shard_nipype.model.priors import EIGHTH_DERIVATIVE, FixedFilters, LearntPrior
from shard_nipype.model.shard import learn_basis, reduce_rank
from shard_nipype.model.solver import Coefficients, reconstruct
from shard_nipype.model.spectrum import Spectrum
from shard_nipype.noise import Noise


@pytest.fixture
def rng():
    return np.random.default_rng(5)


def dot(left, right):
    return np.vdot(np.asarray(left, float), np.asarray(right, float))


def test_harmonics_are_those_of_dipy(rng):
    directions = np.vstack([rng.normal(size=(40, 3)), np.eye(3)])
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    expected = real_sh_tournier(12, *cart2sphere(*directions.T)[1:], legacy=False)[0]
    np.testing.assert_allclose(sh_basis(directions, 12), expected, atol=1e-10)


@pytest.mark.parametrize("size", [0, 1e-7, 1e-3, 0.8])
def test_poses_are_matrix_exponentials(rng, size):
    tx, ty, tz, rx, ry, rz = twist = rng.normal(size=6) * np.repeat([10, size], 3)
    expected = linalg.expm(
        np.array([[0, -rz, ry, tx], [rz, 0, -rx, ty], [-ry, rx, 0, tz], [0] * 4])
    )
    np.testing.assert_allclose(exp_twist(twist), expected, atol=1e-9)
    np.testing.assert_allclose(log_pose(expected), twist, atol=1e-8)


def test_pose_helpers(rng):
    twist, small = rng.normal(size=(2, 6)) * [[3, 3, 3, 0.1, 0.1, 0.1]] * [[1], [1e-6]]
    step = log_pose(exp_twist(twist + small) @ np.linalg.inv(exp_twist(twist)))
    np.testing.assert_allclose(twist_jacobian(twist) @ small, step, atol=1e-9)
    centre = np.array([5.0, -7, 11])
    pivoting = about(exp_twist(np.array([0, 0, 0, 0.3, 0.1, 0])), -centre)
    np.testing.assert_allclose(pivoting @ [*centre, 1], [*centre, 1])
    poses = pivoting @ exp_twist(np.array([twist, -twist, 5 * twist]))
    np.testing.assert_allclose(mean_pose(poses, np.array([1.0, 1, 0])), pivoting, atol=1e-4)


def test_spectra_are_orthonormal(rng):
    spectrum = Spectrum(acquire(make_run()).grid)
    images, spectra = rng.normal(size=(2, 6, 7, 8)).astype(np.float32), spectrum.zeros(2)
    spectrum.add_images(images, spectra)
    assert dot(spectra, spectra) == pytest.approx(dot(images, images), rel=1e-5)
    np.testing.assert_allclose(spectrum.to_images(spectra), images, atol=1e-5)


@pytest.mark.parametrize(
    "second",
    [{}, {"turn": (25, 10, 0)}, {"turn": (90, 0, 0), "thickness": 5}, {"profile": (0.1, 0.6, 0.3)}],
    ids=["parallel", "oblique", "orthogonal", "given profile"],
)
@pytest.mark.parametrize("settings", [Model(), Model(interpolation="keys", tilt_profile=True)])
def test_the_adjoint_is_exact(rng, second, settings):
    acquisition = acquire(make_run(), make_run(**second))
    model = ForwardModel(acquisition, (0, 2), random_poses(acquisition, rng), settings, fwhm=2)
    x = rng.normal(size=model.spectrum.zeros(7).shape).astype(np.float32)
    forward = project(model, model.spectrum.to_images(x))
    y = [rng.normal(size=run.shape).astype(np.float32) for run in forward]
    back = model.gradient(0 * x, series_of(acquisition, y), np.ones(60))
    assert dot(x, back) == pytest.approx(sum(map(dot, forward, y)), rel=1e-4, abs=1e-3)


def test_a_still_head_is_seen_through_the_slice_profile(rng):
    acquisition = acquire(make_run(profile=(0.25, 0.5, 0.25)))
    images = rng.random((7, 6, 7, 8), np.float32)
    (found,) = scanned(acquisition, Coefficients(images, (0, 2)), at_rest(acquisition))
    contrast = np.tensordot(sh_basis(acquisition.directions[1], 2)[0], images[1:], 1)
    expected = ndimage.convolve1d(contrast, [0.25, 0.5, 0.25], axis=0, mode="nearest")
    np.testing.assert_allclose(found[1], expected, atol=1e-5)


def test_a_gaussian_profile_is_as_wide_as_the_slice():
    acquisition = acquire(make_run((4, 4, 24), thickness=8.0))
    images = np.zeros((7, 24, 4, 4), np.float32)
    images[0, 12] = 1
    (found,) = scanned(acquisition, Coefficients(images, (0, 2)), at_rest(acquisition))
    np.testing.assert_allclose(found[0, [10, 14], 1, 1] / found[0, 12, 1, 1], 0.5, atol=0.005)


def test_the_head_sees_the_rotated_gradient(rng):
    acquisition = acquire(make_run())
    uniform = np.broadcast_to(rng.random((7, 1, 1, 1), np.float32), (7, 6, 7, 8))
    poses = random_poses(acquisition, rng, mm=0, degrees=15)
    (found,) = scanned(acquisition, Coefficients(uniform, (0, 2)), poses)
    for shot in acquisition.shots_of(1):
        seen = poses[shot, :3, :3] @ acquisition.directions[1]
        inner = min(acquisition.slices_of_shot[shot], key=lambda index: abs(index - 2.5))
        expected = sh_basis(seen, 2)[0] @ uniform[1:, 0, 0, 0]
        assert found[1, inner, 3, 4] == pytest.approx(expected, abs=1e-4)


def test_conjugate_gradients_stop_once_a_negligible_gain_is_left(rng):
    curvatures, target = rng.uniform(0.5, 1, (2, 4, 50))
    calls = []

    def excess(negligible):
        calls.clear()
        found = np.zeros_like(target)
        product = lambda x: calls.append(1) or curvatures * x  # noqa: E731
        conjugate_gradients(product, np.copy, found, target.copy(), 50, negligible=negligible)
        return np.sum(curvatures * (found - target / curvatures) ** 2), len(calls)

    (rough, few), (exact, many) = excess(0.01), excess(1e-20)
    assert exact < 1e-18 < rough < 0.02
    assert few <= 3 < many


def test_the_solver_finds_the_dense_solution(rng):
    acquisition = acquire(make_run((4, 3, 6)))
    poses, shots, mask = known(acquisition, random_poses(acquisition, rng), rng.random(30) + 0.1)
    method = Method(
        regulariser="fixed", laplacian_weight=0.02, slice_filter_weight=0.002, model=EXACT
    ).model_copy(update={"variant": "paper"})
    model = ForwardModel(acquisition, (0, 2), poses, EXACT)
    units = np.eye(7 * 72, dtype=np.float32).reshape(-1, 7, 6, 3, 4)
    forward = np.array([project(model, unit)[0].ravel() for unit in units], float)
    data = rng.random((10, 6, 3, 4), np.float32)
    pixels = rng.integers(0, 256, data.shape, np.uint8)
    weights = pixels / 255
    for shot, slices in enumerate(acquisition.slices_of_shot):
        weights[acquisition.volume_of_shot[shot], list(slices)] *= shots[shot]

    scaled = units * np.sqrt(np.repeat([2 / 5, 8 / 5], [1, 6]))[:, None, None, None]
    laplacian = ndimage.laplace(scaled, mode="nearest", axes=(2, 3, 4)).reshape(len(units), -1)
    across = ndimage.convolve1d(scaled, EIGHTH_DERIVATIVE, 2, mode="nearest").reshape(
        len(units), -1
    )
    weighted = forward * weights.ravel() / 10
    normal = weighted @ forward.T + 0.02**2 * laplacian @ laplacian.T + 0.002**2 * across @ across.T
    expected = np.linalg.solve(normal, weighted @ data.ravel())

    series = series_of(acquisition, [data], [[pixels]])
    early = reconstruct(series, poses, shots, mask, method, orders=(0, 2), iterations=5)
    found = reconstruct(
        series, poses, shots, mask, method, orders=(0, 2), iterations=150, start=early
    )
    np.testing.assert_allclose(found.images.ravel(), expected, atol=2e-3)


@pytest.fixture
def moving_ball(rng):
    acquisition = acquire(make_run((20, 20, 16), ((0, 3), (1000, 16)), thickness=3.0))
    truth, poses = textured_ball(acquisition, rng), random_poses(acquisition, rng)
    (data,) = scanned(acquisition, truth, poses)
    data += rng.normal(0, 0.03, data.shape)
    return series_of(acquisition, [data]), known(acquisition, poses), truth


def test_penalties_and_preconditioners_are_symmetric_and_positive(rng, moving_ball):
    series, (poses, weights, _), _ = moving_ball
    model = ForwardModel(series.acquisition, (0, 2), poses, Model())
    zero = model.spectrum.zeros(7)
    gradient = model.gradient(zero, series, weights)
    learnt = LearntPrior(
        model, weights, zero, gradient, noise=Noise(), occupancy=0.2, method=DEFAULT
    )
    assert learnt.noise == pytest.approx(0.03, rel=0.2)
    x, y = rng.normal(size=(2, *zero.shape)).astype(np.float32)
    for regulariser in (learnt, FixedFilters(model, 0.01, 0.001)):
        for operator in (regulariser.penalty, regulariser.precondition):
            size = dot(x, operator(x))
            assert size > 0
            assert dot(y, operator(x)) == pytest.approx(dot(x, operator(y)), abs=1e-5 * size)


def test_the_default_recovers_the_object_alike_on_one_and_two_threads(moving_ball):
    series, (poses, weights, mask), truth = moving_ball
    one, two = (
        reconstruct(
            series, poses, weights, mask, DEFAULT, orders=(0, 2), iterations=4, threads=threads
        )
        for threads in (1, 2)
    )
    np.testing.assert_array_equal(one.images, two.images)
    plain = Method(regulariser="fixed", laplacian_weight=0, slice_filter_weight=0)
    unregularised = reconstruct(series, poses, weights, mask, plain, orders=(0, 2), iterations=60)
    ours, theirs = ((x.images - truth.images)[:, mask].std() for x in (one, unregularised))
    assert ours < min(0.6 * theirs, 0.05 * truth.images[:, mask].std())


def test_slices_of_uneven_brightness_are_not_amplified(rng):
    acquisition = acquire(make_run((20, 20, 16), ((0, 1), (1000, 16))))
    truth, poses = textured_ball(acquisition, rng), at_rest(acquisition)
    (data,) = scanned(acquisition, truth, poses)
    zigzag = np.float32(np.resize([1, -1], 16)[:, None, None])
    data = data * (1 + 0.05 * zigzag) + rng.normal(0, 0.01, data.shape).astype(np.float32)
    found = reconstruct(
        series_of(acquisition, [data]), *known(acquisition), DEFAULT, orders=(0, 2), iterations=3
    )
    mean = found.shell_means()[0]
    assert dot(mean, np.broadcast_to(zigzag, mean.shape)) / mean.sum() < 0.06  # deconvolved: 0.12


def test_the_shard_basis_is_the_weighted_svd_across_shells(rng):
    orders, volumes = (0, 4, 6, 8), np.array([20, 64, 88, 128])
    coefficients = Coefficients(rng.normal(size=(89, 4, 5, 6)).astype(np.float32), orders)
    mask = rng.random((4, 5, 6)) > 0.3
    reduced = reduce_rank(coefficients, learn_basis(coefficients, mask, volumes), (4, 2, 0))
    assert np.linalg.matrix_rank(reduced.images[:, mask], tol=1e-4) == 22
    bands = zip(band_rows(orders), band_rows(reduced.orders), (3, 2, 1), strict=False)
    for source, target, rank in bands:
        roots = np.sqrt(volumes[-len(source) :, None])
        band = coefficients.images[source][:, :, mask].reshape(len(source), -1)
        u, s, vt = np.linalg.svd(roots * band, full_matrices=False)
        found = reduced.images[target][:, :, mask].reshape(band.shape)
        np.testing.assert_allclose(found, u[:, :rank] * s[:rank] @ vt[:rank] / roots, atol=1e-4)
