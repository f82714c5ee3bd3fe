import errno
import html
import inspect
import re
import shutil

import numpy as np
import pytest
import scenes
from report_data import make_run, sidecar, write_result

from shard_nipype.outputs.status import Status, write_status
from shard_nipype.pipeline.results import draw_figures
from shard_nipype.reports import figures, scan_charts
from shard_nipype.reports.charts import linear_axis, log_axis
from shard_nipype.reports.methods import REFERENCES, methods_paragraph
from shard_nipype.reports.subject import _shell_rows, write_subject_page
from shard_nipype.settings import Settings
from shard_nipype.steps import step_rows


def text_of(out_dir):
    page = write_subject_page(out_dir, "01").read_text(encoding="utf-8")
    return html.unescape(re.sub(r"<(style|script)>.*?</\1>|<[^>]*>", "", page, flags=re.S))


def points_of(mark):
    return np.array([pair.split(",") for pair in mark.attributes["points"].split()], float)


@pytest.mark.parametrize(
    ("steps", "phrase"),
    [
        ({"Denoising": "magnitude"}, "Veraart"),
        ({"Denoising": "complex"}, "Cordero-Grande et al."),
        ({"Unringing": True}, "Kellner"),
        ({"Field": "map"}, "supplied field map"),
        ({"Field": "topup"}, "FSL topup"),
        ({"Field": "phasediff"}, "two echoes"),
        ({"Field": "estimated"}, "following Andersson"),
        ({"Field": "map", "FieldRefined": True}, "refined"),
        ({"EddyCurrents": True}, "Eddy-current"),
        ({"LocalOutliers": True}, "part of a slice"),
        ({"SliceLevel": False}, "every volume"),
        ({"Motion": "fixed"}, "poses were supplied"),
        ({"Weights": "fixed"}, "weights were supplied"),
        ({"Priors": ["slice_weights", "slice_scales"]}, "prior slice weights and intensity"),
        ({"Mask": "user"}, "mask"),
        ({"Regulariser": "fixed"}, "Laplacian"),
        ({"TemporalFilter": "median"}, "interpolation and a median"),
    ],
)
def test_methods_name_a_step_only_where_it_ran_and_list_what_they_cite(steps, phrase):
    text, references = methods_paragraph(sidecar(steps=steps))
    assert phrase in text and phrase not in methods_paragraph(sidecar())[0]
    cited = set(re.findall(r"[A-Z][\w-]+ (?:et al\.|and \w+), \d{4}", text))
    assert sorted(references) == sorted(REFERENCES[key] for key in cited)
    assert "shard-nipype 1.2.3" in text


def test_supplied_poses_and_weights_are_not_described_as_estimated():
    fixed = sidecar(steps={"Motion": "fixed", "Weights": "fixed"})
    assert not re.search("registration|smoothed|mixture", methods_paragraph(fixed)[0])
    omitted = {name for name, _, ran in step_rows(fixed["Steps"]) if not ran}
    assert omitted == {
        "Noise",
        "Noise floor",
        "Gibbs ringing",
        "Susceptibility distortion",
        "Eddy currents",
        "Local artefacts",
    }


def test_motion_and_weights_share_a_time_axis_with_unequal_shots_and_runs():
    shots = {
        "volume": np.array([0, 0, 1, 1, 1]),
        "run": np.array([0, 0, 1, 1, 1]),
        "bval": np.array([0, 0, 1000, 1000, 1000]),
        "slices": [[0, 2], [1], [3], [0, 2], [1]],
        "weight": np.array([1, 0.5, 0.25, 0, 1]),
    }
    shots |= {f"{kind}_{axis}": np.zeros(5) for kind in ("trans", "rot") for axis in "xyz"}
    shots["rot_y"] = np.radians([0, 0, 0, 10, 0])
    expected = [[1, 0], [0.5, 1], [1, 0], [np.nan, 0.25]]
    np.testing.assert_array_equal(scan_charts.slice_weights(shots), expected)

    _, rotation, weights = scan_charts.motion_charts(shots, [0, 1000], [])
    image = weights.marks[0].attributes
    x, y = points_of(rotation.marks[1])[3]
    assert x == pytest.approx(image["x"] + 0.75 * image["width"], abs=0.01)
    assert y == rotation.down(10) < rotation.down(9)


def test_a_long_trace_is_thinned_without_losing_a_spike():
    trace = np.random.default_rng(0).normal(size=20_000)
    trace[[7, 12_345]] = 50, -50
    kept = scan_charts.extremes(trace, 100)
    assert len(kept) <= 100 and {7, 12_345} < set(kept)


def test_the_mixture_is_drawn_to_the_scale_of_its_histogram():
    residuals = np.random.default_rng(0).lognormal(2, 0.2, 50_000)
    mixture = {"Means": [2, 3], "Sigmas": [0.2, 0], "Shares": [1, 0]}
    shots = {"bval": np.zeros(len(residuals)), "residual": residuals}
    (chart,) = scan_charts.mixture_charts(shots, [0], [mixture])
    bars, curve = map(points_of, chart.marks)
    centres = (bars[1:-1:2] + bars[2:-1:2]) / 2
    assert np.abs(np.interp(centres[:, 0], *curve.T) - centres[:, 1]).max() < 0.05 * chart.height


