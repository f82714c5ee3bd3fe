"""MRtrix3's format, against what `mrconvert` writes and `mrinfo` reads."""

import gzip
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from mif_files import as_mif, mrtrix3, table_in, write_nifti

from shard_nipype.cli import tools
from shard_nipype.errors import InputError
from shard_nipype.io.headers import read_header
from shard_nipype.io.images import read_image, read_volumes
from shard_nipype.planning.encodings import world_direction
from shard_nipype.planning.plan import plan_files
from shard_nipype.settings import Settings


@pytest.fixture(autouse=True)
def here(mrtrix, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", ["dwi.mif", "dwi.mif.gz"])
@pytest.mark.parametrize(
    "options",
    [
        "",
        "-strides 2,3,4,1 -datatype float64be",
        "-strides -3,1,-2,-4 -datatype int16le -scaling 3,0.5",
        "-strides 4,-1,3,2 -datatype uint8",
        "-strides -2,-3,1,4 -datatype uint32be",
        "-datatype int64 -config RealignTransform 0",
    ],
)
def test_any_strides_and_type_give_the_same_image(name, options):
    expected = nib.as_closest_canonical(write_nifti("PIR"))
    mrtrix3(f"mrconvert dwi.nii {name} {options}")
    values, affine = read_image(Path(name))
    np.testing.assert_array_equal(values, expected.get_fdata())
    np.testing.assert_allclose(affine, expected.affine, atol=1e-4)
    np.testing.assert_array_equal(read_volumes(Path(name), [5, 2]), values[..., [5, 2]])


@pytest.mark.parametrize("name", ["mask.mif", "mask.mif.gz"])
def test_a_mask_of_single_bits(name):
    expected = nib.as_closest_canonical(write_nifti()).get_fdata()[:7, :9, :11, 0] > 50.5
    mrtrix3(
        "mrconvert dwi.nii b0.mif -coord 0 0:6 -coord 1 0:8 -coord 2 0:10 -coord 3 0 -axes 0,1,2"
    )
    mrtrix3(f"mrthreshold b0.mif {name} -abs 50.5")
    assert mrtrix3(f"mrinfo {name} -datatype").strip() == "Bit"
    np.testing.assert_array_equal(read_image(Path(name))[0], expected)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (b"dim: 9,", b"dim: x,", "damaged header"),
        (b"dim: 9,", b"dim: 0,", "no voxels"),
        (b"dim: 9,", b"dim: 99,", "truncated"),
        (b"dim: 9,", b"dim: 9999999,", "limit"),
        (b"layout: -0", b"layout: -1", "each axis once"),
        (b"vox: 2,", b"vox: nan,", "no usable voxel-to-world"),
        (b"Float32LE", b"CFloat32LE", "real numbers"),
        (b"Float32LE", b"Float33", "damaged header"),
        (b"transform:", b"moved:", "has no transform"),
        (b"file: .", b"file: dwi.dat", "in another file"),
        (b"\nEND\n", b"\n", "no END"),
    ],
)
def test_a_damaged_header_is_named(old, new, words):
    write_nifti()
    mrtrix3("mrconvert dwi.nii dwi.mif")
    content = Path("dwi.mif").read_bytes()
    assert old in content
    Path("bad.mif.gz").write_bytes(gzip.compress(content.replace(old, new)))
    with pytest.raises(InputError, match=f"^bad.mif.gz: .*{words}"):
        read_header("bad.mif.gz")


def planned(name, bval=None, bvec=None):
    return plan_files(Path(name), bval, bvec, Settings())


def in_the_world(scan):
    """The gradients, the phase encodings, and the centres of each shot's slices."""
    (run,) = scan.runs
    centres = np.tile((np.array(run.shape) - 1) / 2, (len(run.shots), 1))
    centres[:, run.slice_axis] = np.mean(run.shots, axis=1)
    encodings = [world_direction(run, each) * each.readout for each in run.encodings]
    shots = nib.affines.apply_affine(run.affine, centres)
    assert run.timed
    return np.vstack([run.directions, np.tile(run.bvalues, (3, 1)).T / 1000, encodings, shots])


