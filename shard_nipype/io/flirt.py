"""FSL's coordinates, in which FLIRT's matrices and eddy's parameters are given."""

from pathlib import Path

import numpy as np

from shard_nipype.errors import InputError
from shard_nipype.geometry.smooth_image import voxel_sizes
from shard_nipype.io.text import read_table

_RIGID = 0.01  # how far RᵀR may be from the identity, after rounding in a file


def world_to_fsl(affine: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """To mm along the voxel axes from the first voxel; x is reversed unless they are left-handed.

    >>> world_to_fsl(np.diag([2.0, 2.0, 2.0, 1.0]), (11, 11, 11)) @ [0, 0, 0, 1]
    array([20.,  0.,  0.,  1.])
    """
    scaled = np.diag([*voxel_sizes(affine), 1.0])
    if np.linalg.det(affine) > 0:
        scaled[0] = scaled[0, 0] * np.array([-1, 0, 0, shape[0] - 1])
    return scaled @ np.linalg.inv(affine)


def read_rigid_matrix(path: Path) -> np.ndarray:
    matrix = read_table(path)
    if (
        matrix.shape == (4, 4)
        and np.isfinite(matrix).all()
        and np.allclose(matrix[3], np.eye(4)[3])
    ):
        turn = matrix[:3, :3]
        if np.allclose(turn.T @ turn, np.eye(3), atol=_RIGID) and np.linalg.det(turn) > 0:
            return matrix
    raise InputError(path, "is not a rigid 4×4 matrix", "Give the result of flirt -dof 6 -omat.")
