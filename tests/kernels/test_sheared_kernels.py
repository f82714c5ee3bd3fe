"""The three-pass kernels against SciPy, and against the kernels that they stand in for."""

import numpy as np
import pytest
from scenes import acquire, make_run, project, random_poses, textured_ball
from scipy.interpolate import BSpline

from shard_nipype.geometry.acquisition import slice_planes
from shard_nipype.geometry.poses import exp_twist
from shard_nipype.kernels.cubic import BSPLINE, KEYS, PAD
from shard_nipype.kernels.sheared import sample_sheared, spread_sheared, suits
from shard_nipype.kernels.slices import sample_slices
from shard_nipype.method import Model
from shard_nipype.model.forward import ForwardModel

THIN = np.float32([[0, 1]])
SLICES = (9, 14, 41)


@pytest.fixture(params=[(7, 11, 12), (8, 12, 13), (6, 9, 37), (9, 14, 44)], ids=str)
def scene(request):
    """Volumes of one vector a row, and of more; slices that stick out on every side."""
    rng = np.random.default_rng(request.param)
    volume = rng.random(np.add(request.param, 2 * PAD), np.float32)
    poses = exp_twist(rng.uniform(-1, 1, (SLICES[0], 6)) * [2, 2, 1, 0.15, 0.15, 0.15])
    poses[:, :3, 3] -= [3, 1, 1]
    poses[::2, :3, 0] *= 1.1  # a run with other voxels
    weights = (rng.integers(1, 256, SLICES) * (rng.random(SLICES) > 0.1)).astype(np.uint8)
    weights[:, 5] = 0
    planes = slice_planes(poses, np.arange(SLICES[0]))
    assert suits(volume.shape, planes, THIN).all()
    return rng, volume, planes, weights


def along_first_axis(lines, positions):
    """B-splines over (sample, *line), at (point, *line) positions on the unpadded grid."""
    out, knots = np.empty(positions.shape), np.arange(len(lines) + 4) - 2 - PAD
    for line in np.ndindex(lines.shape[1:]):
        out[:, *line] = BSpline(knots, lines[:, *line], 3)(positions[:, *line])
    return out


def three_passes(volume, plane):
    (a, b, _, c), (d, e, _, f), (g, h, _, i) = plane.astype(float)
    y, x = np.indices(volume.shape[1:]) - PAD
    column, row = np.tensordot(np.linalg.inv([[a, b], [d, e]]), [x - c, y - f], 1)
    (sheet,) = along_first_axis(volume.astype(float), (g * column + h * row + i)[None])
    row = np.arange(SLICES[1])[:, None]
    strips = along_first_axis(sheet, d * (x[0] - b * row - c) / a + e * row + f)
    return along_first_axis(strips.T, (a * np.arange(SLICES[2]) + b * row + c).T).T


def test_sampling_is_three_passes_of_one_dimension(scene):
    _, volume, planes, weights = scene
    used = sample_slices(np.ones_like(volume), BSPLINE, planes, THIN, weights, False) > 0
    assert 0.1 < used.mean() < 0.8
    expected = np.array([three_passes(volume, plane) for plane in planes]) * used
    errors = np.abs(sample_sheared(volume, BSPLINE, planes, weights) - expected)
    assert not errors[~used].any()
    # A few points take the cubic of the next cell: d³/6 of a fourth difference, which is at most 8.
    assert np.quantile(errors[used], 0.7) < 3e-5 and errors.max() < 0.15**3 / 6 * 8


@pytest.mark.parametrize("cubic", [BSPLINE, KEYS], ids=["bspline", "keys"])
def test_slices_that_are_not_turned_get_the_full_stencils_values(scene, cubic):
    _, volume, planes, weights = scene
    planes[:, :, :3] = np.eye(3)
    expected = sample_slices(volume, cubic, planes, THIN, weights, False)
    np.testing.assert_allclose(sample_sheared(volume, cubic, planes, weights), expected, atol=1e-5)


@pytest.mark.parametrize(("cubic", "share"), [(BSPLINE, 1 / 3), (KEYS, 0)], ids=["bspline", "keys"])
def test_the_lean_adds_a_third_of_the_angle_times_the_mixed_derivative(cubic, share):
    z, _, x = np.indices((24, 18, 50), np.float32)
    volume, everywhere = (x - 25) * (z - 12), np.ones((1, *SLICES[1:]), np.uint8)
    planes = slice_planes(exp_twist(np.array([[2, 0, 10, 0, -0.1, 0]])), np.zeros(1))
    full = sample_slices(volume, cubic, planes, THIN, everywhere, False)
    difference = sample_sheared(volume, cubic, planes, everywhere) - full
    np.testing.assert_allclose(difference, share * np.tan(0.1), atol=1e-3)


def test_spreading_is_the_adjoint_and_stays_within_the_volume(scene):
    rng, volume, planes, weights = scene
    data, per_slice = rng.normal(size=SLICES).astype(np.float32), rng.random(9, np.float32)
    # Adding a zero would turn a negative zero positive.
    guarded = np.full((3, *volume.shape), -0.0, np.float32)
    spread_sheared(volume, BSPLINE, planes, weights, per_slice, data, guarded[1])
    assert np.signbit(guarded[::2]).all() and not guarded[::2].any()
    probe = rng.normal(size=volume.shape).astype(np.float32)
    predicted, probed = (sample_sheared(x, BSPLINE, planes, weights) for x in (volume, probe))
    expected = np.sum(probed * weights * per_slice[:, None, None] * (data - predicted), dtype=float)
    assert np.sum(guarded[1] * probe, dtype=float) == pytest.approx(expected, rel=1e-4)


def test_what_does_not_suit_them():
    def planes(radians):
        return slice_planes(exp_twist(np.array([[0, 0, 0, radians, 0, 0]])), np.zeros(1))

    assert suits((9, 9, 16), planes(0.2), THIN)
    assert not suits((9, 9, 16), planes(0.3), THIN)
    assert not suits((9, 9, 15), planes(0), THIN)
    assert not suits((9, 9, 16), planes(np.nan), THIN)
    assert not suits((9, 9, 16), planes(0), np.float32([[-0.5, 0.5], [0.5, 0.5]]))


@pytest.mark.parametrize("multiband", [1, 2])
def test_only_shots_of_several_slices_lean(multiband, monkeypatch):
    shots = np.arange(6).reshape(multiband, -1).T.tolist()
    run = make_run((16, 9, 6), ((1000, 8),), shots=tuple(map(tuple, shots)))
    acquisition, rng = acquire(run), np.random.default_rng(0)
    poses, signal = random_poses(acquisition, rng, degrees=3), textured_ball(acquisition, rng)

    def slices():
        return project(ForwardModel(acquisition, signal.orders, poses, Model()), signal.images)

    chosen = slices()
    monkeypatch.setattr("shard_nipype.kernels.sheared._MOST_SHEAR", 0)
    assert np.array_equal(chosen, slices()) == (multiband == 1)
