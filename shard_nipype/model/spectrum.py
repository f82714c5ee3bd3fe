"""Coefficient images as cosine spectra, which is what the solver works on.

There the slice profile, smoothing, the B-spline prefilter and the regularisers are all simple,
and the way back to a padded image is one small matrix per axis.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from shard_nipype.geometry.acquisition import Grid
from shard_nipype.parallel import thread_map

RINGS = 14
THIN = np.array([[0.0, 1.0]])  # a profile of one tap


def cosines(length: int, pad: int = 0, profile: np.ndarray = THIN) -> np.ndarray:
    """The orthonormal (position, frequency) cosine basis, seen through taps (offset, weight)."""
    omega = frequencies(length)
    response = profile[:, 1] @ np.exp(1j * np.outer(profile[:, 0], omega))
    angles = np.outer(np.arange(-pad, length + pad) + 0.5, omega) + np.angle(response)
    return np.cos(angles) * np.abs(response) * np.sqrt((1 + (omega > 0)) / length)


def frequencies(length: int) -> np.ndarray:
    """In radians per voxel."""
    return np.pi * np.arange(length) / length


class Spectrum:
    """The layout of spectra: (coefficient, z frequency, in-plane frequency).

    In-plane frequencies are sorted into rings of about equal magnitude, so that a matrix can be
    applied to each ring as one product.
    """

    def __init__(self, grid: Grid, threads: int = 1) -> None:
        self.grid, self.threads = grid, threads
        nz, ny, nx = grid.shape
        self.shape = (nz, ny * nx)
        dx, dy, dz = grid.spacing
        kx, ky = (k.ravel() for k in np.meshgrid(frequencies(nx) / dx, frequencies(ny) / dy))
        radius = np.hypot(kx, ky)
        # Beyond the axes' highest frequency lie the corners, which share the last ring.
        self.ring_width = np.pi / min(dx, dy) / (RINGS - 1)
        ring = np.minimum(radius // self.ring_width, RINGS - 1)
        self._order = np.argsort(ring, kind="stable")
        self._unorder = np.argsort(self._order)
        edges = np.searchsorted(ring[self._order], np.arange(RINGS + 1))
        self.rings = [slice(a, b) for a, b in pairwise(edges) if b > a]
        # In radians per mm; they broadcast to `shape`.
        self.kx, self.ky = kx[self._order], ky[self._order]
        self.kz = frequencies(nz)[:, None] / dz
        self._plain = [cosines(n).astype(np.float32) for n in grid.shape]

    def to_images(self, spectra: np.ndarray, axes: Sequence[np.ndarray] = ()) -> np.ndarray:
        """(coefficient, z, y, x), through a (position, frequency) matrix for z, y and x."""
        axes = axes or self._plain
        images = np.empty((len(spectra), *map(len, axes)), np.float32)

        def convert(row: int) -> None:
            used = np.flatnonzero(spectra[row].any(axis=1))  # filtered spectra are mostly zero
            span = slice(used[0], used[-1] + 1) if len(used) else slice(1)
            matrices = axes[0][:, span], *axes[1:]
            _along_axes(matrices, self.unsorted(spectra[row, span]), images[row])

        thread_map(convert, range(len(spectra)), self.threads)
        return images

    def voxels(self, spectra: np.ndarray) -> np.ndarray:
        """As `to_images`, but (z, y, x, coefficient)."""
        along_z, along_y, along_x = self._plain
        out = np.empty((*self.grid.shape, len(spectra)), np.float32)

        def within_plane(level: int) -> None:
            values = spectra[:, level].T.take(self._unorder, axis=0).reshape(out.shape[1:])
            values = (along_y @ values.reshape(len(along_y), -1)).reshape(values.shape)
            np.matmul(along_x, values, out=out[level])

        def across(row: int) -> None:
            out[:, row] = np.tensordot(along_z, out[:, row], 1)

        thread_map(within_plane, range(len(along_z)), self.threads)
        thread_map(across, range(len(along_y)), self.threads)
        return out

    def filtered(self, images: np.ndarray, axes: Sequence[np.ndarray]) -> np.ndarray:
        """`to_images` of the images' spectra, in one step."""
        direct = [matrix @ plain.T for matrix, plain in zip(axes, self._plain, strict=True)]
        direct = [np.where(np.abs(matrix) > 1e-7, matrix, 0) for matrix in direct]
        out = np.empty((len(images), *map(len, axes)), np.float32)
        rows = range(len(images))
        thread_map(lambda row: _along_axes(direct, images[row], out[row]), rows, self.threads)
        return out

    def add_images(
        self, images: np.ndarray, spectra: np.ndarray, axes: Sequence[np.ndarray] = ()
    ) -> None:
        """Add the adjoint of `to_images` to `spectra`, which may end at any z frequency.

        Without `axes` it is the inverse too.
        """
        along_z, along_y, along_x = axes or self._plain
        nz = spectra.shape[1]

        def convert(row: int) -> None:
            values = along_z.T[:nz] @ np.asarray(images[row]).reshape(len(along_z), -1)
            values = along_y.T @ values.reshape(nz, len(along_y), -1)
            values = values.reshape(-1, len(along_x)) @ along_x
            spectra[row] += np.take(values.reshape(nz, -1), self._order, axis=1)

        thread_map(convert, range(len(images)), self.threads)

    def zeros(self, count: int, shape: tuple[int, ...] | None = None) -> np.ndarray:
        """Spectra, or images of another `shape`. They are large enough to share the filling."""
        out = np.empty((count, *(shape or self.shape)), np.float32)
        thread_map(lambda row: row.fill(0), out, self.threads)
        return out

    def ring_means(self, values: np.ndarray) -> np.ndarray:
        """(z frequency, ring) means of a function of frequency."""
        values = np.broadcast_to(values, self.shape)
        return np.stack([values[:, ring].mean(axis=1) for ring in self.rings], axis=1)

    def ring_maxima(self, values: np.ndarray) -> np.ndarray:
        return np.stack([values[:, ring].max(axis=1) for ring in self.rings], axis=1)

    def ring_powers(self, spectra: np.ndarray) -> np.ndarray:
        """(z frequency, ring, coefficient) mean squares."""
        parts = (spectra[..., ring] for ring in self.rings)
        return np.stack([np.vecdot(part, part).T / part.shape[2] for part in parts], axis=1)

    def from_rings(self, values: np.ndarray) -> np.ndarray:
        """A function of frequency that has the (z frequency, ring) `values`."""
        return np.repeat(values, [ring.stop - ring.start for ring in self.rings], axis=1)

    def unsorted(self, values: np.ndarray) -> np.ndarray:
        """A function of frequency, as (z frequency, y frequency, x frequency)."""
        return np.take(values, self._unorder, axis=1).reshape(-1, *self.grid.shape[1:])

    def multiply(self, matrices: np.ndarray, spectra: np.ndarray) -> np.ndarray:
        """Mix the coefficients at each frequency by its (z frequency, ring, ·, ·) matrix."""
        out = np.empty_like(spectra)
        source, target = spectra.swapaxes(0, 1), out.swapaxes(0, 1)

        def mix(index: int) -> None:
            ring = self.rings[index]
            np.matmul(matrices[:, index], source[..., ring], out=target[..., ring])

        thread_map(mix, range(len(self.rings))[::-1], self.threads)
        return out


def _along_axes(matrices: Sequence[np.ndarray], image: np.ndarray, out: np.ndarray) -> None:
    along_z, along_y, along_x = matrices
    nz, ny, nx = image.shape
    values = along_y @ (image.reshape(-1, nx) @ along_x.T).reshape(nz, ny, -1)
    np.matmul(along_z, values.reshape(nz, -1), out=out.reshape(len(along_z), -1))
