"""Keeping the B0 field with the head."""

from dataclasses import replace

import numpy as np

from shard_nipype.geometry.acquisition import Acquisition
from shard_nipype.motion.align import align_volumes
from shard_nipype.scanner.b0 import B0Field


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
