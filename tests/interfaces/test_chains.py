"""Interfaces in a user's workflow, with only the series connected."""

import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from mif_files import as_mif, table_in
from whole_scans import SHORT, relative_difference

from shard_nipype import InputError, correct
from shard_nipype.interfaces import Correct, Degibbs, Denoise, Reconstruct

# isort: split
from nipype import Node, Workflow


@pytest.fixture(autouse=True)
def here(plain_files, tmp_path, monkeypatch):
    shutil.copytree(plain_files, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def test_a_chain_needs_only_the_series(tmp_path):
    settings = {"denoise_method": "none", "unringing_method": "none", "method": SHORT}
    files = {"field_file": str(tmp_path / "fieldmap.nii.gz")}
    first = Node(Denoise(in_file=str(tmp_path / "dwi.nii.gz"), num_threads=-1), "denoise")
    second, last = Node(Degibbs(), "degibbs"), Node(Correct(settings=settings, **files), "correct")
    chain = Workflow("chain", base_dir=tmp_path)
    chain.connect([(a, b, [("out_file", "in_file")]) for a, b in ((first, second), (second, last))])
    outputs = {node.name: node.result.outputs for node in chain.run()}

    cleaned = nib.load(outputs["degibbs"].out_file)
    assert not list(Path(cleaned.get_filename()).parent.glob("*.bvec"))  # Nipype has deleted it
    given = {"bvals": "dwi.bval", "bvecs": "dwi.bvec", "metadata": "dwi.json"}
    expected = correct(cleaned, **given, field="fieldmap.nii.gz", settings=settings)
    result = outputs["correct"]
    assert relative_difference(nib.load(result.out_file).get_fdata(), expected.series) < 1e-4
    np.testing.assert_allclose(nib.load(result.field_file).get_fdata(), expected.field, atol=1e-2)
    np.testing.assert_allclose(np.loadtxt(result.bvec_file), np.loadtxt("dwi.bvec"), atol=1e-5)
    assert json.loads(Path(result.sidecar_file).read_text())["Steps"]["SliceLevel"]


def test_a_mifs_labels_become_files_that_mrtrix3_reads_back(mrtrix):
    as_mif("raw.mif", options="-strides 3,-2,4,1", end=".nii.gz")
    outputs = Degibbs(in_file="raw.mif").run().outputs
    as_mif("back.mif", outputs.out_file.removesuffix(".nii"))
    np.testing.assert_allclose(table_in("back.mif"), table_in("raw.mif"), atol=1e-3)
    ours, theirs = (json.loads(Path(x).read_text()) for x in (outputs.sidecar_file, "dwi.json"))
    assert ours["SliceTiming"] == theirs["SliceTiming"]


def test_a_header_that_another_program_copied_gives_no_stale_table():
    out_file = Degibbs(in_file="dwi.nii.gz").run().outputs.out_file
    nib.save(nib.as_closest_canonical(nib.load(out_file)), "flipped.nii")
    assert nib.load("flipped.nii").header.extensions
    with pytest.raises(InputError, match=r"has no flipped\.bval"):
        Reconstruct(in_file="flipped.nii").run()
