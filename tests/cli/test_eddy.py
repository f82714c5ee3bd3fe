"""shard-eddy: its files against a simulation's truth, and the command lines that it takes."""

import os
import re
import shutil
import subprocess
from contextlib import chdir
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from eddy_inputs import REQUIRED, TILTED, first_pose, true_shots, write_eddy_inputs
from nibabel.affines import apply_affine
from scipy import ndimage
from scipy.spatial.transform import Rotation
from whole_scans import relative_difference

from shard_nipype.cli.eddy import main
from shard_nipype.geometry.acquisition import Acquisition
from shard_nipype.geometry.resampling import whole_grid
from shard_nipype.io.flirt import world_to_fsl
from shard_nipype.io.headers import read_header
from shard_nipype.outputs.eddy_movement import Movement
from shard_nipype.planning.eddy_inputs import EddyInputs, plan_eddy
from shard_nipype.scanner.eddy import EddyCurrents
from shard_nipype.scanner.term import Scanner, Scene
from shard_nipype.scanner.unwarp import Unwarper
from shard_nipype.simulation.dataset import simulate_dataset
from shard_nipype.simulation.motion import transforms

BY_SLICE = ["--mporder=4", "--slspec=slspec.txt"]


@pytest.fixture(autouse=True)
def no_fsl(monkeypatch):
    monkeypatch.delenv("FSLOUTPUTTYPE", raising=False)


def eddy(folder, *options, out="result"):
    with chdir(folder):
        return main([*REQUIRED, f"--out={out}", "--nthr=1", *options])


def values(path):
    return nib.load(path).get_fdata()


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    return write_eddy_inputs(tmp_path_factory.mktemp("eddy"), layout="RAS")


