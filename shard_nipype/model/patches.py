"""Cubes of a grid that overlap by half, and their cosine transform."""

from itertools import product

import numpy as np
from scipy import ndimage

from shard_nipype.model.spectrum import cosines

WIDTH = 8  # voxels
_SMOOTHING = 1.0  # the σ of a Gaussian over a patch's frequencies


class Patches:
    """Patches are (patch, voxel, image). Spectra are (patch, frequency, image), the mean first."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._grid, self._shape = shape, tuple(min(WIDTH, n) for n in shape)
        self._spans = list(map(_spans, shape, self._shape))
        self.boxes = list(product(*self._spans))
        tapers = (np.hanning(n + 2)[1:-1] for n in self._shape)
        self.taper = np.einsum("i,j,k->ijk", *tapers).astype(np.float32)[..., None]
        self._back = _separable([cosines(n) for n in self._shape])
        self._forward = _separable([cosines(n).T for n in self._shape])
        self._blur = _separable(
            [ndimage.gaussian_filter1d(np.eye(n), _SMOOTHING, axis=0) for n in self._shape]
        )

    def forward(self, images: np.ndarray) -> np.ndarray:
        return _applied(self._forward, images)

    def back(self, spectra: np.ndarray) -> np.ndarray:
        return _applied(self._back, spectra)

    def smoothed(self, powers: np.ndarray, in_place_of_mean: float) -> np.ndarray:
        """Averaged over neighbouring frequencies. The mean's dwarfs them, and is kept apart."""
        rest = powers.copy()
        rest[:, 0] = in_place_of_mean
        smooth = _applied(self._blur, rest)
        smooth[:, 0] = powers[:, 0]
        return smooth

    def power_of(self, power: np.ndarray) -> np.ndarray:
        """At a patch's frequencies, that of a field with this `power` at the grid's."""
        overlaps = (
            np.mean([(cosines(width).T @ cosines(n)[span]) ** 2 for span in spans], axis=0)
            for width, n, spans in zip(self._shape, self._grid, self._spans, strict=True)
        )
        found = np.einsum("az,by,cx,zyx->abc", *overlaps, power, optimize=True)
        return found.ravel().astype(np.float32)


def _spans(length: int, width: int) -> list[slice]:
    steps = -(-(length - width) // max(width // 2, 1))
    starts = np.linspace(0, length - width, steps + 1).round().astype(int).tolist()
    return [slice(start, start + width) for start in starts]


def _separable(matrices: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """One for z, and one for y and x at once: BLAS is faster for that than for two small ones."""
    along_z, along_y, along_x = matrices
    return along_z.astype(np.float32), np.kron(along_y, along_x).astype(np.float32)


def _applied(matrices: tuple[np.ndarray, np.ndarray], values: np.ndarray) -> np.ndarray:
    along_z, in_plane = matrices
    planes = in_plane @ values.reshape(len(values), len(along_z), len(in_plane), -1)
    return (along_z @ planes.reshape(len(values), len(along_z), -1)).reshape(values.shape)
