"""Brain that was measured, but lies outside the first run's field of view at the mean pose."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from shard_nipype.errors import InputError
from shard_nipype.geometry.acquisition import Acquisition, Grid, Pivot
from shard_nipype.geometry.resampling import Image, resample, whole_grid
from shard_nipype.geometry.smooth_image import transformed
from shard_nipype.motion.masks import remask
from shard_nipype.motion.postures import clustered, shell_means

# A posture of the head counts if it holds this share of a run, and enough directions for a tensor.
_MUCH_OF_A_RUN, _LEAST_WEIGHTED = 0.3, 6
_SPECK = 0.001  # of the brain: a mask is no more exact than this
_STUMP = 0.01  # most scans cut the brainstem, and any movement brings a little more into view
_ROUNDING = 0.05  # voxels


@dataclass(frozen=True)
class Overhang:
    brain: Image  # as one posture of the head shows it, in the reconstruction's world
    voxels: np.ndarray  # (n, 3): its voxels as (z, y, x) of the first run
    view: np.ndarray  # likewise, the outermost voxels of that posture's field of view


def find_overhangs(
    whole: Acquisition,
    series: list[np.ndarray],
    poses: np.ndarray,
    mask: np.ndarray,
    drawn: Image | None,
) -> list[Overhang]:
    """One for each posture of the head whose brain does not fit. `mask` is that within the grid."""
    if not (mask & _faces(mask.shape)).any():
        return []
    found = []
    for run, volumes, pose in _postures(whole, poses, Pivot.of(whole.grid.points(mask))):
        own = whole_grid(whole.scan.runs[run])
        grid = replace(own, affine=pose @ own.affine)
        faces = _faces(grid.shape)
        view = _voxels(whole.grid, grid, faces)
        if _outside(view, mask.shape).max() < 1:
            continue
        shells = np.full(len(series[run]), -1)
        shells[volumes] = np.array(whole.scan.shell_of_volume)[whole.stacks[run].volumes][volumes]
        rest = np.tile(np.eye(4), (len(shells), 1, 1))
        seen = shell_means(series[run], own.affine, shells, rest, own)
        empty = np.zeros(grid.shape, np.float32)
        means = np.array([seen.get(shell, empty) for shell in range(len(whole.scan.shells))])
        with suppress(InputError):  # a posture that shows no brain loses none
            brain = remask(replace(whole, grid=grid), poses, np.ones(len(poses)), means, drawn)
            voxels = _voxels(whole.grid, grid, brain)
            if any(_matters(side, faces[brain]) for side in _outside(voxels, mask.shape)):
                found.append(Overhang(Image(brain, grid.affine), voxels, view))
    return found


def widened(
    whole: Grid, box: tuple[slice, ...], overhangs: list[Overhang], margins: np.ndarray
) -> tuple[slice, ...]:
    """The box around the overhangs too. It leaves the field of view only where the brain does."""
    if not overhangs:
        return box
    voxels, shape = np.concatenate([each.voxels for each in overhangs]), np.array(whole.shape)
    first, last = voxels.min(axis=0), voxels.max(axis=0)
    view = np.concatenate([each.view for each in overhangs])  # beyond it, a fit would invent signal
    low = np.maximum(np.floor(first - margins), np.rint(view.min(axis=0)))
    high = np.minimum(np.ceil(last + margins), np.rint(view.max(axis=0))) + 1
    low = np.where(first > -_ROUNDING, np.maximum(low, 0), low)
    high = np.where(last < shape - 1 + _ROUNDING, np.minimum(high, shape), high)
    return tuple(
        slice(min(part.start, int(start)), max(part.stop, int(stop)))
        for part, start, stop in zip(box, low, high, strict=True)
    )


def whole_brain(mask: Image, overhangs: list[Overhang], grid: Grid) -> np.ndarray:
    parts = [mask, *(each.brain for each in overhangs)]
    return np.any([resample(part, grid) > 0.5 for part in parts], axis=0)


def _postures(
    whole: Acquisition, poses: np.ndarray, pivot: Pivot
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """A run, those of its volumes that lay together, and their pose."""
    poses, weighted = whole.volume_poses(poses), (whole.scan.bvalues > 0) & whole.usable_volumes
    for run, stack in enumerate(whole.stacks):
        own = clustered(poses[stack.volumes], whole.usable_volumes[stack.volumes], pivot)
        for pose in np.unique(own, axis=0):
            here = (own == pose).all(axis=(1, 2))
            enough = weighted[stack.volumes][here].sum() >= _LEAST_WEIGHTED
            if enough and here.mean() >= _MUCH_OF_A_RUN:
                yield run, here, pose


def _faces(shape: tuple[int, ...]) -> np.ndarray:
    faces = np.ones(shape, bool)
    faces[1:-1, 1:-1, 1:-1] = False
    return faces


def _voxels(whole: Grid, grid: Grid, chosen: np.ndarray) -> np.ndarray:
    """Where the `chosen` voxels of `grid` lie among those of `whole`, as (n, 3) of (z, y, x)."""
    return transformed(np.linalg.inv(whole.affine), grid.points(chosen).T)[::-1].T


def _outside(voxels: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """(6, n): how much of each voxel lies beyond each side of the grid."""
    return np.clip(np.hstack([-voxels, voxels + 1 - shape]).T, 0, 1)


def _matters(outside: np.ndarray, at_edge: np.ndarray) -> bool:
    """Whether enough is lost at one side, of a brain whose voxels `at_edge` may be cut off."""
    if (outside[at_edge] > _ROUNDING).any():
        return bool(np.mean(outside == 1) > _STUMP)
    return bool(outside.mean() > _SPECK)
