"""Gauss-Newton steps on a field and the views' poses, at one scale.

The cost is each unwarped view's robust squared distance from its group's mean, in units of the
group's present misfit, plus the field's bending energy, plus a barrier against folding.
"""

from dataclasses import replace

import numpy as np

from shard_nipype.constants import RIDGE
from shard_nipype.geometry.smooth_image import rigid_step
from shard_nipype.model.conjugate_gradients import conjugate_gradients
from shard_nipype.scanner.field_scale import Fit, Scale, Unwarped
from shard_nipype.scanner.field_views import matching_gains

_LEAST_STRETCH = 0.2  # of a voxel: the barrier starts here
_BARRIER = 3000.0  # its weight, in squared deviations of the data
_LEAST_MISFIT = 1e-3  # of the intensity, so that noise-free views keep some regularisation
_ROBUST = 2.0  # deviations, beyond which a residual's cost grows only linearly
_SHARED_NOISE = 2.0  # blurred neighbours share their noise, so this many count as one
_USUAL_OFFSET = 10.0  # Hz: how far a scanner's frequency adjustment leaves the brain's median
_CG_STEPS = 12  # of conjugate gradients, for each Gauss-Newton step
_CONVERGED = 0.01  # of the cost: a smaller gain ends the steps
_STILL_RISING = 2.0  # unless the stiffness grew by this factor
_STIFFNESS_STEP = 4.0  # the largest factor by which it changes at once
_PINNED = 10.0  # times the largest curvature of a shift: the weight that fixes the field's constant
_TINY = 1e-20


def improve(scale: Scale, fit: Fit, steps: int, *, field: bool = True, poses: bool = False) -> Fit:
    """Up to `steps` steps, each halved until it lowers the cost.

    Poses can be solved for in a single group only, whose first view stays where it is.
    """
    fit = replace(fit, coefficients=scale.lattice.fitted(fit.coefficients))
    state = scale.unwarp(fit)
    for _ in range(steps):
        problem = _Problem(scale, fit, state)
        field_step, pose_steps = problem.solve(field, poses)
        before = problem.cost(fit, state)
        for length in (0.5**halvings for halvings in range(4)):
            moves = np.array([rigid_step(length * s, scale.domain.centre) for s in pose_steps])
            trial = Fit(fit.coefficients + length * field_step, fit.to_views @ moves, fit.stiffness)
            state = scale.unwarp(trial)
            if (after := problem.cost(trial, state)) < before:
                break
        else:
            break
        fit = replace(trial, stiffness=problem.likeliest_stiffness(trial)) if field else trial
        if after > (1 - _CONVERGED) * before and fit.stiffness < _STILL_RISING * trial.stiffness:
            break
    return fit


