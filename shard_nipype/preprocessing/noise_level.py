"""Measuring a run's noise, by Marchenko-Pastur PCA of tiles within its slices.

A tile lies in one slice, so a head that moves between the slices adds few components. It still
adds some that pass for noise: the level is an upper bound, which the aligned fit may lower.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import ndimage

from shard_nipype.noise import Noise
from shard_nipype.parallel import chunks, thread_map
from shard_nipype.preprocessing.arrays import by_brightness, spread_over, unit_scaled
from shard_nipype.preprocessing.denoise import independent_strides
from shard_nipype.preprocessing.interpolation import Size
from shard_nipype.preprocessing.mask import bright_level
from shard_nipype.preprocessing.mppca import denoise_patches
from shard_nipype.preprocessing.noise_floor import Magnitude, judge_floor

_TILE = 12  # acquired pixels a side
_CELLS = 10  # of the map, along each axis
_VOLUMES = 96  # that stand for the series
_TILES_AT_ONCE = 32
_ROUNDS = 5  # in which σ rises to its value
_MAP_SIGMA = 0.6  # cells, over which the map is smoothed


@dataclass(frozen=True)
class _Tile:
    cell: tuple[int, ...]
    spread: float  # the standard deviation of its noise; 0 if that cannot be told
    means: np.ndarray  # a sample of its denoised values

    def sigma(self, magnitude: Magnitude | None) -> float:
        """σ, such that the `spread`² of a `magnitude` is σ² times the mean ξ."""
        sigma = np.array(self.spread, np.float32)
        if magnitude and self.means.size:
            for _ in range(_ROUNDS):
                sigma = self.spread / np.sqrt(magnitude.variance(self.means, sigma).mean())
        return float(sigma)


class NoiseTiles:
    """A tile in each cell of the head, for a (volume, slice, row, column) series."""

    def __init__(self, series: np.ndarray, size: Size, threads: int = 1) -> None:
        self._series, self._strides = series, tuple(np.divide(series.shape[2:], size).tolist())
        down, across = independent_strides(series, size)
        lattice = np.asarray(series)[:, :, ::down, ::across]
        volumes = spread_over(by_brightness(series), _VOLUMES)
        bright, scale = unit_scaled(np.abs(lattice[volumes[0] if len(volumes) else 0]))
        # Tiles overlap by about half at most: any more would see the same samples.
        distinct = -(-np.array(bright.shape) // [1, _TILE // 2, _TILE // 2])
        self._scale, self._cells = scale.item(), np.minimum(distinct, _CELLS)
        boxes = list(_boxes_in_head(bright, self._cells)) if len(volumes) else []

        def measure(part: slice) -> list[_Tile]:
            samples = np.array([lattice[:, *box][volumes] for _, box in boxes[part]], np.float32)
            samples = samples.reshape(len(samples), len(volumes), -1).mT / np.float32(self._scale)
            found = denoise_patches(np.ascontiguousarray(samples))
            rows = max(samples.shape[1] - 1, len(volumes))  # each signal component uses up one
            spreads = found.sigma * np.sqrt(rows / np.maximum(rows - found.rank, 1))
            return [
                _Tile(cell, float(spreads[n]), found.signal[n, ::5][samples[n, ::5] != 0])
                for n, (cell, _) in enumerate(boxes[part])
            ]

        parts = thread_map(measure, chunks(len(boxes), _TILES_AT_ONCE), threads)
        self._tiles = [tile for part in parts for tile in part]

    def noise(self, magnitude: Magnitude | None = None) -> Noise:
        """For a `magnitude`, whose variance is σ² ξ; or else for data of the variance σ²."""
        sigmas = np.zeros(self._cells)
        for tile in self._tiles:
            sigmas[tile.cell] = tile.sigma(magnitude)
        if not sigmas.any():
            return Noise(strides=self._strides)
        level = float(np.median(sigmas[sigmas > 0]))
        nearest = ndimage.distance_transform_edt(sigmas == 0, None, False, True)
        pattern = ndimage.median_filter(sigmas[tuple(nearest)] / level, 3, mode="nearest")
        pattern = ndimage.gaussian_filter(pattern, _MAP_SIGMA, mode="nearest").round(3)
        channels = magnitude.channels if magnitude else 0.0
        return Noise(level * self._scale, pattern, channels, self._strides)

    def with_floor(self) -> Noise:
        """For magnitude data. Raises `UntrustedFloor`."""
        shape = self._series.shape[1:]
        floor = judge_floor(self._series, lambda x: noise_map(self.noise(x), shape))
        return self.noise(Magnitude(floor.channels))


def _boxes_in_head(
    bright: np.ndarray, cells: np.ndarray
) -> Iterator[tuple[tuple[int, ...], tuple[slice, ...]]]:
    """The cells that hold tissue, each with the tile at its middle."""
    head, shape = bright > 0.5 * bright_level(bright), np.array(bright.shape)
    tile, least = np.minimum([1, _TILE, _TILE], shape), min(head.mean(), 0.5) / 2
    spans = []
    for length, count, side in zip(shape, cells, tile, strict=True):
        middles = (np.arange(count) + 0.5) * length / count
        starts = np.clip((middles - side / 2).round().astype(int), 0, length - side)
        spans.append([slice(start, start + side) for start in starts.tolist()])
    for cell, box in zip(product(*map(range, cells)), product(*spans), strict=True):
        if np.count_nonzero(part := head[box]) / part.size > least:
            yield cell, box


def noise_map(noise: Noise, shape: tuple[int, ...]) -> np.ndarray:
    """σ at each (slice, row, column) of its run."""
    sigma = (noise.pattern * noise.level).astype(np.float32)
    for axis, (cells, length) in enumerate(zip(noise.pattern.shape, shape, strict=True)):
        places = (np.arange(length) + 0.5) * cells / length - 0.5
        matrix = np.array([np.interp(places, range(cells), unit) for unit in np.eye(cells)], "f4")
        sigma = np.moveaxis(np.tensordot(matrix.T, sigma, (1, axis)), 0, axis)
    return sigma
