"""Measures how far two aligned volumes are distorted against each other along an axis.

A small displacement u along the axis a changes an image F by −u ∂F/∂a, and by a further −F ∂u/∂a
where signal piles up. The difference between the volumes is regressed on these terms, for smooth u.
"""

from functools import cached_property

import numpy as np
from scipy import ndimage

from shard_nipype.constants import RIDGE
from shard_nipype.geometry.acquisition import Pivot
from shard_nipype.geometry.smooth_image import (
    SmoothImage,
    rigid_derivatives,
    transformed,
    voxel_sizes,
)
from shard_nipype.motion.descent import descend
from shard_nipype.screening.thumbnails import dark_and_bright

_BLUR = 0.7  # in-plane voxels
_STEPS = 12  # of the alignment, at most
_CONVERGED = 0.02  # voxels
_FEWEST_POINTS = 1500  # ten for each term of the regression
_SATURATED = 0.7  # of the head's median; tissue stays above this in most gradient directions


class Reference:
    """A volume [slice, row, column] with which others are compared.

    With `outline`, only the shapes of the bright parts count, which all contrasts nearly share.
    """

    def __init__(
        self, image: np.ndarray, affine: np.ndarray, head: np.ndarray, *, outline: bool = False
    ) -> None:
        sizes = voxel_sizes(affine)
        self._outline, self._voxel = outline, float(sizes[:2].max())
        self._axes = affine[:3, :2] / sizes[:2]
        around = ndimage.binary_dilation(head, iterations=2)
        around[[0, -1]] = False  # motion takes the outer slices out of view
        around[np.arange(len(around)) % max(1, round(self._voxel / sizes[2])) > 0] = False
        self._voxels = np.argwhere(around).T
        self.usable = self._voxels.shape[1] >= _FEWEST_POINTS
        if not self.usable:
            return
        self.inside = ndimage.binary_erosion(head)[around]
        self._points = transformed(affine, self._voxels[::-1].astype(np.float32))
        self._centre = self._points.mean(axis=1, dtype=float)
        self.offsets = self._points - self._centre[:, None].astype(np.float32)
        self._radius = float(np.linalg.norm(self.offsets, axis=0).mean())
        smooth, self._centroid = self._prepared(image, affine)
        self.values, self._gradient = smooth.sample(self._points, np.eye(4))
        rigid = rigid_derivatives(self._gradient, self.offsets / self._radius)
        self._curvature = rigid @ rigid.T.astype(float)

    def _prepared(self, image: np.ndarray, affine: np.ndarray) -> tuple[SmoothImage, np.ndarray]:
        """The image on a unit scale, and the centre of its bright part."""
        low, high = dark_and_bright(image.ravel()[::3])
        bright = image >= low + 0.3 * (high - low)
        level = np.median(image[bright])
        if self._outline:
            image = np.clip((image - low) / (_SATURATED * (level - low) or 1), 0, 1)
        else:
            image = image / (level or 1)
        centre = affine[:3] @ [*np.argwhere(bright).mean(axis=0)[::-1], 1]
        return SmoothImage(image, affine, _BLUR * self._voxel), centre

    def align(self, image: np.ndarray, affine: np.ndarray) -> tuple[np.ndarray, float]:
        """The image at the reference's points and with its gain, and the degrees it was turned."""
        (moving, centroid), pose = self._prepared(image, affine), np.eye(4)
        if np.linalg.norm(centroid - self._centroid) > self._voxel:
            pose[:3, 3] = centroid - self._centroid

        def sampled(pose: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            seen = moving.depth(self._points, pose) > -0.5
            values, gradient = moving.sample(self._points, pose)
            return values * seen, gradient, seen

        def squared_difference(poses: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            values, gradient, seen = sampled(poses[0])
            gain = values @ self.values / (values @ values + 1e-30)
            left = gain * values - self.values * seen
            slope = rigid_derivatives(gradient, self.offsets / self._radius) @ (gain * left)
            cost = left @ left / seen.mean() if seen.any() else np.inf
            return np.array([cost], float), np.array([slope], float), np.array([self._curvature])

        (pose,), _ = descend(
            squared_difference,
            pose[None],
            Pivot(self._centre, self._radius),
            reach=self._radius,
            tolerance=_CONVERGED * self._voxel,
            steps=_STEPS,
        )
        values, _, seen = sampled(pose)
        gain = self.values[seen].sum() / total if (total := values.sum()) > 0 else 1
        values = np.where(seen, gain * values, self.values)
        return values, float(np.degrees(np.arccos(np.clip((np.trace(pose) - 2) / 2, -1, 1))))

    def displacement(self, difference: np.ndarray) -> np.ndarray:
        """(axis, term) for column and row. A row's norm is the RMS of u in mm at the edges."""
        return self._terms @ difference

    @cached_property
    def _terms(self) -> np.ndarray:
        """For each axis, orthogonal rows that span what only distortion along it can explain."""
        slopes = (self._axes.T @ self._gradient).astype(np.float32)
        linear = np.vstack([np.ones_like(self.values), self.offsets / self._radius])
        slices = self._voxels[0] == np.unique(self._voxels[0])[:, None]
        # Nuisance terms. Eddy currents, coil shading and the apparent growth of an outline with its
        # contrast are nearly linear in position, and each slice has its own shift and gain.
        swelling = np.linalg.norm(self._gradient, axis=0)
        others = _orthonormal(
            np.vstack(
                [row * linear for row in (*self._gradient, self.values, swelling)]
                + [row * slices for row in (*slopes, self.values)]
            )
        )
        # The displacement is a sum of cosines across the head. An outline determines only a few.
        low, spans = self._voxels.min(axis=1), np.ptp(self._voxels, axis=1) + 1
        rates = np.pi * np.arange(3 if self._outline else 5)[:, None] / spans[:, None, None]
        angles = (rates * (self._voxels - low[:, None] + 0.5)[:, None]).astype(np.float32)
        terms = []
        for axis, slope in zip((2, 1), slopes, strict=True):
            z, y, x = factors = np.cos(angles)
            factors[axis] *= slope
            if not self._outline:
                factors[axis] -= rates[axis] / self._voxel * np.sin(angles[axis]) * self.values
            rows = (z[:, None, None] * y[:, None] * x).reshape(-1, len(slope))
            rows = _orthonormal(rows - rows @ others.T @ others)
            terms.append(rows / max(np.linalg.norm(slope), 1e-30))
        return np.array(terms)


def _orthonormal(rows: np.ndarray) -> np.ndarray:
    """As many rows, with the same span; those that are not needed are zero."""
    rows = rows.astype(np.float32)
    rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-30)
    spread, axes = np.linalg.eigh((rows @ rows.T).astype(float))
    lengths = np.sqrt(np.where(spread > RIDGE * spread[-1], spread, np.inf))
    return (axes / lengths).T.astype(np.float32) @ rows
