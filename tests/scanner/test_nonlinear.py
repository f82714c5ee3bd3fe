"""Non-linear gradients in whole scans, against the simulator's own coil."""

import gzip
import re
import struct
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from coils import ROWS, displacement, write_coil
from nibabel.affines import apply_affine
from scenes import acquire, at_rest, make_run
from scipy.ndimage import gaussian_filter, map_coordinates
from whole_scans import MICRO, SHORT, image, scored, sidecar, simulate, table

from shard_nipype.cli.bids import main
from shard_nipype.geometry.output_grid import OutputGrid
from shard_nipype.geometry.poses import exp_twist
from shard_nipype.io.gradients import fsl_axes
from shard_nipype.outputs.grad_dev import grad_dev
from shard_nipype.scan import Nonlinearity
from shard_nipype.scanner.blocks import blocks_of
from shard_nipype.scanner.nonlinear import GradientNonlinearity
from shard_nipype.scanner.term import Scene
from shard_nipype.simulation.nonlinear import GradientCoil
from shard_nipype.simulation.protocols import PROTOCOLS
from shard_nipype.simulation.spec import NONLINEAR


def jacobians(points):
    """Row i is the gradient that the coil of axis i applies."""
    steps = [displacement(points + x) - displacement(points - x) for x in 0.5 * np.eye(3)]
    return np.eye(3) + np.stack(steps, axis=-1)


def bent_run(tmp_path, **changes):
    return make_run(voxel=16.0, nonlinearity=Nonlinearity(write_coil(tmp_path)), **changes)


def test_the_gain_is_the_jacobian_and_the_weighting_that_a_movement_changes(tmp_path):
    acquisition = acquire(bent_run(tmp_path, shape=(12, 12, 8)))
    (blocks,), volume = blocks_of(acquisition), 1
    seen = np.indices(blocks.shape[::-1]).T @ blocks.affine[:3, :3].T + blocks.affine[:3, 3]
    points, direction = blocks.stack.warp.origins(seen), acquisition.directions[volume]
    shrinkage, term = (
        -np.log(np.linalg.det(jacobians(points))),
        GradientNonlinearity(np.array([0, 0.8])),
    )
    still = term.block_gains(Scene(acquisition, at_rest(acquisition)), blocks)
    assert np.allclose(still(0), shrinkage, atol=1e-4)
    assert np.allclose(still(volume)[1:-1], shrinkage[1:-1], atol=2e-3)

    pose = exp_twist(np.array([4, -6, 15, 0.1, 0, 0.15]))
    moved = term.block_gains(Scene(acquisition, pose @ at_rest(acquisition)), blocks)
    applied = direction @ jacobians(points)
    usual = pose[:3, :3] @ direction @ jacobians(points @ pose[:3, :3].T + pose[:3, 3])
    change = -0.8 * np.log(np.square(applied).sum(-1) / np.square(usual).sum(-1))
    assert np.abs(moved(volume) - shrinkage - change)[1:-2].max() < 0.05 * np.abs(change).max()


@pytest.mark.parametrize("for_qsirecon", [False, True])
@pytest.mark.parametrize("mirrored", [False, True])
def test_grad_dev_is_fsls(tmp_path, mirrored, for_qsirecon):
    """In a turned space too: g' = (I + L) g in the .bvec's axes, with L stored column by column."""
    grid = OutputGrid.of(acquisition := acquire(bent_run(tmp_path, turn=(10, -20, 5))))
    affine = grid.affine[:, [1, 0, 2, 3]] if mirrored else grid.affine
    grid = replace(grid, affine=affine, pose=exp_twist(np.array([3, 2, 1, 0.2, 0.3, -0.1])))
    to_scanner = np.linalg.solve(grid.pose, affine)
    points = np.moveaxis(np.indices(grid.shape), 0, -1) @ to_scanner[:3, :3].T + to_scanner[:3, 3]
    direction = acquisition.directions[1]
    bvec, expected = (
        grid.turned(x) @ np.linalg.inv(fsl_axes(affine)).T * [-1 if for_qsirecon else 1, 1, 1]
        for x in (direction, direction @ jacobians(points))
    )
    volumes = grad_dev(acquisition.scan, grid, mirrored=for_qsirecon)
    found = bvec + sum(
        volumes[..., 3 * column : 3 * column + 3] * bvec[column] for column in range(3)
    )
    assert np.abs(found - expected).max() < 1e-4 < 0.02 < np.abs(bvec - expected).max()


