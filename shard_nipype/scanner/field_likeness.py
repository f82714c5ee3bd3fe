"""Evidence from an undistorted image: unwarped, the scan's contrasts should explain it.

Within each of many overlapping windows, the image is regressed on a quadratic in the unwarped
contrasts. So its own contrast and shading do not matter. The residuals count in units of the
window's misfit: where the two show different things, as in a lesion or the scalp, they say little.

The stretch's effect on brightness is applied, but held fixed within each step. So the field moves
only to bring structures into line, and cannot paint one contrast to look like the other.
"""

from dataclasses import replace
from itertools import combinations_with_replacement, product

import numpy as np
from scipy import sparse

from shard_nipype.constants import RIDGE
from shard_nipype.geometry.smooth_image import (
    SmoothImage,
    rigid_derivatives,
    rigid_step,
    transformed,
)
from shard_nipype.scanner.field_agreement import PINNED, ROBUST
from shard_nipype.scanner.field_scale import (
    FieldMisfit,
    Fit,
    OwnSystem,
    Scale,
    Unwarped,
    covered_by,
)

_WINDOW = 0.2  # of the brain's radius, between the windows' centres
_WINDOW_POINTS = 3  # at least, between them
_BORROWED = 0.003  # of an average window: what each adds to its own sums
_MODEL_ERROR = 0.1  # of the typical misfit: no window is trusted to have less
_UNTRUSTED = 0.1  # of a window's own variance: as much may be the contrasts' difference
_TINY = 1e-20


class Undistorted:
    """The undistorted image at one scale, and the windows in which it is regressed."""

    def __init__(self, scale: Scale) -> None:
        image, domain = scale.evidence.undistorted, scale.domain
        assert image is not None
        self.image = SmoothImage(image.values, image.affine, scale.blur)
        self.brain = SmoothImage(domain.mask, domain.affine, 0.6 * domain.voxel)
        voxels = transformed(np.linalg.inv(domain.affine), scale.lattice.points)
        width = max(_WINDOW * domain.radius, _WINDOW_POINTS * scale.spacing)
        # About the brain's centre, so that they do not depend on the order of the voxels.
        centre = np.linalg.solve(domain.affine, [*domain.centre, 1])[:3, None]
        self.windows = _tents((voxels - centre) * domain.sizes[::-1, None] / width)


def _tents(positions: np.ndarray) -> sparse.csr_array:
    """(point, window): trilinear weights around the whole numbers near `positions` (3, point)."""
    positions = positions - np.floor(positions.min(axis=1, keepdims=True))
    low = positions.astype(int)
    corners = np.array(list(product((0, 1), repeat=3)))[..., None]
    weights = np.prod(1 - np.abs(low + corners - positions), axis=1).T
    indices = np.ravel_multi_index(tuple((low + corners).swapaxes(0, 1)), low.max(axis=1) + 2).T
    starts = np.arange(0, indices.size + 1, len(corners))
    return sparse.csr_array((weights.astype(np.float32).ravel(), indices.ravel(), starts))


