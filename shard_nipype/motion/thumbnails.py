"""Whole volumes at a coarse scale, and their rigid fit to what other volumes showed.

With f the sampled volume and F the features of the others at the same points of the head, a pose
costs the share of variance that they leave unexplained: min‖f - Fa‖² / ‖f - mean f‖². So neither
gain nor contrast matters.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import numpy as np
from scipy import ndimage

from shard_nipype.constants import AIR
from shard_nipype.geometry.acquisition import Pivot
from shard_nipype.geometry.smooth_image import voxel_sizes
from shard_nipype.kernels.cubic import PAD
from shard_nipype.kernels.spline import sample_spline
from shard_nipype.kernels.thumbnails import unexplained
from shard_nipype.model.slices import filter_slices
from shard_nipype.motion.descent import descend

_LEAST_COVER = 0.4  # of the points: a pose that leaves fewer in the field of view is not judged
_LEVEL = 0.12  # of the brain's radius: the scale on which its brightness is evened out
_DIMMEST = 0.55  # of the typical level: what is darker is not brightened, since it is noise
_SETTLED = 0.05  # of the blur: a shorter step ends the descent
_LONGEST_STEP = 1.5  # blurs: a slope says nothing about what lies further
_OWN_BLUR = 0.8  # of the blur, which thinning applies; the spline adds the rest
_LEAST_BLUR = 0.3  # voxels: a narrower Gaussian would fall between them
# Added before dividing, so that empty places do not stand out: of the image's mean, and of the
# brightest slice's sum.
_DARKEST_VOXEL, _DARKEST_SLICE = 0.05, 0.1
_DROPOUT_WIDTH = 4  # slices: a wider dip in brightness is anatomy
_DROPOUT_POWER = 7  # of a slice's relative brightness: its weight is a half at a loss of 10%
_SAMPLE = 2**16  # voxels: of a larger thumbnail, an eighth is enough for a quantile


class Thumbnail:
    """A volume (slice, row, column), blurred by `sigma` mm and thinned to about that spacing.

    `radius` is the brain's, in mm. A fetus' head is not `in_air`.
    """

    def __init__(
        self,
        values: np.ndarray,
        affine: np.ndarray,
        sigma: float,
        radius: float,
        in_air: bool = True,
    ) -> None:
        shape, sizes = np.array(values.shape), voxel_sizes(affine)[::-1].round(4)
        across, rows, columns, firsts, steps = _thinning(values.shape, tuple(sigma / sizes))
        slices = filter_slices(values, rows, columns)
        across = across * _intact(slices.sum(axis=(1, 2)))
        across /= across.sum(axis=1, keepdims=True)
        small = np.tensordot(across, slices, 1)
        self._padded = (_flattened if in_air else _relative)(small, _LEVEL * radius / sigma).astype(
            np.float32, order="C"
        )
        self.sigma = sigma
        firsts, steps = firsts[::-1], steps[::-1]
        self._to_lattice = (np.column_stack([np.eye(3), -firsts]) / steps[:, None]) @ np.linalg.inv(
            affine
        )
        self._bounds = ((np.outer([0, 1], shape[::-1]) - 0.5 - firsts) / steps).astype(np.float32)

    def sample(self, points: np.ndarray, pose: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values at the head's points (3, n), and which of them were seen."""
        matrix = (self._to_lattice @ np.linalg.inv(pose)).astype(np.float32)
        at = matrix[:, :3] @ points + matrix[:, 3:]
        out = np.empty((4, at.shape[1]), np.float32)
        sample_spline(self._padded, at, out)
        low, high = self._bounds[..., None]
        return out[0], ((low < at) & (at < high)).all(axis=0)

    def unexplained(
        self, points: np.ndarray, to_scanner: np.ndarray, features: np.ndarray, known: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """As the kernel of that name gives them: the products, and the counts of points."""
        matrices = (self._to_lattice @ to_scanner).astype(np.float32)
        products, counts = np.empty((len(matrices), 2, 7, 7)), np.empty(len(matrices))
        unexplained(self._padded, matrices, self._bounds, points, features, known, products, counts)
        return products, counts


@lru_cache(maxsize=16)
def _thinning(shape: tuple[int, ...], sigmas: tuple[float, ...]) -> tuple[np.ndarray, ...]:
    """A matrix for each axis, with the kernel's padding; then the new lattice's start and step."""
    lengths, steps = np.array(shape), np.maximum(sigmas, 1)
    counts = np.ceil(lengths / steps).astype(int)
    firsts = (lengths - 1 - (counts - 1) * steps) / 2  # centred, whatever the storage order
    matrices = (
        _gaussian_rows(first + step * np.arange(-PAD, count + PAD), length, _OWN_BLUR * sigma)
        for first, step, count, length, sigma in zip(
            firsts, steps, counts, shape, sigmas, strict=True
        )
    )
    return *matrices, firsts, steps


def _gaussian_rows(positions: np.ndarray, length: int, sigma: float) -> np.ndarray:
    distances = (np.arange(length) - positions.clip(0, length - 1)[:, None]) / max(
        sigma, _LEAST_BLUR
    )
    rows = np.exp(-0.5 * distances**2).astype(np.float32)
    rows[rows < 1e-6] = 0  # subnormal numbers are slow
    return rows / rows.sum(axis=1, keepdims=True)


@lru_cache(maxsize=16)
def _blur(length: int, sigma: float) -> np.ndarray:
    return _gaussian_rows(np.arange(length), length, sigma)


def _flattened(image: np.ndarray, reach: float) -> np.ndarray:
    """Over its local level, so that shading and anisotropy do not move its apparent edges.

    The level is G(f³) / G(f²), a mean in which the air beside the head does not count. G is a
    Gaussian of `reach` voxels.
    """
    sample = image[::2, ::2, ::2].flatten() if image.size > _SAMPLE else image.flatten()
    rank = int(AIR * sample.size)
    floor = np.partition(sample, rank)[rank]
    image = np.maximum(image - floor, 0) / (image.max() - floor + 1e-30)
    along_z, along_y, along_x = (_blur(length, max(reach, 1)) for length in image.shape)
    both = np.empty((2, *image.shape), np.float32)
    np.multiply(np.square(image, out=both[1]), image, out=both[0])
    both = along_y @ (both.reshape(-1, len(along_x)) @ along_x.T).reshape(both.shape)
    both = (along_z @ both.reshape(2, len(image), -1)).reshape(both.shape)
    typical = both[0].sum() / (both[1].sum() + 1e-30)
    return image / np.maximum(both[0] / (both[1] + 1e-30), _DIMMEST * typical + 1e-30)


def _relative(image: np.ndarray, reach: float) -> np.ndarray:
    """Over its local mean: amid tissue there is no floor of noise, and the skull is the outline."""
    image = np.maximum(image, 0)
    local = ndimage.gaussian_filter(image, max(reach, 1), mode="nearest")
    return image / (local + _DARKEST_VOXEL * image.mean() + 1e-30)


def _intact(sums: np.ndarray) -> np.ndarray:
    """Weights near 0 for slices that are darker than those on both sides: dropouts."""
    sums = np.maximum(sums, 0) + _DARKEST_SLICE * np.abs(sums).max()
    # Padded first, or a signal that falls towards the end of the stack would look like a dropout.
    padded = np.pad(sums, _DROPOUT_WIDTH, "edge")
    envelope = ndimage.grey_closing(padded, _DROPOUT_WIDTH + 1)[_DROPOUT_WIDTH:-_DROPOUT_WIDTH]
    ratios = np.divide(sums, envelope, out=np.ones_like(sums), where=envelope > 0)
    return np.minimum(ratios, 1) ** _DROPOUT_POWER


@dataclass(frozen=True)
class Target:
    """What other volumes showed at some points of the head."""

    points: np.ndarray  # (3, n), world mm
    features: np.ndarray  # (feature, n); the first is constant
    known: np.ndarray  # (n,)
    pivot: Pivot

    def fit(
        self, thumbnail: Thumbnail, poses: np.ndarray, steps: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """From each of `poses` at once: the best that it reached, and its cost."""
        found, costs = descend(
            partial(self._metric, thumbnail),
            np.linalg.inv(poses),
            self.pivot,
            reach=_LONGEST_STEP * thumbnail.sigma,
            tolerance=_SETTLED * thumbnail.sigma,
            steps=steps,
        )
        return np.linalg.inv(found), np.minimum(costs, 1)

    @cached_property
    def _arms(self) -> np.ndarray:
        """The points, from the pivot."""
        return (self.points - self.pivot.centre[:, None]).astype(np.float32, order="C")

    def _metric(
        self, thumbnail: Thumbnail, to_scanner: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        from_pivot = to_scanner.copy()
        from_pivot[:, :3, 3] += to_scanner[:, :3, :3] @ self.pivot.centre
        products, counts = thumbnail.unexplained(self._arms, from_pivot, self.features, self.known)
        to_mm = self.pivot.to_mm
        total, left, variances = products[:, 0, 0], products[:, 1], products[:, 0, :1, 0] + 1e-9
        costs = (left[:, 0, :1] + 1e-9) / variances
        slopes = (left[:, 0, 1:] - costs * total[:, 1:]) / (variances * to_mm)
        costs[counts < _LEAST_COVER * np.count_nonzero(self.known)] = 1
        curvatures = left[:, 1:, 1:] / (variances[..., None] * to_mm * to_mm[:, None])
        return costs[:, 0], slopes, curvatures
