"""Whole scans through the workflow, against simulated truth and other programs."""

import shutil
import subprocess
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel
from scipy import ndimage
from whole_scans import (
    SHORT,
    correct,
    image,
    numbers,
    relative_difference,
    rewrite,
    scored,
    sidecar,
    simulate,
    table,
    twists,
)

from shard_nipype.geometry.poses import about, exp_twist, log_pose
from shard_nipype.io.gradients import read_gradients
from shard_nipype.simulation.dataset import Simulation
from shard_nipype.simulation.score import score


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    case = simulate(tmp_path_factory.mktemp("demo"), Simulation())
    return case, *scored(case, threads=2)


@pytest.fixture(scope="module")
def micro(tmp_path_factory):
    case = simulate(tmp_path_factory.mktemp("micro"))
    return case, *scored(case, method=SHORT)


@pytest.fixture(scope="module")
def opposed(tmp_path_factory):
    """Two runs of opposite phase encodings, with their field map."""
    return scored(simulate(tmp_path_factory.mktemp("opposed"), distortion="runs"), method=SHORT)


def test_poses_dropouts_and_signal_are_recovered(demo):
    _, stem, figures = demo
    assert figures["translation_mm"] < 0.13
    assert figures["rotation_degrees"] < 0.25
    assert figures["signal_percent"] < min(1.9, figures["uncorrected_percent"] / 3)
    assert figures["dropouts_rejected"] >= 0.97
    assert figures["clean_rejected"] <= 0.03
    assert sidecar(stem)["Warnings"] == []
    assert not sidecar(stem)["Steps"]["EddyCurrents"]


def test_the_paper_preset_corrects_but_less_well(demo):
    case, _, ours = demo
    stem, paper = scored(case, "paper", preset="paper")
    assert ours["signal_percent"] < paper["signal_percent"] < paper["uncorrected_percent"]
    assert ours["rotation_degrees"] < paper["rotation_degrees"] < 1
    assert sidecar(stem)["Steps"]["Epochs"] == 5


def test_the_tables_agree_with_each_other(demo):
    _, stem, _ = demo
    shots, poses = table(stem), twists(stem)
    weights = numbers(shots, "weight")[:, 0]
    mask = image(stem, "desc-brain_mask")
    centre = nib.affines.apply_affine(mask.affine, np.argwhere(mask.get_fdata())).mean(axis=0)
    mean = np.average(log_pose(about(exp_twist(poses), centre)), axis=0, weights=weights)
    np.testing.assert_allclose(mean * [1, 1, 1, 40, 40, 40], 0, atol=0.02)
    motion, matrix = (np.loadtxt(f"{stem}_desc-shard_{x}.txt") for x in ("motion", "sliceweights"))
    for row, pose, weight in zip(shots, poses, weights, strict=True):
        volume, slices = int(row["volume"]), [int(index) for index in row["slices"].split(",")]
        np.testing.assert_allclose(motion[8 * volume + min(slices)], pose, atol=1e-6)
        np.testing.assert_allclose(matrix[slices, volume], weight, atol=1e-5)
    (quality,) = table(stem, "image_qc")
    assert float(quality["outlier_ratio"]) == pytest.approx(1 - weights.mean(), abs=1e-5)
    series, bvalues = (
        image(stem).get_fdata()[mask.get_fdata() > 0],
        numbers(table(stem, "confounds_timeseries"), "bval")[:, 0],
    )
    expected = 60 * series[:, bvalues == 1500].mean() / series[:, bvalues == 0].mean()
    assert float(quality["snr_b1500"]) == pytest.approx(expected, rel=0.2)
    assert len(table(stem, "confounds_timeseries")) == 40


@pytest.mark.parametrize("layout", ["LAS", "RAS", "PSL"])
def test_sh2amp_gives_our_series(tmp_path, mrtrix, layout):
    stem, _ = scored(simulate(tmp_path, layout=layout, tilt=15), method=SHORT, in_memory=True)
    series = f"{stem}_desc-preproc_dwi"
    fsl = ["-fslgrad", f"{series}.bvec", f"{series}.bval", "-shells", "1500"]
    shell = ["-coord", "3", "2", "-axes", "0,1,2,4"]
    for command in (
        ["mrconvert", f"{stem}_desc-shard_mssh.nii.gz", *shell, "sh.mif"],
        ["dwiextract", f"{series}.nii.gz", *fsl, "ours.nii", "-export_grad_mrtrix", "shell.b"],
    ):
        subprocess.run([*command, "-quiet"], cwd=tmp_path, check=True)
    np.savetxt(tmp_path / "directions.txt", np.loadtxt(tmp_path / "shell.b")[:, :3])
    subprocess.run(["sh2amp", "sh.mif", "directions.txt", "amp.nii"], cwd=tmp_path, check=True)
    ours, theirs = (
        nib.as_closest_canonical(nib.load(tmp_path / name)).get_fdata()
        for name in ("ours.nii", "amp.nii")
    )
    np.testing.assert_allclose(ours, theirs, atol=1e-4 * ours.max())


