"""Smooth fields around the head, as sums of cosines with a prior that favours the slow ones."""

from functools import cache

import numpy as np

from shard_nipype.geometry.acquisition import Pivot, slice_planes
from shard_nipype.kernels.cubic import KEYS, PAD
from shard_nipype.kernels.slices import sample_slices
from shard_nipype.model.spectrum import THIN

# Half the side of the cube that the cosines span, in the brain's root-mean-square radii. It holds
# the scalp of a head that moves.
_REACH = 2.2
_TABLE = 40  # points along the cube's side, between which a field is interpolated
FAR = 3.0  # standard deviations, at which a block counts half in a fit
# Of a block's signal: how far its prediction errs, however little noise there is.
PREDICTION_ERROR = 0.01
_ONE_TAP = THIN.astype(np.float32)


@cache
def modes(highest: int, dimensions: int) -> np.ndarray:
    """(mode, dimension): the numbers of half waves, within a sphere."""
    numbers = np.indices((highest + 1,) * dimensions).reshape(dimensions, -1).T
    return numbers[np.square(numbers).sum(axis=1) <= highest**2]


def mode_sigmas(numbers: np.ndarray, power: float = 2) -> np.ndarray:
    """A Matérn spectrum, (1 + |k|²/4)^(-power/2), scaled to a field of about unit size."""
    sigmas = (1 + np.square(numbers).sum(axis=1) / 4) ** (-power / 2)
    return sigmas / np.sqrt(sigmas**2 @ 0.5 ** np.count_nonzero(numbers, axis=1))


def in_cube(offsets: np.ndarray, pivot: Pivot) -> np.ndarray:
    """From mm off the brain's centre to 0 … 1 across the cube. Beyond it, fields are constant."""
    return np.clip(0.5 + offsets / (2 * _REACH * pivot.radius), 0, 1).astype(np.float32)


def cosine_basis(places: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """(mode, point), at (point, dimension) places in the cube."""
    angles = np.float32(np.pi) * np.arange(numbers.max() + 1, dtype=np.float32)[:, None]
    basis = np.cos(angles * places[:, 0])[numbers[:, 0]]
    for axis in range(1, numbers.shape[1]):
        basis *= np.cos(angles * places[:, axis])[numbers[:, axis]]
    return basis


class SmoothField:
    """A sum of cosines in three dimensions, tabulated so that it is quick to sample."""

    def __init__(self, coefficients: np.ndarray, numbers: np.ndarray, pivot: Pivot) -> None:
        table = np.zeros(numbers.max(axis=0) + 1)
        table[*numbers.T] = coefficients
        places = np.pad(np.linspace(0, 1, _TABLE), PAD, mode="edge")
        for _ in range(3):
            table = np.tensordot(table, np.cos(np.pi * np.outer(range(len(table)), places)), (0, 0))
        self._table = np.ascontiguousarray(table.T, np.float32)
        scale = (_TABLE - 1) / (2 * _REACH * pivot.radius)
        self._to_table = np.diag([scale, scale, scale, 1])
        self._to_table[:3, 3] = (_TABLE - 1) / 2 - scale * pivot.centre

    def in_slices(self, to_world: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """On (slice, row, column), given each slice's 4×4 map from (column, row, slice) to mm."""
        planes = slice_planes(self._to_table @ to_world, np.arange(shape[0]))
        return sample_slices(self._table, KEYS, planes, _ONE_TAP, np.ones(shape, np.uint8), True)
