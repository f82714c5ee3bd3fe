"""A simulated scan as the files that FSL's eddy takes."""

import json
import shutil
from dataclasses import replace

import nibabel as nib
import numpy as np
from scipy import ndimage

from shard_nipype.simulation.dataset import Simulation, simulate_dataset
from shard_nipype.simulation.motion import transforms
from shard_nipype.simulation.shots_table import read_runs

# The head turns halfway, so the first volume lies far from the mean pose.
TILTED = Simulation(protocol="micro", tilt=20.0, turn=24.0, motion="mild", dropouts=0.04)
REQUIRED = [
    *("--imain=dwi", "--mask=mask", "--acqp=acqp.txt", "--index=index.txt"),
    *("--bvecs=dwi.bvec", "--bvals=dwi.bval"),
]


def write_eddy_inputs(folder, **changes):
    """dwi.*, mask.nii.gz, acqp.txt, index.txt and slspec.txt, beside the simulation's `case`."""
    simulate_dataset(folder / "case", replace(TILTED, **changes))
    for path in folder.glob("case/bids/sub-01/dwi/*"):
        shutil.copy(path, folder / f"dwi.{path.name.partition('.')[2]}")
    image, sidecar = nib.load(folder / "dwi.nii.gz"), json.loads((folder / "dwi.json").read_text())
    first = ndimage.gaussian_filter(image.get_fdata()[..., 0], 0.5)
    mask = ndimage.binary_fill_holes(first > 0.3 * np.quantile(first, 0.97))
    nib.save(nib.Nifti1Image(np.uint8(mask), image.affine), folder / "mask.nii.gz")

    axis, *minus = sidecar.get("PhaseEncodingDirection", "j")
    row = np.eye(3)["ijk".index(axis)] * (-1 if minus else 1)
    row[0] *= -np.sign(np.linalg.det(image.affine))
    np.savetxt(folder / "acqp.txt", [[*row, sidecar.get("TotalReadoutTime", 0.05)]], "%g")
    (folder / "index.txt").write_text("1 " * image.shape[3])
    times = np.array(sidecar["SliceTiming"])
    np.savetxt(folder / "slspec.txt", [np.flatnonzero(times == t) for t in np.unique(times)], "%d")
    return folder


def true_shots(folder):
    return read_runs(*folder.glob("case/truth/sub-01/*_shots.tsv"))


def first_pose(shots):
    """From the scanner at the first volume to the frame of the table's poses."""
    return transforms(shots.poses[shots.volumes == 0].mean(axis=0)[None])[0]
