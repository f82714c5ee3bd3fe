"""The slices as registration sees them."""

from dataclasses import dataclass

import numpy as np

from shard_nipype.constants import FWHM_PER_SIGMA
from shard_nipype.kernels.slices import mask_weights
from shard_nipype.model.forward import Group
from shard_nipype.model.slices import FULL_WEIGHT, Series, filter_slices, smoothing_matrix
from shard_nipype.scanner.blocks import Blocks

_MOSTLY_USABLE = 0.9  # the share of a smoothed pixel from which its weight rises to 1
_SIGMA_PER_STRIDE = 0.3  # pixels of smoothing that allow a step of one more between samples
_LARGE_SLICE = 72  # pixels a side: every third of them still outlines the head's structures
_UNUSABLE = 20  # pixel weights below this mark data that may be anything


@dataclass(frozen=True)
class SmoothedStack:
    """A stack's slices, smoothed in-plane and thinned as far as that allows."""

    filters: list[np.ndarray]  # for the rows and the columns
    positions: list[np.ndarray]  # of its pixels among the window's, likewise
    to_window: np.ndarray  # 4×4
    pixels_per_sample: float  # how many of its pixels share their noise
    labels: np.ndarray  # each pixel's block
    blocks: int  # in a slice
    bends: np.ndarray | None  # of its slices, in its own pixels

    @classmethod
    def of(cls, blocks: Blocks, fwhm: float) -> "SmoothedStack":
        stack = blocks.stack
        sigmas, lengths = (
            fwhm / FWHM_PER_SIGMA / stack.window.spacing[1::-1],
            stack.window.shape[1:],
        )
        stride = 2 if sigmas.min() > _SIGMA_PER_STRIDE * 2 else 1
        if sigmas.min() > _SIGMA_PER_STRIDE * 3 and min(lengths) >= _LARGE_SLICE:
            stride = 3
        # Centred, so that the order in which an image is stored makes no difference.
        positions = [np.arange(0, n, stride) + (n - 1) % stride / 2 for n in lengths]
        filters = list(map(smoothing_matrix, lengths, sigmas, positions))
        to_window = np.diag([stride, stride, 1.0, 1])
        to_window[:2, 3] = positions[1][0], positions[0][0]
        shared = 1 / np.prod([np.square(matrix).sum(axis=1).mean() for matrix in filters])
        labels, count = blocks.labels(*positions).ravel(), blocks.shape[1] * blocks.shape[2]
        shape = stack.window.shape[0], *map(len, positions)
        bends = stack.warp.bends(stack.window.affine @ to_window, shape) if stack.warp else None
        return cls(filters, positions, to_window, shared / stride**2, labels, count, bends)

    def read(
        self, series: Series, group: Group, region: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A group's slices, and their pixel weights within a `region` of the grid."""
        data = filter_slices(series.read(group.volume, group.slices), *self.filters)
        given = series.pixel_weights(group.volume, group.slices)
        if series.acquisition.scan.mask_volume is not None:
            # Nor may smoothing bring in what lies around it.
            given = mask_weights(region, group.planes, given, group.bends)
        planes = (group.planes @ self.to_window).astype(np.float32)
        bends = None if self.bends is None else self.bends[group.slices]
        weights = mask_weights(region, planes, self._thinned(given), bends)
        holed = np.flatnonzero(given.min(axis=(1, 2)) < _UNUSABLE)
        if len(holed):  # smoothing has spread what was not to be used
            usable = filter_slices((given[holed] >= _UNUSABLE).astype(np.float32), *self.filters)
            weights[holed] = weights[holed] * np.interp(usable, (_MOSTLY_USABLE, 1), (0, 1))
        return data, weights

    def _thinned(self, weights: np.ndarray) -> np.ndarray:
        """The least of the pixel weights around each position."""
        if weights.min() == FULL_WEIGHT:
            return np.full((len(weights), *map(len, self.positions)), FULL_WEIGHT, np.uint8)
        for axis, positions in enumerate(self.positions, start=1):
            around = (
                weights.take(side(positions).astype(int), axis) for side in (np.floor, np.ceil)
            )
            weights = np.minimum(*around)
        return weights
