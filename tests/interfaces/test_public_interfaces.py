"""The public interfaces on plain files, alone and in workflows; and `correct` beside them."""

import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from whole_scans import SHORT, correct, image, relative_difference, simulate, table

from shard_nipype import InputError, interfaces, load_settings
from shard_nipype.interfaces import (
    FindStart,
    ImportField,
    MotionMetrics,
    Reconstruct,
    Register,
    Unwarp,
    WeighOutliers,
)
from shard_nipype.interfaces.inputs import Inputs
from shard_nipype.io.shot_files import TWIST_COLUMNS, poses_in
from shard_nipype.io.tsv import TsvFile
from shard_nipype.planning.plan import plan_dataset
from shard_nipype.workflows.epoch import init_epoch_wf
from shard_nipype.workflows.scan import init_scan_wf

# isort: split
from nipype import Function, Node, Workflow


@pytest.fixture
def here(plain_files, tmp_path, monkeypatch):
    shutil.copytree(plain_files, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def values(path):
    return nib.load(path).get_fdata()


def results(workflow, folder, plugin="Linear", **arguments):
    workflow.base_dir = str(folder / "work")
    workflow.config["execution"].update(crashdump_dir=str(folder), poll_sleep_duration=0.01)
    return {node.name: node for node in workflow.run(plugin, plugin_args=arguments)}


@pytest.mark.parametrize("name", interfaces.__all__)
def test_each_is_documented(name):
    interface = getattr(interfaces, name)
    assert ">>>" in interface.__doc__
    for spec in (interface.input_spec(), interface.output_spec()):
        assert [x for x in spec.copyable_trait_names() if not spec.trait(x).desc] == []


def test_a_series_and_its_true_poses_give_the_truth_back(tmp_path, monkeypatch):
    from plain_files import write_plain_files

    monkeypatch.chdir(write_plain_files(tmp_path, protocol="demo", distortion="none", layout="PSL"))
    true = {"in_file": "dwi.nii.gz", "poses_file": "poses.tsv"}
    fit = Reconstruct(**true, lmax=2, for_registration=True).run().outputs
    weights = WeighOutliers(**true, coefficients_file=fit.coefficients_file).run().outputs
    rejected = TsvFile(weights.weights_file).numbers("weight") < 0.5
    assert np.mean(rejected == (TsvFile("poses.tsv").numbers("weight") < 0.5)) > 0.97

    fit = Reconstruct(**true, weights_file=weights.weights_file).run().outputs
    assert np.array_equal(nib.load(fit.out_file).affine, nib.load("dwi.nii.gz").affine)
    np.testing.assert_allclose(np.loadtxt(fit.bvec_file), np.loadtxt("dwi.bvec"), atol=1e-5)
    # Other tools read the coefficients in the series' own intensity.
    unweighted = values(fit.out_file)[..., np.loadtxt("dwi.bval").argmin()]
    mean = values(fit.coefficients_file)[..., 0] / np.sqrt(4 * np.pi)
    assert relative_difference(mean, unweighted) < 1e-5

    found = Register(in_file="dwi.nii.gz", coefficients_file=fit.coefficients_file).run().outputs
    ours, truth = (
        poses_in(TsvFile(path))[~rejected, :3, :3] for path in (found.poses_file, "poses.tsv")
    )
    assert np.median(np.abs(ours - truth)) < 0.15 * np.median(
        np.abs(np.eye(3) - truth).max(axis=(1, 2))
    )


def test_topups_field_is_imported_and_undone(here):
    step = ImportField(in_file="topup_fieldcoef.nii.gz", reference_file="dwi.nii.gz")
    np.testing.assert_allclose(values(field := step.run().outputs.field_file), 10, atol=1e-4)
    sidecar = json.loads(Path("dwi.json").read_text())
    sidecar |= {"PhaseEncodingDirection": "j-", "TotalReadoutTime": 0.2}  # two voxels
    Path("other.json").write_text(json.dumps(sidecar))
    Path("dwi.bvec").unlink()  # it needs no gradients
    out = Unwarp(in_file="dwi.nii.gz", sidecar_file="other.json", field_file=field).run().outputs
    assert relative_difference(values(out.out_file)[:, 2:], values("dwi.nii.gz")[:, :-2]) < 1e-3


def test_the_slice_axis_comes_from_the_sidecar(here):
    nib.save(nib.Nifti1Image(values("dwi.nii.gz").transpose(2, 0, 1, 3), np.eye(4)), "turned.nii")
    Path("turned.json").write_text('{"SliceEncodingDirection": "i"}')
    expected = values(interfaces.Degibbs(in_file="dwi.nii.gz").run().outputs.out_file).copy()
    found = values(interfaces.Degibbs(in_file="turned.nii").run().outputs.out_file)
    np.testing.assert_allclose(found.transpose(1, 2, 0, 3), expected, atol=1e-2)


def test_a_field_is_placed_by_its_magnitude_image(here):
    series = nib.load("dwi.nii.gz")
    moved = series.affine.copy()
    moved[0, 3] += 9
    nib.save(nib.Nifti1Image(values("dwi.nii.gz")[..., 0], moved), "magnitude.nii.gz")
    field = ImportField(in_file="fieldmap.nii.gz", magnitude_file="magnitude.nii.gz").run().outputs
    Path("field_hz.json").unlink()  # as Nipype does, in a user's workflow
    given = Unwarp(in_file="dwi.nii.gz", poses_file="poses.tsv", field_file=field.field_file).inputs
    found = np.linalg.inv(poses_in(TsvFile("poses.tsv"))[4]) @ Inputs(given).field.pose
    np.testing.assert_allclose(found[:3, 3], [-9, 0, 0], atol=1.5)


def test_real_coefficients_of_topup_give_its_field(here, test_data):
    (coefficients,) = test_data.glob("topup/*coef*.nii.gz")
    (field,) = set(test_data.glob("topup/*.nii.gz")) - {coefficients}
    ours = ImportField(in_file=coefficients, reference_file=field).run().outputs.field_file
    np.testing.assert_allclose(values(ours), values(field), atol=1e-3)


def test_the_metrics_of_a_table_are_those_of_the_scan(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (stem,) = correct(simulate(tmp_path) / "bids", tmp_path / "out", method=SHORT)
    shots, mask = f"{stem}_desc-shots_timeseries.tsv", f"{stem}_desc-brain_mask.nii.gz"
    outputs = MotionMetrics(poses_file=shots, mask_file=mask).run().outputs
    for name, value in json.loads(Path(outputs.metrics_file).read_text()).items():
        assert value == pytest.approx(float(table(stem, "image_qc")[0][name]), rel=0.02)
    # A scan's own derivatives serve as inputs.
    (series,) = tmp_path.glob("bids/sub-01/dwi/*.nii.gz")
    given = {"poses_file": shots, "coefficients_file": f"{stem}_desc-shard_mssh.nii.gz"}
    inputs = Inputs(Register(in_file=str(series), weights_file=shots, **given).inputs)
    np.testing.assert_allclose(inputs.poses, poses_in(TsvFile(shots)))
    mean = inputs.coefficients.shell_means()[0] * inputs.gains.unit
    assert relative_difference(mean.T, image(stem, "dwiref").get_fdata()) < 1e-5


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("t_x\tt_y\n0\t0", "has no column t_z"),
        ("\t".join(TWIST_COLUMNS) + "\n0\t0\t0\t0\t0\t0", "has 1 rows, for"),
        ("\t".join(TWIST_COLUMNS) + "\n0\t0\t0\t12\t0\t0", "in radians"),
        ("\t".join(TWIST_COLUMNS) + "\n0\t0,5\t0\t0\t0\t0", "t_y has a cell that is not a number"),
        ("\t".join(TWIST_COLUMNS) + "\n0\t0", "row 1 has 2 cells"),
    ],
)
def test_a_bad_table_is_named(here, text, words):
    Path("bad.tsv").write_text(text)
    with pytest.raises(InputError, match=rf"bad\.tsv.*{words}"):
        Reconstruct(in_file="dwi.nii.gz", poses_file="bad.tsv").run()