@pytest.fixture(scope="module")
def done(inputs, tmp_path_factory):
    folder = shutil.copytree(inputs, tmp_path_factory.mktemp("done"), dirs_exist_ok=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("FSLOUTPUTTYPE", raising=False)
        assert eddy(folder, *BY_SLICE, "--repol", "--cnr_maps", "--residuals", "--fwhm=10,0") == 0
    return folder


@pytest.fixture
def folder(inputs, tmp_path):
    return shutil.copytree(inputs, tmp_path, dirs_exist_ok=True)


def plan(folder, **options):
    names = {"imain": "dwi", "mask": "mask", "acqp": "acqp.txt", "index": "index.txt"}
    names |= {"bvals": "dwi.bval", "bvecs": "dwi.bvec"} | options
    paths = {name: folder / x if isinstance(x, str) else x for name, x in names.items()}
    return plan_eddy(EddyInputs(**paths))


def true_displacements(folder):
    """(shot, voxel, 3) along FSL's axes in mm, and the voxels' places from the image's centre."""
    mask, shots = nib.load(folder / "mask.nii.gz"), true_shots(folder)
    voxels = np.argwhere(mask.get_fdata())
    to_voxels = np.linalg.inv(transforms(shots.poses) @ mask.affine) @ first_pose(shots)
    now = np.array([apply_affine(each @ mask.affine, voxels) for each in to_voxels])
    scale = np.array([-4, 4, 4])  # x is reversed, as these voxels are right-handed
    return (now - voxels) * scale, (voxels - (np.array(mask.shape) - 1) / 2) * scale


def displacements(parameters, points):
    def turn(angles):
        x, y, z = (Rotation.from_rotvec(row).as_matrix() for row in np.diag(angles))
        return x @ y @ z

    return np.array([points @ turn(row[3:6]).T + row[:3] - points for row in parameters])


def rms(vectors):
    return np.sqrt(np.square(vectors).sum(axis=-1).mean(axis=-1))


def test_the_movement_is_that_of_the_head_from_the_first_volume(done):
    true, points = true_displacements(done)
    parameters = np.loadtxt(done / "result.eddy_parameters")
    assert parameters.shape == (20, 16)
    assert not parameters[0].any()
    by_shot = displacements(np.loadtxt(done / "result.eddy_movement_over_time"), points)
    by_volume, true_by_volume = (
        displacements(parameters, points),
        true.reshape(20, 8, -1, 3).mean(1),
    )
    assert rms(true).max() > 6
    assert np.median(rms(by_shot - true)) < 0.6
    assert np.median(rms(by_volume - true_by_volume)) < 0.6

    def summary(moved):
        return np.column_stack([rms(moved), rms(np.diff(moved, axis=0, prepend=moved[:1]))])

    found = np.loadtxt(done / "result.eddy_movement_rms")
    np.testing.assert_allclose(found, summary(by_volume), rtol=0.03, atol=0.01)
    restricted = displacements(parameters[:, :6] * [1, 0, 1, 1, 1, 1], points)
    found = np.loadtxt(done / "result.eddy_restricted_movement_rms")
    np.testing.assert_allclose(found, summary(restricted), rtol=0.03, atol=0.01)


def test_the_series_stays_where_the_first_volume_is(done):
    given, found = values(done / "dwi.nii.gz"), values(done / "result.nii.gz")
    brain = values(done / "mask.nii.gz") > 0
    last = np.flatnonzero(np.loadtxt(done / "dwi.bval") == 0)[-1]
    assert np.allclose(*(nib.load(done / f"{x}.nii.gz").affine for x in ("dwi", "result")))
    centres = (ndimage.center_of_mass(x[..., 0] * brain) for x in (found, given))
    assert np.linalg.norm(np.subtract(*centres)) < 0.05  # voxels
    before = relative_difference(given[..., last], given[..., 0], brain)
    assert relative_difference(found[..., last], given[..., 0], brain) < before / 3


def test_the_outlier_files_name_the_dropouts(done):
    shots, lost, brain = true_shots(done), np.zeros((20, 16), bool), np.zeros((20, 16), bool)
    for shot, (volume, slices) in enumerate(zip(shots.volumes, shots.slices, strict=True)):
        lost[volume, slices], brain[volume, slices] = shots.rejected[shot], shots.brain[shot]
    outliers, means, squares = (
        np.loadtxt(done / f"result.eddy_outlier_{name}", skiprows=1)
        for name in ("map", "n_stdev_map", "n_sqr_stdev_map")
    )
    assert outliers[lost & brain].all()
    assert outliers[~lost].mean() < 0.03
    full = values(done / "mask.nii.gz").sum(axis=(0, 1)) > 100
    assert means[lost & full].max() < -4
    assert np.median(squares[lost & full]) > 4
    assert 0.4 < np.median(np.abs(means[~lost & full])) < 1.2
    sentence = (
        r"Slice (\d+) in scan (\d+) is an outlier with mean (\S+) standard deviations off, and "
        r"mean squared (\S+) standard deviations off\."
    )
    lines = (done / "result.eddy_outlier_report").read_text().splitlines()
    listed = [tuple(map(float, re.fullmatch(sentence, line).groups())) for line in lines]
    assert listed == [(k, v, means[v, k], squares[v, k]) for v, k in np.argwhere(outliers)]


def test_the_cnr_maps_are_those_of_the_series_and_its_residuals(done):
    series, residuals = (values(done / f"result{x}.nii.gz") for x in ("", ".eddy_residuals"))
    maps, bvalues = values(done / "result.eddy_cnr_maps.nii.gz"), np.loadtxt(done / "dwi.bval")
    core = ndimage.binary_erosion(values(done / "mask.nii.gz"), iterations=2)
    assert maps.shape == (20, 22, 16, 3)
    for shell, bvalue in enumerate(np.unique(bvalues)):
        fit, rest = (x[core][:, bvalues == bvalue] for x in (series - residuals, residuals))
        ratios = (fit.std(axis=1) if bvalue else fit.mean(axis=1)) / rms(rest[..., None])
        assert np.median(maps[core, shell] / ratios) == pytest.approx(1, abs=0.3)


def test_a_still_scan_keeps_its_noise_its_floor_and_without_repol_its_dropouts(tmp_path):
    still = {"motion": "still", "turn": 0.0, "dropouts": 0.0, "snr": 8.0, "noise": "rician"}
    write_eddy_inputs(tmp_path, **still)
    image = nib.load(tmp_path / "dwi.nii.gz")
    given, brain = image.get_fdata(), values(tmp_path / "case/truth/sub-01/sub-01_mask.nii.gz") > 0
    given[:, :, 8, 1] *= 0.1
    nib.save(nib.Nifti1Image(np.float32(given), image.affine), tmp_path / "dwi.nii.gz")
    assert eddy(tmp_path) == 0
    found = values(tmp_path / "result.nii.gz")
    truth = values(tmp_path / "case/truth/sub-01/sub-01_dwi.nii.gz")
    before, after = ((x - truth)[brain].std(axis=0) for x in (given, found))
    assert np.median(after / before) == pytest.approx(1, abs=0.05)
    assert found[brain][:, -1].mean() == pytest.approx(given[brain][:, -1].mean(), rel=0.02)
    assert np.loadtxt(tmp_path / "result.eddy_outlier_map", skiprows=1)[1, 8] == 1
    assert found[:, :, 8, 1].mean() < 0.3 * found[:, :, 6, 1].mean()
    assert not (tmp_path / "result.eddy_movement_over_time").exists()


@pytest.mark.parametrize("layout", ["ALS", "RAS"])
def test_a_uniform_field_shifts_the_series_against_the_phase_encoding(tmp_path, layout):
    """FSL's x runs along the first voxel axis only if the axes are left-handed."""
    write_eddy_inputs(tmp_path, layout=layout, motion="still", turn=0.0, dropouts=0.0)
    image = nib.load(tmp_path / "dwi.nii.gz")
    field = np.full(image.shape[:3], 20, np.float32)
    nib.save(nib.Nifti1Image(field, image.affine), tmp_path / "field.nii")
    (tmp_path / "acqp.txt").write_text("1 0 0 0.05\n")
    (tmp_path / "short.toml").write_text('[[method.epochs]]\nlevel = "volume"\nlmax = 0\n')
    assert eddy(tmp_path, "--field=field", "--config-file=short.toml") == 0
    wanted = np.roll(image.get_fdata()[..., 0], int(np.sign(np.linalg.det(image.affine))), axis=0)
    assert relative_difference(values(tmp_path / "result.nii.gz")[..., 0], wanted) < 0.05


def test_the_parameters_give_the_eddy_current_field_that_was_corrected(inputs):
    scan = plan(inputs).scan
    run, rng = scan.runs[0], np.random.default_rng(0)
    acquisition = Acquisition(scan, whole_grid(run))
    term = EddyCurrents(matrix=rng.normal(0, 0.2, (4, 3)), curvature=rng.normal(0, 0.01, (5, 3)))
    scanner, poses = Scanner(np.ones(1), (term,)), np.tile(np.eye(4), (20 * 16, 1, 1))
    to_fsl = world_to_fsl(np.array(run.affine), run.shape)
    movement = Movement(acquisition, poses, np.ones(run.stack_shape, bool), to_fsl)
    z, y, x = ((i - i.mean()) * 4 for i in np.indices(run.stack_shape))
    x = -x
    columns = [x, y, z, x * x, y * y, z * z, x * y, x * z, y * z, x**0]
    found = np.tensordot(movement.field_columns(scanner, "quadratic")[3], columns, 1)
    wanted = Unwarper(Scene(acquisition, poses), scanner).field(3)
    assert wanted.std() > 3
    np.testing.assert_allclose(found, wanted, atol=0.01)
    models = "movement", "linear", "cubic"
    assert [movement.field_columns(scanner, x).shape[1] for x in models] == [0, 4, 20]


def test_a_field_matrix_means_what_it_does_to_mrtrix(folder, mrtrix):
    affine = np.diag([-3.0, 3.0, 5.0, 1.0])
    affine[:3, 3] = 40, -45, -30
    nib.save(nib.Nifti1Image(np.ones((27, 30, 13), np.float32), affine), folder / "field.nii")
    matrix = np.eye(4)
    matrix[:3] = np.column_stack([Rotation.from_rotvec([0.1, -0.2, 0.15]).as_matrix(), [3, -2, 5]])
    np.savetxt(folder / "field.mat", matrix)
    command = "transformconvert field.mat field.nii dwi.nii.gz flirt_import world.txt -quiet"
    subprocess.run(command.split(), cwd=folder, check=True)
    field = plan(folder, field="field", field_mat="field.mat").scan.field
    wanted = np.linalg.solve(np.loadtxt(folder / "world.txt"), affine)
    np.testing.assert_allclose(read_header(field.images[0]).affine, wanted, atol=1e-3)


def test_a_mask_lies_on_the_series_whatever_its_header_says(folder):
    mask = nib.load(folder / "mask.nii.gz")
    nib.save(nib.Nifti1Image(mask.get_fdata(), np.eye(4)), folder / "mask.nii.gz")
    scan = plan(folder).scan
    np.testing.assert_allclose(read_header(scan.mask).affine, mask.affine, atol=1e-3)
    assert [x.code for x in scan.warnings] == ["eddy-header-differs"]


@pytest.mark.parametrize("name", ["topup", "topup_fieldcoef", "topup_fieldcoef.nii.gz"])
def test_topup_is_named_by_its_base_and_must_start_with_the_first_volume(folder, plain_files, name):
    shutil.copy(plain_files / "topup_fieldcoef.nii.gz", folder)
    np.savetxt(folder / "topup_movpar.txt", [[0] * 6, [0, 5, 0, 0, 0, 0]])
    (folder / "acqp.txt").write_text("0 1 0 0.05\n0 -1 0 0.05\n")
    scan = plan(folder, topup=name).scan
    assert (scan.field.kind, scan.field.volume, scan.mask_volume) == ("topup", 0, 0)
    assert not scan.warnings
    (folder / "index.txt").write_text("2\n" * 20)
    assert [x.code for x in plan(folder, topup=name).scan.warnings] == ["eddy-topup-moved"]


@pytest.mark.parametrize(
    ("options", "first", "timed"),
    [
        ({}, [(0,), (1,)], False),  # although dwi.json lies beside the series
        ({"mb": 4}, [(0, 4, 8, 12), (1, 5, 9, 13)], False),
        ({"slspec": "slspec.txt"}, [(0, 8), (2, 10)], False),
        ({"json": "dwi.json", "mporder": 2}, [(0, 8), (2, 10)], True),
    ],
)
def test_the_shots(inputs, options, first, timed):
    scan = plan(inputs, **options).scan
    assert (list(scan.runs[0].shots[:2]), scan.runs[0].timed, scan.warnings) == (first, timed, ())


@pytest.mark.parametrize(
    ("index", "lengths"),
    [("1 " * 12 + "2 " * 8, [12, 8]), ("2 " + "1 " * 9 + "3 " * 10, [1, 19]), ("1 2 " * 10, [20])],
)
def test_merged_runs_are_told_apart_by_their_encodings(folder, index, lengths):
    (folder / "acqp.txt").write_text("0 1 0 0.05\n0 -1 0 0.05\n0 1 0 0.05\n")
    (folder / "index.txt").write_text(index)
    assert [len(run.volumes) for run in plan(folder).scan.runs] == lengths


def merge(stems, folder):
    merged = nib.concat_images([f"{stem}.nii.gz" for stem in stems], check_affines=False, axis=3)
    nib.save(merged, folder / "dwi.nii.gz")
    for end in ("bval", "bvec"):
        np.savetxt(folder / f"dwi.{end}", np.hstack([np.loadtxt(f"{x}.{end}") for x in stems]))
    return merged


def test_a_merged_pair_of_runs_gets_one_series_and_one_trace(tmp_path):
    simulate_dataset(tmp_path, replace(TILTED, distortion="runs", motion="still", turn=0.0))
    stems = [str(x).removesuffix(".json") for x in sorted(tmp_path.glob("bids/*/dwi/*.json"))]
    merge(stems, tmp_path)
    signs = [-1 if '"j-"' in Path(f"{stem}.json").read_text() else 1 for stem in stems]
    np.savetxt(tmp_path / "acqp.txt", [[0, sign, 0, 0.05] for sign in signs])
    index = np.repeat([1, 2], [len(np.loadtxt(f"{stem}.bval")) for stem in stems])
    np.savetxt(tmp_path / "index.txt", index)
    shutil.copy(tmp_path / "truth/sub-01/sub-01_dir-AP_mask.nii.gz", tmp_path / "mask.nii.gz")
    (field,) = tmp_path.glob("bids/*/fmap/*fieldmap.nii.gz")
    assert eddy(tmp_path, f"--field={field}", f"--json={stems[0]}.json", "--mporder=4") == 0
    assert np.loadtxt(tmp_path / "result.eddy_movement_rms").max() < 1
    assert np.loadtxt(tmp_path / "result.eddy_outlier_map", skiprows=1).shape == (len(index), 16)
    unweighted, brain = np.loadtxt(tmp_path / "dwi.bval") == 0, values(tmp_path / "mask.nii.gz")

    def mismatch(name):
        series = values(tmp_path / name)
        means = (series[..., unweighted & (index == row)].mean(axis=3) for row in (1, 2))
        return relative_difference(*means, brain)

    assert mismatch("result.nii.gz") < mismatch("dwi.nii.gz") / 3


def test_an_index_that_hides_a_real_reversed_run_is_refused(tmp_path, test_data, capsys):
    stems = [test_data / f"scans/sub-siemens/dwi/sub-siemens_dir-{x}_dwi" for x in ("PA", "AP")]
    merged = merge(stems, tmp_path)
    for name in ("mask.nii", "field.nii"):
        nib.save(nib.Nifti1Image(np.ones(merged.shape[:3]), merged.affine), tmp_path / name)
    (tmp_path / "acqp.txt").write_text("0 1 0 0.05\n")
    (tmp_path / "index.txt").write_text("1 " * 42)
    assert eddy(tmp_path, "--field=field") == 2
    assert "index.txt: the images contradict the phase encodings" in capsys.readouterr().err


def test_slices_that_were_removed_or_added_for_topup(folder):
    shots = [[x, x + 5, x + 10] for x in (0, 2, 4, 1, 3)]
    shots[2].append(15)  # as dwifslpreproc pads them
    (folder / "slspec.txt").write_text("\n".join(" ".join(map(str, shot)) for shot in shots))
    assert plan(folder, slspec="slspec.txt", mporder=2).scan.runs[0].shots[2] == (4, 9, 14, 15)
    for name in ("dwi.nii.gz", "mask.nii.gz"):
        nib.save(nib.load(folder / name).slicer[:, :, 1:], folder / name)
    assert plan(folder, mb=2, mb_offs=-1).scan.runs[0].shots[:2] == ((7,), (0, 8))
    assert plan(folder, mb=2, mb_offs=1).scan.runs[0].shots[-2:] == ((6, 14), (7,))


def shifted_table(folder):
    for name in ("dwi.bval", "dwi.bvec"):
        np.savetxt(folder / name, np.roll(np.loadtxt(folder / name, ndmin=2), 1, axis=1))


def trace_image(folder):
    vectors = np.loadtxt(folder / "dwi.bvec")
    vectors[:, 2] = 0
    np.savetxt(folder / "dwi.bvec", vectors)


@pytest.mark.parametrize(
    ("change", "says"),
    [
        ("--resamp=lsr", "--resamp=lsr: is not supported"),
        ("--dfields", "--dfields: is not supported"),
        ("--init=start.txt", "--init: is not supported"),
        ("--niter=0", "--niter=0: is not supported"),
        ("--repoll", "unrecognized arguments: --repoll"),
        ("--mporder=4", "Give --slspec or --json"),
        ("--mb=3", "16 slices cannot be divided"),
        ("--topup=absent", "absent_fieldcoef: does not exist"),
        ("--field=mask --field_mat=acqp.txt", "acqp.txt: is not a rigid 4×4 matrix"),
        ("--field=first", "first: cannot be applied"),
        ("--out=.", "'.' is not a file's name"),
        ({"acqp.txt": "0 0 1 0.05"}, "both lie along k. Give the right --acqp."),
        ("--out=dwi", "dwi.nii.gz: is also an input"),
        ({"dwi.nii": "x"}, "could be dwi.nii.gz or dwi.nii"),
        ({"index.txt": "1 " * 21}, "index.txt: has 21 phase encodings for 20 volumes"),
        ({"index.txt": "0 " * 20}, "counting from 1"),
        ({"acqp.txt": "0 1 0 50"}, "a readout time in seconds"),
        (shifted_table, "dwi.bval: the images contradict the gradients"),
        (trace_image, "dwi.bvec: gives volume 2 a b-value but no direction"),
    ],
)
def test_what_cannot_be_given_is_refused_and_nothing_is_written(folder, capsys, change, says):
    nib.save(nib.load(folder / "dwi.nii.gz").slicer[..., 0], folder / "first.nii")
    if callable(change):
        change(folder)
    for name, text in change.items() if isinstance(change, dict) else ():
        (folder / name).write_text(text)
    before = set(os.listdir(folder))
    assert eddy(folder, *(change.split() if isinstance(change, str) else ())) == 2
    message = capsys.readouterr().err
    assert says in message
    assert "--interrupted" not in message
    assert set(os.listdir(folder)) == before


def test_the_log_says_which_program_ran_and_what_it_ignored(done):
    log = Path(done / "result.shard_log").read_text()
    assert "not FSL's eddy" in log
    assert "have no effect: --fwhm." in log
