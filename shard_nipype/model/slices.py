"""Reading slices, and the weights of their pixels, from memory-mapped runs."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import DTypeLike

from shard_nipype.geometry.acquisition import Acquisition
from shard_nipype.model.spectrum import cosines, frequencies
from shard_nipype.noise import Noise

FULL_WEIGHT = 255  # pixel weights are uint8


# Gives the zeros of a new series, in memory or in a file: from its name, its run's index, its
# (volume, slice, row, column) shape, its type, and the factor that its numbers stand for.
Allocate = Callable[[str, int, tuple[int, ...], DTypeLike, float], np.ndarray]


# Gives float32 zeros that need not fit into memory, from a name and a shape.
Create = Callable[[str, tuple[int, ...]], np.ndarray]


def zeros(name: str, shape: tuple[int, ...]) -> np.ndarray:
    return np.zeros(shape, np.float32)


def in_memory(
    name: str, run: int, shape: tuple[int, ...], dtype: DTypeLike, scale: float
) -> np.ndarray:
    return np.zeros(shape, dtype)


@dataclass(frozen=True)
class Series:
    """The data of a scan. Lists have an entry per run; arrays are in stack order."""

    acquisition: Acquisition
    values: list[np.ndarray]  # whole slices, or the stacks' windows
    scales: list[np.ndarray]  # (volume, slice) factors of the values
    # Layers of pixel weights, which multiply: on whole slices, on the window, or on its every
    # other pixel.
    weights: list[list[np.ndarray]] = field(default_factory=list)
    # By volume and slice: estimates, on the window, that are read in place of the data.
    filled: dict[int, dict[int, np.ndarray]] = field(default_factory=dict)
    gains: tuple[float, ...] = ()  # per run: the factor within `scales` that calibrates it

    @classmethod
    def of(
        cls,
        acquisition: Acquisition,
        values: list[np.ndarray],
        weights: list[np.ndarray] | None = None,
        scales: list[float] | None = None,
    ) -> "Series":
        """With at most one layer of pixel weights, and one scale for each run."""
        pairs = zip(values, scales or [1.0] * len(values), strict=True)
        factors = [np.full(run.shape[:2], scale, float) for run, scale in pairs]
        return cls(acquisition, values, factors).weighted(weights)

    def weighted(self, layer: list[np.ndarray] | None) -> "Series":
        """With one more layer of pixel weights, if there is one."""
        return replace(self, weights=[*self.weights, layer]) if layer else self

    def noise(self, run: int) -> Noise:
        """A run's noise, in the units that `read` gives."""
        return self.acquisition.stacks[run].noise.scaled(self.gains[run] if self.gains else 1.0)

    def read(self, volume: int, slices: np.ndarray, *, whole: bool = False) -> np.ndarray:
        """float32 (slice, row, column), within the window unless `whole`."""
        run = self.acquisition.run_of_volume[volume]
        stack = self.acquisition.stacks[run]
        index = volume - stack.volumes.start
        values = np.asarray(self.values[run][index])
        if not whole and values.shape != stack.window.shape:
            values = values[stack.window.box]
        scales = self.scales[run][index, slices, None, None].astype(np.float32)
        out = np.multiply(_chosen(values, slices), scales, order="C")
        for index, estimate in self.filled.get(volume, {}).items():
            out[slices == index] = estimate
        return out

    def pixel_weights(self, volume: int, slices: np.ndarray) -> np.ndarray:
        """uint8 (slice, row, column), within the window."""
        run = self.acquisition.run_of_volume[volume]
        stack = self.acquisition.stacks[run]
        shape = (len(slices), *stack.window.shape[1:])
        product = None
        for layer in self.weights:
            part = np.asarray(layer[run][volume - stack.volumes.start])
            if part.shape == stack.run.stack_shape:
                part = part[stack.window.box]
            part = _chosen(part, slices)
            if part.min() == FULL_WEIGHT:
                continue
            if part.shape != shape:
                part = enlarge(part, shape)
            if product is not None:
                part = (part * product.astype(np.uint16) // FULL_WEIGHT).astype(np.uint8)
            product = part
        if product is None:
            return np.full(shape, FULL_WEIGHT, np.uint8)
        if volume in self.filled:
            product = product.copy()
            product[np.isin(slices, list(self.filled[volume]))] = FULL_WEIGHT
        return np.require(product, requirements=["C", "W"])


def _chosen(volume: np.ndarray, slices: np.ndarray) -> np.ndarray:
    """`volume[slices]`, without a copy where that is all of it."""
    return volume if np.array_equal(slices, np.arange(len(volume))) else volume[slices]


def halved(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The shape of `array[..., ::2, ::2]`."""
    return (*shape[:-2], (shape[-2] + 1) // 2, (shape[-1] + 1) // 2)


def enlarge(weights: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """uint8 weights on every other pixel, repeated to fill slices of `shape`."""
    doubled = (weights.astype(np.uint16, order="C") * np.uint16(0x0101)).view(np.uint8)
    return doubled[..., : shape[2]].repeat(2, axis=1)[:, : shape[1]]


def to_pixel_weights(fractions: np.ndarray) -> np.ndarray:
    return (np.clip(fractions, 0, 1) * FULL_WEIGHT + 0.5).astype(np.uint8)


def smoothing_matrix(length: int, sigma: float, positions: np.ndarray) -> np.ndarray:
    """A Gaussian filter along one axis, with mirrored edges, evaluated at `positions`.

    It is defined by its frequency response, exactly as the prediction's smoothing is.
    """
    basis, omega = cosines(length), frequencies(length)
    waves = np.cos(np.outer(positions + 0.5, omega)) * basis[0] / np.cos(omega / 2)
    matrix = waves * np.exp(-0.5 * (sigma * omega) ** 2) @ basis.T
    return np.where(np.abs(matrix) > 1e-7, matrix, 0).astype(np.float32)


def filter_slices(slices: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Apply a matrix along each in-plane axis."""
    across = slices.reshape(-1, slices.shape[-1]) @ columns.T  # one product is faster than many
    return rows @ across.reshape(*slices.shape[:-1], len(columns))
