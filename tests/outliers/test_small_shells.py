"""Dropouts in shells of one or two volumes, and slices with little brain."""

import numpy as np
import pytest
from scenes import acquire, at_rest, known, make_run, scanned, series_of, textured_ball

from shard_nipype.method import DEFAULT
from shard_nipype.model.solver import reconstruct
from shard_nipype.motion.progress import History
from shard_nipype.outliers.shots import weigh_outliers
from shard_nipype.outliers.weights import Weights
from shard_nipype.quality.checks import check_result

SLICES = 28
SINGLE_BAND = {"shots": tuple((index,) for index in range(SLICES))}


def scene(unweighted, **changes):
    rng = np.random.default_rng(2)
    acquisition = acquire(make_run((24, 24, SLICES), ((0, unweighted), (1000, 12)), **changes))
    truth = textured_ball(acquisition, rng)
    (data,) = scanned(acquisition, truth, at_rest(acquisition))
    return acquisition, truth, data + np.float32(rng.normal(0, 0.02, data.shape))


def corrected(acquisition, data):
    series, (poses, _, mask) = series_of(acquisition, [data]), known(acquisition)
    weights, found = Weights.initial(acquisition), None
    for order in (0, 2, 2, 2, 2):
        steps = {"orders": (0, order), "iterations": 0, "start": found}
        found = reconstruct(series, poses, weights.shots, mask, DEFAULT, **steps)
        weights = weigh_outliers(series, poses, weights, mask, found, DEFAULT)
    rejected = {
        (int(acquisition.volume_of_shot[shot]), index)
        for shot in np.flatnonzero(weights.shots < 0.5)
        for index in acquisition.slices_of_shot[shot]
    }
    return found, rejected, check_result(acquisition, poses, weights.shots, mask, History())


@pytest.mark.parametrize(
    ("unweighted", "changes", "dropouts"),
    [
        (1, {}, {}),
        (1, {}, {(0, 6): 0.3, (0, 20): 0.3}),
        (1, SINGLE_BAND, {(0, 9): 0.7, (0, 14): 0.2, (0, 16): 0.4, (0, 18): 0.1}),
        (1, SINGLE_BAND, {(0, 12): 0.3, (0, 13): 0.5}),
        (2, SINGLE_BAND, {(0, 10): 0.82, (1, 16): 0.2}),
        (2, SINGLE_BAND, {(0, 12): 0.4, (1, 12): 0.3}),
    ],
    ids=["clean", "lone", "interleaved", "adjacent", "one of two", "both"],
)
def test_dropouts_in_b0_are_rejected_and_filled_in(unweighted, changes, dropouts):
    acquisition, truth, data = scene(unweighted, **changes)
    volumes = np.flatnonzero(acquisition.scan.bvalues == 0).tolist()
    for (volume, index), kept in dropouts.items():
        data[volumes[volume], index] *= kept
    found, rejected, warnings = corrected(acquisition, data)
    assert rejected == {(volumes[volume], index) for volume, index in dropouts}
    mask = known(acquisition)[2]
    ours, true = ((x.shell_means()[0] * mask).sum(axis=(1, 2))[6:-6] for x in (found, truth))
    np.testing.assert_allclose(ours, true, rtol=0.06)
    estimated = dropouts and (unweighted == 1 or (1, 12) in dropouts)
    assert ["is an estimate" in text for text in warnings] == [True] * unweighted * bool(estimated)


def test_neither_a_dimmer_volume_nor_a_bright_twin_is_a_dropout():
    acquisition, _, data = scene(2, **SINGLE_BAND)
    first, second = np.flatnonzero(acquisition.scan.bvalues == 0)
    data[second] *= 0.85
    data[first, 13] *= 1.2
    assert corrected(acquisition, data)[1] == set()


def test_a_slice_with_little_brain_needs_more_evidence():
    acquisition, _, data = scene(4, **SINGLE_BAND)
    volume = int(np.flatnonzero(acquisition.scan.bvalues > 0)[3])
    data[volume, [5, 14]] += np.random.default_rng(0).normal(0, 0.1, (2, 24, 24))
    assert corrected(acquisition, data)[1] == {(volume, 14)}
