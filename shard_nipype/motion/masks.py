"""The brain in the reconstruction: found there, or drawn by the user and moved with the head."""

import numpy as np

from shard_nipype.errors import InputError
from shard_nipype.geometry.acquisition import Acquisition, Grid
from shard_nipype.geometry.poses import mean_pose
from shard_nipype.geometry.resampling import Image, resample
from shard_nipype.preprocessing.mask import brain_mask, mask_warnings
from shard_nipype.scan import Scan

LEAST_BRAIN_VOXELS = 30  # voxels: fewer are an error in the input


def remask(
    acquisition: Acquisition,
    poses: np.ndarray,
    weights: np.ndarray,
    means: np.ndarray,
    drawn: Image | None,
    earlier: np.ndarray | None = None,
) -> np.ndarray:
    """The `drawn` mask moved along, or a new one of the reconstruction's shell `means`.

    A mask was drawn on the scan's `mask_volume`, or else lies at the first run's mean pose. A new
    one that cannot be a brain does not replace an `earlier` one that can.
    """
    scan, grid = acquisition.scan, acquisition.grid
    if drawn is None:
        mask, sizes = mask_of(scan, dict(enumerate(means)), grid), grid.spacing[::-1]
        if earlier is not None and mask_warnings(mask, sizes) and not mask_warnings(earlier, sizes):
            return earlier
        return mask
    own = acquisition.run_of_shot == 0
    if scan.mask_volume is not None:
        own = acquisition.volume_of_shot == scan.mask_volume
    return placed(scan, drawn, mean_pose(poses[own], weights[own]), grid)


def placed(scan: Scan, drawn: Image, pose: np.ndarray, grid: Grid) -> np.ndarray:
    """The user's mask, which was drawn on the head at `pose`."""
    mask = resample(Image(drawn.values, pose @ drawn.affine), grid) > 0.5
    if mask.sum() < LEAST_BRAIN_VOXELS:
        raise InputError(
            str(scan.mask),
            f"covers only {mask.sum()} voxels of {scan.runs[0].image.name}",
            "Give a mask that lies in the same world space as the scan.",
        )
    return mask


def mask_of(scan: Scan, means: dict[int, np.ndarray], grid: Grid) -> np.ndarray:
    shells = sorted(means)
    images = np.array([means[shell] for shell in shells])
    mask = brain_mask(images, [scan.shells[s].bvalue for s in shells], grid.spacing[::-1].tolist())
    if mask.sum() < LEAST_BRAIN_VOXELS:
        raise InputError(scan.runs[0].image, "shows no brain", "Check it, or give --mask.")
    return mask