def test_one_and_two_threads_agree(micro):
    case, stem, _ = micro
    other, _ = scored(case, "two", method=SHORT, threads=2)
    np.testing.assert_array_equal(image(other).get_fdata(), image(stem).get_fdata())


@pytest.mark.parametrize("layout", ["RPI", "SAL"])
def test_the_storage_order_does_not_matter(tmp_path, micro, layout):
    stem, _ = scored(simulate(tmp_path, layout=layout), method=SHORT)
    found, expected = (nib.as_closest_canonical(image(x)).get_fdata() for x in (stem, micro[1]))
    assert relative_difference(found, expected) < 0.005
    assert "".join(nib.aff2axcodes(image(stem).affine)) == layout


@pytest.mark.parametrize("scale", [1e-6, 1e4])
def test_the_intensity_scale_does_not_matter(tmp_path, micro, scale):
    rewrite(simulate(tmp_path), lambda data: data * scale)
    (stem,) = correct(tmp_path / "bids", tmp_path / "out", method=SHORT)
    assert relative_difference(image(stem).get_fdata() / scale, image(micro[1]).get_fdata()) < 1e-3


def test_missing_samples_are_left_out(tmp_path, micro):
    brain = image(micro[1], "desc-brain_mask").get_fdata() > 0

    def spoil(data):
        data[8:11, 9:12, 7, 3], data[9, 9, 9, 0] = np.nan, np.inf
        data[:, :, 8, 5] = data[..., 7] = 0
        return np.where(ndimage.binary_dilation(brain, iterations=3)[..., None], data, 0)

    rewrite(simulate(tmp_path), spoil)
    stem, figures = scored(tmp_path, method=SHORT)
    assert figures["signal_percent"] < 1.25 * micro[2]["signal_percent"]
    assert {row["weight"] for row in table(stem) if row["volume"] == "7"} == {"0"}


@pytest.mark.parametrize("kept", [[0, 1, 2, 3, 4, 6, 7], [1, 2, 3, 4, 6, 7, 8, 9], [0, 1], [1, 2]])
def test_sparse_protocols_run(tmp_path, micro, kept):
    rewrite(simulate(tmp_path, motion="still"), lambda data: data[..., kept])
    for path in tmp_path.glob("bids/sub-01/dwi/*.bv[ae][lc]"):
        np.savetxt(path, np.loadtxt(path, ndmin=2)[:, kept])
    (raw,) = tmp_path.glob("bids/sub-01/dwi/*.nii.gz")
    (stem,) = correct(tmp_path / "bids", tmp_path / "out", method=SHORT)
    means = (
        x.get_fdata().reshape(20, 22, 16, -1).mean(axis=3) for x in (image(stem), nib.load(raw))
    )
    assert relative_difference(*means) < 0.1


def test_fixed_motion_and_weights_are_kept(micro):
    case, first, figures = micro
    files = {
        "fixed_motion": f"{first}_desc-shard_motion.txt",
        "fixed_weights": f"{first}_desc-shard_sliceweights.txt",
    }
    stem, again = scored(case, "fixed", method=SHORT, **files)
    np.testing.assert_allclose(twists(stem), twists(first), atol=1e-6)
    np.testing.assert_allclose(*(numbers(table(x), "weight") for x in (stem, first)), atol=1e-5)
    assert again["signal_percent"] < 1.05 * figures["signal_percent"]


def test_slice_scales_and_voxel_weights_mend_what_they_describe(tmp_path, micro):
    def spoil(data):
        data[:, :, ::2] *= 0.8
        data[6:14, 6:14, 5:11, 1] = 5 * data.max()
        return data

    rewrite(simulate(tmp_path), spoil)
    np.savetxt(tmp_path / "scales.txt", np.tile(np.resize([1.25, 1], 16)[:, None], 3))
    weights = np.ones((20, 22, 16, 20), np.float32)
    weights[6:14, 6:14, 5:11, 1] = 0
    nib.save(nib.Nifti1Image(weights, image(micro[1]).affine), tmp_path / "weights.nii")
    priors = {"slice_scales": tmp_path / "scales.txt", "voxel_weights": tmp_path / "weights.nii"}
    # The whole schedule, since a shot whose pose has not settled is rejected by chance.
    stem, figures = scored(tmp_path, slice_weights=[0.5] + [1] * 15, **priors)
    _, unspoilt = scored(micro[0], "settled", in_memory=True)
    assert figures["signal_percent"] < 1.15 * unspoilt["signal_percent"]
    assert figures["clean_rejected"] <= unspoilt["clean_rejected"] + 0.02
    assert np.loadtxt(f"{stem}_desc-shard_sliceweights.txt")[0].max() == pytest.approx(0.5)


