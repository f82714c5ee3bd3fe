"""Rigid alignment of whole volumes, within or across contrasts.

The fixed image is cut into small blocks. In each, the moving image is regressed on features of
the fixed one, and the cost is the logarithm of the share of variance left unexplained: a local
mutual information. Gain, shading and inverted contrast therefore do not matter, and a block
where the two images show different things counts for little.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from shard_nipype.geometry.acquisition import Pivot
from shard_nipype.geometry.smooth_image import (
    SmoothImage,
    finite,
    rigid_derivatives,
    rigid_step,
    transformed,
    voxel_sizes,
)
from shard_nipype.motion.descent import descend
from shard_nipype.parallel import serial_blas

_FINEST = 0.45  # voxels of blur; more mixes tissues, which biases the pose across contrasts
# Of the brain's radius, the blurs of the two coarse levels: each reaches about twice that far.
_WIDE, _MIDDLE = 0.1, 0.05
_SPACING = 1.5  # blurs between the points of a coarse level
_FINE_SIDE, _COARSE_SIDE = 4, 8  # points along a block's side
_MOST_POINTS = 56_000  # in all blocks, which bounds the time
_FEWEST_POINTS = 40  # in a block: several for each feature
_SOFTER = 2  # times the blur: a second copy of the fixed image, as a feature
_MODEL_ERROR = 0.01  # the share of variance that no block is expected to explain
_MOST_STEPS = 20  # of one descent
_CONVERGED = 0.004  # of the blur: a shorter step ends it
_START_ANGLE = np.radians(15)  # between starts: about as far as one descent reaches
_FOLLOWED = 6  # starts that are followed up at a finer level
_FACE_MARGIN = 0.5  # voxels: nearer to a face of the field of view, blurring invents values


@dataclass(frozen=True)
class _Level:
    """Both images at one scale, with the fixed one's features at the points of each block."""

    moving: SmoothImage
    points: np.ndarray  # (3, block × point), in world mm
    used: np.ndarray  # (block, point)
    features: np.ndarray  # (block, feature, point)
    centre: np.ndarray
    radius: float
    sigma: float


def align_volumes(
    fixed: np.ndarray,
    fixed_affine: np.ndarray,
    moving: np.ndarray,
    moving_affine: np.ndarray,
    mask: np.ndarray,
    *,
    initial: np.ndarray | None = None,
    coarse: bool = True,
) -> np.ndarray:
    """The rigid 4×4 matrix from world points of `fixed` to the matching ones of `moving`.

    Images are [z, y, x]; `fixed` may be (channel, z, y, x), and `mask` is on its grid. With
    `coarse`, the search reaches about 15 mm and 20° from `initial`; without, about a voxel.
    Where the images share too little to tell, the result is `initial`.
    """
    pose = np.eye(4) if initial is None else np.array(initial, float)
    mask = np.asarray(mask, bool)
    if not mask.any():
        return pose
    pair = _Pair.of(fixed, fixed_affine, moving, moving_affine, mask)
    with serial_blas():
        if coarse:
            pose = _descend(pair.middle(), _search(pair.wide(), pose))[0]
        return _descend(pair.fine(), pose)[0]


