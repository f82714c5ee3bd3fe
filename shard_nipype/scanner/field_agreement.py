"""Evidence from opposite encodings: unwarped, the views of one contrast should agree.

The cost is each view's robust squared distance from its group's mean, in units of the group's
present misfit. Each view has a pose and a smooth gain. The field's stretch brightens a view too,
but it also moves edges, which a gain does not; so the two are solved for together.
"""

from dataclasses import replace
from itertools import combinations_with_replacement
from math import comb

import numpy as np

from shard_nipype.constants import RIDGE
from shard_nipype.geometry.smooth_image import rigid_step
from shard_nipype.scanner.field_basis import Domain
from shard_nipype.scanner.field_scale import FieldMisfit, Fit, OwnSystem, Scale, Unwarped
from shard_nipype.scanner.field_views import matching_gains

USUAL_OFFSET = 10.0  # Hz: how far a scanner's frequency adjustment leaves the brain's median

_LEAST_MISFIT = 1e-3  # of the intensity, so that noise-free views keep some regularisation
ROBUST = 2.0  # deviations, beyond which a residual counts less and less
PINNED = 10.0  # times the largest curvature of a shift: the weight that fixes the field's constant
_SHADING_DEGREE = 4  # of the log gain's polynomial; a head coil's bright rim needs as much
SHADING_TERMS = comb(_SHADING_DEGREE + 3, 3)
_USUAL_SHADING = 0.2  # the deviation of its coefficients, over the brain's radius
_TINY = 1e-20


def shading_polynomials(offsets: np.ndarray, degree: int = _SHADING_DEGREE) -> np.ndarray:
    """(polynomial, point), from offsets (3, point) in radii of the brain. They level off beyond."""
    bounded = offsets / (1 + (np.sum(offsets**2, axis=0) / 1.5**2) ** 2) ** 0.25
    terms: dict[tuple[int, ...], np.ndarray] = {(): np.ones_like(bounded[0])}
    for power in range(1, degree + 1):
        for axes in combinations_with_replacement(range(3), power):
            terms[axes] = terms[axes[:-1]] * bounded[axes[-1]]
    return np.array(list(terms.values()))


class Agreement(FieldMisfit):
    """Poses and shading are solved for in a single group only, relative to its first view."""

    def __init__(self, scale: Scale, fit: Fit, state: Unwarped, polynomials: np.ndarray) -> None:
        self.scale, self.fit, self.state, self.polynomials = scale, fit, state, polynomials
        self._shading = self._shading_of(fit)
        values, covered = self._values(fit, state), state.covered[scale.compared]
        gains = [matching_gains(values[group], covered[group]) for group in scale.groups]
        self.gains, brain = np.concatenate(gains)[:, None], scale.lattice.in_brain
        prior = covered * np.array([[x.weight] for x in scale.views[scale.compared]], np.float32)
        self.weights = prior.copy()
        for _ in range(2):  # the second pass compares with a mean that outliers have left
            residuals = self._centred(values)
            for group in scale.groups:
                self.weights[group] = _robust_weights(residuals[group], prior[group], brain)
        self.residuals = self._centred(values)
        inside = prior * brain
        spread = np.sum(inside * np.abs(values - np.average(values, weights=inside + _TINY)))
        self.share = float(np.sum(inside * np.abs(residuals)) / (spread + _TINY)) ** 2

    def _shading_of(self, fit: Fit) -> np.ndarray:
        if fit.shading is None:
            return np.ones((1, 1), np.float32)
        return np.exp(fit.shading.astype(np.float32) @ self.polynomials)

    def _values(self, fit: Fit, state: Unwarped) -> np.ndarray:
        shading = self._shading if fit.shading is self.fit.shading else self._shading_of(fit)
        return state.values[self.scale.compared] * shading

    def _centred(self, rows: np.ndarray) -> np.ndarray:
        """(view, point) times the gains, less each group's weighted mean."""
        rows = self.gains * rows
        for group in self.scale.groups:
            weights = self.weights[group]
            rows[group] -= np.einsum("vn,vn->n", weights, rows[group]) / (weights.sum(0) + _TINY)
        return rows

    def cost(self, fit: Fit, state: Unwarped) -> float:
        misfit = np.sum(self.weights * self._centred(self._values(fit, state)) ** 2, dtype=float)
        shading = 0 if fit.shading is None else np.sum((fit.shading / _USUAL_SHADING) ** 2)
        return float(misfit + shading)

    def field_derivatives(self) -> np.ndarray:
        rows = self.state.field_derivatives()[:, self.scale.compared]
        return np.array([self._centred(row * self._shading) for row in rows])

    def own_system(self, *, with_field: bool) -> OwnSystem:
        rows = self.scale.pose_derivatives(self.state) * (self.gains * self._shading)[:, None]
        if self.fit.shading is not None:
            values = self.gains * self._values(self.fit, self.state)
            rows = np.concatenate([rows, values[:, None] * self.polynomials], axis=1)
        count = rows.shape[1]
        weighted = rows[1:] * self.weights[1:, None]
        flat = weighted.reshape(-1, rows.shape[2]) / np.sqrt(self.weights.sum(0) + _TINY)
        normal = -(flat @ flat.T).astype(float)
        for view, block in enumerate(weighted @ rows[1:].mT):
            own = slice(count * view, count * (view + 1))
            normal[own, own] += block
        slope = np.einsum("vin,vn->vi", weighted, self.residuals[1:]).astype(float)
        ridge = RIDGE * np.abs(np.diag(normal)).reshape(-1, count) + 1e-6
        if self.fit.shading is not None:
            ridge[:, 6:] += _USUAL_SHADING**-2
            slope[:, 6:] += self.fit.shading[1:] / _USUAL_SHADING**2
        normal += np.diag(ridge.ravel())
        if with_field and self.scale.evidence.reliability is None:
            pattern, excess = _offset_constraint(self.scale, self.fit, self.state)
            pattern = np.pad(pattern[1:], ((0, 0), (0, count - 3)))
            weight = PINNED * np.diag(normal).reshape(-1, count)[:, :3].max()
            normal += weight * np.outer(pattern, pattern)
            slope += weight * excess * pattern
        inverse = np.pad(np.linalg.inv(normal), (count, 0))  # the first view takes no step
        return OwnSystem(rows, inverse, np.pad(slope.ravel(), (count, 0)))

    def stepped(self, fit: Fit, step: np.ndarray) -> Fit:
        steps, to_views = step.reshape(len(self.gains), -1), fit.to_views.copy()
        for view, own in enumerate(steps):
            to_views[view] = to_views[view] @ rigid_step(own[:6], self.scale.domain.centre)
        shading = None if fit.shading is None else fit.shading + steps[:, 6:]
        return replace(fit, to_views=to_views, shading=shading)


