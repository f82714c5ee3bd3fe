"""SNR, contrast to noise and the neighbours' correlation, against known answers and DIPY."""

from dataclasses import replace

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.stats.qc import neighboring_dwi_correlation
from scenes import (
    EXACT,
    acquire,
    at_rest,
    ball,
    make_run,
    random_poses,
    scanned,
    series_of,
    textured_ball,
)

from shard_nipype.noise import Noise
from shard_nipype.outputs.images import model_factors
from shard_nipype.quality.signal import (
    Neighbours,
    at_points,
    contrast_to_noise,
    noise_level,
    sample_points,
)

SIGMA = 0.02


@pytest.fixture(scope="module")
def scene():
    rng = np.random.default_rng(0)
    acquisition = acquire(make_run((20, 22, 16), ((0, 10), (1000, 30), (2000, 2))))
    return rng, acquisition, textured_ball(acquisition, rng)


def noisy(rng, acquisition, truth, poses):
    (clean,) = scanned(acquisition, truth, poses)
    return clean + np.float32(rng.normal(0, SIGMA, clean.shape))


def test_the_noise_level_is_that_of_the_calibrated_runs_by_their_volumes():
    runs = [make_run(shells=((0, count), (1000, 2))) for count in (4, 1, 5)]
    acquisition = replace(acquire(*runs), noise=(Noise(2.0), Noise(8.0), Noise()))
    series = replace(series_of(acquisition, []), gains=(1.0, 0.5, 1.0))
    assert noise_level(series) == pytest.approx(np.sqrt((6 * 2**2 + 3 * 4**2) / 9))
    assert np.isnan(noise_level(series_of(acquire(*runs), [])))


def test_contrast_to_noise_is_the_fits_spread_over_the_residuals(scene):
    rng, acquisition, truth = scene
    poses, scan = at_rest(acquisition), acquisition.scan
    data, weights = noisy(rng, acquisition, truth, poses), np.ones(len(poses))
    lost = np.flatnonzero(scan.bvalues == 1000)[0]
    data[lost], weights[acquisition.shots_of(lost)] = 0, 0
    factors, brain = model_factors(scan, truth, 1.0), ball(data.shape[1:])
    maps = contrast_to_noise(series_of(acquisition, [data]), poses, weights, truth, factors, EXACT)
    fit = np.tensordot(factors, truth.images, 1)[:, brain]
    expected = fit[scan.bvalues == 0].mean(axis=0), fit[scan.bvalues == 1000].std(axis=0)
    for found, contrast in zip(maps[:2, brain], expected, strict=True):
        assert np.median(found / (contrast / SIGMA)) == pytest.approx(1, rel=0.04)
    assert not maps[2].any()  # two volumes show no noise


def test_the_neighbours_correlation_is_dipys(scene):
    rng, acquisition, truth = scene
    data, scan = noisy(rng, acquisition, truth, random_poses(acquisition, rng)), acquisition.scan
    samples = at_points(data, acquisition.grid.affine, sample_points(acquisition))
    table, brain = gradient_table(scan.bvalues, bvecs=scan.directions), ball(data.shape[1:])
    for mask in (np.ones_like(brain), brain):
        theirs = neighboring_dwi_correlation(data.T, table, mask=mask.T)
        neighbours, parts = Neighbours.of(scan), np.array_split(samples[:, mask.ravel()], 3, axis=1)
        assert neighbours.correlation(neighbours.moments(parts)) == pytest.approx(theirs, 1e-3)
