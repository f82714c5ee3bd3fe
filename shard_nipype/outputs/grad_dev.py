"""Each voxel's deviation from the nominal gradients, for tools that fit a series with it."""

import numpy as np

from shard_nipype.geometry.output_grid import OutputGrid
from shard_nipype.geometry.warp import Warp, on_voxels
from shard_nipype.io.gradients import fsl_axes
from shard_nipype.model.nominal import can_be_nominal
from shard_nipype.scan import Scan

CONVENTION = {
    "Convention": "FSL",
    "Description": (
        "FSL's grad_dev, for --gradnonlin. The nine volumes are the matrix L, column by column, in "
        "the axes of the .bvec file. A voxel's gradient is g' = (I + L) g, and its b-value is "
        "b |g'|^2. QSIPrep's graddev differs: it includes I."
    ),
}


def deviates(scan: Scan, measured: bool) -> bool:
    """Whether each voxel of the series keeps its own gradients, and not the nominal ones."""
    return scan.nonlinearity is not None and (measured or not can_be_nominal(scan))


def grad_dev(scan: Scan, grid: OutputGrid, *, mirrored: bool = False) -> np.ndarray:
    """(i, j, k, 9), for the head at rest. `mirrored` is for a .bvec with the other sign of x."""
    assert scan.nonlinearity is not None
    warp, to_world = Warp.of(scan.nonlinearity), grid.pose[:3, :3].T @ fsl_axes(grid.affine)
    to_world = to_world * [-1 if mirrored else 1, 1, 1]

    def columns(points: np.ndarray) -> np.ndarray:
        matrices = np.linalg.inv(to_world) @ warp.gradient_matrix(points) @ to_world
        return (matrices - np.eye(3)).swapaxes(-1, -2)

    return grid.to_file_order(on_voxels(columns, grid.whole.affine, grid.whole.shape))
