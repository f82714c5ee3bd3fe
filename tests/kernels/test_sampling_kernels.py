"""The kernels of the forward model, each against plain NumPy or SciPy."""

import numpy as np
import pytest
from scipy import ndimage

from shard_nipype.geometry.acquisition import slice_planes
from shard_nipype.geometry.poses import exp_twist
from shard_nipype.kernels.banded import solve_lower
from shard_nipype.kernels.blocks import block_logs, block_moments
from shard_nipype.kernels.coverage import weights_at
from shard_nipype.kernels.cubic import BSPLINE, KEYS, PAD
from shard_nipype.kernels.phase import add_ramps, imaginary_part, real_where_it_is, sum_around
from shard_nipype.kernels.registration import normal_equations
from shard_nipype.kernels.slices import mask_weights, sample_slices, spread_residuals
from shard_nipype.kernels.unwarp import sinc_table, unwarp_lines

GRID = (9, 21, 19)  # slices hold more than one block of points
THIN, THICK = np.float32([[0, 1]]), np.float32([[-0.7, 0.2], [0, 0.5], [0.6, 0.3]])


@pytest.fixture(params=range(2))
def scene(request):
    rng = np.random.default_rng(request.param)
    volume = rng.random(np.add(GRID, 2 * PAD), np.float32)
    poses = exp_twist(rng.normal(size=(GRID[0], 6)) * [1, 1, 1, 0.05, 0.05, 0.05])
    weights = (rng.integers(1, 256, GRID) * (rng.random(GRID) > 0.1)).astype(np.uint8)
    return rng, volume, slice_planes(poses, np.arange(GRID[0])), weights


def points(planes, offset=0.0):
    """(3, slice, row, column) positions x, y, z."""
    row, column = np.indices(GRID[1:])
    pixels = np.array([column, row, np.full(row.shape, offset), np.ones(row.shape)])
    return np.einsum("sij,jrc->isrc", planes.astype(float), pixels)


def inside(positions):
    return ((positions >= -0.5) & (positions <= np.reshape(GRID[::-1], (3, 1, 1, 1)) - 0.5)).all(0)


def keys(distance):
    d = np.abs(distance)
    return np.where(
        d < 1, 1.5 * d**3 - 2.5 * d**2 + 1, (d < 2) * (-0.5 * d**3 + 2.5 * d**2 - 4 * d + 2)
    )


def interpolate(volume, cubic, positions):
    at = np.clip(positions[::-1], -0.5, np.reshape(GRID, (3, 1, 1, 1)) - 0.5) + PAD
    if cubic is BSPLINE:
        return ndimage.map_coordinates(volume.astype(float), at, order=3, prefilter=False)
    z, y, x = (keys(at[axis][..., None] - np.arange(volume.shape[axis])) for axis in range(3))
    return np.einsum("...k,...j,...i,kji->...", z, y, x, volume, optimize=True)


@pytest.mark.parametrize("cubic", [BSPLINE, KEYS], ids=["bspline", "keys"])
@pytest.mark.parametrize("taps", [THIN, THICK], ids=["thin", "thick"])
@pytest.mark.parametrize("extend", [False, True])
def test_sampling(scene, cubic, taps, extend):
    _, volume, planes, weights = scene
    expected = sum(w * interpolate(volume, cubic, points(planes, offset)) for offset, w in taps)
    expected *= (weights > 0) & (extend | inside(points(planes)))
    assert not inside(points(planes)).all()
    found = sample_slices(volume, cubic, planes, taps, weights, extend)
    np.testing.assert_allclose(found, expected, atol=2e-5)


@pytest.mark.parametrize("taps", [THIN, THICK], ids=["thin", "thick"])
def test_spreading_is_the_adjoint_of_weighted_sampling(scene, taps):
    rng, volume, planes, weights = scene
    data, per_slice = rng.normal(size=GRID).astype(np.float32), rng.random(GRID[0], np.float32)
    out, probe = np.zeros_like(volume), rng.normal(size=volume.shape).astype(np.float32)
    spread_residuals(volume, BSPLINE, planes, taps, weights, per_slice, data, out)
    predicted, probed = (
        sample_slices(x, BSPLINE, planes, taps, weights, False).astype(float)
        for x in (volume, probe)
    )
    expected = np.sum(probed * weights * per_slice[:, None, None] * (data - predicted))
    assert np.sum(out * probe.astype(float)) == pytest.approx(expected, rel=1e-4)


