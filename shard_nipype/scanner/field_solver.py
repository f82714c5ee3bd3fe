"""Gauss-Newton steps on a field, at one scale.

The cost is the sum of the evidence's misfits, the field's bending energy, and a barrier against
folding. Each misfit's own parameters, such as poses, are solved for together with the field.
"""

from dataclasses import replace

import numpy as np

from shard_nipype.model.conjugate_gradients import conjugate_gradients
from shard_nipype.scanner.field_agreement import Agreement, shading_polynomials
from shard_nipype.scanner.field_likeness import Likeness, Undistorted
from shard_nipype.scanner.field_scale import FieldMisfit, Fit, OwnSystem, Scale, Unwarped

_LEAST_STRETCH = 0.2  # of a voxel: the barrier starts here
_BARRIER = 3000.0  # its weight, in squared deviations of the data
_MAP_ERROR = 2.0  # Hz, of a measured field where it is reliable
_SHARED_NOISE = 2.0  # blurred neighbours share their noise, so this many count as one
_CG_STEPS = 12  # of conjugate gradients, for each Gauss-Newton step
_SHADED_CG_STEPS = 50  # only edges tell shading from stretch, so those modes converge slowly
_CONVERGED = 0.01  # of the cost: a smaller gain ends the steps
_MATCHED = 0.002  # likewise across contrasts, where most of the cost stays
_STILL_RISING = 2.0  # unless the stiffness grew by this factor
_STIFFNESS_STEP = 4.0  # the largest factor by which it changes at once
_TINY = 1e-20


class Solver:
    def __init__(self, scale: Scale) -> None:
        evidence, self.scale = scale.evidence, scale
        self._undistorted = Undistorted(scale) if evidence.undistorted else None
        self._polynomials = np.zeros((0, 0), np.float32)
        if len(evidence.groups) == 1:
            self._polynomials = shading_polynomials(scale.offsets / scale.domain.radius)
        self._reliability = scale.sampled(evidence.reliability)[0] if evidence.reliability else None

    def misfits(self, fit: Fit, state: Unwarped) -> list[FieldMisfit]:
        found: list[FieldMisfit] = []
        if self.scale.groups:
            found.append(Agreement(self.scale, fit, state, self._polynomials))
        if self._undistorted:
            found.append(Likeness(self.scale, fit, state, self._undistorted))
        if self._reliability is not None:
            found.append(_Departure(self.scale, state, self._reliability))
        return found

    def unexplained(self, fit: Fit) -> float:
        """The share of the images' variance in the brain that the first kind of evidence leaves."""
        fit = replace(fit, coefficients=self.scale.lattice.fitted(fit.coefficients))
        return self.misfits(fit, self.scale.unwarp(fit))[0].share

    def improve(
        self, fit: Fit, steps: int, *, field: bool = True, poses: bool = False, adapt: bool = True
    ) -> Fit:
        """Up to `steps` steps, each halved until it lowers the cost.

        With `adapt`, the stiffness follows the data.
        """
        scale = self.scale
        fit = replace(fit, coefficients=scale.lattice.fitted(fit.coefficients))
        state = scale.unwarp(fit)
        for _ in range(steps):
            problem = _Problem(scale, fit, state, self.misfits(fit, state))
            field_step, own_steps = problem.solve(field, poses)
            before = problem.cost(fit, state)
            for length in (0.5**halvings for halvings in range(4)):
                trial = replace(fit, coefficients=fit.coefficients + length * field_step)
                for misfit, step in own_steps:
                    trial = misfit.stepped(trial, length * step)
                state = scale.unwarp(trial)
                if (after := problem.cost(trial, state)) < before:
                    break
            else:
                break
            fit = trial
            if field and adapt:
                fit = replace(trial, stiffness=problem.likeliest_stiffness(trial))
            settled = before - after < (_CONVERGED if scale.groups else _MATCHED) * before
            if settled and fit.stiffness < _STILL_RISING * trial.stiffness:
                break
        return fit


class _Departure(FieldMisfit):
    """How far the field departs from a measured one, where that is reliable."""

    def __init__(self, scale: Scale, state: Unwarped, reliability: np.ndarray) -> None:
        self._measured = scale.measured[:1]
        self.weights = reliability.clip(0, 1)[None] ** 4 / np.float32(_MAP_ERROR**2)
        self.residuals = state.field[:1] - self._measured

    def cost(self, fit: Fit, state: Unwarped) -> float:
        return float(np.sum(self.weights * (state.field[:1] - self._measured) ** 2, dtype=float))

    def field_derivatives(self) -> np.ndarray:
        return np.eye(4, 1, dtype=np.float32)[..., None] * np.ones_like(self.residuals)


