"""How much the head moved."""

import numpy as np

from shard_nipype.geometry.poses import about, log_pose, mean_poses

HEAD_COLUMNS = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")

_POWER_RADIUS = 50.0  # mm, as framewise displacement is defined


def summarise_motion(
    poses: np.ndarray,
    weights: np.ndarray,
    volumes: np.ndarray,
    runs: np.ndarray,
    centre: np.ndarray,
    bvalues: np.ndarray | None = None,
) -> tuple[dict[str, float], dict[str, np.ndarray]]:
    """A scan's metrics, and columns with a row per volume. The arrays have an entry per shot."""
    motion = head_motion(mean_poses(poses, volumes, centre), centre)
    displacement = framewise_displacement(motion, runs[np.unique(volumes, return_index=True)[1]])
    measured = displacement[np.isfinite(displacement)]
    metrics = motion_metrics(log_pose(poses), weights, runs) | {
        "mean_fd": float(measured.mean()) if len(measured) else np.nan,
        "max_fd": float(measured.max()) if len(measured) else np.nan,
    }
    return metrics, {
        "framewise_displacement": displacement,
        **dict(zip(HEAD_COLUMNS, motion.T, strict=True)),
        **({} if bvalues is None else {"bval": bvalues}),
        "outlier_fraction": (np.bincount(volumes, 1 - weights) / np.bincount(volumes)).round(6),
    }


def motion_metrics(twists: np.ndarray, weights: np.ndarray, runs: np.ndarray) -> dict[str, float]:
    """The paper's metrics: the mean squared steps between shots, and the outlier ratio."""
    steps = np.diff(twists, axis=0)[np.diff(runs) == 0] ** 2
    means = steps.sum(axis=0) / max(len(steps), 1)
    return {
        "translation_metric": float(means[:3].sum()),
        "rotation_metric": float(means[3:].sum()),
        "outlier_ratio": float(1 - weights.mean()),
    }


def head_motion(poses: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """The head in the scanner: the displacement of `centre` in mm, and a rotation vector."""
    moved = about(np.linalg.inv(poses), centre)
    return np.concatenate([moved[..., :3, 3], log_pose(moved)[..., 3:]], axis=-1)


def framewise_displacement(motion: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """In mm, as Power et al. define it, from `head_motion`. NaN for a run's first volume."""
    steps = np.abs(np.diff(motion, axis=0)) @ np.repeat([1, _POWER_RADIUS], 3)
    return np.append(np.nan, np.where(np.diff(runs) == 0, steps, np.nan))