@pytest.mark.parametrize(
    "changes",
    [
        {"distortion": "single", "layout": "RAS", "tilt": 10},
        {"distortion": "interleaved", "layout": "LPS"},
        {"distortion": "runs", "fieldmap": False},
        {"distortion": "interleaved", "fieldmap": False},
    ],
    ids=lambda changes: "-".join(map(str, changes.values())),
)
def test_distortion_is_undone(tmp_path, demo, changes):
    in_memory = changes["distortion"] != "interleaved"  # the workflow gets a field of each source
    stem, figures = scored(simulate(tmp_path, Simulation(), **changes), in_memory=in_memory)
    assert figures["signal_percent"] < 1.3 * demo[2]["signal_percent"]
    assert image(stem, "desc-preproc_fieldmap").shape == image(stem).shape[:3]
    assert sidecar(stem)["Warnings"] == []


def test_a_field_of_the_wrong_sign_is_replaced_and_warned_of(tmp_path, opposed):
    _, right = opposed
    (path,) = simulate(tmp_path, distortion="runs").glob("bids/sub-01/fmap/*_fieldmap.nii.gz")
    field = nib.load(path)
    nib.save(nib.Nifti1Image(-field.get_fdata(), field.affine), path)
    stem, wrong = scored(tmp_path, "wrong", method=SHORT)
    assert wrong["signal_percent"] < 1.3 * right["signal_percent"]
    assert "the sign of" in table(stem, "image_qc")[0]["warnings"]
    assert sidecar(stem)["Steps"]["Field"] == "estimated"


def test_eddy_currents_are_found_and_undone(tmp_path, demo):
    stem, figures = scored(simulate(tmp_path, Simulation(), eddy=True))
    assert sidecar(stem)["Steps"]["EddyCurrents"]
    assert figures["signal_percent"] < 1.1 * demo[2]["signal_percent"]


def test_a_run_of_another_gain_and_position_is_merged(tmp_path, opposed):
    unchanged, before = opposed
    second = sidecar(unchanged)["Sources"][1].removeprefix("bids:raw:")
    path = simulate(tmp_path, distortion="runs") / "bids" / second
    run = nib.load(path)
    nib.save(nib.Nifti1Image(3 * run.get_fdata(), run.affine).slicer[1:, :-1], path)
    stem, after = scored(tmp_path, "changed", method=SHORT)
    assert sidecar(stem)["RunGains"] == pytest.approx([1, 1 / 3], rel=0.02)
    assert after["signal_percent"] < 1.1 * before["signal_percent"]


@pytest.mark.parametrize("with_mask", [False, True])
def test_a_head_that_was_repositioned_after_a_lone_b0_is_whole(tmp_path, with_mask):
    (path,) = simulate(tmp_path, motion="still").glob("bids/sub-01/dwi/*.nii.gz")
    run, stem = nib.load(path), str(path).removesuffix("_dwi.nii.gz")
    data = np.pad(run.get_fdata(), [(5, 5), (0, 0), (0, 0), (0, 0)], mode="edge")
    moved = np.roll(data, 4, axis=0)  # by 16 mm
    for number, volumes, values in ((1, [0], data), (2, list(range(20)), moved)):
        name = f"{stem}_run-{number}_dwi"
        nib.save(nib.Nifti1Image(values[..., volumes], run.affine), f"{name}.nii.gz")
        shutil.copy(f"{stem}_dwi.json", f"{name}.json")
        for kind in ("bval", "bvec"):
            np.savetxt(f"{name}.{kind}", np.loadtxt(f"{stem}_dwi.{kind}", ndmin=2)[:, volumes])
    path.unlink()
    brain = nib.load(tmp_path / "truth/sub-01/sub-01_mask.nii.gz").get_fdata()
    brain = np.pad(brain, [(5, 5), (0, 0), (0, 0)])
    nib.save(nib.Nifti1Image(brain, run.affine), tmp_path / "mask.nii")
    mask = {"mask": tmp_path / "mask.nii"} if with_mask else {}
    (stem,) = correct(tmp_path / "bids", tmp_path / "out", method=SHORT, **mask)

    shift = (4 * 20 / 21, 0, 0)  # to the mean pose
    expected = ndimage.shift(data.mean(axis=3), shift)
    assert relative_difference(image(stem).get_fdata()[..., 1:].mean(axis=3), expected) < 0.1
    found, brain = image(stem, "desc-brain_mask").get_fdata() > 0, np.roll(brain, 4, axis=0) > 0
    assert (found & brain).sum() > (0.98 if with_mask else 0.9) * brain.sum()


