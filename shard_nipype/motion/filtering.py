"""From registration's measurements to the next estimate of the motion."""

from dataclasses import dataclass, field, replace

import numpy as np

from shard_nipype.geometry.acquisition import Acquisition
from shard_nipype.geometry.poses import about, exp_twist, log_pose, mean_pose, twist_jacobian
from shard_nipype.method import Epoch, Method
from shard_nipype.model.qspace import Coefficients
from shard_nipype.motion.median_filter import filter_trace
from shard_nipype.motion.registration import Measurements
from shard_nipype.motion.shell_frames import shell_offsets
from shard_nipype.motion.smoother import VAGUE, Gap, Observations, smooth_poses
from shard_nipype.motion.systematic_errors import SystematicErrors
from shard_nipype.motion.volume_shifts import split_volume_shifts
from shard_nipype.scanner.b0 import B0Field
from shard_nipype.scanner.eddy import VOLUME_SHIFTS
from shard_nipype.scanner.shot_fields import ShotFields
from shard_nipype.scanner.term import Scanner
from shard_nipype.scanner.terms import TERMS

# A prediction without anisotropy is wrong over whole bundles, which about this many shots cross.
_SHARING_ANISOTROPY = 3.0
# Of a shell's offset, in the optional epochs. All of it can overshoot, so that poses never settle.
_LATE_STEP = 0.5


@dataclass(frozen=True)
class Separated:
    """What the filter took out of the measured poses, because no head moves like that."""

    shot_fields: dict[str, np.ndarray]  # the whole matrices of the scanner's `ShotFields`
    constant: float = 0.0  # Hz that the B0 field lacks
    # From the reconstruction to the next one, which lies at the mean pose.
    recentring: np.ndarray = field(default_factory=lambda: np.eye(4))

    def moved(self, b0: B0Field) -> B0Field:
        """The field for the filtered poses."""
        hz = replace(b0.hz, values=b0.hz.values + np.float32(self.constant))
        return replace(b0, hz=hz, pose=self.recentring @ b0.pose)


def filter_motion(
    acquisition: Acquisition,
    found: Measurements,
    weights: np.ndarray,
    mask: np.ndarray,
    target: Coefficients,
    scanner: Scanner,
    epoch: Epoch,
    method: Method,
    *,
    has_field: bool = False,
    threads: int = 1,
) -> tuple[np.ndarray, Separated]:
    """The shots' poses, filtered over time and counted from their mean.

    `found` was registered to the `target`, in slices without the terms of the `scanner`.
    """
    applied = [term.matrices for term in scanner.terms if isinstance(term, ShotFields)]
    matrices, constant = {name: x for each in applied for name, x in each.items()}, 0.0
    if acquisition.scan.supplied.motion is not None:
        return found.before, Separated(matrices)
    if method.temporal_filter == "median":
        poses = _median_filtered(acquisition, weights, found)
    else:
        kinds = [x for x in TERMS if issubclass(x, ShotFields)]
        kinds = [x for x in kinds if x.is_due(acquisition.scan, epoch, method)]
        parts = [part for kind in kinds for part in kind.parts if method.has(part.name)]
        offsets, share = {}, _LATE_STEP if epoch.if_moved else 1.0
        if method.has("aligned_shells"):
            offsets = shell_offsets(acquisition, target, mask, share)
        errors = SystematicErrors(
            acquisition=acquisition,
            found=found,
            mask=mask,
            method=method,
            has_field=has_field,
            parts=[part for part in parts if part is not VOLUME_SHIFTS],
            forced=[kind.parts[0] for kind in kinds if kind.is_forced(method)],
            applied=matrices,
            orders=target.orders,
            shell_offsets=offsets,
        )
        poses, solved = _smoothed(errors, weights, threads)
        matrices, constant = errors.of_scanner(solved)
        if VOLUME_SHIFTS in parts:
            poses, matrices = split_volume_shifts(acquisition, poses, matrices)
    centre = acquisition.pivot.centre
    back = about(np.linalg.inv(mean_pose(about(poses, centre), weights)), -centre)
    return back @ poses, Separated(matrices, constant, back)


def _median_filtered(
    acquisition: Acquisition, weights: np.ndarray, found: Measurements
) -> np.ndarray:
    twists, trust = log_pose(found.poses), found.unit_means(weights)
    runs = acquisition.run_of_shot[found.first_shots]
    for run in np.unique(runs):
        own = runs == run
        if found.by_shot[own].any():
            seen = found.information[own].any(axis=(1, 2))
            twists[own] = filter_trace(twists[own], trust[own] * seen)
    return exp_twist(twists)[found.unit_of_shot]


def _smoothed(
    errors: SystematicErrors, weights: np.ndarray, threads: int
) -> tuple[np.ndarray, np.ndarray]:
    """The shots' smoothed poses, and the sizes of the systematic errors."""
    acquisition, pivot, found = errors.acquisition, errors.acquisition.pivot, errors.found
    voxel = acquisition.grid.voxel_size
    twists = log_pose(about(found.poses, pivot.centre))
    # The smoother's parameters are the twists themselves and the slopes, all as millimetres.
    to_measured = np.tile(np.eye(found.slopes.shape[1]), (len(twists), 1, 1))
    to_measured[:, :6, :6] = twist_jacobian(twists)
    to_measured /= np.append(pivot.to_mm, voxel * pivot.radius ** np.repeat([1, 2], [3, 6]))
    information = to_measured.swapaxes(1, 2) @ found.information @ to_measured
    rhs = to_measured.swapaxes(1, 2) @ found.slopes[..., None]
    values = np.linalg.solve(information + VAGUE * np.eye(rhs.shape[1]), rhs)[..., 0]
    values[:, :6] += twists * pivot.to_mm

    shots = found.first_shots
    gaps = np.where(np.diff(acquisition.volume_of_shot[shots]), Gap.NEW_GRADIENT, Gap.SHOT)
    gaps[~(found.by_shot[1:] | found.by_shot[:-1])] = Gap.VOLUME
    gaps[np.diff(acquisition.run_of_shot[shots]) > 0] = Gap.RUN
    trust, shells = found.unit_means(weights), acquisition.shell_of_shot[shots]
    shared = found.isotropic[shells] & found.by_shot & errors.method.has("shared_anisotropy")
    sharing = np.where(shared, _SHARING_ANISOTROPY, 1)
    smooth, solved = smooth_poses(
        Observations(values, information, trust, shells, gaps, sharing),
        errors.effects(to_measured),
        threads,
        errors.method,
    )
    poses = about(exp_twist(smooth / pivot.to_mm), -pivot.centre)
    return poses[found.unit_of_shot], solved
