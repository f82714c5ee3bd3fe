"""The ways of giving a scan to `shard correct`. test_feature_pairs.py runs them."""

import json
import re
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from mif_files import as_mif, mrtrix3, write_nifti
from whole_scans import relative_difference, simulate

from shard_nipype import correct
from shard_nipype.cli import tools
from shard_nipype.io.plan import plan_dataset, plan_files
from shard_nipype.planning.encodings import world_direction


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_nifti(EchoTime=0.1)
    for end in ("nii", "bval", "bvec", "json"):
        shutil.copy(f"dwi.{end}", f"late.{end}")
    image = write_nifti(EchoTime=0.08)
    nib.save(image.slicer[..., :2], "b0.nii")


def dry_run(words):
    return tools.main(["correct", *words.split(), "--dry-run"])


def test_plain_runs_are_planned_as_a_dataset_is():
    case = simulate(Path("case"), distortion="runs", fieldmap=False)
    (expected,) = plan_dataset(case / "bids", None).scans
    scan = plan_files([run.image for run in expected.runs], None, None, None)
    assert (scan.name, scan.runs, scan.field) == (expected.name, expected.runs, expected.field)


@pytest.mark.parametrize("turn", [[[0, 1], [1, 1], [2, 1]], [[1, -1], [0, -1], [2, 1]]])
def test_a_reversed_image_is_opposite_in_the_world(turn):
    nib.save(nib.load("b0.nii").as_reoriented(np.array(turn)), "turned.nii")
    settings = {"metadata": [{"PhaseEncodingDirection": "j"}]}  # which is meant for the series
    scan = plan_files("dwi.nii", None, None, settings, reversed_b0="turned.nii")
    own, other = (
        world_direction(run, run.encodings[0]) * run.encodings[0].readout
        for run in (*scan.runs, *scan.field.extra_runs)
    )
    np.testing.assert_allclose(other, -own, atol=1e-6)


def test_only_the_b0_of_a_reversed_mif_is_used(mrtrix):
    write_nifti(PhaseEncodingDirection="j", TotalReadoutTime=0.03)
    as_mif("pa.mif")
    write_nifti()
    (run,) = plan_files("dwi.nii", None, None, None, reversed_b0="pa.mif").field.extra_runs
    assert run.volumes == (0,) and run.encodings[0].readout == pytest.approx(0.03)


def test_tables_can_follow_an_option_or_be_mrtrix3s(mrtrix, capsys):
    mrtrix3("mrinfo dwi.nii -fslgrad dwi.bvec dwi.bval -export_grad_mrtrix dwi.b")
    shutil.copy("dwi.nii", "alone.nii")
    for words in ("alone.nii --lmax 0 dwi.bval dwi.bvec out", "alone.nii out.mif --grad dwi.b"):
        assert dry_run(words) == 0
        assert "b=1000" in capsys.readouterr().out
    assert not list(Path().glob("out*"))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("dwi.nii", "is the last path"),
        ("dwi.nii dwi.bval dwi.bvec", "is the last path"),
        ("dwi.nii late.nii", "late.nii: exists, and is no earlier result"),
        ("dwi.nii late.nii.gz", "would replace late.nii or its files"),
        ("dwi.nii dwi.bval out", "is followed by dwi.bval"),
        ("dwi.nii dwi.nii out", "is given twice"),
        ("b0.nii out", "has no b0.bval and no b0.bvec"),
        ("dwi.nii late.nii out", "cannot be corrected as one scan with dwi.nii. .*echo times"),
        ("dwi.nii late.nii out --sidecar dwi.json", "--sidecar: has 1 item for 2 runs"),
        ("dwi.nii out --reversed-b0 late.nii", "would not be used.*opposite phase encodings"),
        ("dwi.nii out --reversed-b0 b0.nii --preset paper", "Field estimation is off"),
        ("dwi.nii out --colour", "unrecognized arguments: --colour"),
    ],
)
def test_a_wrong_call_is_named(words, message, capsys):
    assert dry_run(words) == 2
    assert re.search(message, capsys.readouterr().err)


def test_a_mif_gives_the_result_of_its_nifti(mrtrix, plain_files):
    for path in plain_files.glob("dwi.*"):
        shutil.copy(path, f"scan.{path.name.partition('.')[2]}")
    as_mif("scan.mif", "scan", "-strides -3,4,2,1 -datatype float64be", end=".nii.gz")
    Path("quick.toml").write_text('[method]\nepochs = [{level = "volume", lmax = 0}, {lmax = 2}]')
    options = ["--config-file", "quick.toml", "--nprocs", "1"]
    for pair in (("scan.mif", "found.mif.gz"), ("scan.nii.gz", "expected.nii.gz")):
        assert tools.main(["correct", *pair, *options]) == 0
    assert mrtrix3("mrinfo found.mif.gz -strides").split() == ["-2", "3", "1", "4"]
    tables = "-export_grad_fsl found.bvec found.bval"
    mrtrix3(f"mrconvert found.mif.gz found.nii -strides -1,2,3,4 {tables}")
    found, expected = (nib.load(x).get_fdata() for x in ("found.nii", "expected.nii.gz"))
    # As for NIfTIs that are stored in different orders.
    assert relative_difference(found, expected) < 0.005
    for stem in ("found", "expected"):
        np.testing.assert_allclose(np.loadtxt(f"{stem}.bvec"), np.loadtxt("scan.bvec"), atol=1e-5)
    arrays = correct("scan.nii.gz", settings="quick.toml")
    assert arrays.field is None and relative_difference(arrays.series, expected) < 1e-4
    assert json.loads(Path("expected.json").read_text())["Steps"]["SliceLevel"]
