"""The record of a run's noise, and its floor in the aligned head."""

from dataclasses import replace

import numpy as np
import pytest
from scenes import acquire, at_rest, ball, make_run, random_poses, scanned, series_of, textured_ball

from shard_nipype.geometry.resampling import Image
from shard_nipype.io.config import load_settings
from shard_nipype.io.scan_files import read_acquisition, write_acquisition
from shard_nipype.method import DEFAULT, Epoch
from shard_nipype.model.qspace import Coefficients
from shard_nipype.motion.registration import register
from shard_nipype.noise import Noise
from shard_nipype.preprocessing.noise_level import noise_map
from shard_nipype.preprocessing.steps import Report, measure_noise
from shard_nipype.scanner.b0 import B0Field
from shard_nipype.scanner.head_noise import HeadNoise

SIGMA = 0.08


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="module")
def scene():
    acquisition = acquire(make_run((44, 44, 16), ((0, 6), (1000, 34))))
    return acquisition, textured_ball(acquisition, np.random.default_rng(0))


def magnitude(rng, clean, sigma, channels=1):
    parts = sigma * rng.normal(size=(2 * channels, *clean.shape))
    parts[0] += clean
    return np.float32(np.sqrt(np.square(parts).sum(axis=0)))


def measured(data, **settings):
    report = Report("dwi")
    return measure_noise(data, load_settings(**settings), report, has_phase=False), report


@pytest.mark.parametrize("channels", [1, 4])
def test_the_level_the_map_and_the_coils_are_found_in_a_moving_head(rng, scene, channels):
    acquisition, truth = scene
    (clean,) = scanned(acquisition, truth, random_poses(acquisition, rng, 0.5, 2))
    clean[[5, 20], 4:12:2] *= 0.5
    sigma = SIGMA * np.linspace(0.7, 1.3, 44)
    noise, _ = measured(magnitude(rng, clean, sigma, channels))
    assert noise.channels == pytest.approx(channels, rel=0.15)
    assert noise.level == pytest.approx(SIGMA, rel=0.08)
    ratios = (noise_map(noise, clean.shape[1:]) / sigma)[ball(clean.shape[1:])]
    assert np.quantile(np.abs(ratios - 1), 0.9) < 0.12


def test_the_record_has_a_floor_only_if_the_fitted_slices_do(rng, scene):
    acquisition, truth = scene
    (clean,) = scanned(acquisition, truth, at_rest(acquisition))
    rician, real = magnitude(rng, clean, SIGMA), np.float32(rng.normal(clean, SIGMA))
    assert measured(rician, denoise_method="none")[0].floor == pytest.approx(1.25 * SIGMA, 0.05)
    assert measured(rician, denoise_method="mppca")[0].floor == 0
    assert measured(rician, denoise_method="mppca", noise_floor="off")[0].floor > 0
    noise, report = measured(real)
    assert noise.floor == 0 and noise.level == pytest.approx(SIGMA, rel=0.05)
    assert "negative values" in report.assumptions[0]
    assert measured(np.zeros_like(real))[0].level == measured(real[:2])[0].level == 0


def test_the_record_is_stored_with_the_acquisition(rng, scene, tmp_path):
    noise = Noise(3.5, rng.random((10, 10, 10)), 2.5, (2.0, 1.0))
    path = write_acquisition(tmp_path / "acquisition.json", replace(scene[0], noise=(noise,)))
    found = read_acquisition(path).stacks[0].noise
    assert (found.floor, found.strides) == (noise.floor, noise.strides)
    np.testing.assert_array_equal(found.pattern, noise.pattern)


@pytest.mark.parametrize("jacobian", [1.0, 0.7, 1.4])
def test_the_floor_is_taken_out_of_the_fit_as_unwarping_has_scaled_it(rng, scene, jacobian):
    acquisition = replace(scene[0], noise=(Noise(SIGMA, channels=1.0),))
    grid, shift = acquisition.grid, acquisition.encoding_shifts[0]
    along = grid.points(np.ones(grid.shape, bool)) @ shift / (shift @ shift)
    b0 = B0Field(Image((jacobian - 1) * along.reshape(grid.shape), grid.affine), np.eye(4))
    series = series_of(acquisition, [np.zeros((40, *grid.shape))])
    noise, signal = HeadNoise.of(series, at_rest(acquisition), b0), np.array([1, 1.2 * SIGMA])
    means = magnitude(rng, np.tile(signal, (100_000, 1)), SIGMA).mean(axis=0) * jacobian
    images = np.multiply.outer(np.sqrt(4 * np.pi) * means, np.ones(grid.shape), dtype=np.float32)
    found = noise.without_floor(Coefficients(images, (0, 0)), acquisition.scan).shell_means()
    np.testing.assert_allclose(found[:, 8, 22, 22], signal * jacobian, rtol=0.015)


def test_the_fit_lowers_a_level_that_motion_has_raised(scene):
    shape = scene[0].grid.shape
    fit = Coefficients(np.full((7, *shape), 3.5, np.float32), (0, 2))
    noise, variances = HeadNoise(np.full(shape, np.float32(SIGMA)), 1.0), np.ones((2, *shape))
    assert noise.share_left(fit, variances * (0.8 * SIGMA) ** 2, ball(shape)) < 0.85
    assert noise.share_left(fit, variances * (1.3 * SIGMA) ** 2, ball(shape)) == 1


def test_a_dropout_that_leaves_the_floor_is_still_registered(scene):
    acquisition, truth = scene
    poses, mask = at_rest(acquisition), ball(acquisition.grid.shape)
    lost, floor = acquisition.shots_of(10)[1], 0.4
    (data,) = scanned(acquisition, truth, poses)
    data[10, list(acquisition.slices_of_shot[lost])] *= 0.2
    images = truth.images.copy()
    images[:2] += floor * np.sqrt(4 * np.pi)

    def error(noise):
        series = series_of(replace(acquisition, noise=(noise,)), [data + np.float32(floor)])
        known = poses, np.ones(len(poses)), mask, replace(truth, images=images)
        found = register(series, *known, Epoch(fwhm=1.5, lm_iterations=6), DEFAULT)
        return acquisition.pivot.distances(found.poses[found.unit_of_shot[lost]], np.eye(4))

    assert error(Noise(floor / np.sqrt(np.pi / 2), channels=1.0)) < 0.05 < 0.2 < error(Noise())
