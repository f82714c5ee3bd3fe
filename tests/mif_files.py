"""Calling MRtrix3, and a small NIfTI for it to convert."""

import json
import subprocess
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy.spatial.transform import Rotation

SHAPE = (9, 10, 12, 8)


def mrtrix3(command):
    words = [*command.split(), "-quiet", "-force", "-nthreads", "0"]
    return subprocess.run(words, check=True, capture_output=True, text=True).stdout


def write_nifti(layout="LPS", **sidecar):
    """A tilted dwi.nii of whole numbers, with its gradients and sidecar."""
    rng = np.random.default_rng(0)
    affine = np.eye(4)
    for axis, code in enumerate(layout):
        world, positive = divmod("LRPAIS".index(code), 2)
        affine[:3, axis] = np.eye(3)[world] * (2 + axis / 2) * (1 if positive else -1)
    affine[:3] = Rotation.from_rotvec([0.2, -0.1, 0.15]).as_matrix() @ affine[:3]
    affine[:3, 3] = 5, -7, 11
    image = nib.Nifti1Image(rng.integers(1, 100, SHAPE).astype(np.float32), affine)
    nib.save(image, "dwi.nii")
    vectors = rng.normal(size=(3, 8))
    np.savetxt("dwi.bvec", vectors / np.linalg.norm(vectors, axis=0) * (np.arange(8) > 0))
    np.savetxt("dwi.bval", [[0] + [1000] * 7])
    stated = {"PhaseEncodingDirection": "j-", "TotalReadoutTime": 0.05, "SliceThickness": 2.5}
    stated["SliceTiming"] = (np.array([0, 3, 1, 4, 2, 5] * 2) / 10).tolist()
    Path("dwi.json").write_text(json.dumps(stated | sidecar))
    return image


def as_mif(name, stem="dwi", options="", end=".nii"):
    tables = f"-fslgrad {stem}.bvec {stem}.bval -json_import {stem}.json"
    mrtrix3(f"mrconvert {stem}{end} {name} {tables} {options}")


def table_in(name):
    return np.loadtxt(mrtrix3(f"mrinfo {name} -dwgrad").splitlines())
