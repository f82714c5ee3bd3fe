"""Outputs in the space of QSIPrep, sMRIPrep or NiBabies, whose files are made up but for names."""

import json
import subprocess
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from bids import BIDSLayout
from bids.layout import Query
from bids_files import add_run, only_scan, said, save
from scipy.spatial.transform import Rotation
from test_spaces import OWN, SHORT, brain, load, moved, run, validate

from shard_nipype.errors import InputError
from shard_nipype.io.config import load_settings
from shard_nipype.simulation.dataset import Simulation, simulate_dataset

MNI, INFANT = "MNI152NLin2009cAsym", "MNIInfant+1"


def both_ways(space, template):
    return [f"from-{a}_to-{b}_mode-image_xfm.h5" for a, b in ((space, template), (template, space))]


PIPELINES = {
    "qsiprep": [
        *(f"space-ACPC_{x}.nii.gz" for x in ("desc-preproc_T2w", "desc-brain_mask", "dseg")),
        *both_ways("ACPC", INFANT),
        "from-ACPC_to-anat_mode-image_xfm.mat",
    ],
    "smriprep": [
        *(f"{x}.nii.gz" for x in ("desc-preproc_T1w", "desc-brain_mask", "dseg")),
        *(f"{x}.nii.gz" for x in ("desc-preproc_T2w", f"space-{MNI}_dseg")),
        *both_ways("T1w", MNI),
        *both_ways("T1w", "fsnative"),
    ],
    "nibabies": [
        *(f"run-1_{x}.nii.gz" for x in ("desc-preproc_T2w", "space-T2w_desc-brain_mask")),
        *(f"run-1_{x}.nii.gz" for x in ("desc-preproc_T1w", "space-T2w_dseg", "space-T1w_dseg")),
        *(f"run-1_{x}" for x in (*both_ways("T2w", INFANT), *both_ways("T1w", "T2w"))),
        *(f"run-2_{x}" for x in both_ways("T2w", MNI)),
    ],
}


def derive(folder, pipeline, head=None, mask=None, affine=None):
    """Returns the image that has the transforms, and its mask."""
    paths = [folder / f"sub-01/anat/sub-01_{name}" for name in PIPELINES[pipeline]]
    for path in paths:
        if path.suffix == ".gz":
            data = np.ones((8, 8, 8)) if head is None else head if "preproc" in path.name else mask
            save(path, data, np.diag([2, 2, 2, 1]) if affine is None else affine)
        else:
            path.write_text(path.name)
    return paths[:2]


@pytest.mark.parametrize(
    ("pipeline", "for_qsirecon", "space", "template"),
    [
        ("qsiprep", False, "ACPC", INFANT),
        ("smriprep", False, "T1w", MNI),
        ("smriprep", True, "T1w", MNI),
        ("nibabies", False, "T2w", INFANT),
        ("nibabies", True, "ACPC", INFANT),
    ],
)
def test_the_space_and_the_files_are_those_of_the_pipeline(
    tmp_path, pipeline, for_qsirecon, space, template
):
    add_run(tmp_path / "raw")
    image, mask = derive(tmp_path, pipeline)
    settings = {"output_spaces": "anat", "for_qsirecon": for_qsirecon}
    scan = only_scan(tmp_path / "raw", {"derivatives": [tmp_path]}, **settings)
    assert (scan.anatomy.image, scan.anatomy.mask, scan.anatomy.space) == (image, mask, space)
    copies, dseg = dict(scan.anatomy.copies), "space-ACPC_" * (space == "ACPC") + "dseg.nii.gz"
    assert set(copies) == {*both_ways(space, template), dseg}
    assert copies[dseg].name == mask.name.replace("desc-brain_mask", "dseg")
    assert set(copies.values()) <= set(scan.files)
    assert said(scan.assumptions, "add --for-qsirecon") != for_qsirecon
    assert not said(scan.warnings, "QSIRecon") and not said(scan.warnings, "--mask")


