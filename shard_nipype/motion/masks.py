"""The brain in the reconstruction: found there, or drawn by the user and moved with the head."""

import numpy as np
from scipy import ndimage

from shard_nipype.constants import AIR
from shard_nipype.errors import InputError
from shard_nipype.finding import Finding
from shard_nipype.geometry.acquisition import Acquisition, Grid
from shard_nipype.geometry.poses import mean_pose
from shard_nipype.geometry.resampling import Image, resample
from shard_nipype.preprocessing.mask import brain_mask, mask_warnings
from shard_nipype.scan import Scan

LEAST_BRAIN_VOXELS = 30  # voxels: fewer are an error in the input
# A given mask is out of place if it misses this share of the brain, and as much of it lies on air.
# Either alone is no fault: masks may be generous, or hold a fetus and leave out the mother.
_DOUBTFUL, _WRONG = 0.1, 0.3
_DARK = 0.4  # of the way from air to brain, in every shell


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


def judge_drawn(scan: Scan, drawn: Image, means: dict[int, np.ndarray], grid: Grid) -> list[str]:
    """Doubts about where the user's mask lies on the shells' `means`. Clear ones are raised."""
    given, bvalues = placed(scan, drawn, np.eye(4), grid), [scan.shells[x].bvalue for x in means]
    brain = brain_mask(np.array(list(means.values())), bvalues, grid.spacing[::-1].tolist())
    if brain.all() or not brain.any():
        return []
    dark = ~brain
    for image in (ndimage.uniform_filter(mean, 3) for mean in means.values()):
        air = np.quantile(image[~brain], AIR)
        if (contrast := np.median(image[brain]) - air) > 0:
            dark &= image < air + _DARK * contrast
    missed, empty = 1 - given[brain].mean(), dark[given].mean()
    cause = (
        f"leaves out {missed:.0%} of the brain in {scan.runs[0].image.name}, while {empty:.0%} of "
        "it holds no signal"
    )
    remedy = "Give a mask in the scan's world space, or leave it out to have one made."
    if min(missed, empty) > _WRONG:
        if min(missed, given[dark].mean()) > 0.5:
            cause, remedy = f"is inverted: it {cause}", "Give a mask that is 1 in the brain."
        raise InputError(str(scan.mask), cause, remedy)
    if min(missed, empty) <= _DOUBTFUL:
        return []
    return [
        Finding(
            "mask-displaced",
            "check",
            f"{scan.mask.name if scan.mask else 'The mask'} seems displaced: it {cause}. {remedy}",
        )
    ]


def mask_of(scan: Scan, means: dict[int, np.ndarray], grid: Grid) -> np.ndarray:
    shells = sorted(means)
    images = np.array([means[shell] for shell in shells])
    mask = brain_mask(images, [scan.shells[s].bvalue for s in shells], grid.spacing[::-1].tolist())
    if mask.sum() < LEAST_BRAIN_VOXELS:
        raise InputError(scan.runs[0].image, "shows no brain", "Check it, or give --mask.")
    return mask