def align_from_starts(
    fixed: np.ndarray,
    fixed_affine: np.ndarray,
    moving: np.ndarray,
    moving_affine: np.ndarray,
    mask: np.ndarray,
    starts: Sequence[np.ndarray],
) -> tuple[np.ndarray, float]:
    """As `align_volumes`, from several poses, the likeliest first; and how well the images agree.

    The agreement is the share of the moving image's local variance that the pose explains, of
    what is left unexplained a tenth of the brain's radius away. It is near 0 for a wrong pose.
    """
    pair = _Pair.of(fixed, fixed_affine, moving, moving_affine, mask)
    with serial_blas():
        wide, middle, fine = pair.wide(), pair.middle(), pair.fine()
        # The widest level reaches furthest, but can lead a good start astray: it blurs the skull.
        reached = sorted((_descend(wide, start) for start in starts), key=lambda x: x[1])
        followed = [*starts[:_FOLLOWED], *(pose for pose, _ in reached[: _FOLLOWED // 2])]
        found = [_descend(middle, start) for start in followed]
        pose = _descend(fine, min(found, key=lambda result: result[1])[0])[0]
        cost = _Cost(fine, pose)
        if not len(cost.counts):
            return pose, 0.0
        shifts = _WIDE * pair.radius * np.vstack([np.eye(6)[:3], -np.eye(6)[:3]])
        here, *away = cost(np.array([pose, *(pose @ rigid_step(x, fine.centre) for x in shifts)]))[
            0
        ]
        return pose, float(-np.expm1(2 * (here - np.mean(away))))


def _unit_scale(image: np.ndarray) -> np.ndarray:
    image = finite(image)
    return image / (np.abs(image).mean(dtype=float).astype(np.float32) or 1)


def _lattice(
    mask: np.ndarray, steps: np.ndarray, side: int, stride: int
) -> tuple[np.ndarray, np.ndarray]:
    """Voxel positions (3, block, point), `steps` apart, and which are in `mask` or beside it."""
    box = ndimage.find_objects(mask.astype(np.uint8))[0]
    axes, nearest = [], []
    for part, step, length in zip(box, steps[::-1], mask.shape, strict=True):
        count = side * int(np.ceil(((part.stop - part.start) / step + 2) / side))
        axes.append(round((part.start + part.stop - count * step) / 2) + step * np.arange(count))
        nearest.append(np.clip(np.rint(axes[-1]), 0, length - 1).astype(int))

    near = ndimage.binary_dilation(mask[np.ix_(*nearest)])
    counts = near.astype(np.int16)
    for axis in range(3):
        counts = sum(np.moveaxis(sliding_window_view(counts, side, axis), -1, 0))
    corners = np.argwhere(counts[::stride, ::stride, ::stride] >= _FEWEST_POINTS)
    # A sample of the blocks, which the golden ratio spreads evenly and out of step with the grid.
    rank = np.arange(len(corners)) * 0.618034 % 1 * len(corners)
    corners = stride * corners[rank * side**3 < _MOST_POINTS]
    z, y, x = corners.T[..., None] + np.indices((side,) * 3).reshape(3, 1, -1)
    return np.stack([axes[2][x], axes[1][y], axes[0][z]]).astype(np.float32), near[z, y, x]


@dataclass(frozen=True)
class _Pair:
    channels: list[np.ndarray]
    affine: np.ndarray
    moving: np.ndarray
    moving_affine: np.ndarray
    mask: np.ndarray
    radius: float
    voxel: float  # mm, of the fixed image
    coarser: float  # mm, of either

    @classmethod
    def of(
        cls,
        fixed: np.ndarray,
        affine: np.ndarray,
        moving: np.ndarray,
        moving_affine: np.ndarray,
        mask: np.ndarray,
    ) -> "_Pair":
        voxel = abs(np.linalg.det(affine)) ** (1 / 3)
        radius = voxel * (mask.sum() * 3 / (4 * np.pi)) ** (1 / 3)
        coarser = max(voxel, abs(np.linalg.det(moving_affine)) ** (1 / 3))
        channels = [_unit_scale(channel) for channel in fixed.reshape(-1, *mask.shape)]
        moving = _unit_scale(moving)
        return cls(channels, affine, moving, moving_affine, mask, radius, voxel, coarser)

    def wide(self) -> _Level:
        return self.coarse(_WIDE * self.radius)

    def middle(self) -> _Level:
        return self.coarse(_MIDDLE * self.radius)

    def coarse(self, sigma: float) -> _Level:
        return self.level(sigma, max(_SPACING * sigma, self.voxel), fine=False)

    def fine(self) -> _Level:
        return self.level(0, self.coarser, fine=True)

    def level(self, sigma: float, spacing: float, *, fine: bool) -> _Level:
        """Wide blocks with few features reach far; small ones with more have little bias."""
        side, stride = (_FINE_SIDE, 1) if fine else (_COARSE_SIDE, _COARSE_SIDE)
        sigma = max(sigma, _FINEST * self.coarser)
        voxels, used = _lattice(self.mask, spacing / voxel_sizes(self.affine), side, stride)
        points = transformed(self.affine, voxels.reshape(3, -1))
        features = []
        for channel in self.channels:
            image = SmoothImage(channel, self.affine, sigma)
            value, gradient = image.sample(points, np.eye(4))
            features += [value, value**2]
            if fine:
                # With these, an edge may be softer or lie further out in one contrast, as the
                # brain's does where fluid vanishes, without that being taken for a shift.
                softer = SmoothImage(channel, self.affine, _SOFTER * sigma)
                features += [softer.sample(points, np.eye(4))[0], np.linalg.norm(gradient, axis=0)]
        used &= image.depth(points, np.eye(4)).reshape(used.shape) >= _FACE_MARGIN
        stacked = np.stack([feature.reshape(used.shape) for feature in features], axis=1)
        centre = points[:, used.ravel()].sum(1, dtype=float) / max(used.sum(), 1)
        moving = SmoothImage(self.moving, self.moving_affine, sigma)
        return _Level(moving, points, used, stacked, centre, self.radius, sigma)


class _Cost:
    """The `Metric` near one pose, over the points that the moving image covers at that pose."""

    def __init__(self, level: _Level, pose: np.ndarray) -> None:
        covered = level.moving.depth(level.points, pose) >= _FACE_MARGIN
        used = level.used & covered.reshape(level.used.shape)
        kept = used.sum(1) >= _FEWEST_POINTS
        self.level, self.pose = level, pose
        self.used = used[kept, None].astype(np.float32)
        self.counts = self.used.sum(2)[:, 0]
        self.points = level.points.reshape(3, *used.shape)[:, kept].reshape(3, -1)
        features = self._centred(level.features[kept]).astype(float)
        features /= np.linalg.norm(features, axis=2, keepdims=True) + 1e-6
        spread, axes = np.linalg.eigh(features @ features.mT)
        self.basis = (axes.mT @ features / np.sqrt(spread + 1e-6)[..., None]).astype(np.float32)

    def _centred(self, rows: np.ndarray) -> np.ndarray:
        return (rows - rows @ self.used.mT / self.counts[:, None, None]) * self.used

    def __call__(self, poses: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        costs, slopes, curvatures = map(np.array, zip(*map(self._at, poses), strict=True))
        return costs, slopes, curvatures

    def _at(self, pose: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        value, gradient = self.level.moving.sample(self.points, pose)
        offsets = self.points - self.level.centre.astype(np.float32)[:, None]
        rows = np.vstack([value, rigid_derivatives(gradient, offsets / self.level.radius)])
        rows = self._centred(rows.reshape(7, len(self.counts), -1).transpose(1, 0, 2))
        # Products of the values and their six derivatives, before and after the regression.
        total = (rows @ rows.mT).astype(float)
        fitted = (rows @ self.basis.mT).astype(float)
        left = total * (1 + _MODEL_ERROR) - fitted @ fitted.mT
        flat = 1e-6 * self.counts  # keeps empty blocks neutral
        variance, residual = total[:, 0, 0] + flat, left[:, 0, 0] + flat
        share = self.counts / self.counts.sum()
        slope = (share / residual) @ left[:, 0, 1:] - (share / variance) @ total[:, 0, 1:]
        weight = share / residual * np.maximum(1 - residual / variance, _MODEL_ERROR)
        curvature = np.tensordot(weight, left[:, 1:, 1:], 1)
        return float(share @ np.log(residual / variance)) / 2, slope, curvature


def _descend(level: _Level, pose: np.ndarray) -> tuple[np.ndarray, float]:
    cost, sigma = _Cost(level, pose), level.sigma
    if not len(cost.counts):
        return pose, 0.0
    pivot, tolerance = Pivot(level.centre, level.radius), _CONVERGED * sigma
    found = descend(cost, pose[None], pivot, reach=sigma, tolerance=tolerance, steps=_MOST_STEPS)
    return found[0][0], float(found[1][0])


def _search(level: _Level, pose: np.ndarray) -> np.ndarray:
    """The best of the descents from `pose`, and from `pose` turned about each axis."""
    turns = _START_ANGLE * np.vstack([np.zeros(6), np.eye(6)[3:], -np.eye(6)[3:]])
    found = [_descend(level, pose @ rigid_step(turn, level.centre)) for turn in turns]
    best = min(found, key=lambda result: result[1])[0]
    return _descend(level, best)[0]
