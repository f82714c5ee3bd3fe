"""Keeping the B0 field with the head."""

from dataclasses import replace

import numpy as np

from shard_nipype.geometry.acquisition import Acquisition, Grid
from shard_nipype.geometry.resampling import Image
from shard_nipype.geometry.smooth_image import rigid_step
from shard_nipype.motion.align import align_volumes
from shard_nipype.scanner.b0 import B0Field
from shard_nipype.scanner.field_agreement import USUAL_OFFSET, likeliest_offset
from shard_nipype.scanner.field_basis import Domain
from shard_nipype.scanner.field_check import try_field
from shard_nipype.scanner.field_scale import Evidence
from shard_nipype.scanner.field_views import EncodedImage

_EVIDENT = 3.0  # deviations
_LEAST_ERROR = 5.0  # Hz: less is within what alignment across contrasts can tell


def place_field(
    acquisition: Acquisition,
    b0: B0Field,
    poses: np.ndarray,
    mask: np.ndarray,
    mean: np.ndarray,
    *,
    coarse: bool,
) -> B0Field:
    """Bring the field's pose up to date with its volume's, or align its magnitude with `mean`."""
    if b0.volume is not None:
        return replace(b0, pose=acquisition.volume_poses(poses)[b0.volume])
    if b0.magnitude is None or b0.pose is None:
        return b0
    to_field = align_volumes(
        mean,
        acquisition.grid.affine,
        b0.magnitude.values,
        b0.magnitude.affine,
        mask,
        initial=np.linalg.inv(b0.pose),
        coarse=coarse,
    )
    return replace(b0, pose=np.linalg.inv(to_field))


def without_constant_error(
    b0: B0Field, contrasts: list[EncodedImage], grid: Grid, mask: np.ndarray
) -> tuple[B0Field, float]:
    """A placed map without a constant that is evidently wrong, and that constant in Hz.

    A scanner keeps the brain's median near zero, and a true constant would have displaced the scan
    from the map's magnitude image. One that did neither is an error of the map.
    """
    assert b0.pose is not None
    median, shift = float(np.median(b0.on(grid, order=1)[mask])), contrasts[0].shift
    error, doubt, pose = median, USUAL_OFFSET, b0.pose
    if b0.magnitude:
        image = Image(b0.magnitude.values, pose @ b0.magnitude.affine)
        centred = Image(b0.hz.values - np.float32(median), b0.affine)
        evidence = Evidence(contrasts=contrasts, undistorted=image, measured=centred)
        pose = np.linalg.solve(try_field(evidence, grid.affine, mask, (1,)).to_undistorted, pose)
        domain, views = Domain(grid.affine, mask), np.array([np.eye(4), np.linalg.inv(pose)])
        offset, doubt = likeliest_offset(views, np.array([shift, 0 * shift]), 0.0, domain)
        error = float(np.clip(median + offset, min(median, 0), max(median, 0)))
    if abs(error) < max(_EVIDENT * doubt, _LEAST_ERROR):
        error = 0.0
    if b0.magnitude:  # what stays of the median displaces the unwarped head
        pose = rigid_step(np.pad((error - median) * shift, (0, 3)), np.zeros(3)) @ pose
    hz = replace(b0.hz, values=b0.hz.values - np.float32(error))
    return replace(b0, hz=hz, pose=pose), error
