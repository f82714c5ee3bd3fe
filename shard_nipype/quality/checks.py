"""Warnings for a result that should not be trusted."""

import numpy as np

from shard_nipype.finding import Finding
from shard_nipype.geometry.acquisition import Acquisition
from shard_nipype.geometry.resampling import embed, whole_grid
from shard_nipype.geometry.smooth_image import transformed
from shard_nipype.model.coverage import coverage
from shard_nipype.model.directions import determined_orders
from shard_nipype.model.gaps import brain_in_slices, find_gaps
from shard_nipype.model.qspace import QSpace
from shard_nipype.motion.progress import History

_CONVERGED = 0.1  # voxels of change in the last epoch
_LEFT_VIEW = 0.05  # of the brain
_OFTEN = 0.1  # of the volumes, or of the brain


def check_result(
    acquisition: Acquisition,
    poses: np.ndarray,
    weights: np.ndarray,
    mask: np.ndarray,
    history: History,
) -> list[str]:
    return [
        *_too_few_directions(acquisition, poses, weights, mask),
        *_filled_slices(acquisition, poses, weights, mask),
        *_left_field_of_view(acquisition, poses, mask),
        *_not_converged(acquisition, history),
        *_unmasked(acquisition, mask),
    ]


def _too_few_directions(
    acquisition: Acquisition, poses: np.ndarray, weights: np.ndarray, mask: np.ndarray
) -> list[str]:
    scan, warnings = acquisition.scan, list[str]()
    points = acquisition.grid.points(mask)
    measured = coverage(acquisition, poses, weights, points[:: 1 + len(points) // 2000]) > 0.5
    qspace = QSpace.of(scan, determined_orders(acquisition, poses, weights))
    for shells, rows in qspace.blocks:
        name = "scan" if qspace.continuous else f"b={qspace.nodes[shells[0]]:.0f} shell"
        order = max(qspace.orders[shell] for shell in shells)
        planned = max(scan.shells[shell].order for shell in shells)
        if order < planned:
            advice = "" if order else " Do not estimate anisotropy from it."
            warnings.append(
                Finding(
                    "order-lowered-by-motion",
                    "check",
                    f"{scan.run_names}: after outlier rejection and head rotation, the directions "
                    f"of the {name} determine order {order} but not {planned}, so it is fitted "
                    f"with harmonic order {order}.{advice}",
                )
            )
        needed = rows.stop - rows.start
        short = np.mean(measured[np.isin(scan.shell_of_volume, shells)].sum(axis=0) < needed)
        if order and short > _OFTEN:
            warnings.append(
                Finding(
                    "too-few-directions",
                    "fail" if short > 0.5 else "check",
                    f"{scan.run_names}: in {short:.0%} of the brain, the {name} has fewer "
                    f"directions left than the {needed} that harmonic order {order} needs. The "
                    "others were rejected, or outside the field of view. Anisotropy is "
                    "underestimated there.",
                )
            )
    return warnings


def _filled_slices(
    acquisition: Acquisition, poses: np.ndarray, weights: np.ndarray, mask: np.ndarray
) -> list[str]:
    warnings: list[str] = []
    for volume, shots in find_gaps(acquisition, poses, weights, mask).items():
        slices = acquisition.expand(shots)[0]
        slices = slices[brain_in_slices(acquisition, poses, mask, volume)[slices].any(axis=(1, 2))]
        if len(slices):
            warnings.append(
                Finding(
                    "slices-estimated",
                    "note",
                    f"{acquisition.stack_of(volume).run.image.name}: volume {volume} of the scan "
                    f"lost its signal in slice{'s' * (len(slices) > 1)} "
                    f"{', '.join(map(str, slices))}, and no other "
                    f"b={acquisition.scan.bvalues[volume]:.0f} volume covers that part of the "
                    "brain. The result there is an estimate: leave it out of measurements in "
                    "small regions.",
                )
            )
    return warnings


def _left_field_of_view(acquisition: Acquisition, poses: np.ndarray, mask: np.ndarray) -> list[str]:
    """Of the brain within the first run's. What an extended grid adds is known to lack volumes."""
    run = acquisition.scan.runs[0]
    points = whole_grid(run).points(embed(mask, acquisition.grid, run))
    points = points[:: 1 + len(points) // 2000]
    outside = np.empty(len(acquisition.directions))
    for volume, pose in enumerate(acquisition.volume_poses(poses)):
        window = acquisition.stack_of(volume).window
        voxels = transformed(np.linalg.inv(pose @ window.affine), points.T).T
        beyond = (voxels < -0.5) | (voxels > np.array(window.shape[::-1]) - 0.5)
        outside[volume] = beyond.any(axis=1).mean()
    affected = outside > _LEFT_VIEW
    if affected.mean() <= _OFTEN:
        return []
    return [
        Finding(
            "brain-out-of-view",
            "check",
            f"{acquisition.scan.run_names}: in {affected.sum()} of {len(outside)} volumes, more "
            f"than {_LEFT_VIEW:.0%} of the brain (up to {outside.max():.0%}) lay outside the field "
            "of view. The edges of the brain are reconstructed from fewer data, so treat "
            "measurements there with care.",
        )
    ]


def _not_converged(acquisition: Acquisition, history: History) -> list[str]:
    if not history.epochs:
        return []
    last = history.epochs[-1]
    if last.change(acquisition) <= _CONVERGED:
        return []
    return [
        Finding(
            "not-converged",
            "check",
            f"{acquisition.scan.run_names}: registration did not converge. The last epoch still "
            f"changed the motion estimates by {last.translation_change:.2f} mm and "
            f"{last.rotation_change:.2f}°. Look at the motion and the corrected images in the "
            "report before using this scan.",
        )
    ]


def _unmasked(acquisition: Acquisition, mask: np.ndarray) -> list[str]:
    if acquisition.scan.mask or not mask.all():
        return []
    return [
        Finding(
            "no-background",
            "check",
            f"{acquisition.scan.run_names}: the images show no background, so the brain mask "
            "covers the whole field of view. That is right for images cropped to within the "
            "brain. Otherwise the signal is too weak to find the brain: give a mask with --mask.",
        )
    ]
