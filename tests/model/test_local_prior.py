"""The noise that a fit shows, the local prior, and the bounds of the signal."""

from dataclasses import replace

import numpy as np
import pytest
from scenes import acquire, at_rest, ball, make_run, random_poses, scanned, series_of, textured_ball
from scipy import fft, ndimage

from shard_nipype.method import DEFAULT, Model
from shard_nipype.model.bounds import within_bounds
from shard_nipype.model.evidence import gather_evidence
from shard_nipype.model.forward import ForwardModel
from shard_nipype.model.local_prior import adapt, visible_orders
from shard_nipype.model.partial_fourier import missing_gain, restoring_filter
from shard_nipype.model.patches import Patches
from shard_nipype.model.qspace import Coefficients
from shard_nipype.model.solver import reconstruct

SIGMA, SHAPE = 0.06, (28, 28, 24)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize(
    ("snr", "expected"), [(15, (0, 4, 6, 8)), (60, (0, 6, 8, 8)), (np.inf, (0, 8, 8, 8))]
)
def test_the_dhcps_shells_get_the_papers_orders_at_its_noise(snr, expected):
    shells = (0, 20), (400, 64), (1000, 88), (2600, 128)
    assert visible_orders(acquire(make_run(shells=shells)).scan, (0, 8, 8, 8), 1 / snr) == expected


@pytest.mark.parametrize(
    ("orders", "expected"), [((0, 8, 8), (0, 4, 8)), ((0, 8, 6), (0, 8, 6)), ((0, 2, 8), (0, 2, 8))]
)
def test_no_noise_lowers_the_highest_order_or_one_that_kurtosis_needs(orders, expected):
    scan = acquire(make_run(shells=((0, 2), (700, 64), (1000, 64)))).scan
    assert visible_orders(scan, orders, 10.0) == expected


def fitted(acquisition, data, poses, weights=None):
    """The fit under the prior for the whole brain, and the evidence that it leaves."""
    weights = np.ones(len(poses)) if weights is None else weights
    known = series_of(acquisition, [data]), poses, weights, ball(acquisition.grid.shape)
    orders = tuple(shell.order for shell in acquisition.scan.shells)
    fit = reconstruct(*known, DEFAULT, orders=orders, iterations=4)
    return fit, gather_evidence(*known, fit, DEFAULT)


def noisy(rng, acquisition, truth, poses, sigma=SIGMA):
    (clean,) = scanned(acquisition, truth, poses)
    return np.float32(clean + sigma * rng.normal(size=clean.shape))


@pytest.mark.parametrize("moving", [False, True])
@pytest.mark.parametrize("shells", [((0, 1), (1000, 16)), ((0, 4), (1000, 9), (2000, 20))])
def test_the_noise_is_found_in_each_place_whether_or_not_the_head_moved(rng, shells, moving):
    acquisition = acquire(make_run(SHAPE, shells))
    poses = random_poses(acquisition, rng, 0.7, 2) if moving else at_rest(acquisition)
    weights = 1.0 * (rng.random(len(poses)) > 0.05 * moving * acquisition.shell_of_shot)
    sigma = SIGMA * np.linspace(0.6, 1.4, SHAPE[0])
    data = noisy(rng, acquisition, textured_ball(acquisition, rng), poses, sigma)
    _, evidence = fitted(acquisition, data, poses, weights)
    ratios, mask = np.sqrt(evidence.variances) / sigma, ball(data.shape[1:])
    for half in (np.arange(SHAPE[0]) < 14, np.arange(SHAPE[0]) >= 14):
        np.testing.assert_allclose(ratios[:, mask & half].mean(axis=1), 1, atol=0.13)
    assert not evidence.hidden.any()


def test_noise_that_the_volumes_share_is_not_deconvolved(rng):
    acquisition = acquire(make_run(SHAPE, ((0, 4), (1000, 16)), thickness=4.0))
    poses, truth = at_rest(acquisition), textured_ball(acquisition, rng)
    data, mask = noisy(rng, acquisition, truth, poses, 0.005), ball(SHAPE[::-1])
    data += np.float32(0.04 * rng.normal(size=data.shape[1:]))  # as a denoiser leaves it
    _, evidence = fitted(acquisition, data, poses)
    found = adapt(evidence, mask).shell_means() - truth.shell_means()
    blind = adapt(replace(evidence, hidden=0 * evidence.hidden), mask).shell_means()
    assert found[:, mask].std() < min(0.04, 0.8 * (blind - truth.shell_means())[:, mask].std())


def test_a_thin_tract_is_kept_and_the_tissue_around_it_is_smoothed(rng):
    acquisition = acquire(make_run(SHAPE, ((0, 4), (1000, 20))))
    poses, mask = at_rest(acquisition), ball(SHAPE[::-1])
    images, tract = np.zeros((7, *mask.shape), np.float32), np.zeros(mask.shape, bool)
    tract[10:14, 13:15, 7:21] = True
    images[:2] = np.multiply.outer([3.5, 1.5], ndimage.gaussian_filter(mask * 1.0, 0.8))
    images[4] = 0.25 * tract
    truth = Coefficients(images, (0, 2))
    whole_brain, evidence = fitted(acquisition, noisy(rng, acquisition, truth, poses), poses)
    local, away = adapt(evidence, mask), mask & ~ndimage.binary_dilation(tract, iterations=4)
    assert local.images[4, tract].mean() > max(0.7 * 0.25, whole_brain.images[4, tract].mean())
    assert local.images[2:, away].std() < 0.8 * whole_brain.images[2:, away].std()
    np.testing.assert_array_equal(adapt(evidence, mask, threads=3).images, local.images)


