"""Low-resolution copies of a run's volumes, and measures of each that do not depend on pose."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from shard_nipype.parallel import thread_map

WIDTH = 32  # voxels in plane, at most: a head is then about 20 across
_FLOOR_SAMPLES = 50_000  # they give a noise floor to about 1%
_FLOOR_SHARE = 0.3  # of a field of view; a head leaves more than this empty
_STRIPED = 0.06  # still heads reach 0.04; one lost shot in 14 gives 0.13


@dataclass(frozen=True, eq=False)
class Thumbnails:
    """Volumes averaged in plane. Every slice is kept, so that lost shots can be seen."""

    images: np.ndarray  # (volume, slice, row, column)
    affine: np.ndarray  # (column, row, slice, 1) to world mm
    floors: np.ndarray  # (volume,): the mean of the darkest voxels, before averaging
    slice_floors: np.ndarray  # (volume, slice): likewise

    @cached_property
    def head(self) -> np.ndarray:
        """The voxels that are bright in a typical volume."""
        sizes = np.abs(self.images).mean(axis=(1, 2, 3))
        typical = np.tensordot(np.divide(1, sizes, where=sizes > 0, out=0 * sizes), self.images, 1)
        return typical >= np.mean(dark_and_bright(typical))

    @cached_property
    def in_head(self) -> np.ndarray:
        """(volume, voxel)."""
        return self.images.reshape(len(self.images), -1).compress(self.head.ravel(), axis=1)

    @cached_property
    def levels(self) -> np.ndarray:
        """Each volume's brightness: the mean of as many of its brightest voxels as a head has."""
        count = int(self.head.sum())
        brightest = (np.partition(image, -count, axis=None)[-count:] for image in self.images)
        return np.array([values.mean(dtype=float) for values in brightest])

    @cached_property
    def profiles(self) -> np.ndarray:
        """(volume, slice): the mean signal."""
        return np.maximum(self.images, 0).mean(axis=(2, 3), dtype=float)

    @cached_property
    def peaks(self) -> np.ndarray:
        """The signal of each volume's two brightest slices, which lost shots seldom both reach."""
        return np.sort(self.profiles, axis=1)[:, -2:].mean(axis=1)

    @cached_property
    def stripes(self) -> np.ndarray:
        return _stripes(self.profiles)

    @cached_property
    def even_noise(self) -> np.ndarray:
        """Which volumes have a floor that no dropout has lowered, as one may after denoising."""
        stripes, known = _stripes(self.slice_floors), self.floors > 0
        return (
            known & (stripes <= 1.5 * np.quantile(stripes[known], 0.25)) if known.any() else known
        )

    @cached_property
    def intact(self) -> np.ndarray:
        """Which volumes have signal, and neither had dropouts nor moved much between them."""
        if not (lit := self.levels > 0).any():
            return lit
        # Few or thick slices differ from each other in every volume.
        return lit & (self.stripes <= max(_STRIPED, 2 * self.stripes[lit].min()))


def dark_and_bright(values: np.ndarray) -> np.ndarray:
    """The levels of an image's background, and of its brightest tissue."""
    return np.quantile(values, [0.1, 0.95])


def thumbnails_of(
    series: np.ndarray, affine: np.ndarray, *, width: int = WIDTH, threads: int = 1
) -> Thumbnails:
    """`series` is (volume, slice, row, column), and `affine` its stack's."""
    rows, columns = (_averaging(length, width) for length in series.shape[2:])
    images = np.array(thread_map(lambda volume: (rows @ volume) @ columns.T, series, threads))
    factors = np.array([series.shape[3] / len(columns), series.shape[2] / len(rows), 1])
    scaling = np.diag([*factors, 1])
    scaling[:3, 3] = (factors - 1) / 2
    floors = np.array(thread_map(_floors, series, threads))
    return Thumbnails(images, affine @ scaling, floors[:, 0], floors[:, 1:])


def _averaging(length: int, width: int) -> np.ndarray:
    """The matrix that averages `length` samples into at most `width` equal bins."""
    edges = np.linspace(0, length, min(length, width) + 1)
    overlaps = np.diff(np.clip(edges[:, None] - np.arange(length), 0, 1), axis=0)
    return (overlaps / overlaps.sum(axis=1, keepdims=True)).astype(np.float32)


def _floors(volume: np.ndarray) -> np.ndarray:
    """The mean of the darkest voxels of the whole volume, and then of each slice."""
    values = np.abs(volume.reshape(len(volume), -1)[:, :: (volume.size // _FLOOR_SAMPLES) | 1])
    values[values == 0] = np.inf  # scanners zero what they take for background
    return np.concatenate([_darkest(values.reshape(1, -1)), _darkest(values)])


def _darkest(rows: np.ndarray) -> np.ndarray:
    counts = (_FLOOR_SHARE * np.isfinite(rows).sum(axis=1)).astype(int)
    most = int(counts.max())
    lowest = np.sort(np.partition(rows, most)[:, :most])
    darkest = np.arange(most) < counts[:, None]
    return lowest.sum(axis=1, where=darkest, dtype=float) / np.maximum(counts, 1)


def _stripes(profiles: np.ndarray) -> np.ndarray:
    """How much a slice's value differs from the mean of its neighbours', as a share."""
    curvature = np.abs(np.diff(profiles, 2, axis=1)).sum(axis=1) / 2
    return curvature / np.maximum(profiles.sum(axis=1), np.finfo(float).tiny)
