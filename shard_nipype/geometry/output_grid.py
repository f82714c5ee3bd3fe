"""Where a result lies: the voxels of its files, and their place in the reconstruction."""

from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np

from shard_nipype.geometry.acquisition import Acquisition, Grid
from shard_nipype.geometry.smooth_image import transformed, voxel_sizes


@dataclass(frozen=True)
class OutputGrid:
    """The voxels of a result's files, of which a box holds the head.

    Arrays are (..., z, y, x), where z runs across the slices, until `to_file_order` turns them.
    """

    shape: tuple[int, ...]  # in the files' voxel order
    affine: np.ndarray  # the files' voxels to world mm of their space
    stack_axes: tuple[int, ...]  # the files' axes that are x, y and z
    box: tuple[slice, ...]  # (z, y, x): the coefficients cover it
    # Maps world points of the reconstruction to those of the files' space.
    pose: np.ndarray = field(default_factory=lambda: np.eye(4))

    @classmethod
    def of(cls, acquisition: Acquisition) -> "OutputGrid":
        """The first run's own voxels, and more of them where the reconstruction goes beyond."""
        run, box = acquisition.scan.runs[0], acquisition.grid.box
        added = [max(-part.start, 0) for part in box]
        box = tuple(slice(x.start + n, x.stop + n) for x, n in zip(box, added, strict=True))
        lengths = np.maximum(np.add(run.stack_shape, added), [part.stop for part in box])
        to_file, affine = np.argsort(run.stack_axes), np.array(run.affine)
        affine[:3, 3] -= affine[:3, :3] @ np.array(added[::-1])[to_file]
        return cls(tuple(lengths[::-1][to_file].tolist()), affine, run.stack_axes, box)

    @classmethod
    def as_acquired(cls, acquisition: Acquisition) -> "OutputGrid":
        """The first run's own voxels alone, for callers that need the input's grid."""
        run = acquisition.scan.runs[0]
        bare = cls(run.shape, np.array(run.affine), run.stack_axes, ())
        return replace(bare, box=bare.around(acquisition.grid).box)

    @property
    def whole(self) -> Grid:
        """All the voxels, in the reconstruction's world."""
        return self._cut(tuple(slice(0, self.shape[axis]) for axis in self.stack_axes[::-1]))

    @property
    def head(self) -> Grid:
        """Those of the box, likewise."""
        return self._cut(self.box)

    @property
    def spacing(self) -> np.ndarray:
        """Along the files' axes, in mm."""
        return voxel_sizes(self.affine)

    def around(self, grid: Grid) -> Grid:
        """The smallest box that holds the voxels within another grid."""
        ends = product(*((-0.5, length - 0.5) for length in grid.shape[::-1]))
        return self.holding(transformed(grid.affine, np.array(list(ends)).T).T)

    def holding(self, points: np.ndarray, margin: float = 0.0) -> Grid:
        """The smallest box that holds (n, 3) points of the reconstruction, and `margin` mm more."""
        whole = self.whole
        reached = transformed(np.linalg.inv(whole.affine), points.T)[::-1]
        more = margin / whole.spacing[::-1]
        low = np.ceil(reached.min(axis=1) - more).clip(0, whole.shape).astype(int)
        high = (np.floor(reached.max(axis=1) + more) + 1).clip(0, whole.shape).astype(int)
        return self._cut(tuple(map(slice, low.tolist(), high.tolist())))

    def respaced(self, spacing: np.ndarray | float) -> "OutputGrid":
        """The same field of view and box, with other voxels."""
        factors = spacing / self.spacing
        shape = np.maximum(np.rint(self.shape / factors), 1).astype(int)
        to_old = np.diag([*factors, 1])
        to_old[:3, 3] = (np.array(self.shape) - 1) / 2 - factors * (shape - 1) / 2
        other = replace(self, shape=tuple(shape.tolist()), affine=self.affine @ to_old)
        return replace(other, box=other.around(self.head).box)

    def turned(self, directions: np.ndarray) -> np.ndarray:
        """(n, 3) directions of the reconstruction, in the world axes of the files' space."""
        return directions @ self.pose[:3, :3].T

    def to_file_order(self, values: np.ndarray) -> np.ndarray:
        """A view of (..., z, y, x) as (i, j, k, ...)."""
        return values.T.transpose(*np.argsort(self.stack_axes), *range(3, values.ndim))

    def to_stack_order(self, image: np.ndarray) -> np.ndarray:
        """The inverse of `to_file_order`."""
        return image.transpose(*self.stack_axes, *range(3, image.ndim)).T

    def embed(self, values: np.ndarray) -> np.ndarray:
        """Images (..., z, y, x) of the box, as the files hold them: with zeros around."""
        image = np.zeros((*self.shape, *values.shape[-4::-1]), values.dtype, order="F")
        z, y, x = self.box
        self.to_stack_order(image)[..., z, y, x] = values
        return image

    def _cut(self, box: tuple[slice, ...]) -> Grid:
        affine = np.linalg.solve(self.pose, self.affine[:, [*self.stack_axes, 3]])
        affine[:, 3] = affine @ [*(part.start for part in box[::-1]), 1]
        return Grid(box, affine)
