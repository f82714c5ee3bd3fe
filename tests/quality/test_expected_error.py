"""The expected error against the true one, and the brain's mean FA and MD against DIPY."""

import numpy as np
import pytest
from scenes import acquire, at_rest, ball, make_run, scanned, series_of, textured_ball
from whole_scans import image, scored, simulate, table

from shard_nipype.method import DEFAULT
from shard_nipype.model.evidence import gather_evidence
from shard_nipype.model.local_prior import adapt
from shard_nipype.model.solver import reconstruct
from shard_nipype.quality.expected_error import fit_variances

SHAPE = (24, 24, 20)


def errors(sigma, lost=()):
    """A shell's expected and true squared errors, without some slices of most volumes."""
    rng = np.random.default_rng(0)
    shots = tuple((index,) for index in range(SHAPE[2]))
    acquisition = acquire(make_run(SHAPE, ((0, 4), (1000, 30)), shots=shots))
    scan, poses, mask = acquisition.scan, at_rest(acquisition), ball(SHAPE[::-1])
    truth, weighted = textured_ball(acquisition, rng), scan.bvalues > 0
    (clean,) = scanned(acquisition, truth, poses)
    data = np.float32(clean + sigma * rng.normal(size=clean.shape))
    weights = np.ones((len(data), SHAPE[2]))
    weights[np.ix_(weighted & (np.arange(len(data)) % 4 > 0), np.array(lost, int))] = 0
    known = series_of(acquisition, [data]), poses, weights.ravel(), mask
    fit = reconstruct(*known, DEFAULT, orders=truth.orders, iterations=8)
    evidence = gather_evidence(*known, fit, DEFAULT)
    fit = adapt(evidence, mask)
    wrong = np.tensordot(fit.basis(scan)[weighted], fit.images - truth.images, 1)
    return fit_variances(evidence, fit, fit, scan, mask)[1], np.mean(wrong**2, axis=0), mask


@pytest.mark.parametrize("sigma", [0.02, 0.15])
def test_the_posterior_follows_the_noise(sigma):
    expected, true, mask = errors(sigma)
    assert 1 / 1.4 < np.sqrt(expected[mask].mean() / true[mask].mean()) < 1.4


def test_the_map_shows_where_data_were_thin():
    expected, true, mask = errors(0.06, lost=(8, 9, 10))
    low, high, top = np.percentile(expected[mask], (45, 55, 90))
    highest, middle = mask & (expected > top), mask & (expected > low) & (expected < high)
    assert highest[8:11].sum() > 0.7 * highest.sum()
    assert np.sqrt(true[highest].mean() / true[middle].mean()) > 1.3


@pytest.fixture(scope="module", params=["model", "measured"])
def corrected(request, tmp_path_factory):
    case = simulate(tmp_path_factory.mktemp("error") / "case", snr=15, motion="mild", seed=31)
    return scored(case, output_series=request.param)


def test_a_scan_knows_its_error_and_its_map_adds_up_to_it(corrected):
    stem, scores = corrected
    (quality,) = table(stem, "image_qc")
    expected = float(quality["expected_error_percent"])
    assert 1 / 1.4 < expected / scores["signal_percent"] < 1.4
    assert quality["verdict"] == "pass"
    maps, mask = image(stem, "stat-error_dwimap").get_fdata(), image(stem, "desc-brain_mask")
    inside = mask.get_fdata() > 0
    squares = np.average(np.mean(maps[inside] ** 2, axis=0), weights=(4, 8, 8))
    assert np.sqrt(squares) == pytest.approx(expected, rel=0.02) and not maps[~inside].any()


def test_mean_fa_and_md_are_dipys(corrected):
    dti, gradients = map(pytest.importorskip, ("dipy.reconst.dti", "dipy.core.gradients"))
    stem, _ = corrected
    bvals, bvecs = (np.loadtxt(f"{stem}_desc-preproc_dwi.{x}") for x in ("bval", "bvec"))
    signal = image(stem).get_fdata()[image(stem, "desc-brain_mask").get_fdata() > 0]
    signal = np.maximum(signal, 1e-3 * signal.max(axis=1, keepdims=True))
    model = dti.TensorModel(gradients.gradient_table(bvals, bvecs=bvecs.T), fit_method="OLS")
    fit, (quality,) = model.fit(signal), table(stem, "image_qc")
    assert float(quality["mean_fa"]) == pytest.approx(fit.fa.mean(), rel=0.02)
    assert float(quality["mean_md"]) == pytest.approx(1000 * fit.md.mean(), rel=0.02)
