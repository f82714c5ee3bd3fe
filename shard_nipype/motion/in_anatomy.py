"""Finding the scan's brain in an anatomical image of the whole head, wherever it lies."""

import numpy as np

from shard_nipype.geometry.acquisition import Grid
from shard_nipype.geometry.resampling import Image
from shard_nipype.geometry.smooth_image import voxel_sizes
from shard_nipype.motion.align import align_from_starts
from shard_nipype.motion.search_anywhere import rough_poses

_STARTS = 12  # starting poses that are tried if the one from the headers aligns poorly
# Levels of agreement. On real images, a wrong pose reached 0.12, another person's head 0.28, and
# the right head 0.7.
POOR_AGREEMENT, _SURE = 0.3, 0.5


def locate_brain(
    brain: np.ndarray, grid: Grid, mask: np.ndarray, anatomy: Image
) -> tuple[Image, np.ndarray, float]:
    """The anatomy at a resolution that suits the grid; the pose from the grid's world to its own;
    and their agreement. `brain` is (contrast, z, y, x).
    """
    head = binned(anatomy, grid.voxel_size / 2)
    images = brain, grid.affine, head.values, head.affine, mask
    pose, agreement = align_from_starts(*images, [np.eye(4)])
    if agreement < _SURE:
        searched = align_from_starts(*images, rough_poses(brain, grid.affine, mask, head, _STARTS))
        pose, agreement = max((pose, agreement), searched, key=lambda found: found[1])
    return head, pose, agreement


def binned(image: Image, size: float) -> Image:
    """With voxels averaged in whole blocks, to about `size` mm."""
    factors = np.maximum(np.rint(size / voxel_sizes(image.affine)), 1).astype(int)
    factors = np.minimum(factors, image.values.shape[::-1])
    values = image.values
    for axis, factor in enumerate(factors[::-1]):
        starts = np.arange(0, values.shape[axis] - factor + 1, factor)
        values = np.mean([values.take(starts + step, axis) for step in range(factor)], axis=0)
    to_fine = np.diag([*factors, 1.0])
    to_fine[:3, 3] = (factors - 1) / 2
    return Image(values, image.affine @ to_fine)
