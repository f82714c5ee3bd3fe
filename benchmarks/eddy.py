"""A program with eddy's command line on a simulation, with its result under the names of ours."""

import json
import shutil
import subprocess
import sys
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation
from timing import Cost, measure

from shard_nipype.geometry.poses import about
from shard_nipype.io.flirt import world_to_fsl
from shard_nipype.io.shot_files import pose_columns
from shard_nipype.io.tsv import write_table
from shard_nipype.simulation.motion import transforms
from shard_nipype.simulation.shots_table import ShotsTable, read_runs

SHARD_EDDY = Path(sys.executable).with_name("shard-eddy")
OPTIONS = "--repol", "--ol_type=both", "--slm=linear", "--data_is_shelled"


def programs() -> dict[str, Path]:
    """Ours, and the `eddy` on PATH unless that is a link to ours."""
    found = shutil.which("eddy")
    other = {"eddy": Path(found)} if found and not SHARD_EDDY.samefile(found) else {}
    return {SHARD_EDDY.name: SHARD_EDDY} | other


def correct(program: Path, case: Path, ours: Path, out: Path, threads: int) -> Cost:
    """`ours` is the output of shard-bids, whose brain mask is moved to the first volume."""
    given, folder = case / "bids/sub-01/dwi/sub-01_dwi", out / "sub-01/dwi"
    folder.mkdir(parents=True, exist_ok=True)
    image, true = nib.load(f"{given}.nii.gz"), read_runs(case / "truth/sub-01/sub-01_shots.tsv")
    shots = [true.slices[shot] for shot in np.flatnonzero(true.volumes == 0)]
    _write_inputs(given, ours / "sub-01/dwi/sub-01_desc-", shots, out)
    command = [
        *(f"--imain={given}", f"--bvecs={given}.bvec", f"--bvals={given}.bval", "--mask=mask"),
        *("--acqp=acqp.txt", "--index=index.txt", "--slspec=slspec.txt", "--out=result"),
        *(*OPTIONS, f"--mporder={min(max(len(shots) // 2, 1), 16)}", f"--nthr={threads}"),
    ]
    as_gzip = "env", "FSLOUTPUTTYPE=NIFTI_GZ"
    cost = measure(*as_gzip, program, *command, cwd=out, stderr=subprocess.DEVNULL)

    result = folder / "sub-01_desc-preproc_dwi"
    (out / "result.nii.gz").replace(f"{result}.nii.gz")
    shutil.copyfile(out / "result.eddy_rotated_bvecs", f"{result}.bvec")
    shutil.copyfile(f"{given}.bval", f"{result}.bval")
    wanted = np.linalg.inv(_first_pose(true)) @ transforms(true.poses)
    readings = _readings(np.loadtxt(out / "result.eddy_movement_over_time"), image)
    corners = np.array(list(product(*((0, n) for n in image.shape[:3]), [1]))) @ image.affine.T
    poses = min(readings, key=lambda each: np.square((each - wanted) @ corners.T).sum())
    outliers = np.loadtxt(out / "result.eddy_outlier_map", skiprows=1)
    table = {
        "volume": true.volumes,
        "slices": [",".join(map(str, slices)) for slices in true.slices],
        **pose_columns(poses),
        "weight": [
            1 - outliers[x, y].max() for x, y in zip(true.volumes, true.slices, strict=True)
        ],
    }
    write_table(folder / "sub-01_desc-shots_timeseries.tsv", table)
    return cost


def _write_inputs(given: Path, ours: Path, shots: list[list[int]], out: Path) -> None:
    image, mask = nib.load(f"{given}.nii.gz"), nib.load(f"{ours}brain_mask.nii.gz")
    pose = _first_pose(read_runs(Path(f"{ours}shots_timeseries.tsv")))
    to_mask = np.linalg.solve(mask.affine, pose @ image.affine)
    brain = ndimage.affine_transform(mask.get_fdata(), to_mask[:3], order=1) > 0.5
    nib.save(nib.Nifti1Image(brain.astype(np.uint8), image.affine), out / "mask.nii.gz")
    sidecar = json.loads(Path(f"{given}.json").read_text())
    axis, *minus = sidecar["PhaseEncodingDirection"]
    row = np.eye(3)["ijk".index(axis)] * (-1 if minus else 1)
    row[0] *= -np.sign(np.linalg.det(image.affine))
    np.savetxt(out / "acqp.txt", [[*row + 0.0, sidecar["TotalReadoutTime"]]], "%g")
    np.savetxt(out / "index.txt", np.ones((1, image.shape[3])), "%d")
    np.savetxt(out / "slspec.txt", shots, "%d")


def _first_pose(shots: ShotsTable) -> np.ndarray:
    return transforms(shots.poses[shots.volumes == 0].mean(axis=0, keepdims=True))[0]


def _readings(parameters: np.ndarray, image: nib.Nifti1Image) -> Iterator[np.ndarray]:
    """The poses under each convention of signs, since FSL's is not known. The best one counts."""
    to_fsl = world_to_fsl(image.affine, image.shape)
    centre = (to_fsl @ image.affine @ [*(np.array(image.shape[:3]) - 1) / 2, 1])[:3]
    for shift, turn in product((1, -1), repeat=2):
        moves = np.tile(np.eye(4), (len(parameters), 1, 1))
        moves[:, :3, :3] = Rotation.from_euler("XYZ", turn * parameters[:, 3:]).as_matrix()
        moves[:, :3, 3] = shift * parameters[:, :3]
        in_world = np.linalg.inv(to_fsl) @ about(moves, -centre) @ to_fsl
        yield from (in_world, np.linalg.inv(in_world))
