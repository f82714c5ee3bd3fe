"""Slices in coarse blocks, on which the scanner's smooth effects are measured and applied."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from shard_nipype.geometry.acquisition import Acquisition, Stack
from shard_nipype.model.slices import filter_slices

_BLOCKS_PER_RADIUS = 4  # about a centimetre: finer than a coil's pattern or a sinus
_LEAST_PIXELS = 4  # along a block's side


@dataclass(frozen=True)
class Blocks:
    """The blocks of a stack's window. Arrays on them are (..., slice, row, column)."""

    stack: Stack
    shape: tuple[int, int, int]
    shots: np.ndarray  # (volume, slice): the shot that each slice belongs to

    @classmethod
    def of(cls, acquisition: Acquisition, stack: Stack) -> "Blocks":
        slices, *lengths = stack.window.shape
        sides = acquisition.pivot.radius / _BLOCKS_PER_RADIUS / stack.window.spacing[1::-1]
        rows, columns = np.ceil(lengths / np.maximum(sides, _LEAST_PIXELS)).astype(int).tolist()
        return cls(stack, (slices, rows, columns), acquisition.shots_of_slices(stack))

    def centres(self, axis: int) -> np.ndarray:
        """In the window's pixels, along axis 1 or 2."""
        count = self.shape[axis]
        return (np.arange(count) + 0.5) * self.stack.window.shape[axis] / count - 0.5

    @cached_property
    def affine(self) -> np.ndarray:
        """From (column, row, slice, 1) of a block to its centre in the scanner, in mm."""
        sides = np.divide(self.stack.window.shape, self.shape)[::-1]
        to_pixels = np.diag([*sides, 1])
        to_pixels[:3, 3] = (sides - 1) / 2
        return self.stack.window.affine @ to_pixels

    def points(self, slices: np.ndarray, blocks: np.ndarray) -> np.ndarray:
        """(n, 3): the centres of blocks, given by their flat index within a slice."""
        rows, columns = np.divmod(blocks, self.shape[2])
        return np.column_stack([columns, rows, slices]) @ self.affine[:3, :3].T + self.affine[:3, 3]

    def labels(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """(row, column): the flat index of the block at these positions in the window."""
        row, column = (
            ((positions + 0.5) * self.shape[axis] / self.stack.window.shape[axis]).astype(np.int32)
            for axis, positions in ((1, rows), (2, columns))
        )
        return row[:, None] * np.int32(self.shape[2]) + column

    def in_head(
        self, poses: np.ndarray, shots: np.ndarray, slices: np.ndarray, blocks: np.ndarray
    ) -> np.ndarray:
        """The same `points` in the reconstruction, each at the pose of its shot."""
        moves = poses[:, :3].astype(np.float32)[shots]
        points = self.points(slices, blocks).astype(np.float32)
        return np.einsum("nij,nj->ni", moves[..., :3], points) + moves[..., 3]

    def enlarged(self, values: np.ndarray) -> np.ndarray:
        """From the blocks to the window's pixels, smoothly."""
        return filter_slices(values, *self._to_pixels)

    @cached_property
    def _to_pixels(self) -> list[np.ndarray]:
        lengths = self.stack.window.shape
        matrices = (spline_matrix(self.centres(x), np.arange(lengths[x])) for x in (1, 2))
        return [matrix.astype(np.float32) for matrix in matrices]


def spline_matrix(nodes: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """(position, node): the not-a-knot cubic spline through even nodes, constant beyond them.

    SciPy's would import all its optimisers, which takes longer than an epoch of a small scan.
    """
    count = len(nodes)

    def b_splines(places: np.ndarray) -> np.ndarray:
        distances = np.abs(np.interp(places, nodes, range(count))[:, None] - range(-1, count + 1))
        return np.maximum(2 - distances, 0) ** 3 - 4 * np.maximum(1 - distances, 0) ** 3

    ends = np.diff(np.eye(count + 2), min(4, count), axis=0)[[0, -1]]
    return b_splines(positions) @ np.linalg.inv(np.vstack([b_splines(nodes), ends]))[:, :count]


def blocks_of(acquisition: Acquisition) -> list[Blocks]:
    return [Blocks.of(acquisition, stack) for stack in acquisition.stacks]


def folds_of(acquisition: Acquisition, count: int) -> np.ndarray:
    """Each volume's fold for cross-validation: in turn, so that every fold has every shell."""
    return np.argsort(np.argsort(acquisition.scan.shell_of_volume, kind="stable")) % count
