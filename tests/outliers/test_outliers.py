"""Shot weights and patch weights."""

import numpy as np
import pytest
from scenes import acquire, at_rest, known, make_run, scanned, series_of, textured_ball

from shard_nipype.method import DEFAULT, PAPER
from shard_nipype.model.qspace import Coefficients
from shard_nipype.outliers.mixture import fit_mixture
from shard_nipype.outliers.shots import weigh_outliers
from shard_nipype.outliers.weights import Weights


@pytest.mark.parametrize("seed", range(5))
def test_the_mixture_does_not_split_clean_data(seed):
    values = np.random.default_rng(seed).normal(0, 0.1, 500)
    assert np.mean(fit_mixture(values, least_sigma=0.03).inlier_probability(values) < 0.5) < 0.01


def test_the_mixture_rejects_large_residuals_only():
    rng = np.random.default_rng(0)
    values = np.concatenate([rng.normal(0, 0.1, 300), rng.uniform(0.8, 2.5, 100), [-3]])
    mixture = fit_mixture(values, least_sigma=0.03)
    rejected = mixture.inlier_probability(values) < 0.5
    np.testing.assert_array_equal(np.flatnonzero(rejected), np.arange(300, 400))
    assert mixture.shares[1] == pytest.approx(0.25, abs=0.01)


@pytest.fixture
def scene():
    rng = np.random.default_rng(1)
    acquisition = acquire(make_run((40, 40, 12), ((0, 4), (1000, 20))))
    truth = textured_ball(acquisition, rng)
    (data,) = scanned(acquisition, truth, at_rest(acquisition))
    data += rng.normal(0, 0.03, data.shape)
    return acquisition, truth, data


def weigh(series, coefficients, method=DEFAULT, **options):
    poses, _, mask = known(series.acquisition)
    used = Weights.initial(series.acquisition)
    return weigh_outliers(series, poses, used, mask, coefficients, method, **options)


def shot_with(acquisition, volume, index):
    return next(s for s in acquisition.shots_of(volume) if index in acquisition.slices_of_shot[s])


@pytest.mark.parametrize("method", [DEFAULT, PAPER], ids=["default", "paper"])
def test_dropouts_are_rejected_and_nothing_else(scene, method):
    acquisition, truth, data = scene
    dropped = [shot_with(acquisition, volume, 5) for volume in (2, 9, 15)]
    for shot, kept in zip(dropped, (0.1, 0.5, 0.75), strict=True):
        data[acquisition.volume_of_shot[shot], list(acquisition.slices_of_shot[shot])] *= kept
    series = series_of(acquisition, [data])
    found = weigh(series, truth, method, local=method.local_outliers)
    assert np.flatnonzero(found.shots < 0.5).tolist() == dropped


def test_a_blotch_costs_a_patch_and_not_the_shot(scene):
    acquisition, truth, data = scene
    row, column = np.indices((40, 40))
    data[3, 5] *= 1 - 0.8 * np.exp(-((row - 16) ** 2 + (column - 22) ** 2) / 12)
    series, shot = series_of(acquisition, [data]), shot_with(acquisition, 3, 5)
    found = weigh(series, truth, local=True)
    (layer,) = found.patches
    assert found.shots[shot] > 0.9
    assert layer[3, 5, 8, 11] == 0
    assert layer[3, 5, 14, 6] > 240
    assert np.flatnonzero(found.lost > 0.001).tolist() == [shot]
    assert weigh(series, truth).shots[shot] < 0.5


def test_anisotropy_that_the_model_lacks_is_no_artefact(scene):
    acquisition, truth, data = scene
    weighted = acquisition.scan.bvalues > 0
    tract = np.exp(-2.5 * acquisition.directions[weighted, 0] ** 2)
    data[weighted, 4:8, 16:24, 16:24] *= (tract / tract.mean())[:, None, None, None]
    isotropic = Coefficients(truth.images[:2], (0, 0))
    found = weigh(series_of(acquisition, [data]), isotropic, local=True)
    (layer,) = found.patches
    assert found.shots.min() > 0.5
    assert layer.min() == 255