@pytest.mark.parametrize("make_axis", [linear_axis, log_axis])
def test_axes_hold_all_values_and_have_ticks(make_axis):
    random = np.random.default_rng(0)
    cases = [np.zeros(3), np.array([2.0]), np.array([0, np.nan, 1e-9, 5])]
    cases += [random.lognormal(random.normal(0, 8), random.uniform(0, 3), 9) for _ in range(200)]
    for values in cases:
        axis = make_axis("", values)
        assert axis.counts(values, 8).sum() == np.isfinite(values).sum()
        assert np.nanmax(values) < axis.high
        assert make_axis is log_axis or axis.low <= np.nanmin(values)
        assert 2 <= len(axis.ticks) <= 8


@pytest.mark.parametrize("bvalues", [(0,), (1000,) * 8])
def test_a_page_needs_neither_a_second_volume_nor_a_b0(tmp_path, bvalues):
    write_result(tmp_path, [make_run(bvalues)]).draw(tmp_path)
    text = text_of(tmp_path)
    assert "Head motion and slice weights" in text and "a tensor needs" in text


def test_the_page_covers_every_scan_of_its_subject_and_no_other(tmp_path):
    write_result(tmp_path, session="a", Warnings=["Mind this."], Assumptions=["Guessed that."])
    write_status(tmp_path, Status("sub-01_ses-b", "01", "b", "failed", "No b-values."))
    write_status(tmp_path, Status("sub-01_ses-c", "01", "c", "queued"))
    write_status(tmp_path, Status("sub-010", "010", None, "failed", "Another subject."))
    text = text_of(tmp_path)
    assert text.index("Mind this.") < text.index("Guessed that.") < text.index("slice weights")
    assert "No b-values." in text and "has not finished" in text and "shard-bids in out" in text
    assert "Another subject." not in text and "earlier" not in text


def test_the_table_of_shells_finds_the_columns_with_rounded_bvalues():
    ranges = [[0, 0], [290, 330], [1231, 1846]]
    grid = sidecar(
        Shells=[0, 308, 1846], BValueRanges=ranges, Orders=[0, 2, 6], VolumesPerShell=[7, 3, 27]
    )
    rows = _shell_rows(grid, {"snr_b1850": "12", "cnr_b300": "2", "snr_b0": "59", "mean_fd": "1"})
    assert [(row["label"], row.get("snr"), row.get("cnr")) for row in rows] == [
        ("b = 0", "59", None),
        ("b = 290 to 330", None, "2"),
        ("b = 1231 to 1846", "12", None),
    ]


def test_the_table_of_shells_shows_every_cnr(tmp_path):
    write_result(tmp_path, quality={"cnr_b0": 23.4, "cnr_b1000": 1.5})
    assert "CNR23.41.50" in text_of(tmp_path)


def test_an_earlier_result_is_not_passed_off_as_that_of_a_failed_attempt(tmp_path):
    result = write_result(tmp_path)
    (result.folder / "sub-01_desc-preproc_dwi.nii.gz").touch()
    write_status(tmp_path, Status("sub-01", "01", None, "failed", "The disk is full."))
    text = text_of(tmp_path)
    assert "The disk is full." in text and "earlier attempt" in text and "SNR" not in text


def test_a_page_is_rebuilt_alike_from_a_moved_output_folder(tmp_path):
    first, second = tmp_path / "first", tmp_path / "secönd 'one'"
    write_result(first).draw(first)
    page = write_subject_page(first, "01").read_bytes()
    first.rename(second)
    assert write_subject_page(second, "01").read_bytes() == page
    assert b"data:image/jpeg" in page

    shutil.rmtree(second / "sub-01" / "figures")
    text = text_of(second)
    assert "pictures of this scan are missing" in text and "Convergence" in text


@pytest.mark.parametrize(
    "suffix", ["shots_timeseries.tsv", "image_qc.tsv", "preproc_dwi.json", "shard_convergence.json"]
)
def test_a_damaged_file_is_named_and_spares_the_other_scans(tmp_path, suffix):
    path = write_result(tmp_path, session="a").folder / f"sub-01_ses-a_desc-{suffix}"
    write_result(tmp_path, session="b")
    path.write_bytes(path.read_bytes()[:-30])
    text = text_of(tmp_path)
    assert path.name in text and text.count("Head motion and slice weights") == 1


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_methods_follow_the_preset(preset):
    settings = Settings(preset=preset).model_dump(mode="json")
    text = methods_paragraph(sidecar(Settings=settings))[0]
    assert ("rank-reduced" in text) == (preset == "paper")
    assert ("lost signal" in text) == (preset == "default")


def test_only_a_full_disk_lets_drawing_fail_a_scan(tmp_path, monkeypatch):
    def draw(folder, *arguments, **keywords):
        folder.mkdir()
        (folder / "half.jpg").touch()
        raise fault

    monkeypatch.setattr(figures, "write_figures", draw)
    given = dict.fromkeys(inspect.signature(draw_figures).parameters)
    given |= {
        "acquisition": scenes.acquire(scenes.make_run()),
        "settings": Settings(denoise_method="none"),
    }
    given["folder"] = tmp_path
    fault = ZeroDivisionError()
    assert draw_figures(**given) == tmp_path / "figures"
    (tmp_path / "figures").rmdir()  # fails unless it is there, and empty
    fault = OSError(errno.ENOSPC, "No space")
    with pytest.raises(OSError, match="No space"):
        draw_figures(**given)