class _Problem:
    """The least-squares problem at one fit."""

    def __init__(self, scale: Scale, fit: Fit, state: Unwarped, misfits: list[FieldMisfit]) -> None:
        self.scale, self.fit, self.state, self.misfits = scale, fit, state, misfits
        self.evidence = np.zeros_like(fit.coefficients)  # roughly the normal matrix's diagonal

    def cost(self, fit: Fit, state: Unwarped) -> float:
        misfit = sum(each.cost(fit, state) for each in self.misfits)
        bending = np.sum(self.scale.bending * fit.coefficients**2, dtype=float)
        folding = np.sum(np.minimum(state.stretch - _LEAST_STRETCH, 0) ** 2, dtype=float)
        return float(misfit + fit.stiffness * bending + _BARRIER * folding)

    def solve(
        self, field: bool, poses: bool
    ) -> tuple[np.ndarray, list[tuple[FieldMisfit, np.ndarray]]]:
        """Steps for the coefficients, and for each misfit's own parameters."""
        systems = {
            misfit: system
            for misfit in self.misfits * poses
            if (system := misfit.own_system(with_field=field))
        }
        if not field:
            steps = [(misfit, -own.inverse @ own.slope) for misfit, own in systems.items()]
            return np.zeros_like(self.fit.coefficients), steps

        lattice = self.scale.lattice
        penalty = np.float32(self.fit.stiffness) * self.scale.bending
        derivatives = {misfit: misfit.field_derivatives() for misfit in self.misfits}
        tensor, slope = self._field_system(derivatives)
        couplings = {x: _Coupling(own, derivatives[x] * x.weights) for x, own in systems.items()}

        def normal(step: np.ndarray) -> np.ndarray:
            """With the misfits' own parameters eliminated."""
            change = lattice.evaluate(step)
            data = np.einsum("ijn,jn->in", tensor, change)
            for coupling in couplings.values():
                data -= coupling.to_field(coupling.from_field(change))
            return lattice.adjoint(data) + penalty * step

        for coupling in couplings.values():
            slope -= coupling.to_field(coupling.own.slope)
        target = -lattice.adjoint(slope) - penalty * self.fit.coefficients
        step, diagonal = np.zeros_like(target), self.evidence + penalty + _TINY
        count = _CG_STEPS if self.fit.shading is None else _SHADED_CG_STEPS
        conjugate_gradients(normal, lambda x: x / diagonal, step, target, count)
        change = lattice.evaluate(step)
        return step, [
            (misfit, -each.own.inverse @ (each.own.slope + each.from_field(change)))
            for misfit, each in couplings.items()
        ]

    def _field_system(
        self, derivatives: dict[FieldMisfit, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each point's 4×4 normal matrix in the field and its slopes, and the cost's gradient."""
        lattice, state = self.scale.lattice, self.state
        tensor = np.zeros((4, *state.field.shape), np.float32)
        slope = np.zeros_like(state.field)
        for misfit, rows in derivatives.items():
            for i in range(4):
                weighted = misfit.weights * rows[i]
                slope[i] += np.einsum("vn,vn->n", weighted, misfit.residuals)
                for j in range(i + 1):
                    tensor[i, j] += np.einsum("vn,vn->n", weighted, rows[j])
                    tensor[j, i] = tensor[i, j]
        means = np.einsum("iin->i", tensor) / self.scale.domain.shape.prod()
        self.evidence[...] = means[0] + np.tensordot(means[1:], lattice.frequencies, 1)
        for shift, stretch in zip(state.voxel_shifts, state.stretch, strict=True):
            tight = np.flatnonzero(stretch < _LEAST_STRETCH)
            tensor[1:, 1:, tight] += _BARRIER * np.outer(shift, shift)[..., None]
            slope[1:, tight] += _BARRIER * np.outer(shift, stretch[tight] - _LEAST_STRETCH)
        return tensor, slope

    def likeliest_stiffness(self, fit: Fit) -> float:
        """MacKay's update: the energy should be one for each coefficient that the data settle."""
        domain, bending = self.scale.domain, self.scale.bending
        share = domain.mask.sum() / domain.shape.prod()
        evidence = self.evidence / share
        settled = share * np.sum(evidence / (evidence + fit.stiffness * bending + _TINY))
        energy = np.sum(bending * fit.coefficients**2, dtype=float) + _TINY
        bounds = fit.stiffness / _STIFFNESS_STEP, fit.stiffness * _STIFFNESS_STEP
        return float(np.clip(_SHARED_NOISE * settled / energy, *bounds))


class _Coupling:
    """The block of the normal matrix between the field (4, point) and a misfit's own parameters."""

    def __init__(self, own: OwnSystem, weighted_derivatives: np.ndarray) -> None:
        self.own, self._weighted = own, weighted_derivatives

    def from_field(self, change: np.ndarray) -> np.ndarray:
        rows = np.einsum("ivn,in->vn", self._weighted, change)
        return (self.own.derivatives @ rows[..., None]).ravel()

    def to_field(self, slope: np.ndarray) -> np.ndarray:
        """What the step that answers this gradient of the own parameters takes from the field's."""
        steps = (self.own.inverse @ slope).astype(np.float32)
        rows = steps.reshape(len(self.own.derivatives), 1, -1) @ self.own.derivatives
        return np.einsum("ivn,vn->in", self._weighted, rows[:, 0])
