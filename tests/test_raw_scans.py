"""What a raw scan gives with no option."""

from dataclasses import replace

import numpy as np
import pytest
from whole_scans import SHORT, correct, image, scored, sidecar, simulate, table

from shard_nipype.simulation.dataset import Simulation

RAW = Simulation("demo", snr=15, noise="rician", detailed=True)
DEFAULTS = {"denoise_method": "auto", "unringing_method": "auto"}


@pytest.fixture(scope="module")
def corrected(tmp_path_factory):
    """By motion: the case, the stem of its derivatives, and their score."""
    found = {}
    for motion in ("still", "severe"):
        case = simulate(tmp_path_factory.mktemp(motion), replace(RAW, motion=motion))
        found[motion] = case, *scored(case, in_memory=motion == "still", **DEFAULTS)
    return found


def test_motion_does_not_change_fa(corrected):
    still, severe = (corrected[motion][2] for motion in ("still", "severe"))
    assert abs(still["white_fa_bias_percent"] - severe["white_fa_bias_percent"]) < 4
    assert abs(still["grey_fa_bias_percent"] - severe["grey_fa_bias_percent"]) < 6


def test_the_noise_level_does_not_follow_the_motion_and_its_floor_is_removed(corrected):
    for _, stem, found in corrected.values():
        (quality,) = table(stem, "image_qc")
        assert float(quality["snr_b0"]) == pytest.approx(RAW.snr, rel=0.1)
        assert abs(found["white_md_bias_percent"]) < 2
        steps = sidecar(stem)["Steps"]
        assert steps["NoiseFloor"] and steps["LocalPrior"] and steps["Denoiser"] == "reconstruction"


def test_the_series_has_no_negative_sample(corrected):
    for _, stem, _ in corrected.values():
        assert np.asarray(image(stem).dataobj).min() >= 0


def test_the_local_prior_beats_the_one_for_the_whole_brain(corrected):
    case, _, local = corrected["still"]
    _, whole_brain = scored(
        case, "whole", method={"local_prior": False}, in_memory=True, **DEFAULTS
    )
    assert local["signal_percent"] < whole_brain["signal_percent"]
    assert 0.6 < local["lesion_contrast_kept"] < 1.1


def test_the_measured_series_and_another_grid_lose_the_floor_too(corrected):
    case, _, _ = corrected["still"]
    for label, settings in enumerate([{"output_series": "measured"}, {"output_resolution": 3.5}]):
        means = []
        for floor in ("auto", "off"):
            options = {"noise_floor": floor, "method": SHORT, "in_memory": floor == "off"}
            (stem,) = correct(
                case / "bids", case / f"{label}{floor}", **DEFAULTS | settings | options
            )
            highest = np.loadtxt(f"{stem}_desc-preproc_dwi.bval") > 1200
            brain = np.asarray(image(stem, "desc-brain_mask").dataobj) > 0
            means.append(np.asarray(image(stem).dataobj)[brain][:, highest].mean())
        assert 0.8 < means[0] / means[1] < 0.95