def test_a_clean_scan_keeps_more_components_than_a_noisy_one_would(rng):
    acquisition = acquire(make_run((20, 20, 16), ((0, 4), (1000, 60))), order=6)
    poses, mask = at_rest(acquisition), ball((16, 20, 20))
    images = ndimage.gaussian_filter(rng.normal(size=(29, *mask.shape)), (0, 1, 1, 1))
    truth = Coefficients(np.float32(images), (0, 6))
    _, evidence = fitted(acquisition, noisy(rng, acquisition, truth, poses, 1e-3), poses)
    error = adapt(evidence, mask).images - images
    assert error[:, mask].std() < 0.1 * images[:, mask].std()


def test_the_damping_is_the_power_that_shifted_slices_keep(rng):
    acquisition = acquire(make_run((24, 24, 8), ((0, 37), (1000, 3)), thickness=0.01), order=0)
    assert ForwardModel(acquisition, (0, 0), at_rest(acquisition), Model()).damping().min() > 0.999
    poses = at_rest(acquisition)
    poses[:, 0, 3] = rng.uniform(-1, 1, len(poses))
    wave = np.cos(np.pi * 21 / 24 * (np.arange(24) + 0.5))
    images = np.float32(np.sqrt(4 * np.pi) * np.broadcast_to(wave, (2, 8, 24, 24)))
    (seen,) = scanned(acquisition, Coefficients(images, (0, 0)), poses)
    model = ForwardModel(acquisition, (0, 0), poses, Model())
    kept = np.mean(seen[..., 4:20] ** 2) / np.mean(wave[4:20] ** 2)
    assert model.spectrum.unsorted(model.damping())[0, 0, 21] == pytest.approx(kept, abs=0.05)
    assert kept < 0.75


@pytest.mark.parametrize("shape", [(20, 9, 8), (3, 17, 5)])
def test_patches_cover_the_grid_and_their_transform_is_the_cosine_transform(rng, shape):
    patches, images = Patches(shape), np.float32(rng.normal(size=(*shape, 2)))
    sums, weights = np.zeros_like(images), np.zeros((*shape, 1))
    for box in patches.boxes:
        spectra = patches.forward(images[box].reshape(1, -1, 2))
        expected = fft.dctn(images[box], axes=(0, 1, 2), norm="ortho")
        np.testing.assert_allclose(spectra, expected.reshape(1, -1, 2), atol=1e-5)
        sums[box] += patches.back(spectra).reshape(expected.shape) * patches.taper
        weights[box] += patches.taper
    np.testing.assert_allclose(sums / weights, images, atol=1e-4)
    np.testing.assert_allclose(patches.power_of(np.ones(shape)), 1, atol=1e-5)


def test_the_bounds_leave_tissue_alone_and_take_the_specks_out_of_fluid(rng):
    scan = acquire(make_run(shells=((0, 2), (1000, 30), (2600, 30)))).scan
    images = np.float32(0.06 * rng.normal(size=(13, 2, 30, 30)))
    means = np.array([[1, 1], [0.45, 0.05], [0.25, 0.0]])  # tissue, and fluid
    images[[0, 1, 7]] = np.sqrt(4 * np.pi) * means[..., None, None]
    fit = Coefficients(images, (0, 2, 2))
    bounded = within_bounds(fit, scan)
    before, after = (np.tensordot(fit.basis(scan), x.images, 1) for x in (fit, bounded))
    np.testing.assert_array_equal(bounded.images[:, 0], images[:, 0])
    least = 0.5 * np.exp(-3e-3 * scan.bvalues)[:, None, None]
    assert before.min() < -0.05 and (after[:, 1] > least - 1e-6).all()
    assert np.mean((after - means[scan.shell_of_volume, :, None, None]) ** 2) < np.mean(
        (before - means[scan.shell_of_volume, :, None, None]) ** 2
    )


@pytest.mark.parametrize(
    ("b0", "kept"), [([9, 2.0], False), ([9, 0.0], True), ([0, 0.0], True), ([2, 2.0], True)]
)
def test_only_a_true_b0_that_was_measured_there_bounds_the_anisotropy(b0, kept):
    scan = acquire(make_run(shells=((0, 2), (1000, 30)))).scan
    images = np.zeros((7, 1, 1, 2), np.float32)
    images[0], images[1], images[4] = b0, 2.0, 0.3
    bounded = within_bounds(Coefficients(images, (0, 2)), scan).images[:, 0, 0, 1]
    assert bounded[1] > 0.9 * 2.0
    assert bounded[4] == images[4, 0, 0, 1] if kept else abs(bounded[4]) < 0.1


@pytest.mark.parametrize("fraction", [0.75, 0.875])
def test_zero_filled_partial_fourier_is_told_and_undone(rng, fraction):
    image = 10 + ndimage.gaussian_filter(rng.normal(size=(12, 64, 60)), 0.4)
    image *= np.outer(np.hanning(64), np.hanning(60))
    acquired = (fft.fftfreq(64) >= 0.5 - fraction)[:, None]
    blurred = np.abs(fft.ifft(fft.fft(image, axis=1) * acquired, axis=1))
    gain = missing_gain(blurred, 1, fraction, 1.0)
    assert gain > 1.7
    assert missing_gain(image, 1, fraction, 1.0) == missing_gain(blurred, 2, fraction, 1.0) == 1
    restored = restoring_filter(64, fraction, 1.0, gain) @ blurred
    assert (restored - image).std() < 0.6 * (blurred - image).std()