@pytest.mark.parametrize(
    ("layout", "sidecar", "options"),
    [
        ("LPS", {}, ""),
        ("LAS", {}, "-strides 3,-4,-2,1"),
        ("RPI", {}, ""),
        ("PSL", {}, "-strides 0,0,0,1"),
        ("PSL", {"SliceEncodingDirection": "k"}, "-strides 1,2,3,4"),
        ("RPI", {"SliceEncodingDirection": "k-"}, "-strides -2,3,1,4"),
    ],
)
def test_a_mif_is_planned_as_its_nifti(layout, sidecar, options):
    write_nifti(layout, **sidecar)
    as_mif("dwi.mif", options=options)  # the NIfTI's files stay beside it, and must not be read
    scan = planned("dwi.mif")
    np.testing.assert_allclose(in_the_world(scan), in_the_world(planned("dwi.nii")), atol=1e-3)
    assert [x.code for x in scan.warnings] == [x.code for x in planned("dwi.nii").warnings]


def test_a_mif_that_is_not_realigned_is_read_as_mrinfo_shows_it():
    write_nifti("PIL")
    mrtrix3("mrinfo dwi.nii -fslgrad dwi.bvec dwi.bval -export_grad_mrtrix dwi.b")
    mrtrix3(
        "mrconvert dwi.nii raw.mif -grad dwi.b -json_import dwi.json -config RealignTransform 0"
    )
    scan = planned("raw.mif")
    assert list(map(str, scan.runs[0].shape)) == mrtrix3("mrinfo raw.mif -size").split()[:3]
    np.testing.assert_allclose(in_the_world(scan), in_the_world(planned("dwi.nii")), atol=1e-3)


def test_phase_encodings_that_vary_come_from_the_pe_scheme():
    write_nifti("LPS")
    as_mif("ap.mif")
    write_nifti("LPS", PhaseEncodingDirection="j")
    as_mif("pa.mif")
    mrtrix3("mrcat ap.mif pa.mif both.mif")
    runs = planned("both.mif").runs
    found = [[world_direction(run, each)[1] for each in run.encodings] for run in runs]
    np.testing.assert_allclose(found, [[1] * 8, [-1] * 8], atol=0.05)


def test_what_a_mif_leaves_open_is_said():
    write_nifti("PSL")
    as_mif("sagittal.mif", options="-strides 1,2,3,4")
    scan = planned("sagittal.mif")
    assert scan.runs[0].slice_axis == 0
    assert "mif-slice-direction" in [x.code for x in scan.warnings]
    mrtrix3("mrconvert dwi.nii dwi.mif")
    with pytest.raises(InputError, match=r"dwi\.mif: has no gradient table"):
        planned("dwi.mif")
    scan = planned("dwi.mif", "dwi.bval", "dwi.bvec")
    assert scan.runs[0].encodings[0] is None and scan.runs[0].thickness == 2.5
    assert "mif-sidecar" in [x.code for x in scan.warnings]
    np.testing.assert_allclose(scan.directions, table_in("sagittal.mif")[:, :3], atol=1e-5)


@pytest.mark.parametrize(
    ("command", "layout", "source", "target"),
    [
        ("denoise", "LPS", "dwi.mif", "out.mif.gz"),
        ("degibbs", "PSL", "dwi.mif", "out.mif"),
        ("degibbs", "PIR", "dwi.nii", "out.mif"),
        ("degibbs", "PSL", "dwi.mif", "out.nii.gz"),
    ],
)
def test_the_tools_hand_on_what_mrtrix3_needs(command, layout, source, target):
    write_nifti(layout, SliceEncodingDirection="k")
    as_mif("dwi.mif", options="-strides -2,4,3,1")
    for pair in ((source, target), ("dwi.nii", "expected.nii")):
        assert tools.main([command, *pair, "--nthreads", "1"]) == 0
    if target.endswith(".nii.gz"):
        as_mif(target := "out.mif", "out", end=".nii.gz")
    np.testing.assert_allclose(table_in(target), table_in("dwi.mif"), atol=1e-4)
    for query in ("-petable", "-property SliceEncodingDirection", "-property SliceTiming"):
        assert mrtrix3(f"mrinfo {target} {query}") == mrtrix3(f"mrinfo dwi.mif {query}")
    mrtrix3(f"mrconvert {target} found.nii")
    found, expected = (nib.as_closest_canonical(nib.load(x)) for x in ("found.nii", "expected.nii"))
    np.testing.assert_allclose(found.affine, expected.affine, atol=1e-4)
    assert np.median(np.abs(found.get_fdata() - expected.get_fdata())) < 1e-3