class Likeness(FieldMisfit):
    """Its own parameters are the undistorted image's pose."""

    def __init__(self, scale: Scale, fit: Fit, state: Unwarped, other: Undistorted) -> None:
        self.scale, self.state, self.other = scale, state, other
        points, own = scale.lattice.points, scale.contrasts
        self._pairs = list(combinations_with_replacement(range(len(state.raw[own])), 2))
        self._target, self._gradient = other.image.sample(points, fit.to_undistorted)
        landed = points + state.shifts[own][0, :, None] * state.field[0]
        used = other.brain.sample(landed, np.eye(4))[0] * state.covered[own].min(axis=0)
        used = used.clip(0, 1) * covered_by(other.image, points, fit.to_undistorted)
        self._features = self._features_of(state)
        self._regress(used)
        variance = self._local(self.residuals[0] ** 2, used)
        robust = used / (1 + self.residuals[0] ** 2 / (ROBUST**2 * variance))
        self._regress(robust)
        squares = self.residuals[0] ** 2
        spread = self._local((self._target - self._local(self._target, used, 0)) ** 2, used)
        variance = self._local(squares, robust) + _UNTRUSTED * spread
        self.weights = (used / (variance + squares / ROBUST**2))[None]
        logs = np.log(self._local(squares, used) / spread)
        self.share = float(np.exp(np.average(logs, weights=used + _TINY)))

    def _values(self, state: Unwarped) -> np.ndarray:
        own = self.scale.contrasts
        return state.raw[own] * self.state.stretch[own]

    def _features_of(self, state: Unwarped) -> np.ndarray:
        values = self._values(state)
        squares = (values[i] * values[j] for i, j in self._pairs)
        return np.array([np.ones_like(values[0]), *values, *squares])

    def _local(
        self, values: np.ndarray, used: np.ndarray, floor: float = _MODEL_ERROR
    ) -> np.ndarray:
        """The mean around each point, plus `floor` times the mean of all."""
        windows = self.other.windows
        means = windows.T @ (used * values) / (windows.T @ used + 1e-6)
        return windows @ means + floor * (used @ values) / (used.sum() + 1e-6) + 1e-12

    def _regress(self, used: np.ndarray) -> None:
        rows, windows = np.vstack([self._features, self._target]), self.other.windows
        first, second = np.triu_indices(len(rows))
        sums = np.empty((windows.shape[1], len(rows), len(rows)))
        products = (rows * used)[first] * rows[second]
        sums[:, first, second] = sums[:, second, first] = windows.T @ products.T
        counts = sums[:, :1, :1]
        sums += _BORROWED * sums.sum(axis=0) * np.sum(counts**2) / (counts.sum() ** 2 + _TINY)
        normal = sums[:, :-1, :-1] + (1e-5 * sums[:, :1, :1] + 1e-9) * np.eye(len(rows) - 1)
        found = np.linalg.solve(normal, sums[:, :-1, -1:])[..., 0].astype(np.float32)
        self._factors = np.ascontiguousarray((windows @ found).T)
        self.residuals = (np.einsum("kn,kn->n", self._factors, self._features) - self._target)[None]

    def cost(self, fit: Fit, state: Unwarped) -> float:
        target = self.other.image.sample(self.scale.lattice.points, fit.to_undistorted)[0]
        residuals = np.einsum("kn,kn->n", self._factors, self._features_of(state)) - target
        return float(np.sum(self.weights * residuals**2, dtype=float))

    def field_derivatives(self) -> np.ndarray:
        values = self._values(self.state)
        slopes = self._factors[1 : 1 + len(values)].copy()
        for (i, j), factor in zip(self._pairs, self._factors[1 + len(values) :], strict=True):
            slopes[i] += factor * values[j]
            slopes[j] += factor * values[i]
        rows = np.zeros((4, *self.residuals.shape), np.float32)
        rows[0] = np.sum(self.state.field_derivatives()[0, self.scale.contrasts] * slopes, axis=0)
        return rows

    def own_system(self, *, with_field: bool) -> OwnSystem:
        rows = -rigid_derivatives(self._gradient, self.scale.offsets)
        weighted = rows * self.weights
        normal = (weighted @ rows.T).astype(float)
        normal += np.diag(RIDGE * np.diag(normal) + 1e-6)
        if with_field:  # a shift along the encoding is a constant field
            along = np.pad(self.state.shifts[self.scale.contrasts][0], (0, 3)).astype(float)
            normal += PINNED * normal[:3, :3].max() * np.outer(along, along) / (along @ along)
        return OwnSystem(rows[None], np.linalg.inv(normal), weighted @ self.residuals[0])

    def stepped(self, fit: Fit, step: np.ndarray) -> Fit:
        move = rigid_step(step, self.scale.domain.centre)
        return replace(fit, to_undistorted=fit.to_undistorted @ move)