def test_masking_takes_the_nearest_voxel(scene):
    rng, _, planes, weights = scene
    mask, positions = rng.random(GRID) > 0.5, points(planes)
    nearest = ndimage.map_coordinates(mask, positions[::-1], order=0, mode="nearest")
    clear = (np.abs(positions % 1 - 0.5) > 1e-3).all(axis=0)
    expected = weights * (nearest & inside(positions))
    np.testing.assert_array_equal(mask_weights(mask, planes, weights)[clear], expected[clear])


@pytest.mark.parametrize("taps", [THIN, THICK], ids=["thin", "thick"])
def test_jacobian_against_finite_differences(scene, taps):
    rng, volume, planes, weights = scene
    positions = points(planes)
    margin = ((positions > 1) & (positions < np.reshape(GRID[::-1], (3, 1, 1, 1)) - 2)).all(axis=0)
    weights, data = weights * margin, rng.random(GRID, np.float32)
    to_world = exp_twist(np.array([-20, -25, -9, 0.2, -0.1, 0.3])) @ np.diag([2, 2.5, 2, 1])
    from_world = np.linalg.inv(to_world)
    encoding, gain = np.array([0.3, 2.0, -0.2]), np.array([0.8, 0.01, -0.02, 0.005])
    q = np.tensordot(to_world[:3, :3], positions, 1) + to_world[:3, 3, None, None, None]
    monomials = np.array([*q, *q**2, *(np.roll(q, -1, 0) * np.roll(q, -2, 0))])

    floor = 0.25

    def model(parameters):
        twist, shear, gains = parameters[:6], parameters[6:15], gain + parameters[16:]
        pose = exp_twist(twist)
        moved = np.tensordot(pose[:3, :3] - np.eye(3), q, 1) + pose[:3, 3, None, None, None]
        moved -= encoding[:, None, None, None] * np.tensordot(shear, monomials, 1)
        step = np.tensordot(from_world[:3, :3], moved, 1)
        value = sum(w * interpolate(volume, BSPLINE, points(planes, o) + step) for o, w in taps)
        return floor + (gains[0] + np.tensordot(gains[1:], q, 1)) * (value - floor)

    columns = np.array([(model(step) - model(-step)) / 2e-8 for step in 1e-8 * np.eye(20)])
    columns[15] = data - model(np.zeros(20))
    expected = np.einsum("isrc,jsrc,src->ij", columns, columns, weights.astype(float))
    per_slice = (np.tile(np.float32(row), (GRID[0], 1)) for row in (encoding, gain))
    frames = np.float32(to_world[:3]), np.float32(from_world[:3, :3])
    labels = np.arange(data[0].size, dtype=np.int32) % 3
    moments = np.zeros((len(data), 3, 5), np.float32)
    second = np.array([np.zeros_like(volume), volume]), np.ones(len(planes), np.intp)
    found = normal_equations(
        *second, BSPLINE, planes, taps, weights, data, *frames, *per_slice, floor, labels, moments
    )
    scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    np.testing.assert_allclose(found.sum(axis=0) / scale, expected / scale, atol=2e-4)
    v, a = columns[16] + floor, -np.tensordot(encoding, columns[:3], 1)
    r = data - v
    products = (weights * np.array([v * v, v * r, a * a, a * r, a * v])).reshape(5, len(data), -1)
    sums = np.einsum("msp,pb->sbm", products, np.eye(3)[labels])
    np.testing.assert_allclose(moments, sums, atol=2e-4 * np.abs(sums).max())


@pytest.mark.parametrize("squashed", [False, True])
def test_lines_are_unwarped_without_blur(squashed):
    frequencies = np.array([[0.0], [0.8], [1.9]])  # up to 60% of the Nyquist frequency
    lines = np.cos(frequencies * np.arange(40)).astype(np.float32)
    shifts = np.float32(4 * np.sin(0.3 * np.arange(36) + [[2], [3], [4]]))
    positions = 2 + np.arange(36) + shifts
    jacobian = np.maximum(np.gradient(positions, axis=1), 0.05)
    values, weights = unwarp_lines(lines, shifts, 2, sinc_table(), squashed)
    well_inside, inside = (np.abs(positions - 19.5) <= reach for reach in (16, 20))
    expected = np.cos(frequencies * positions)[well_inside]
    np.testing.assert_allclose((values / jacobian)[well_inside], expected, atol=0.025)
    assert not inside.all() and jacobian.min() == 0.05
    shares = np.minimum(jacobian, 1) ** 2 if squashed else 1
    np.testing.assert_allclose(weights, 255 * inside * shares, atol=0.51)
    unmoved, _ = unwarp_lines(lines, 0 * lines, 0, sinc_table(), squashed)
    np.testing.assert_allclose(unmoved, lines, atol=1e-6)


