"""Each volume's rough pose, found without a mean image.

The mean of a head that lay in two postures is a double exposure, and each half of the scan would
settle on its own half of it. So the target starts as one volume, and grows by those that were
aligned with it, outwards in time. A volume that fits poorly is tried at many other poses.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import product

import numpy as np
from scipy import ndimage

from shard_nipype.geometry.acquisition import Pivot
from shard_nipype.geometry.poses import about, exp_twist
from shard_nipype.geometry.resampling import Image
from shard_nipype.geometry.smooth_image import transformed, voxel_sizes
from shard_nipype.motion.thumbnails import Target, Thumbnail
from shard_nipype.parallel import thread_map

# Lengths are shares of the brain's root-mean-square radius.
_FINE, _COARSE = 0.075, 0.17  # the blurs
_RIM = 0.2  # around the brain: its outline is most of the evidence
_POINTS = 3000, 500  # at each blur
# Between the rotations that are tried, and the largest of them. A descent bridges half a step.
_SEARCH_STEP, _SEARCH_REACH = np.radians(35), np.radians(80)
_FURTHEST = np.radians(110)  # from one volume to the next
MODEL_ERROR = 0.015  # of the variance: a smaller difference between costs is no evidence
_POOR = 1.5  # times the usual cost: then other poses are tried
_FAILED = 2.5  # likewise: then the volume does not join the target
_CLEARLY_BETTER = 0.85  # of the cost near the last pose: only then did the head jump
_FIRST = 4  # volumes on each side of the reference, which met a target of few others
_SAME_CONTRAST = 0.35  # the span of `_contrast_level` within which volumes look alike
_FLUID_BVALUE = 200.0  # s/mm²: below it, even fluid's signal changes little
_LEAST_BLURS = 0.6, 0.9  # voxels, of the fine and the coarse blur
_COMMON = 0.4  # of the commonest contrast's volumes: a brighter one with as many is preferred
_NEAREST = 0.25  # the share of its contrast's volumes that the reference must resemble
_STEPS = 10  # of a descent, at most
_FOLLOWED = 4  # of the rotations, that are followed up at the fine blur
_CENTRING_STEPS = 4  # towards the centre of brightness
_BRIGHT = 0.7  # the quantile at which brightness is capped for that, so that fluid does not pull
_CONTRASTS = 3  # nearest ones that predict a volume at the fine blur; one fewer at the coarse


@dataclass(frozen=True)
class Track:
    poses: np.ndarray  # (volume, 4, 4), from the scanner to the reference volume's head
    costs: np.ndarray  # (volume,) as `Target` has them; NaN for a volume without signal
    fits_well: np.ndarray  # (volume,) whether it fits about as well as others of its contrast


class Tracker:
    """`read` gives a volume and its affine; `brain` is a mask as it lay in the `reference` volume.

    With `outline`, what lies just around the brain counts too.
    """

    def __init__(
        self,
        read: Callable[[int], Image],
        bvalues: np.ndarray,
        brain: Image,
        *,
        outline: bool = True,
        threads: int = 1,
    ) -> None:
        voxels = np.argwhere(brain.values)[:, ::-1].T.astype(float)
        self.pivot = Pivot.of(transformed(brain.affine, voxels).T)
        radius, voxel = self.pivot.radius, voxel_sizes(brain.affine).min()
        self._points = [_lattice(brain, _RIM * radius * outline, count) for count in _POINTS]
        self._sigmas = np.maximum(
            [_FINE * radius, _COARSE * radius], np.multiply(_LEAST_BLURS, voxel)
        ).tolist()
        self._outline, self._threads = outline, threads

        def shrink(volume: int) -> list[Thumbnail] | None:
            image = read(volume)
            if not image.values.any():
                return None
            return [
                Thumbnail(image.values, image.affine, sigma, radius, outline)
                for sigma in self._sigmas
            ]

        found = thread_map(shrink, range(len(bvalues)), threads)
        self._thumbnails = {volume: pair for volume, pair in enumerate(found) if pair}
        self._contrasts = contrast_classes(bvalues)
        self._levels = _contrast_level(
            np.bincount(self._contrasts, bvalues) / np.bincount(self._contrasts)
        )
        # Per volume in the target and per set of points: its fine and coarse values, and 1 if seen.
        self._added: dict[int, list[np.ndarray]] = {}
        self._sums = [
            np.zeros((len(self._levels), 3, x.shape[1]), np.float32) for x in self._points
        ]

    def most_typical(self, poses: np.ndarray, among: np.ndarray) -> int:
        """The volume at `poses` that is most like some others, of a strong and common contrast."""
        volumes = np.array([v for v in self._thumbnails if among[v]] or list(self._thumbnails))
        counts = np.bincount(self._contrasts[volumes])
        volumes = volumes[self._contrasts[volumes] == np.argmax(counts >= _COMMON * counts.max())]
        seen = np.array(
            [self._thumbnails[v][0].sample(self._points[1], poses[v])[0] for v in volumes]
        )
        seen -= seen.mean(axis=1, keepdims=True)
        seen /= np.linalg.norm(seen, axis=1, keepdims=True) + 1e-30
        nearest = np.sort(seen @ seen.T, axis=1)[:, -1 - int(_NEAREST * len(volumes)) :]
        return int(volumes[nearest.sum(axis=1).round(4).argmax()])

    def track(self, reference: int, guesses: np.ndarray | None = None) -> Track:
        """Starting each volume at its neighbour's pose, or at its own of some `guesses`."""
        count = len(self._contrasts)
        if reference not in self._thumbnails:
            reference = min(self._thumbnails, key=lambda volume: abs(volume - reference))
        poses = np.tile(np.eye(4), (count, 1, 1)) if guesses is None else guesses.copy()
        costs = np.full(count, np.nan)
        self._add(reference, poses[reference])
        for volumes in (range(reference + 1, count), range(reference - 1, -1, -1)):
            last = reference
            for volume in volumes:
                poses[volume] = poses[last] if guesses is None else guesses[volume]
                if volume in self._thumbnails:
                    usual = self._usual(costs, volume)
                    poses[volume], costs[volume] = self._place(volume, poses[volume, None], usual)
                    if not costs[volume] > _FAILED * usual:
                        self._add(volume, poses[volume])
                        last = volume
        # Now that the target is good, a volume may do better from the pose after it.
        for volume in self._thumbnails:
            usual = self._usual(costs, volume)
            if not costs[volume] <= _POOR * usual or abs(volume - reference) < _FIRST:
                self._remove(volume)
                starts = poses[np.clip([volume, volume - 1, volume + 1], 0, count - 1)]
                if self._added:
                    poses[volume], costs[volume] = self._place(volume, starts, usual)
                self._add(volume, poses[volume])
        usuals = np.array([self._usual(costs, volume) for volume in range(count)])
        return Track(poses, costs, np.isfinite(costs) & ~(costs > _FAILED * usuals))

    def compare(self, volume: int, poses: np.ndarray) -> np.ndarray:
        """A volume's costs at some poses, against all the others that `track` placed."""
        own = self._remove(volume)
        costs = self._target(volume, 0).fit(self._thumbnails[volume][0], poses, 0)[1]
        self._include(volume, own)
        return costs

    def _usual(self, costs: np.ndarray, volume: int) -> float:
        """The cost of others of its contrast; NaN before the first."""
        peers = np.sort(costs[(self._contrasts == self._contrasts[volume]) & np.isfinite(costs)])
        return float(peers[(len(peers) - 1) // 2]) + MODEL_ERROR if len(peers) else np.nan

    def _place(self, volume: int, starts: np.ndarray, usual: float) -> tuple[np.ndarray, float]:
        fine, coarse = self._thumbnails[volume]
        target = self._target(volume, 0)
        poses, costs = target.fit(fine, starts, _STEPS)
        pose, cost = poses[costs.argmin()], costs.min()
        if not cost <= _POOR * usual:
            turns = about(_turns(), -self.pivot.centre) @ starts[0]
            if self._outline:
                turns = self._centred(coarse, turns)
            search = partial(self._target(volume, 1).fit, coarse, steps=_STEPS)
            found = thread_map(
                search, np.array_split(turns, min(self._threads, len(turns))), self._threads
            )
            poses, costs = map(np.concatenate, zip(*found, strict=True))
            # A head is nearly its own image after half a turn, which no neck allows.
            cosines = (np.einsum("pij,ij->p", poses[:, :3, :3], starts[0, :3, :3]) - 1) / 2
            costs[cosines < np.cos(_FURTHEST)] = np.inf
            poses, costs = target.fit(fine, poses[np.argsort(costs)[:_FOLLOWED]], _STEPS)
            if costs.min() < _CLEARLY_BETTER * cost:
                pose, cost = poses[costs.argmin()], costs.min()
        return pose, float(cost)

    def _centred(self, thumbnail: Thumbnail, poses: np.ndarray) -> np.ndarray:
        """Shifted so that the brain lies over the bright mass near it, however far that moved."""
        points, centre = self._points[1], self.pivot.centre
        pose = poses[0].copy()
        for _ in range(_CENTRING_STEPS):
            values, seen = thumbnail.sample(points, pose)
            mass = np.clip(values * seen, 0, np.quantile(values, _BRIGHT)) + 1e-30
            pose[:3, 3] -= points @ mass / mass.sum() - centre
        moved = poses @ np.linalg.inv(poses[0]) @ pose
        return np.concatenate([poses[:1], moved])

    def _target(self, volume: int, level: int) -> Target:
        """From the volumes of the nearest contrasts, but never from the volume itself."""
        sums, points = self._sums[level], self._points[level]
        filled = np.flatnonzero(sums[:, 2].max(axis=1) > 0.5)
        distances = np.abs(self._levels[filled] - self._levels[self._contrasts[volume]])
        nearest = sums[filled[np.argsort(distances, kind="stable")[: _CONTRASTS - level]]]
        means = nearest[:, :2] / np.maximum(nearest[:, 2:], 0.5)
        sharp, soft = means[0]
        # Powers and the softer image let dark fluid within the brain differ from dark air.
        features = [np.ones_like(soft), *means[:, level], soft * soft]
        if level == 0:
            features += [soft, sharp * sharp, sharp * soft]
        known = nearest[:, 2].min(axis=0) > 0.5
        return Target(points, np.array(features, np.float32), known, self.pivot)

    def _add(self, volume: int, pose: np.ndarray) -> None:
        parts = []
        for points in self._points:
            (sharp, seen), (soft, _) = (x.sample(points, pose) for x in self._thumbnails[volume])
            level = np.abs(sharp[seen]).mean() + 1e-30 if seen.any() else 1
            parts.append(np.array([sharp / level, soft / level, seen]) * seen)
        self._include(volume, parts)

    def _include(self, volume: int, parts: Sequence[np.ndarray]) -> None:
        for sums, part in zip(self._sums, parts, strict=False):
            sums[self._contrasts[volume]] += part
        if parts:
            self._added[volume] = list(parts)

    def _remove(self, volume: int) -> list[np.ndarray]:
        parts = self._added.pop(volume, [])
        for sums, part in zip(self._sums, parts, strict=False):
            sums[self._contrasts[volume]] -= part
        return parts


def _contrast_level(bvalues: np.ndarray) -> np.ndarray:
    return np.log(bvalues + _FLUID_BVALUE)


def contrast_classes(bvalues: np.ndarray) -> np.ndarray:
    """Numbered by rising b-value; with or without shells."""
    levels, classes = _contrast_level(bvalues), np.full(len(bvalues), -1)
    while (left := classes < 0).any():
        classes[left & (levels <= levels[left].min() + _SAME_CONTRAST)] = classes.max() + 1
    return classes


def _lattice(brain: Image, rim: float, count: int) -> np.ndarray:
    """About `count` world points (3, n), evenly within the brain and `rim` mm around it."""
    sizes, voxels = voxel_sizes(brain.affine)[::-1], np.argwhere(brain.values)
    spacing = (len(voxels) * sizes.prod() * (1 + 3 * _RIM * bool(rim)) / count) ** (1 / 3)
    low, high = voxels.min(axis=0), voxels.max(axis=0)
    halves = np.ceil(((high - low) / 2 * sizes + rim) / spacing).astype(int)
    offsets = np.indices(2 * halves + 1) - halves[:, None, None, None]
    at = (offsets.T * spacing / sizes + (low + high) / 2).T
    inside = ndimage.map_coordinates(brain.values.astype(np.float32), at, order=1) > 0.5
    if rim:
        inside = ndimage.distance_transform_edt(~inside) * spacing <= max(rim, spacing)
    return transformed(brain.affine, at[::-1, inside]).astype(np.float32)


@cache
def _turns() -> np.ndarray:
    """Rotations on a lattice, the first of them none."""
    steps = sorted(product(range(-2, 3), repeat=3), key=np.linalg.norm)
    vectors = np.array(steps) * _SEARCH_STEP
    vectors = vectors[np.linalg.norm(vectors, axis=1) <= _SEARCH_REACH]
    return exp_twist(np.column_stack([np.zeros_like(vectors), vectors]))