@pytest.mark.parametrize(
    ("changes", "settings"),
    [
        ({"distortion": "single", "eddy": True}, {"output_series": "measured"}),
        ({"distortion": "runs", "fieldmap": False, "layout": "PSR", "tilt": 15}, {}),
    ],
)
def test_a_moving_head_scores_as_in_a_linear_scanner(tmp_path, changes, settings):
    _, linear = scored(simulate(tmp_path / "linear", **changes), method=SHORT, **settings)
    case = simulate(tmp_path / "bent", effects=(NONLINEAR,), **changes)
    coil = case / "truth/coil.grad"
    stem, bent = scored(case, method=SHORT, gradient_coefficients=coil, **settings)
    assert bent["signal_percent"] < 1.15 * linear["signal_percent"]
    if not (measured := "output_series" in settings):  # which keeps each voxel's own b-values
        assert abs(bent["white_md_bias_percent"] - linear["white_md_bias_percent"]) < 1
    assert sidecar(stem)["VoxelGradients"] == ("actual" if measured else "nominal")
    assert len(list(stem.parent.glob("*graddev*"))) == 2 * measured
    assert float(table(stem, "image_qc")[0]["gradient_warp_mm"]) > 0.2


def test_a_bent_anatomical_image_is_straightened_and_aligned(tmp_path):
    case = simulate(tmp_path / "case", motion="still", anat="T1w", effects=(NONLINEAR,))
    (path,), coil = case.glob("bids/sub-01/anat/*.nii.gz"), case / "truth/coil.grad"
    truth, simulated = nib.load(path), GradientCoil.around(PROTOCOLS["micro"].radii)
    affine, values = truth.affine.copy(), truth.get_fdata()
    affine[:3, 3] = -affine[:3, :3] @ np.array(truth.shape) / 2  # around the isocentre
    origins = simulated.origins(apply_affine(affine, np.moveaxis(np.indices(truth.shape), 0, -1)))
    bent = map_coordinates(values, np.moveaxis(apply_affine(np.linalg.inv(affine), origins), -1, 0))
    bent /= np.linalg.det(simulated.jacobian(origins))
    nib.save(nib.Nifti1Image(np.float32(bent), affine), path)
    (case / "bids/T1w.json").write_text('{"ImageType": ["ND"]}')
    run(case, coil, "--output-spaces", "anat")

    stem = case / "out/sub-01/dwi/sub-01"
    written = nib.as_closest_canonical(
        nib.load(case / "out/sub-01/anat/sub-01_desc-preproc_T1w.nii.gz")
    )
    inside = nib.load(case / "truth/sub-01/sub-01_space-T1w_mask.nii.gz").get_fdata() > 0
    # Smoothed, since noise does not survive two interpolations.
    before, after = (
        gaussian_filter(x - values, 1)[inside].std() for x in (bent, written.get_fdata())
    )
    assert after < 0.25 * before
    to_head = np.loadtxt(case / "truth/sub-01/sub-01_from-T1w_to-head.txt") @ truth.affine
    masks = image(stem, "space-T1w_desc-brain_mask"), image(stem, "desc-brain_mask")
    found, own = (apply_affine(x.affine, np.argwhere(x.get_fdata())).mean(0) for x in masks)
    assert np.linalg.norm(apply_affine(to_head @ np.linalg.inv(affine), found) - own) < 1  # of 4 mm


def run(case, coil, *more):
    (config := case / "short.toml").write_text('[[method.epochs]]\nlevel = "volume"\n')
    options = ["--gradient-coefficients", coil, "--config-file", config, "--nprocs", 1, *more]
    assert main(list(map(str, [case / "bids", case / "out", "participant", *options]))) == 0


def test_no_file_and_no_message_holds_a_coefficient(tmp_path, capfd):
    case = simulate(tmp_path / "case", MICRO, motion="still")
    rows = [(*row[:3], round(row[3] + 1.357e-5, 8), row[4]) for row in ROWS]  # unlike any result
    run(case, write_coil(tmp_path, rows), "--work-dir", case / "work", "--keep-work", "-vv")
    files = [path for path in case.rglob("*") if path.is_file()]
    assert any("work" in path.parts for path in files)
    contents = b"".join(map(opened, files)) + "".join(capfd.readouterr()).encode()
    for _, _, _, value, _ in rows:
        assert not re.search(rb"%s0*\D" % re.escape(str(abs(value)).encode()), contents)
        assert (
            np.float64(value).tobytes() not in contents and struct.pack(">d", value) not in contents
        )


def opened(path):
    return (
        gzip.decompress(path.read_bytes()) if path.suffix in (".gz", ".pklz") else path.read_bytes()
    )