def test_slices_that_are_always_empty_are_no_outliers(tmp_path):
    def strip(data):
        data[:, :, :2] = data[:, :, -2:] = 0
        return data

    rewrite(simulate(tmp_path, Simulation(), motion="still", multiband=1), strip)
    (stem,) = correct(tmp_path / "bids", tmp_path / "out", in_memory=True)
    assert {row["weight"] for row in table(stem) if row["slices"] in ("0", "31")} == {"1"}
    assert float(table(stem, "image_qc")[0]["outlier_ratio"]) < 0.01
    assert not any("directions" in warning for warning in sidecar(stem)["Warnings"])


def test_orthogonal_stacks_beat_either_alone(tmp_path):
    _, together = scored(
        simulate(tmp_path, Simulation(), orthogonal=True, motion="mild"), method=SHORT
    )
    apart = {"separate_all_dwis": True, "method": SHORT, "in_memory": True}
    assert len(correct(tmp_path / "bids", tmp_path / "apart", **apart)) == 2
    alone = [x["signal_percent"] for x in score(tmp_path, tmp_path / "apart")["scans"].values()]
    assert together["signal_percent"] < 0.9 * min(alone)


def principal_directions(series, stem, points):
    """The tensors' main axes in world space and their FA, at world points."""
    bvalues, directions = read_gradients(Path(f"{stem}.bval"), Path(f"{stem}.bvec"), series.affine)
    voxels = nib.affines.apply_affine(np.linalg.inv(series.affine), points).T
    volumes = np.moveaxis(series.get_fdata(), 3, 0)
    data = np.array([ndimage.map_coordinates(volume, voxels, order=1) for volume in volumes]).T
    fit = TensorModel(gradient_table(bvalues, bvecs=directions)).fit(np.maximum(data, 1e-3))
    return fit.evecs[..., 0], fit.fa * (data[:, 0] > 0)


def test_two_real_acquisitions_at_different_angles_agree_on_the_fibres(tmp_path, test_data):
    scans = test_data / "scans"
    defaults = {"denoise_method": "mppca", "unringing_method": "kellner"}
    stems = correct(
        scans, tmp_path, participants=["angled"], separate_all_dwis=True, threads=2, **defaults
    )
    mask = image(stems[0], "desc-brain_mask")
    inner = ndimage.binary_erosion(mask.get_fdata() > 0, iterations=2)
    points = nib.affines.apply_affine(mask.affine, np.argwhere(inner)[::3] + 0.25)
    corrected = [f"{stem}_desc-preproc_dwi" for stem in stems]
    raw = [f"{scans}/sub-angled/dwi/{stem.name}_dwi" for stem in stems]
    fits = [principal_directions(nib.load(f"{x}.nii.gz"), x, points) for x in raw + corrected]
    white = np.minimum(fits[0][1], fits[1][1]) > 0.35
    before, after = (
        np.median(np.degrees(np.arccos(np.abs(np.vecdot(a[0], b[0]))[white].clip(0, 1))))
        for a, b in (fits[:2], fits[2:])
    )
    print(f"median angle: raw {before:.2f}°, corrected {after:.2f}°")
    assert after <= before


def test_a_real_gradient_table_with_a_flipped_axis_is_warned_of(tmp_path, test_data):
    """MRtrix3's dwigradcheck also finds z flipped in this scan, and nothing in the other."""
    quick = {"method": {"epochs": [{"level": "volume", "fwhm": 3, "lmax": 0}]}, "in_memory": True}
    *canon, philips = correct(
        test_data / "scans", tmp_path, participants=["canon", "philips"], **quick
    )
    (checked,) = (stem for stem in canon if stem.name.endswith("dir-AP"))
    assert any("(x, y, -z)" in warning for warning in sidecar(checked)["Warnings"])
    assert not any("flipped" in warning for warning in sidecar(philips)["Warnings"])


def test_a_dropout_in_the_only_usable_b0_is_rejected(tmp_path):
    def spoil(data):
        first, *others = np.flatnonzero(
            np.loadtxt(tmp_path / "bids/sub-01/dwi/sub-01_dwi.bval") == 0
        )
        data[..., others] = 0
        data[:, :, 3::8, first] *= 0.4
        return data

    rewrite(simulate(tmp_path, protocol="demo", motion="still"), spoil)
    (stem,) = correct(tmp_path / "bids", tmp_path / "out", in_memory=True)
    weights = {x["slices"]: float(x["weight"]) for x in table(stem) if x["volume"] == "0"}
    assert weights.pop("3,11,19,27") < 0.1 and min(weights.values()) > 0.5
