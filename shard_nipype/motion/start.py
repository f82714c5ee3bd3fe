"""Where the correction starts: rough poses, the brain, and a grid around the head."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from shard_nipype.constants import AIR
from shard_nipype.errors import InputError
from shard_nipype.geometry.acquisition import Acquisition, Grid, Pivot
from shard_nipype.geometry.output_grid import OutputGrid
from shard_nipype.geometry.poses import exp_twist, mean_pose
from shard_nipype.geometry.resampling import Image, whole_grid
from shard_nipype.geometry.smooth_image import transformed
from shard_nipype.geometry.straighten import straightened
from shard_nipype.motion.masks import judge_drawn, placed, remask
from shard_nipype.motion.overhang import find_overhangs, whole_brain, widened
from shard_nipype.motion.postures import find_postures, shell_means
from shard_nipype.motion.runs import merge_runs
from shard_nipype.noise import Noise
from shard_nipype.preprocessing.mask import largest_component
from shard_nipype.scan import Scan
from shard_nipype.scanner.term import Scanner
from shard_nipype.scanner.terms import known_terms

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

    The grid has the first run's voxels, and leaves its field of view where the brain does. Without
    `search`, the head is taken to lie still within each run. A `drawn` mask is the brain.
    """
    whole, fixed = Acquisition(scan, whole_grid(scan.runs[0])), scan.supplied.motion
    postures = np.tile(np.eye(4), (len(whole.directions), 1, 1))
    doubts = _judge(whole, series, drawn) if drawn else []
    if fixed:
        postures = whole.volume_poses(exp_twist(np.array(fixed)))
    elif search:
        postures = find_postures(whole, series, drawn, threads)
    brain = None
    if drawn:
        pose = np.eye(4) if scan.mask_volume is None else postures[scan.mask_volume]
        brain = placed(scan, drawn, pose, whole.grid)
    merged = merge_runs(whole, series, postures, brain)
    poses = exp_twist(np.array(fixed)) if fixed else merged.poses[whole.volume_of_shot]
    if not fixed:
        poses = np.linalg.inv(mean_pose(poses, np.ones(len(poses)))) @ poses

    means = _means(whole, series, poses, merged.gains, threads)
    mask = remask(whole, poses, np.ones(len(poses)), means, drawn)
    scanner = Scanner(merged.gains / _level(scan, means, mask), known_terms(scan))
    margin = _MARGIN_MM + (_DISTORTION_MM if scan.field else 0)
    margins = margin / whole.grid.spacing[::-1]
    overhangs = find_overhangs(whole, series, poses, mask, drawn)
    box = widened(whole.grid, _head_box(means[0], mask, margins), overhangs, margins)
    grid = Grid.of(scan.runs[0], box)
    mask = whole_brain(Image(mask, whole.grid.affine), overhangs, grid)
    points = grid.points(mask)
    scan = replace(
        scan,
        warnings=(*scan.warnings, *doubts, *merged.warnings),
        assumptions=scan.assumptions + _note_widening(Acquisition(scan, grid)),
    )
    reach = _reach(points, whole.volume_poses(poses), grid)
    acquisition = Acquisition(scan, grid, Pivot.of(points), reach, noise=tuple(noise))
    return Start(acquisition, poses, mask, scanner)


def start_at(
    whole: Acquisition, series: np.ndarray, poses: np.ndarray, mask: np.ndarray | None
) -> Start:
    """For one run at known poses, on its whole grid: the brain's place and brightness."""
    means = _means(whole, [series], poses, np.ones(1))
    if mask is None:
        mask = remask(whole, poses, np.ones(len(poses)), means, None)
    acquisition = replace(whole, pivot=Pivot.of(whole.grid.points(mask)))
    factors = np.array([1 / _level(whole.scan, means, mask)])
    return Start(acquisition, poses, mask, Scanner(factors, known_terms(whole.scan)))


def _judge(whole: Acquisition, series: list[np.ndarray], drawn: Image) -> list[str]:
    """The user's mask against the volumes that it was drawn on, before it guides their search."""
    scan, usable = whole.scan, np.flatnonzero(whole.usable_volumes)
    volume = usable[0] if scan.mask_volume is None else scan.mask_volume
    stack, values = whole.stack_of(volume), series[whole.run_of_volume[volume]]
    own = np.array(stack.volumes)
    if scan.mask_volume is not None:
        own, values = np.array([volume]), values[volume - own[0]][None]
    rest, grid = np.tile(np.eye(4), (len(own), 1, 1)), whole_grid(stack.run)
    means = shell_means(values, grid.affine, np.array(scan.shell_of_volume)[own], rest, grid)
    return judge_drawn(scan, drawn, means, grid)


def _note_widening(acquisition: Acquisition) -> tuple[str, ...]:
    run, shape = acquisition.scan.runs[0], OutputGrid.of(acquisition).shape
    sizes = [" × ".join(map(str, each)) for each in (run.shape, shape)]
    note = (
        f"At the head's mean pose, the brain does not fit into the {sizes[0]} voxels of "
        f"{run.image.name}, so the outputs' grid is extended to {sizes[1]}. The added part is "
        "reconstructed from only those volumes that cover it."
    )
    return (note,) * (shape != tuple(run.shape))


def _means(
    whole: Acquisition,
    series: list[np.ndarray],
    poses: np.ndarray,
    gains: np.ndarray,
    threads: int = 1,
) -> np.ndarray:
    """(shell, z, y, x) at these poses of the shots, each from the first run that has it."""
    shells, poses = np.array(whole.scan.shell_of_volume), whole.volume_poses(poses)
    means = np.zeros((shells.max() + 1, *whole.grid.shape), np.float32)
    for stack, values, gain in zip(whole.stacks, series, gains, strict=True):
        own = list(stack.volumes)
        if not all(means[shell].any() for shell in set(shells[own])):
            found = shell_means(
                values, stack.run.stack_affine, shells[own], poses[own], whole.grid, threads
            )
            for shell in (shell for shell in found if not means[shell].any()):
                mean = Image(found[shell], whole.grid.affine)
                means[shell] = gain * straightened(mean, stack.run.nonlinearity).values
    return means


def _level(scan: Scan, means: np.ndarray, mask: np.ndarray) -> float:
    """The brain's mean in the lowest shell that has any signal."""
    for mean in means:
        if (level := float(mean[mask].mean())) > 0:
            return level
    raise InputError(scan.runs[0].image, "has no signal in the brain", "Check the conversion.")


def _reach(brain: np.ndarray, poses: np.ndarray, grid: Grid) -> float:
    """How far, in mm, the brain's points go beyond the grid and its margin when the head moves."""
    sample, last = brain[:: 1 + len(brain) // 3000].T, np.array(grid.shape[::-1]) - 1
    beyond = np.zeros(3)
    for to_voxels in np.linalg.inv(np.unique(poses, axis=0) @ grid.affine):
        voxels = transformed(to_voxels, sample)
        beyond = np.max([beyond, -voxels.min(axis=1), voxels.max(axis=1) - last], axis=0)
    return float((beyond * grid.spacing)[:2].max())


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
