"""The few postures in which the head lay, and mean images that are not blurred by them."""

import numpy as np

from shard_nipype.geometry.acquisition import Acquisition, Grid, Pivot
from shard_nipype.geometry.poses import about, mean_pose
from shard_nipype.geometry.resampling import Image, resample
from shard_nipype.geometry.smooth_image import voxel_sizes
from shard_nipype.motion.masks import LEAST_BRAIN_VOXELS
from shard_nipype.motion.tracking import Tracker, contrast_classes
from shard_nipype.parallel import thread_map
from shard_nipype.preprocessing.mask import brain_mask

# Of the brain's radius, about 4.5°. Rough poses differ this much by their contrast alone, and
# registration reaches much further.
SAME_POSTURE = 0.065
_SAMPLE = 24  # volumes that a first mean of a shell is taken from
_MOST_POSTURES = 3  # that it is taken from, which bounds the time
_HALVED_FROM = 32  # voxels along each axis, from which the first mask uses every other one


def find_postures(
    acquisition: Acquisition, series: list[np.ndarray], drawn: Image | None, threads: int = 1
) -> np.ndarray:
    """A pose for each volume, which is the same for volumes of a run that lay together.

    That of the first usable run's commonest posture is the identity.
    """
    scan, runs = acquisition.scan, acquisition.run_of_volume
    rest = np.tile(np.eye(4), (len(runs), 1, 1))
    volumes = [
        Image(x, run.stack_affine) for run, own in zip(scan.runs, series, strict=True) for x in own
    ]
    usable = ~np.isin(np.arange(len(runs)), scan.unusable_volumes)
    chosen = runs == (runs[usable][0] if drawn else np.bincount(runs[usable]).argmax())
    brain = drawn or _rough_brain(volumes, scan.bvalues, np.flatnonzero(chosen & usable))
    if brain.values.all() or brain.values.sum() < LEAST_BRAIN_VOXELS:  # no outline to go by
        return rest
    alone = scan.mask_volume is not None
    tracker = Tracker(volumes.__getitem__, scan.bvalues, brain, outline=not alone, threads=threads)
    first = tracker.most_typical(rest, chosen) if scan.mask_volume is None else scan.mask_volume
    track = tracker.track(first)
    poses = rest
    for run in range(len(series)):
        own = runs == run
        poses[own] = clustered(track.poses[own], track.fits_well[own], tracker.pivot)
    poses = np.linalg.inv(commonest(poses[runs == runs[usable][0]])) @ poses
    poses[~np.isin(runs, runs[usable])] = np.eye(4)
    return poses


def commonest(poses: np.ndarray) -> np.ndarray:
    return poses[_groups(poses)[0][0]]


def _groups(poses: np.ndarray) -> list[np.ndarray]:
    """The indices of equal poses, the largest group first."""
    labels = np.unique(poses.reshape(len(poses), -1).round(6), axis=0, return_inverse=True)[1]
    groups = [np.flatnonzero(labels == label) for label in range(labels.max() + 1)]
    return sorted(groups, key=lambda group: (-len(group), group[0]))


def _rough_brain(volumes: list[Image], bvalues: np.ndarray, own: np.ndarray) -> Image:
    """From a few of one run's volumes, `own`, of each contrast. Motion only widens it."""
    step = 1 + (min(volumes[own[0]].values.shape) >= _HALVED_FROM)
    classes = contrast_classes(bvalues[own])
    groups = [own[classes == label] for label in np.unique(classes)]
    groups = [group[:: -(-len(group) // _SAMPLE)] for group in groups]
    means = [np.mean([volumes[v].values[::step, ::step, ::step] for v in x], 0) for x in groups]
    affine = volumes[own[0]].affine * [step, step, step, 1]
    sizes = voxel_sizes(affine)[::-1].tolist()
    mask = brain_mask(np.array(means), [bvalues[group].mean() for group in groups], sizes)
    return Image(mask, affine)


def clustered(poses: np.ndarray, fits_well: np.ndarray, pivot: Pivot) -> np.ndarray:
    """Each pose replaced by the mean of those near it, the densest posture first."""
    poses, left = poses.copy(), np.ones(len(poses), bool)
    weights = fits_well + 1e-5
    near = np.array([pivot.distances(poses, pose) < SAME_POSTURE * pivot.radius for pose in poses])
    while left.any():
        members = left & near[np.where(left, (near & left) @ weights, 0).argmax()]
        mean = about(
            mean_pose(about(poses[members], pivot.centre), weights[members]), -pivot.centre
        )
        members |= left & (pivot.distances(poses, mean) < SAME_POSTURE * pivot.radius)
        poses[members] = mean
        left &= ~members
    return poses


def shell_means(
    series: np.ndarray,
    affine: np.ndarray,
    shells: np.ndarray,
    poses: np.ndarray,
    grid: Grid,
    threads: int = 1,
) -> dict[int, np.ndarray]:
    """A run's mean image of each shell on `grid`, from the volumes in its commonest postures."""

    def of_shell(shell: int) -> np.ndarray:
        volumes = np.flatnonzero(shells == shell)
        total, weight = np.zeros((2, *grid.shape), np.float32)
        for group in _groups(poses[volumes])[:_MOST_POSTURES]:
            mean, to_world = _mean(series, volumes[group]), poses[volumes[group[0]]] @ affine
            if mean.any():
                # Beyond its field of view, a posture counts only where no other has anything.
                seen = resample(Image(np.ones(mean.shape), to_world), grid) * len(group) + 1e-5
                total += seen * resample(Image(mean, to_world), grid, mode="nearest")
                weight += seen
        return total / np.maximum(weight, 1e-6)

    present = np.unique(shells).tolist()
    return dict(zip(present, thread_map(of_shell, present, threads), strict=True))


def _mean(series: np.ndarray, volumes: np.ndarray) -> np.ndarray:
    total = np.zeros(series.shape[1:], np.float32)
    counts = np.zeros(series.shape[1], np.float32)
    for volume in volumes[:: -(-len(volumes) // _SAMPLE)]:
        total += series[volume]
        counts += series[volume].any(axis=(1, 2))
    return total / np.maximum(counts, 1)[:, None, None]
