"""Whether a mask has the size and shape of a human brain of any age, or of a part of one."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage
from scipy.spatial import ConvexHull

from shard_nipype.finding import Finding

# Of its convex hull. A brain fills 0.8 to 0.95, the least with a length of spinal cord.
_LEAST_SOLIDITY = 0.75
_MOST_LITRES = 2.4  # a large adult skull holds 2.0
_MOST_LENGTH = 240.0  # mm; by its moments, a slab of a long brain measures 210
_LEAST_LITRES = 0.02  # a fetal brain at 18 weeks
_LARGEST_CROP = 170.0  # mm: the diagonal of a box that fits within a brain
_SLAB = 0.5  # of its length: a field of view this thin may cut a brain into separate lobes


def mask_warnings(
    mask: np.ndarray, voxel_size: Sequence[float] | np.ndarray, name: str = ""
) -> list[str]:
    """A warning if `mask` cannot be a brain, else none. `name` is that of the scan or the mask.

    `voxel_size` is in mm, in the order of the mask's axes. Slabs and crops pass.
    """
    fault = _fault(np.asarray(mask, bool), np.asarray(voxel_size, float))
    if fault is None:
        return []
    return [
        Finding(
            "implausible-mask",
            "check",
            f"{name + ': the' if name else 'The'} mask is probably not the brain, as it {fault}. "
            "Motion and outliers are found within the mask, so they may be wrong. Look at it, and "
            "give a better one with --mask.",
        )
    ]


def solidity(mask: np.ndarray) -> float:
    """The share of its convex hull that a mask fills; 1 for a box."""
    padded, inner = np.pad(mask, 1), (slice(1, -1),) * 3
    between = [(np.roll(padded, 1, x) & np.roll(padded, -1, x))[inner] for x in range(3)]
    corners = np.argwhere(mask & ~np.any(between, axis=0))  # Others cannot be the hull's.
    # Half a voxel along each axis reaches a smooth object's border, and a thin one gets a volume.
    reach = np.concatenate([np.eye(3), -np.eye(3)]) / 2
    return min(float(mask.sum() / ConvexHull((corners[:, None] + reach).reshape(-1, 3)).volume), 1)


def is_slab(mask: np.ndarray, spacing: np.ndarray) -> bool:
    """Whether the field of view leaves so thin a part of the mask that its shape says nothing."""
    (box,) = ndimage.find_objects(mask.astype(np.uint8))
    extents = spacing * [part.stop - part.start for part in box]
    cut = np.array([mask.take((0, -1), axis).any() for axis in range(3)])
    return bool((cut & (extents < _SLAB * extents.max())).any())


def _length(mask: np.ndarray, spacing: np.ndarray) -> float:
    """In mm: the longest axis of the ellipsoid with the mask's moments."""
    moments = np.cov((np.argwhere(mask) * spacing).T, bias=True)
    return float(2 * np.sqrt(5 * max(np.linalg.eigvalsh(moments)[-1], 0)))


def _fault(mask: np.ndarray, spacing: np.ndarray) -> str | None:
    if not mask.any():
        return "is empty"
    litres = mask.sum() * spacing.prod() / 1e6
    if mask.mean() > 0.9 and np.linalg.norm(mask.shape * spacing) > _LARGEST_CROP:
        return f"fills the field of view ({litres:.1f} litres)"
    if litres > _MOST_LITRES:
        return f"holds {litres:.1f} litres, and an adult's brain under 2"
    if (length := _length(mask, spacing)) > _MOST_LENGTH:
        return f"is about {length:.0f} mm long, and an adult's brain under 200"
    cut = any(mask.take((0, -1), axis).any() for axis in range(3))
    if litres < _LEAST_LITRES and not cut and mask.mean() < 0.02:
        return f"holds only {1000 * litres:.2g} ml"
    if not is_slab(mask, spacing) and (share := solidity(mask)) < _LEAST_SOLIDITY:
        return f"fills only {share:.0%} of its convex hull, as when it takes in the face or neck"
    return None