def test_missing_transforms_are_named(tmp_path):
    add_run(tmp_path / "raw")
    derive(tmp_path, "smriprep")
    (back,) = tmp_path.glob(f"sub-01/anat/*from-{MNI}*")
    back.unlink()
    back.symlink_to("not fetched")
    scan = only_scan(tmp_path / "raw", {"derivatives": [tmp_path]}, for_qsirecon=True)
    assert said(scan.warnings, back.name, "datalad get")
    assert said(scan.warnings, "QSIRecon cannot start", "--anat-only")
    with pytest.raises(InputError, match="output_spaces"):
        load_settings(for_qsirecon=True, output_spaces="native")


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    """A newborn whose T2w is tilted by 20°, and was processed by NiBabies."""
    folder = tmp_path_factory.mktemp("handed_on")
    simulate_dataset(folder, Simulation(protocol="micro", anat="T2w", motion="mild"))
    (folder / "short.toml").write_text(SHORT)
    head = nib.load(folder / "bids/sub-01/anat/sub-01_T2w.nii.gz")
    mask = nib.load(folder / "truth/sub-01/sub-01_space-T2w_mask.nii.gz").get_fdata()
    centre, tilt = nib.affines.apply_affine(head.affine, np.argwhere(mask).mean(0)), np.eye(4)
    tilt[:3, :3] = Rotation.from_rotvec([12, 0, 16], degrees=True).as_matrix()
    tilt[:3, 3] = centre - tilt[:3, :3] @ centre
    derive(folder / "nibabies", "nibabies", head.get_fdata(), mask, tilt @ head.affine)
    options = "--derivatives", str(folder / "nibabies")
    run(folder, "bids_form", *options, "--output-spaces", "anat")
    run(folder, "qsirecon_form", *options, "--for-qsirecon")
    return folder


def test_the_grid_is_not_tilted_and_holds_the_brain(case):
    true = load(case / "nibabies/sub-01/anat/sub-01_run-1_space-T2w", "desc-brain_mask")
    for stem, signs in (("bids_form/{}_space-T2w", 1), ("qsirecon_form/{}_space-ACPC", -1)):
        stem = case / stem.format(OWN)
        np.testing.assert_allclose(load(stem).affine[:3, :3], np.diag([-4, 4 * signs, 4]))
        theirs = moved(true, np.eye(4), load(stem), order=1) > 0.5
        assert theirs.sum() * 4**3 == pytest.approx(true.get_fdata().sum() * 2**3, rel=0.03)
        assert (theirs & brain(stem)).sum() > 0.95 * theirs.sum()


def test_each_form_has_the_gradients_that_its_readers_expect(case, mrtrix):
    bids, qsirecon = (
        case / f"{x}_desc-preproc_dwi"
        for x in (f"bids_form/{OWN}_space-T2w", f"qsirecon_form/{OWN}_space-ACPC")
    )
    command = ["mrinfo", f"{bids}.nii.gz", "-fslgrad", f"{bids}.bvec", f"{bids}.bval", "-dwgrad"]
    world = np.loadtxt(subprocess.check_output(command, text=True).splitlines())[:, :3]
    np.testing.assert_allclose(np.loadtxt(f"{qsirecon}.b")[:, :3], world, atol=1e-4)
    # QSIRecon takes the rows of a .bvec for left, posterior and superior.
    np.testing.assert_allclose(np.loadtxt(f"{qsirecon}.bvec").T * [-1, -1, 1], world, atol=1e-4)
    first, second = (nib.load(f"{x}.nii.gz").get_fdata() for x in (bids, qsirecon))
    assert np.corrcoef(first.ravel(), second[:, ::-1].ravel())[0, 1] > 0.99
    sidecars = [json.loads(Path(f"{x}.json").read_text()) for x in (bids, qsirecon)]
    assert [sidecar["BVecConvention"] for sidecar in sidecars] == ["FSL", "DIPY"]


def test_a_sidecar_in_another_space_has_nothing_along_the_acquired_axes(case):
    own, other = (
        json.loads((case / f"bids_form/{OWN}{x}_desc-preproc_dwi.json").read_text())
        for x in ("", "_space-T2w")
    )
    along_axes = {"SliceEncodingDirection", "VoxelSize", "Acquisition", "EddyCurrentMatrix"}
    assert along_axes <= own.keys() and not along_axes & other.keys()


def test_the_bids_validator_accepts_what_is_handed_on(case):
    validate(case / "qsirecon_form")


def test_qsirecon_finds_one_of_each_file(case):
    out = case / "qsirecon_form"
    layout = BIDSLayout(out, validate=False, config=["bids", "derivatives"])
    nifti = {"extension": ".nii.gz", "return_type": "file"}
    (dwi,) = layout.get(suffix="dwi", space=["T1w", "ACPC"], **nifti)
    anat = {"datatype": "anat", "space": [Query.NONE, "ACPC"], **nifti}
    (image,) = layout.get(desc="preproc", suffix=["T1w", "T2w"], **anat)
    assert image.endswith("_T2w.nii.gz")
    assert out / layout.get_metadata(dwi)["SpatialReference"].removeprefix("bids::") == Path(image)
    assert [len(layout.get(suffix=suffix, **anat)) for suffix in ("mask", "dseg")] == [1, 1]
    for ours, theirs in zip(both_ways("ACPC", INFANT), both_ways("T2w", INFANT), strict=True):
        assert (out / f"sub-01/anat/sub-01_{ours}").read_text() == f"sub-01_run-1_{theirs}"