def _robust_weights(residuals: np.ndarray, prior: np.ndarray, brain: np.ndarray) -> np.ndarray:
    """Inverse variances (view, point), with the group's deviation taken from the brain."""
    sizes = np.sqrt(prior) * np.abs(residuals)
    compared = (prior > 0) & brain & (np.count_nonzero(prior, axis=0) > 1)
    mean = np.sum(sizes, where=compared, dtype=float) / max(np.count_nonzero(compared), 1)
    variance = np.pi / 2 * mean**2 * len(prior) / (len(prior) - 1)
    variance = np.float32(variance + _LEAST_MISFIT**2 * prior.max() + _TINY)
    return prior / variance / np.sqrt(1 + sizes**2 / (ROBUST**2 * variance))


def _offset_constraint(scale: Scale, fit: Fit, state: Unwarped) -> tuple[np.ndarray, float]:
    """The unit pattern of shifts (view, 3) that mimics a constant field, and the mm to undo."""
    brain = state.field[0, scale.lattice.in_brain]
    median = float(np.median(brain)) if brain.size else 0.0
    shifts, poses = state.shifts[scale.compared].astype(float), fit.to_views[scale.compared]
    pattern = shifts - shifts.mean(0)
    mm_per_hz = np.linalg.norm(pattern)
    excess, _ = likeliest_offset(poses, shifts, median, scale.domain)
    return pattern / mm_per_hz, float(-excess * mm_per_hz)


def likeliest_offset(
    to_views: np.ndarray, shifts: np.ndarray, median: float, domain: Domain
) -> tuple[float, float]:
    """The Hz by which a field is probably too high, given the views' poses; and their deviation.

    No image tells a constant field from motion along the encodings. The likeliest split supposes
    that the head moved about as much in this way as in the ways that can be seen, and that the
    field's `median` in the brain is near zero.
    """
    pattern, centre = shifts - shifts.mean(0), domain.centre
    mm_per_hz = np.linalg.norm(pattern)
    moved = centre - (np.linalg.inv(to_views) @ [*centre, 1])[:, :3]
    hidden = np.sum(pattern * moved) / mm_per_hz
    turns = to_views[:, :3, :3]
    seen = np.sum((moved - moved.mean(0)) ** 2) - hidden**2
    seen += np.sum((turns - turns.mean(0)) ** 2) / 2 * (domain.radius / 2) ** 2
    variance = seen / (6 * len(moved) - 7)
    usual = (USUAL_OFFSET * mm_per_hz) ** 2
    excess = (median * variance - hidden / mm_per_hz * usual) / (usual + variance)
    return float(excess), USUAL_OFFSET * float(np.sqrt(max(variance, 0) / (usual + variance)))
