"""Bent slices against SciPy, at the places that the coil's own formula gives."""

import numpy as np
import pytest
from coils import warp_of
from scipy import ndimage

from shard_nipype.geometry.acquisition import slice_planes
from shard_nipype.geometry.poses import about, exp_twist
from shard_nipype.kernels.cubic import BSPLINE, PAD
from shard_nipype.kernels.curves import curves_of
from shard_nipype.kernels.regrid import REACH, add_slices
from shard_nipype.kernels.sheared import sample_sheared, spread_sheared
from shard_nipype.kernels.slices import mask_weights, sample_slices, spread_residuals
from shard_nipype.kernels.unwarp import sinc_table

GRID, WINDOW = (20, 37, 41), (22, 45, 35)
AFFINE = np.array([[-4.0, 0, 0, 60], [0, 4, 0, -70], [0, 0, 5, -10], [0, 0, 0, 1]])
THIN = np.array([[0, 1]], np.float32)


@pytest.fixture(params=[0, 1, 2])
def case(request, tmp_path):
    """A volume, the slices' planes and bends, and where their pixels truly lie in it."""
    rng, warp = np.random.default_rng(request.param), warp_of(tmp_path)
    twist = rng.normal(size=6) * [1, 1, 1, 0.04, 0.04, 0.04] * request.param
    to_voxels = about(exp_twist(twist), -np.array([20.0, 18, 10]))
    planes = slice_planes(np.tile(to_voxels, (WINDOW[0], 1, 1)), np.arange(WINDOW[0]))
    seen = np.indices(WINDOW[::-1]).T @ AFFINE[:3, :3].T + AFFINE[:3, 3]
    matrix = to_voxels @ np.linalg.inv(AFFINE)
    places = warp.origins(seen) @ matrix[:3, :3].T + matrix[:3, 3]
    volume = ndimage.gaussian_filter(rng.normal(size=np.add(GRID, 2 * PAD)), 1.5)
    return np.float32(volume / volume.std()), planes, warp.bends(AFFINE, WINDOW), places


def depth(places):
    """How far inside the volume, in voxels."""
    half = np.array(GRID[::-1]) / 2
    return (half - np.abs(places + 0.5 - half)).min(axis=-1)


def test_the_full_stencil_samples_where_the_signal_came_from(case):
    volume, planes, bends, places = case
    ones = np.ones(WINDOW, np.uint8)
    expected = ndimage.map_coordinates(volume, (places[..., ::-1] + PAD).T, prefilter=False).T
    full = sample_slices(volume, BSPLINE, planes, THIN, ones, False, bends)
    assert np.abs(full - expected)[depth(places) > 0.01].max() < 0.002
    outside = depth(places) < -0.01
    assert outside.any() and not full[outside].any()


def test_the_three_passes_sample_there_too(case):
    """Their tilted stencil is exact on a ramp, which then shows each pixel's place."""
    volume, planes, bends, places = case
    curves, found = curves_of(volume.shape, planes, bends, WINDOW[1:])
    assert found.all()
    for axis, ramp in enumerate(np.indices(volume.shape, np.float32)[::-1] - PAD):
        sampled = sample_sheared(ramp, BSPLINE, planes, np.ones(WINDOW, np.uint8), curves)
        assert np.abs(sampled - places[..., axis])[depth(places) > 1].max() < 0.005
        assert not sampled[depth(places) < -0.01].any()


@pytest.mark.parametrize("sheared", [False, True])
def test_spreading_is_the_adjoint_of_sampling(case, sheared):
    volume, planes, bends, _ = case
    rng, out = np.random.default_rng(5), np.zeros_like(volume)
    weights, data = rng.integers(0, 2, WINDOW, np.uint8), np.float32(rng.normal(size=WINDOW))
    rest = weights, np.ones(len(planes), np.float32), data, out
    if sheared:
        curves, _ = curves_of(volume.shape, planes, bends, WINDOW[1:])
        sampled = sample_sheared(volume, BSPLINE, planes, weights, curves)
        spread_sheared(0 * volume, BSPLINE, planes, *rest, curves)
    else:
        sampled = sample_slices(volume, BSPLINE, planes, THIN, weights, False, bends)
        spread_residuals(0 * volume, BSPLINE, planes, THIN, *rest, bends)
    products = (np.sum(a * b, dtype=float) for a, b in ((sampled, data), (volume, out)))
    assert next(products) == pytest.approx(next(products), abs=2e-3)


def test_the_mask_is_read_at_the_nearest_voxel(case):
    _, planes, bends, places = case
    mask = np.random.default_rng(0).random(GRID) < 0.5
    expected = ndimage.map_coordinates(mask, places[..., ::-1].T, order=0, mode="grid-constant").T
    clear = np.abs(places % 1 - 0.5).min(axis=-1) > 0.005
    found = mask_weights(mask, planes, np.full(WINDOW, 7, np.uint8), bends)
    assert np.array_equal(found[clear], 7 * expected[clear])


def test_too_steep_a_bend_is_left_to_the_full_stencil(case):
    volume, planes, bends, _ = case
    _, found = curves_of(volume.shape, planes, 12 * bends, WINDOW[1:])
    assert not found[-1]


def test_slices_are_put_back_where_the_shifts_say():
    """Shifts that are linear in position are one more affine map."""
    rng, shape, margin = np.random.default_rng(0), (6, 9, 8), 3
    weights = np.ones(shape, np.float32)
    padded = np.pad(np.float32(rng.normal(size=shape)), ((0, 0), *[(REACH, REACH)] * 2), "edge")
    shear = np.eye(4) + np.pad(rng.uniform(-0.06, 0.06, (3, 4)) * [1, 1, 1, 15], ((0, 1), (0, 0)))
    pixels = np.indices(np.add(shape, 2 * margin)[::-1]).T - margin
    shifts = np.float32(pixels @ (shear - np.eye(4))[:, :3].T + shear[:, 3]).copy()
    sums = np.zeros((2, 3, *shape), np.float32)
    for out, matrix, table in zip(sums, (shear, np.eye(4)), (None, shifts), strict=True):
        maps = np.tile(np.float32(matrix[:3]), (shape[0], 1, 1))
        maps[:, 2, 3] -= np.arange(shape[0])
        add_slices(padded, weights, maps, sinc_table(), out, table)
    assert np.abs(sums[0]).max() > 1 and np.allclose(*sums, atol=0.02)
