"""MRtrix3's dwifslpreproc and Nipype's fsl.Eddy, with shard-eddy as their eddy."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel
from eddy_inputs import first_pose, write_eddy_inputs
from scipy import ndimage

from shard_nipype.cli import bids
from shard_nipype.simulation.shots_table import read_runs

SHARD_EDDY = Path(sys.executable).with_name("shard-eddy")
STEM = "out/sub-01/dwi/sub-01_desc-"


@pytest.fixture(scope="module", params=["LAS", "RAS"])
def scan(request, tmp_path_factory):
    """A tilted scan of either handedness, which shard-bids has corrected."""
    folder = write_eddy_inputs(tmp_path_factory.mktemp(request.param), layout=request.param)
    paths = (str(folder / name) for name in ("case/bids", "out"))
    as_measured = "--output-series=measured", "--unringing-method=none", "--noise-floor=off"
    assert bids.main([*paths, "participant", "--nprocs=1", *as_measured]) == 0
    return folder


@pytest.fixture
def links(tmp_path, monkeypatch):
    """An FSL that holds nothing but links to shard-eddy."""
    folder = tmp_path / "fsl" / "bin"
    folder.mkdir(parents=True)
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("FSLDIR", str(folder.parent))
    monkeypatch.setenv("FSLOUTPUTTYPE", "NIFTI_GZ")
    monkeypatch.chdir(tmp_path)
    return lambda name: (folder / name).symlink_to(SHARD_EDDY)


def tensors(image, bvals, vectors, points):
    """At world points, in world axes."""
    voxels = nib.affines.apply_affine(np.linalg.inv(image.affine), points).T
    signal = [
        ndimage.map_coordinates(x, voxels, order=3) for x in image.get_fdata().T.swapaxes(1, 3)
    ]
    axes = image.affine[:3, :3] / nib.affines.voxel_sizes(image.affine)
    axes[:, 0] *= -np.sign(np.linalg.det(axes))
    table = gradient_table(bvals, bvecs=vectors.T @ axes.T)
    return TensorModel(table).fit(np.transpose(signal))


def disagreement(scan, series, vectors):
    """With shard-bids: the median angle of the fibres in degrees, and the ratios of FA and MD."""
    theirs, mask = (nib.load(scan / f"{STEM}{x}.nii.gz") for x in ("preproc_dwi", "brain_mask"))
    bvals, own = (np.loadtxt(scan / f"{STEM}preproc_dwi.{x}") for x in ("bval", "bvec"))
    core = np.argwhere(ndimage.binary_erosion(mask.get_fdata()))
    points = nib.affines.apply_affine(mask.affine, core)
    back = np.linalg.inv(first_pose(read_runs(scan / f"{STEM}shots_timeseries.tsv")))
    wanted = tensors(theirs, bvals, own, points)
    found = tensors(nib.load(series), bvals, vectors, nib.affines.apply_affine(back, points))
    white = wanted.fa > np.quantile(wanted.fa, 0.7)
    cosines = np.abs(np.vecdot(wanted.evecs[..., 0] @ back[:3, :3].T, found.evecs[..., 0]))[white]
    fa, md = (
        getattr(found, x)[white].mean() / getattr(wanted, x)[white].mean() for x in ("fa", "md")
    )
    return np.degrees(np.arccos(np.median(cosines))), fa, md


def check_tensors(scan, series, vectors):
    angle, fa, md = disagreement(scan, series, vectors)
    print(f"{angle:.2f} degrees, FA {fa:.3f}, MD {md:.3f}")
    assert angle < 4
    assert (fa, md) == pytest.approx((1, 1), abs=0.05)
    wrong = [vectors * np.where(flip, -1, 1)[:, None] for flip in np.eye(3)]
    for table in (*wrong, np.loadtxt(scan / "dwi.bvec")):
        angle = disagreement(scan, series, table)[0]
        print(f"{angle:.1f} degrees with a wrong table")
        assert angle > 8


def test_dwifslpreproc_gives_the_tensors_of_shard_bids(scan, links, mrtrix):
    if not shutil.which("dwifslpreproc"):
        pytest.skip("dwifslpreproc is not on PATH")
    links("eddy_cpu")
    command = [
        *("dwifslpreproc", scan / "dwi.nii.gz", "result.nii.gz", "-rpe_none", "-pe_dir", "j-"),
        *("-readout_time", "0.05", "-json_import", scan / "dwi.json", "-nthreads", "1"),
        *("-fslgrad", scan / "dwi.bvec", scan / "dwi.bval"),
        *("-export_grad_fsl", "result.bvec", "result.bval", "-eddyqc_all", "qc"),
        *("-eddy_options", " --repol --mporder=4 --slm=linear --cnr_maps --residuals --nthr=1"),
    ]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    check_tensors(scan, "result.nii.gz", np.loadtxt("result.bvec"))
    assert np.loadtxt("qc/eddy_movement_over_time").shape == (20 * 8, 6)
    assert np.loadtxt("qc/eddy_outlier_map", skiprows=1).any()
    assert nib.load("qc/eddy_cnr_maps.nii.gz").shape == (20, 22, 16, 3)


@pytest.mark.parametrize("scan", ["RAS"], indirect=True)  # dwifslpreproc hands on LAS alone
def test_nipype_gives_the_tensors_of_shard_bids(scan, links):
    from nipype.interfaces import fsl

    links("eddy_cuda")
    files = {
        "in_file": "dwi.nii.gz",
        "in_mask": "mask.nii.gz",
        "in_index": "index.txt",
        "in_acqp": "acqp.txt",
        "in_bvec": "dwi.bvec",
        "in_bval": "dwi.bval",
        "slice_order": "slspec.txt",
    }
    switches = dict.fromkeys(("use_cuda", "repol", "cnr_maps", "residuals", "is_shelled"), True)
    given = {name: str(scan / file) for name, file in files.items()} | switches
    found = fsl.Eddy(mporder=4, output_type="NIFTI_GZ", **given).run().outputs
    check_tensors(scan, found.out_corrected, np.loadtxt(found.out_rotated_bvecs))
    assert [name for name, path in found.get().items() if not path] == ["out_outlier_free"]
