"""How non-linear gradients bend an image, and change its diffusion weighting.

Signal from the scanner's point p appears at φ(p) = p + Π d(p), divided by det ∇φ. Π keeps the
directions in which the scanner has not corrected the image. A nominal gradient g is applied as
Jᵀg, with J = I + ∇d, whatever was corrected.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from shard_nipype.geometry.coil import Coil, read_coil
from shard_nipype.scan import Nonlinearity

# From (..., 3) world points to (..., value).
Smooth = Callable[[np.ndarray], np.ndarray]

_LATTICE_NODES = chebyshev.chebpts1(12)  # along each axis of an image
_STEP = 0.01  # mm, of a derivative
_NEWTON_STEPS, _EXACT = 12, 1e-4  # mm


@dataclass(frozen=True)
class Warp:
    """Points are (..., 3), in world mm from the isocentre."""

    coil: Coil
    bent_axes: tuple[tuple[float, float, float], ...]

    @classmethod
    def of(cls, source: Nonlinearity) -> "Warp":
        return cls(read_coil(source.coefficients), source.bent_axes)

    def displacement(self, points: np.ndarray) -> np.ndarray:
        """φ(p) − p."""
        axes = np.reshape(self.bent_axes, (-1, 3))
        return self.coil.displacement(points) @ axes.T @ axes

    def stretch(self, points: np.ndarray) -> np.ndarray:
        """det ∇φ: the image's volume for each of the head's."""
        return np.linalg.det(_jacobian(self.displacement, points))

    def gradient_matrix(self, points: np.ndarray) -> np.ndarray:
        """(..., 3, 3): Jᵀ, from a nominal gradient to the one that is applied."""
        return _jacobian(self.coil.displacement, points).swapaxes(-1, -2)

    def origins(self, seen: np.ndarray) -> np.ndarray:
        """φ⁻¹: where the signal at these points of the image came from. NaN where φ folds."""
        points = seen
        for _ in range(_NEWTON_STEPS):
            error = points + self.displacement(points) - seen
            if np.abs(error).max() < _EXACT:
                break
            step = np.linalg.solve(_jacobian(self.displacement, points), error[..., None])
            points = points - step[..., 0].clip(-50, 50)
        found = (np.abs(error).max(axis=-1) < _EXACT) & (self.stretch(points) > 0)
        return np.where(found[..., None], points, np.nan)

    def bends(self, affine: np.ndarray, shape: Sequence[int]) -> np.ndarray | None:
        """The slices of an image of (slice, row, column), as `kernels/bends.py` describes them."""
        return _bends(self, affine.tobytes(), tuple(shape)) if self.bent_axes else None

    def straightening(self, affine: np.ndarray, shape: Sequence[int]) -> np.ndarray:
        """Likewise, the surfaces in the image on which flat slices of the head appear."""
        return _polynomials(self.displacement, affine, shape)


def _jacobian(displacement: Smooth, points: np.ndarray) -> np.ndarray:
    steps = _STEP * np.array([np.eye(3), -np.eye(3)])
    ahead, behind = np.moveaxis(displacement(points[..., None, None, :] + steps), -3, 0)
    return np.eye(3) + (ahead - behind).swapaxes(-1, -2) / (2 * _STEP)


@lru_cache(maxsize=32)  # Every step asks again.
def _bends(warp: Warp, matrix: bytes, shape: tuple[int, ...]) -> np.ndarray:
    affine = np.frombuffer(matrix).reshape(4, 4)
    return _polynomials(lambda seen: warp.origins(seen) - seen, affine, shape)


def _polynomials(shift: Smooth, affine: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    from shard_nipype.kernels.bends import FROM_NODES, NODES  # Numba is slow to import

    points = _points_at(affine, shape, [_LATTICE_NODES, NODES, NODES])
    offsets = shift(points) @ np.linalg.inv(affine[:3, :3]).T
    return _mixed(offsets, [_to_voxels(shape[0]), FROM_NODES, FROM_NODES]).swapaxes(0, 1).copy()


def on_voxels(function: Smooth, affine: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """float32 (value, z, y, x): a function as smooth as a coil's fields, from few evaluations."""
    values = function(_points_at(affine, shape, [_LATTICE_NODES] * 3))
    return _mixed(values.reshape(*values.shape[:3], -1), list(map(_to_voxels, shape)))


def bent_pixels(bends: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """(slice, 3, row, column): the values of `bends` on slices of (row, column) pixels."""
    degree = bends.shape[-1] - 1
    rows, columns = (np.float32(polynomial.polyvander(_centres(n), degree)) for n in shape)
    return rows @ bends @ columns.T


def _centres(length: int) -> np.ndarray:
    """Of the voxels along an axis whose ends are −1 and 1."""
    return (2 * np.arange(length) + 1) / length - 1


def _points_at(affine: np.ndarray, shape: Sequence[int], nodes: list[np.ndarray]) -> np.ndarray:
    axes = (((own + 1) * length - 1) / 2 for own, length in zip(nodes, shape, strict=True))
    return np.stack(np.meshgrid(*axes, indexing="ij")[::-1], -1) @ affine[:3, :3].T + affine[:3, 3]


def _to_voxels(length: int) -> np.ndarray:
    """(voxel, node): interpolation by a polynomial."""
    degree = len(_LATTICE_NODES) - 1
    at_nodes, wanted = (chebyshev.chebvander(x, degree) for x in (_LATTICE_NODES, _centres(length)))
    return wanted @ np.linalg.inv(at_nodes)


def _mixed(values: np.ndarray, matrices: list[np.ndarray]) -> np.ndarray:
    """(z, y, x, value) to (value, z, y, x), with a matrix applied along each axis."""
    for matrix in matrices:
        values = np.tensordot(values, matrix, (0, 1))
    return values.astype(np.float32)
