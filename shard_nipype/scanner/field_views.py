"""Images of one head under different phase encodings: choosing and matching them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from shard_nipype.geometry.smooth_image import finite
from shard_nipype.preprocessing.mask import bright_level

DIMMEST_B0 = 0.7  # of the brightest of its series; a volume below this is diffusion weighted
_ROUGHEST = 1.5  # times the cleanest of its encoding; a volume above this moved
_SAME_SHIFT = 0.1  # relative: encodings that differ by less say nothing about the field
_VIEWS = 3  # of each encoding, at most: more cost time and add little
_SIGMA = 1.5  # voxels in-plane, so that noise is not taken for roughness


@dataclass(frozen=True, eq=False)
class EncodedImage:
    """An image [z, y, x] in which signal from world point p lands at p + Hz × `shift`."""

    image: np.ndarray
    affine: np.ndarray
    shift: np.ndarray  # world mm per Hz
    weight: float = 1.0  # in proportion to the inverse of the noise's variance

    def moved(self, pose: np.ndarray) -> "EncodedImage":
        return replace(self, affine=pose @ self.affine, shift=pose[:3, :3] @ self.shift)


def encoding_classes(shifts: Iterable[np.ndarray]) -> np.ndarray:
    """Labels, in order of appearance, that are equal for shifts that agree to a tenth."""
    firsts: list[np.ndarray] = []
    labels = []
    for shift in shifts:
        near = (
            np.linalg.norm(shift - other) <= _SAME_SHIFT * np.linalg.norm(other) for other in firsts
        )
        labels.append([*near, True].index(True))
        if labels[-1] == len(firsts):
            firsts.append(shift)
    return np.array(labels, int)


def by_encoding(views: Sequence[EncodedImage]) -> list[list[int]]:
    """The indices of each encoding's views."""
    labels = encoding_classes(view.shift for view in views)
    return [np.flatnonzero(labels == label).tolist() for label in np.unique(labels)]


def cleanest_views(
    candidates: Sequence[EncodedImage], count_per_encoding: int = _VIEWS
) -> list[int]:
    """The indices of each encoding's best b=0 volumes, best first.

    Motion within a volume and dropouts both make a slice unlike its neighbours, which motion
    between volumes does not. Blank volumes, and those far rougher or dimmer than their peers,
    are left out.
    """
    levels, roughness = np.array([_quality(view.image) for view in candidates]).reshape(-1, 2).T
    chosen: list[int] = []
    for members in by_encoding(candidates):
        bright = [
            index
            for index in members
            if levels[index] > DIMMEST_B0 * max(levels[_series(candidates, members, index)])
        ]
        ranked = sorted(bright, key=lambda index: roughness[index])[:count_per_encoding]
        chosen += [i for i in ranked if roughness[i] <= _ROUGHEST * roughness[ranked[0]]]
    return sorted(chosen, key=lambda index: roughness[index])


def _series(views: Sequence[EncodedImage], members: list[int], index: int) -> list[int]:
    """Those of `members` on the grid of one view; others may have another gain."""
    return [other for other in members if np.allclose(views[other].affine, views[index].affine)]


def _quality(image: np.ndarray) -> tuple[float, float]:
    """A volume's brightness, and its mean squared curvature across slices relative to that."""
    image = finite(image)
    level = bright_level(image)
    if level <= 0 or len(image) < 3:
        return max(level, 0), 0.0
    smooth = ndimage.gaussian_filter(image / np.float32(level), (0, _SIGMA, _SIGMA))
    return level, float(np.sum(np.diff(smooth, 2, axis=0) ** 2) / np.sum(smooth**2))


def matching_gains(values: np.ndarray, covered: np.ndarray) -> np.ndarray:
    """Factors that give each row (view, point) the first one's sum, where both are covered."""
    shared = covered * covered[0]
    own, first = (shared * values).sum(1), shared @ values[0]
    return np.divide(first, own, out=np.ones_like(own), where=(own > 0) & (first > 0))


def stretch_of(hz: np.ndarray, affine: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """1 + s·∇f on the field's grid. Below 0, the image is folded."""
    steps = np.linalg.solve(affine[:3, :3], shift)[::-1]
    axes = [axis for axis in range(3) if hz.shape[axis] > 1]
    return 1 + np.sum([steps[axis] * np.gradient(hz, axis=axis) for axis in axes], axis=0)


def unwarped(
    image: np.ndarray, hz: np.ndarray, affine: np.ndarray, shift: np.ndarray
) -> np.ndarray:
    """An image that lies on the field's grid."""
    steps = np.linalg.solve(affine[:3, :3], shift)[::-1, None, None, None]
    moved = ndimage.map_coordinates(image, np.indices(hz.shape) + steps * hz, order=1)
    return (moved * stretch_of(hz, affine, shift).clip(0)).astype(np.float32)
