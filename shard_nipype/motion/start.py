"""Where the correction starts: rough poses, the brain, and a grid around the head."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from shard_nipype.constants import AIR
from shard_nipype.errors import InputError
from shard_nipype.geometry.acquisition import Acquisition, Grid, Pivot
from shard_nipype.geometry.poses import exp_twist, mean_pose
from shard_nipype.geometry.resampling import Image, whole_grid
from shard_nipype.motion.masks import placed, remask
from shard_nipype.motion.places import find_places, shell_means
from shard_nipype.motion.runs import merge_runs
from shard_nipype.noise import Noise
from shard_nipype.preprocessing.mask import largest_component
from shard_nipype.scan import Scan
from shard_nipype.scanner.term import Scanner

_MARGIN_MM = 5.0  # around the head, for the interpolation and for small movements
_DISTORTION_MM = 6.0  # more, where unwarping may move the head's outline
_TISSUE = 0.08  # of the way from air to brain: anything brighter is head, even the dim scalp
_DENOISE = 3  # voxels that are averaged along each axis before that


@dataclass(frozen=True)
class Start:
    acquisition: Acquisition
    poses: np.ndarray  # (shot, 4, 4)
    mask: np.ndarray  # the brain, on the grid
    scanner: Scanner


def find_start(
    scan: Scan,
    series: list[np.ndarray],
    drawn: Image | None = None,
    *,
    noise: Sequence[Noise] = (),
    search: bool = True,
    threads: int = 1,
) -> Start:
    """Find the head in every volume, and cut the grid to it at its mean pose.

    Without `search`, it is taken to lie still within each run. A `drawn` mask is the brain.
    """
    whole, fixed = Acquisition(scan, whole_grid(scan.runs[0])), scan.supplied.motion
    places = np.tile(np.eye(4), (len(whole.directions), 1, 1))
    if fixed:
        places = whole.volume_poses(exp_twist(np.array(fixed)))
    elif search:
        places = find_places(whole, series, drawn, threads)
    brain = None
    if drawn:
        pose = np.eye(4) if scan.mask_volume is None else places[scan.mask_volume]
        brain = placed(scan, drawn, pose, whole.grid)
    merged = merge_runs(whole, series, places, brain)
    poses = exp_twist(np.array(fixed)) if fixed else merged.poses[whole.volume_of_shot]
    if not fixed:
        poses = np.linalg.inv(mean_pose(poses, np.ones(len(poses)))) @ poses

    means = _means(whole, series, poses, merged.gains)
    mask = remask(whole, poses, np.ones(len(poses)), means, drawn)
    scanner = Scanner(merged.gains / _level(scan, means, mask))
    margin = _MARGIN_MM + (_DISTORTION_MM if scan.field else 0)
    box = _head_box(means[0], mask, margin / whole.grid.spacing[::-1])
    grid, points = Grid.of(scan.runs[0], box), whole.grid.points(mask)
    scan = replace(scan, warnings=scan.warnings + merged.warnings)
    reach = _reach(points, whole.volume_poses(poses), grid)
    acquisition = Acquisition(scan, grid, Pivot.of(points), reach, noise=tuple(noise))
    return Start(acquisition, poses, np.ascontiguousarray(mask[box]), scanner)


def start_at(
    whole: Acquisition, series: np.ndarray, poses: np.ndarray, mask: np.ndarray | None
) -> Start:
    """For one run at known poses, on its whole grid: the brain's place and brightness."""
    means = _means(whole, [series], poses, np.ones(1))
    if mask is None:
        mask = remask(whole, poses, np.ones(len(poses)), means, None)
    acquisition = replace(whole, pivot=Pivot.of(whole.grid.points(mask)))
    return Start(acquisition, poses, mask, Scanner(np.array([1 / _level(whole.scan, means, mask)])))


def _means(
    whole: Acquisition, series: list[np.ndarray], poses: np.ndarray, gains: np.ndarray
) -> np.ndarray:
    """(shell, z, y, x) at these poses of the shots, each from the first run that has it."""
    shells, poses = np.array(whole.scan.shell_of_volume), whole.volume_poses(poses)
    means = np.zeros((shells.max() + 1, *whole.grid.shape), np.float32)
    for stack, values, gain in zip(whole.stacks, series, gains, strict=True):
        own = list(stack.volumes)
        if not all(means[shell].any() for shell in set(shells[own])):
            found = shell_means(values, stack.run.stack_affine, shells[own], poses[own], whole.grid)
            for shell in (shell for shell in found if not means[shell].any()):
                means[shell] = gain * found[shell]
    return means


def _level(scan: Scan, means: np.ndarray, mask: np.ndarray) -> float:
    """The brain's mean in the lowest shell that has any signal."""
    for mean in means:
        if (level := float(mean[mask].mean())) > 0:
            return level
    raise InputError(scan.runs[0].image, "has no signal in the brain", "Check the conversion.")


def _reach(brain: np.ndarray, poses: np.ndarray, grid: Grid) -> float:
    """How far, in mm, the brain's points go beyond the grid and its margin when the head moves."""
    to_voxels = np.linalg.inv(poses @ grid.affine)[:, :3]
    voxels = to_voxels[..., :3] @ brain[:: 1 + len(brain) // 3000].T + to_voxels[..., 3:]
    last = np.array(grid.shape[::-1]) - 1
    beyond = np.maximum(-voxels.min(axis=(0, 2)), voxels.max(axis=(0, 2)) - last) * grid.spacing
    return max(float(beyond[:2].max()), 0.0)


def _head_box(image: np.ndarray, mask: np.ndarray, margins: np.ndarray) -> tuple[slice, ...]:
    """Around the brain and all tissue that is attached to it, so that the edge cuts none."""
    smooth = ndimage.uniform_filter(image, _DENOISE)
    air = np.quantile(smooth[~mask], AIR) if not mask.all() else 0
    tissue = smooth > air + _TISSUE * (np.median(smooth[mask]) - air)
    head = largest_component(mask | tissue) | mask
    (tight,) = ndimage.find_objects(head.astype(np.uint8))
    return tuple(
        slice(max(part.start - margin, 0), min(part.stop + margin, length))
        for part, margin, length in zip(
            tight, np.ceil(margins).astype(int).tolist(), mask.shape, strict=True
        )
    )
