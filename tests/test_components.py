"""The rare cases for which some departures from the paper stay, though no ablation shows a gain."""

import numpy as np
import pytest
from scenes import acquire, at_rest, ball, make_run, scanned, series_of, textured_ball

from shard_nipype.method import DEFAULT, Method
from shard_nipype.outliers.shots import weigh_outliers
from shard_nipype.outliers.weights import Weights


def rejected_with_and_without(component, noise_of):
    """The share of a clean scan's shots, given the noise's level for each (volume, slice)."""
    rng = np.random.default_rng(0)
    run = make_run((32, 32, 16), ((0, 1), (1000, 24)), shots=tuple((k,) for k in range(16)))
    acquisition = acquire(run)
    truth, poses = textured_ball(acquisition, rng), at_rest(acquisition)
    (data,) = scanned(acquisition, truth, poses)
    data += rng.normal(size=data.shape) * 0.03 * noise_of(rng)[..., None, None]
    given = {"series": series_of(acquisition, [data]), "poses": poses, "coefficients": truth}
    given |= {"weights": Weights.initial(acquisition), "mask": ball(data.shape[1:], 0.76)}
    methods = DEFAULT, Method(without=(component,))
    return [np.mean(weigh_outliers(**given, method=x).shots < 0.5) for x in methods]


def through_the_ventricles(rng):
    return np.where(np.arange(16) == 7, 3.0, 1.0)


def at_the_top_of_the_brain(rng):
    return np.where(np.isin(np.arange(16), (2, 13)), 1 + (rng.random((25, 16)) < 0.3), 1.0)


def of_differing_anatomy(rng):
    return np.where(rng.random((25, 16)) < 0.08, 1.45, 1.0)


@pytest.mark.parametrize(
    ("component", "noise_of"),
    [
        ("slice_position", through_the_ventricles),
        ("brain_area", at_the_top_of_the_brain),
        ("wide_inliers", of_differing_anatomy),
    ],
)
def test_clean_shots_that_fit_worse_keep_their_weight(component, noise_of):
    kept, without = rejected_with_and_without(component, noise_of)
    assert kept < 0.005 and without > 0.02