def test_a_references_phase_is_taken_out():
    values, reference = np.random.default_rng(0).normal(size=(2, 2, 37)).astype(np.float32)
    reference[:, 3] = 0
    expected = ([1, 1j] @ values) * np.exp(-1j * np.angle([1, 1j] @ reference))
    np.testing.assert_allclose(imaginary_part(values, reference), expected.imag, atol=1e-5)
    unreal = (np.abs(expected.imag) > 0.8) | (expected.real < -0.8)
    found = real_where_it_is(values, reference, 0.8)
    np.testing.assert_allclose(found, np.where(unreal, np.nan, expected.real), atol=1e-5)


def test_ramps_of_phase_are_added():
    rng = np.random.default_rng(0)
    parts, slopes = np.float32(rng.normal(size=(2, 3, 5, 37))), rng.uniform(-6, 6, (3, 2))
    ramps = np.tensordot(slopes, np.indices((5, 37)), 1)
    expected = (parts[0] + 1j * parts[1]) * np.exp(1j * ramps)
    add_ramps(parts, slopes)
    np.testing.assert_allclose(parts[0] + 1j * parts[1], expected, atol=1e-5)


@pytest.mark.parametrize("shape", [(3, 40, 37), (2, 5, 1), (2, 1, 70)])
@pytest.mark.parametrize("taps", [3, 25])
def test_the_sum_around_a_pixel_is_a_convolution_without_it(shape, taps):
    rng = np.random.default_rng(0)
    slices, weights = np.float32(rng.normal(size=shape)), rng.random(taps, np.float32)
    expected = ndimage.correlate(slices, np.outer(weights, weights)[None], mode="constant")
    np.testing.assert_allclose(sum_around(slices, weights), expected - slices, atol=1e-4)


def test_block_moments(scene):
    rng, _, _, weights = scene
    data, prediction = rng.normal(size=(2, *GRID)).astype(np.float32)
    residual = data - prediction
    terms = weights / 255 * np.array([np.ones(GRID), residual**2, residual, prediction])
    expected = np.pad(terms, [(0, 0), (0, 0), (0, 1), (0, 1)]).reshape(4, 9, 11, 2, 10, 2)
    found = block_moments(data, prediction, weights)
    np.testing.assert_allclose(found, expected.sum(axis=(3, 5)), atol=1e-5)


def test_block_logs():
    rng, shape = np.random.default_rng(0), (3, 4, 5)
    slices, least = rng.random((4, 9, 11), np.float32), rng.uniform(0.1, 0.4, 4).astype(np.float32)
    used, planes = rng.random(slices.shape) < 0.7, rng.uniform(-0.2, 0.6, (4, 3, 4))
    k, row, column = np.nonzero(used)
    places = planes[k, :, 0] * column[:, None] + planes[k, :, 1] * row[:, None] + planes[k, :, 3]
    blocks = np.ravel_multi_index(np.rint(places).astype(int).T[::-1], shape, "clip")
    logs = np.log(np.maximum(slices[used], least[k]))
    expected = [np.bincount(blocks, x, 60).reshape(shape) for x in (logs, None)]
    np.testing.assert_allclose(block_logs(slices, used, least, planes, shape), expected, atol=1e-4)


def test_the_weight_of_the_slices_at_given_places():
    rng = np.random.default_rng(0)
    points, weights = np.float32(rng.uniform(-3, 12, (3, 500))), rng.random((2, 6), np.float32)
    maps = np.float32(np.eye(4) + 0.1 * rng.normal(size=(2, 4, 4)))
    for found, matrix, own in zip(
        weights_at(points, maps, weights, 7, 9), maps, weights, strict=True
    ):
        x, y, z = matrix[:3, :3] @ points + matrix[:3, 3:]
        inside = (np.abs(x - 4) < 4.5) & (np.abs(y - 3) < 3.5)
        assert 0.05 < np.mean(found > 0) < 0.5
        np.testing.assert_allclose(
            found, np.interp(z, range(-1, 7), np.pad(own, 1)) * inside, atol=1e-5
        )


def test_banded_solve():
    rng = np.random.default_rng(0)
    lower = np.triu(np.tril(rng.normal(size=(20, 20))), -3) + 5 * np.eye(20)
    factor = np.asfortranarray([np.pad(np.diag(lower, -band), (0, band)) for band in range(4)])
    columns = rng.normal(size=(20, 5))
    expected = np.linalg.solve(lower, columns)
    solve_lower(factor, columns[:8], 0, columns[:0])
    solve_lower(factor, columns[8:], 8, columns[3:8])
    np.testing.assert_allclose(columns, expected, atol=1e-12)