def test_other_bad_inputs_are_named(here):
    shutil.copy("dwi.nii.gz", "alone.nii.gz")
    field = ImportField(in_file="fieldmap.nii.gz").run().outputs.field_file
    Path("empty.json").write_text("{}")
    for step, words in (
        (Reconstruct(in_file="alone.nii.gz"), "has no alone.bval"),
        (
            Register(in_file="dwi.nii.gz", coefficients_file="dwi.nii.gz"),
            "does not list the Shells",
        ),
        (ImportField(in_file="topup_fieldcoef.nii.gz"), "reference_file"),
        (Unwarp(in_file="dwi.nii.gz", field_file="topup_fieldcoef.nii.gz"), "through ImportField"),
        (Unwarp(in_file="dwi.nii.gz", field_file=field, sidecar_file="empty.json"), "no Phase"),
    ):
        with pytest.raises(InputError, match=words):
            step.run()


def test_one_epoch_runs_alone_and_a_missing_source_is_an_error(here):
    def study(*fields):
        start, workflow = (
            Node(FindStart(in_file=str(here / "dwi.nii.gz")), "start"),
            Workflow("study"),
        )
        pairs = [("out_file", "inputnode.in_file"), *((x, f"inputnode.{x}") for x in fields)]
        workflow.connect([(start, init_epoch_wf(), pairs)])
        return workflow

    nodes = results(study("acquisition_file", "poses_file", "mask_file", "gains_file"), here)
    found, true = (TsvFile(x) for x in (nodes["filter"].result.outputs.poses_file, "poses.tsv"))
    assert max(np.corrcoef(found.numbers(x), true.numbers(x))[0, 1] for x in TWIST_COLUMNS) > 0.8
    with pytest.raises(RuntimeError, match="mask_file"):
        results(study("acquisition_file", "poses_file", "gains_file"), here)


def doubled(in_file):
    from pathlib import Path

    import nibabel as nib

    series = nib.load(in_file)
    nib.save(nib.Nifti1Image(2 * series.get_fdata(), series.affine), "doubled.nii.gz")
    return str(Path("doubled.nii.gz").resolve())


def test_a_users_node_feeds_the_scan_under_multiproc_and_no_pickle_is_ours(here):
    settings = load_settings(denoise_method="none", unringing_method="none", method=SHORT)
    (scan,) = plan_dataset(here / "case/bids", settings).scans
    mine, study = Node(Function(function=doubled), "mine"), Workflow("study")
    mine.inputs.in_file = str(scan.runs[0].image)
    study.connect(mine, "out", init_scan_wf(scan, settings), "inputnode.dwi_files")
    outputs = results(study, here, "MultiProc", n_procs=2)["outputnode"].result.outputs
    (stem,) = correct(here / "case/bids", here / "plain", method=SHORT)
    assert relative_difference(values(outputs.dwi_file), 2 * image(stem).get_fdata()) < 1e-4

    epoch = here / "work/study/scan_wf/epoch_02"
    assert values(epoch / "reconstruct/coefficients.nii").ndim == 4
    assert "t_x" in TsvFile(epoch / "filter/poses.tsv")
    assert "weight" in TsvFile(epoch / "outliers/weights.tsv")
    pickles = (path.name for path in (here / "work").rglob("*.pk*"))
    assert all(name.startswith(("_", "result_")) for name in pickles)  # Nipype's own
