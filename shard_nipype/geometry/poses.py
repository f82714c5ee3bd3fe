"""Rigid poses. A twist is (t_x, t_y, t_z, r_x, r_y, r_z) in se(3); its exponential is 4×4.

A shot's pose maps points of the scanner to the reconstruction. All functions take stacks.
"""

import numpy as np

from shard_nipype.kernels.twists import poses_of, twists_of

_IDENTITY = np.eye(3)
_GENERATORS = np.cross(_IDENTITY, _IDENTITY[:, None]).reshape(3, 9)  # of rotations about each axis


def cross_matrix(vectors: np.ndarray) -> np.ndarray:
    """The matrices of `np.cross(vector, ·)`."""
    return (vectors @ _GENERATORS).reshape(*vectors.shape[:-1], 3, 3)


def exp_twist(twists: np.ndarray) -> np.ndarray:
    rows = np.array(twists, float, order="C").reshape(-1, 6)
    return poses_of(rows).reshape(*twists.shape[:-1], 4, 4)


def log_pose(poses: np.ndarray) -> np.ndarray:
    """The inverse of `exp_twist`, for rotations under 180°."""
    rows = np.array(poses, float, order="C").reshape(-1, 4, 4)
    return twists_of(rows).reshape(*poses.shape[:-2], 6)


def twist_jacobian(twists: np.ndarray) -> np.ndarray:
    """J with exp(twist + small) ≈ exp(J small) exp(twist), to third order in the twist."""
    adjoint = np.zeros((*twists.shape[:-1], 6, 6))
    adjoint[..., :3, :3] = adjoint[..., 3:, 3:] = cross_matrix(twists[..., 3:])
    adjoint[..., :3, 3:] = cross_matrix(twists[..., :3])
    return np.eye(6) + adjoint @ (np.eye(6) / 2 + adjoint @ (np.eye(6) / 6 + adjoint / 24))


def about(poses: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """The same motions in coordinates whose origin is `centre`; `-centre` undoes it."""
    moved = poses.copy()
    moved[..., :3, 3] += poses[..., :3, :3] @ centre - centre
    return moved


def mean_pose(poses: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """M such that the twists of M⁻¹ × poses have a weighted mean of zero."""
    mean = np.eye(4)
    for _ in range(4):
        twists = log_pose(np.linalg.inv(mean) @ poses)
        mean = mean @ exp_twist(np.average(twists, axis=0, weights=weights + 1e-9))
    return mean


def mean_poses(poses: np.ndarray, groups: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """The mean pose of each group, from the twists about `centre`. Groups rise from 0."""
    starts = np.unique(groups, return_index=True)[1]
    sums = np.add.reduceat(log_pose(about(poses, centre)), starts)
    return about(exp_twist(sums / np.bincount(groups)[:, None]), -centre)