class _Problem:
    """The least-squares problem at one fit, whose gains and weights it holds fixed."""

    def __init__(self, scale: Scale, fit: Fit, state: Unwarped) -> None:
        self.scale, self.fit, self.state = scale, fit, state
        values, brain = state.values, scale.lattice.in_brain
        gains = [matching_gains(values[group], state.covered[group]) for group in scale.groups]
        self.gains = np.concatenate(gains)[:, None]
        prior = state.covered * np.array([[view.weight] for view in scale.views], np.float32)
        self.weights = prior.copy()
        for _ in range(2):  # the second pass compares with a mean that outliers have left
            residuals = self._centred(values)
            for group in scale.groups:
                self.weights[group] = _robust_weights(residuals[group], prior[group], brain)
        self.weighted_residuals = self.weights * self._centred(values)
        self.evidence = np.zeros_like(fit.coefficients)  # roughly the normal matrix's diagonal

    def _centred(self, rows: np.ndarray) -> np.ndarray:
        """(view, point) times the gains, less each group's weighted mean."""
        rows = self.gains * rows
        for group in self.scale.groups:
            weights = self.weights[group]
            rows[group] -= np.einsum("vn,vn->n", weights, rows[group]) / (weights.sum(0) + _TINY)
        return rows

    def cost(self, fit: Fit, state: Unwarped) -> float:
        misfit = np.sum(self.weights * self._centred(state.values) ** 2, dtype=float)
        bending = np.sum(self.scale.bending * fit.coefficients**2, dtype=float)
        folding = np.sum(np.minimum(state.stretch - _LEAST_STRETCH, 0) ** 2, dtype=float)
        return float(misfit + fit.stiffness * bending + _BARRIER * folding)

    def solve(self, field: bool, poses: bool) -> tuple[np.ndarray, np.ndarray]:
        """Steps for the coefficients, and for each view's pose (view, 6)."""
        field_step = np.zeros_like(self.fit.coefficients)
        motion, inverse, slope = np.zeros((0, 6, 0)), np.zeros((0, 0)), np.zeros(0)
        if poses:
            motion = (self.scale.pose_derivatives(self.state) * self.gains[..., None])[1:]
            inverse, slope = self._pose_system(motion, pin_offset=field)
        if field:
            field_step, on_poses = self._field_step(motion, inverse, slope)
            slope = slope + on_poses
        pose_steps = np.zeros((len(self.gains), 6))
        pose_steps[1 : 1 + len(motion)] = -(inverse @ slope).reshape(-1, 6)
        return field_step, pose_steps

    def _field_step(
        self, motion: np.ndarray, pose_inverse: np.ndarray, pose_slope: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The step with the poses eliminated, and what it adds to the poses' gradient."""
        lattice = self.scale.lattice
        penalty = np.float32(self.fit.stiffness) * self.scale.bending
        derivatives = np.array([self._centred(row) for row in self.state.field_derivatives()])
        tensor, slope = self._field_system(derivatives)
        columns = [
            lattice.adjoint(derivatives[:, view] * (self.weights[view] * row))
            for view, block in enumerate(motion, start=1)
            for row in block
        ]
        coupling = np.array(columns, np.float32).reshape(len(columns), penalty.size)

        def through_poses(vector: np.ndarray) -> np.ndarray:
            return ((pose_inverse @ vector).astype(np.float32) @ coupling).reshape(penalty.shape)

        def normal(step: np.ndarray) -> np.ndarray:
            data = lattice.adjoint(np.einsum("ijn,jn->in", tensor, lattice.evaluate(step)))
            return data - through_poses(coupling @ step.ravel()) + penalty * step

        target = through_poses(pose_slope) - slope - penalty * self.fit.coefficients
        step, diagonal = np.zeros_like(target), self.evidence + penalty + _TINY
        conjugate_gradients(normal, lambda x: x / diagonal, step, target, _CG_STEPS)
        return step, coupling @ step.ravel()

    def _field_system(self, derivatives: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's 4×4 normal matrix in the field and its slopes, and the cost's gradient."""
        lattice, state = self.scale.lattice, self.state
        tensor = np.empty((4, 4, self.weighted_residuals.shape[1]), np.float32)
        for i in range(4):
            weighted = self.weights * derivatives[i]
            for j in range(i + 1):
                tensor[i, j] = tensor[j, i] = np.einsum("vn,vn->n", weighted, derivatives[j])
        slope = np.einsum("ivn,vn->in", derivatives, self.weighted_residuals)
        means = np.einsum("iin->i", tensor) / self.scale.domain.shape.prod()
        self.evidence[...] = means[0] + np.tensordot(means[1:], lattice.frequencies, 1)
        for shift, stretch in zip(state.voxel_shifts, state.stretch, strict=True):
            tight = np.flatnonzero(stretch < _LEAST_STRETCH)
            tensor[1:, 1:, tight] += _BARRIER * np.outer(shift, shift)[..., None]
            slope[1:, tight] += _BARRIER * np.outer(shift, stretch[tight] - _LEAST_STRETCH)
        return tensor, lattice.adjoint(slope)

    def likeliest_stiffness(self, fit: Fit) -> float:
        """MacKay's update: the energy should be one for each coefficient that the data settle."""
        domain, bending = self.scale.domain, self.scale.bending
        share = domain.mask.sum() / domain.shape.prod()
        evidence = self.evidence / share
        settled = share * np.sum(evidence / (evidence + fit.stiffness * bending + _TINY))
        energy = np.sum(bending * fit.coefficients**2, dtype=float) + _TINY
        bounds = fit.stiffness / _STIFFNESS_STEP, fit.stiffness * _STIFFNESS_STEP
        return float(np.clip(_SHARED_NOISE * settled / energy, *bounds))

    def _pose_system(
        self, motion: np.ndarray, *, pin_offset: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of the poses' normal matrix, and the cost's gradient."""
        weighted = motion * self.weights[1:, None]
        flat = weighted.reshape(-1, self.weighted_residuals.shape[1])
        normal = -(flat / (self.weights.sum(0) + _TINY) @ flat.T).astype(float)
        for view, block in enumerate(weighted @ motion.mT):
            normal[6 * view : 6 * view + 6, 6 * view : 6 * view + 6] += block
        slope = np.einsum("vin,vn->vi", motion, self.weighted_residuals[1:]).ravel().astype(float)
        normal += np.diag(RIDGE * np.abs(np.diag(normal)) + 1e-6)
        if pin_offset:
            pattern, excess = _offset_constraint(self.scale, self.fit, self.state)
            weight = _PINNED * np.diag(normal).reshape(-1, 6)[:, :3].max()
            normal += weight * np.outer(pattern, pattern)
            slope += weight * excess * pattern
        return np.linalg.inv(normal), slope


def _robust_weights(residuals: np.ndarray, prior: np.ndarray, brain: np.ndarray) -> np.ndarray:
    """Inverse variances (view, point), with the group's deviation taken from the brain."""
    sizes = np.sqrt(prior) * np.abs(residuals)
    compared = (prior > 0) & brain & (np.count_nonzero(prior, axis=0) > 1)
    mean = np.sum(sizes, where=compared, dtype=float) / max(np.count_nonzero(compared), 1)
    variance = np.pi / 2 * mean**2 * len(prior) / (len(prior) - 1)
    variance = np.float32(variance + _LEAST_MISFIT**2 * prior.max() + _TINY)
    return prior / variance / np.sqrt(1 + sizes**2 / (_ROBUST**2 * variance))


def _offset_constraint(scale: Scale, fit: Fit, state: Unwarped) -> tuple[np.ndarray, float]:
    """The unit pattern of pose steps that mimics a constant field, and the mm of it to undo.

    No image tells the two apart. The likeliest split supposes that the head moved about as much
    in this way as in the ways that can be seen, and that the field's median is near zero.
    """
    pattern = (state.shifts - state.shifts.mean(0)).astype(float)
    mm_per_hz = np.linalg.norm(pattern)
    pattern /= mm_per_hz
    centre = scale.domain.centre
    moved = centre - (np.linalg.inv(fit.to_views) @ [*centre, 1])[:, :3]
    hidden = np.sum(pattern * moved)
    turns = fit.to_views[:, :3, :3]
    seen = np.sum((moved - moved.mean(0)) ** 2) - hidden**2
    seen += np.sum((turns - turns.mean(0)) ** 2) / 2 * (scale.domain.radius / 2) ** 2
    variance = seen / (6 * len(moved) - 7)

    brain = state.field[0, scale.lattice.in_brain]
    median_mm = mm_per_hz * (np.median(brain) if brain.size else 0)
    usual = (_USUAL_OFFSET * mm_per_hz) ** 2
    excess = (hidden * usual - median_mm * variance) / (usual + variance)
    return np.pad(pattern[1:], ((0, 0), (0, 3))).ravel(), float(excess)
