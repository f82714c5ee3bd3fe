"""Bringing a scan's runs into one pose and one intensity."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from shard_nipype.errors import InputError
from shard_nipype.finding import Finding
from shard_nipype.geometry.acquisition import Acquisition
from shard_nipype.geometry.resampling import Image, covered, resample, whole_grid
from shard_nipype.motion.align import align_volumes
from shard_nipype.motion.masks import LEAST_BRAIN_VOXELS, mask_of
from shard_nipype.motion.postures import commonest, shell_means

_AROUND = 3  # voxels around the brain that count for a run's gain, since distortion moves signal


@dataclass(frozen=True)
class Merged:
    poses: np.ndarray  # (volume, 4, 4)
    gains: np.ndarray  # (run,)
    warnings: tuple[str, ...] = ()


def merge_runs(
    acquisition: Acquisition, series: list[np.ndarray], poses: np.ndarray, brain: np.ndarray | None
) -> Merged:
    """Align each run's mean image with those before it, and match its gain.

    `poses` are the volumes' rough ones, and `brain` is any mask that the user gave, on the grid.
    """
    scan, grid, poses = acquisition.scan, acquisition.grid, poses.copy()
    shells, gains, warnings = np.array(scan.shell_of_volume), np.ones(len(series)), []
    if len(series) == 1:
        return Merged(poses, gains)
    means: dict[int, np.ndarray] = {}
    for index, stack in enumerate(acquisition.stacks):
        run, volumes = stack.run, list(stack.volumes)
        if set(volumes) <= set(scan.unusable_volumes):
            continue
        if not means:
            means = shell_means(
                series[index], run.stack_affine, shells[volumes], poses[volumes], grid
            )
            mask = mask_of(scan, means, grid) if brain is None else brain
            around = ndimage.binary_dilation(mask, iterations=_AROUND)
            continue
        posture = commonest(poses[volumes])
        within = np.linalg.inv(posture) @ poses[volumes]
        own = shell_means(series[index], run.stack_affine, shells[volumes], within, whole_grid(run))
        common = sorted(
            shell for shell in means.keys() & own.keys() if means[shell].any() and own[shell].any()
        )
        fixed, moving = (common[0],) * 2 if common else (min(means), min(own))
        image, start = own[moving], np.linalg.inv(posture)
        to_run = align_volumes(
            means[fixed], grid.affine, image, run.stack_affine, mask, initial=start
        )
        posture = np.linalg.inv(to_run)
        poses[volumes], affine = posture @ within, posture @ run.stack_affine
        if common:
            both = around & covered(Image(image != 0, affine), grid) & (means[fixed] != 0)
            if both.sum() < LEAST_BRAIN_VOXELS:
                raise InputError(
                    run.image,
                    f"shows no brain where {scan.runs[0].image.name} does",
                    "Correct the runs apart, with --separate-all-dwis.",
                )
            gains[index] = (
                means[fixed][both].sum() / resample(Image(image, affine), grid)[both].sum()
            )
        else:
            warnings.append(
                Finding(
                    "run-gain-unknown",
                    "check",
                    f"{run.image.name} shares no shell with the runs before it, so its gain could "
                    "not be matched: signal ratios between their shells may be off.",
                )
            )
        for shell in own.keys() - {shell for shell, mean in means.items() if mean.any()}:
            means[shell] = gains[index] * resample(Image(own[shell], affine), grid)
    return Merged(poses, gains, tuple(warnings))
