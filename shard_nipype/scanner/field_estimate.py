"""The B0 field that best explains the evidence, from coarse to fine."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from shard_nipype.geometry.resampling import Image
from shard_nipype.geometry.smooth_image import finite, rigid_step
from shard_nipype.kernels.unwarp import LEAST_JACOBIAN
from shard_nipype.parallel import serial_blas
from shard_nipype.preprocessing.mask import bright_level
from shard_nipype.scanner.field_agreement import SHADING_TERMS, shading_polynomials
from shard_nipype.scanner.field_basis import Domain
from shard_nipype.scanner.field_scale import Evidence, Fit, Scale
from shard_nipype.scanner.field_solver import Solver
from shard_nipype.scanner.field_views import EncodedImage, by_encoding, unwarped

_FIRST_STIFFNESS = 1e-3  # only a start: the data set it
_REFINEMENT_STIFFNESS = 1e-2  # likewise; what is left of a field is small
_FEWEST_POINTS_PER_RADIUS, _MOST_POINTS_PER_RADIUS = 5, 32  # of the coarsest and the finest scale
_MOST_RATIO = 1.8  # of one spacing to the next
_COARSE_STEPS, _FINE_STEPS = 8, 3  # of Gauss-Newton at one scale, at most
_REFINEMENT_STEPS = 4, 1  # at the two finest scales, in each epoch
_REFINEMENT_REACH = 0.2  # of the brain's radius: a refinement fades this far from any evidence
_UNFOLDING = 4.0  # times the blurred share of folded voxels: how much is smoothed in one round
# Across contrasts, the misfit is the model's and not noise, so the data cannot set the stiffness.
# Points per radius, and the stiffness per squared mm of displacement. More blur mixes in the scalp.
_ACROSS_CONTRASTS = ((16, 0.03), (24, 0.012))
_SHADED = 0.6  # of the misfit: the most that shading may leave; without any, it leaves 0.8 to 0.9
_SHADING_POINTS = 12  # per radius
_LEAST_SHADING = 0.02  # RMS between runs: a field's own errors leave as much
_BEYOND_CONTROL = 2.0  # times the control; five undistorted simulations gave 0.8 to 1.6


@dataclass(frozen=True)
class FieldEstimate:
    hz: np.ndarray  # on the mask's grid, in the pose of the first view
    poses: np.ndarray  # (view, 4, 4): from each view's world to the first one's


@dataclass(frozen=True)
class MatchedField:
    """Both in the world of the contrasts."""

    hz: Image
    undistorted: Image


def estimate_field(
    views: Sequence[EncodedImage], affine: np.ndarray, mask: np.ndarray, *, threads: int = 1
) -> FieldEstimate:
    """The smooth field that moves with the head, and the poses, under which the views agree.

    `mask` need only roughly cover the brain in the first view. A constant field cannot be told
    from motion along the encodings; the likeliest mix of the two is chosen.
    """
    if len(by_encoding(views)) < 2:
        raise ValueError("the views must have at least two different phase encodings")
    hz, fit = _solve(Evidence([views]), Domain(affine, mask), threads)
    return FieldEstimate(hz, np.linalg.inv(fit.to_views))


def complete_field(
    evidence: Evidence, affine: np.ndarray, mask: np.ndarray, *, threads: int = 1
) -> np.ndarray:
    """A measured field on the mask's grid, estimated from the images where it is unreliable."""
    return _solve(evidence, Domain(affine, mask), threads)[0]


def field_from_undistorted(
    evidence: Evidence, affine: np.ndarray, mask: np.ndarray, *, threads: int = 1
) -> MatchedField | None:
    """The field under which the contrasts explain the undistorted image, which is roughly aligned.

    Two contrasts never match wholly, so some field is always found. How much is measured by a
    control: the same estimate across the phase encoding, where nothing is displaced. None is
    returned unless the field clearly exceeds that.
    """
    assert evidence.undistorted is not None
    domain, shift = Domain(affine, mask), evidence.contrasts[0].shift
    hz, fit = _solve(evidence, domain, threads)
    image = evidence.undistorted
    image = Image(image.values, np.linalg.solve(fit.to_undistorted, image.affine))

    across = np.cross(shift, np.cross(affine[:3, 0], affine[:3, 1]))  # within the slices
    across *= np.linalg.norm(shift) / np.linalg.norm(across)
    straight = [
        EncodedImage(unwarped(view.image, hz, affine, shift), affine, across)
        for view in evidence.contrasts
    ]
    control = _solve(Evidence(contrasts=straight, undistorted=image), domain, threads)[0]
    if hz[domain.mask].std() < _BEYOND_CONTROL * control[domain.mask].std():
        return None
    # A constant only moves the head. It gets the one that a scanner aims for.
    median = np.median(hz[domain.mask])
    back = rigid_step(np.pad(median * shift, (0, 3)), domain.centre)
    return MatchedField(Image(hz - median, back @ affine), Image(image.values, back @ image.affine))


def _solve(evidence: Evidence, domain: Domain, threads: int) -> tuple[np.ndarray, Fit]:
    """The whole field on the domain's grid, where any measured one lies too."""
    evidence = on_unit_scale(evidence)
    fit = first_fit(evidence)

    def solver(spacing: float) -> Solver:
        return Solver(Scale(evidence, domain, max(spacing, domain.voxel), threads=threads))

    with serial_blas():
        if evidence.groups:
            fit = _from_encodings(list(map(solver, _spacings(domain))), fit)
        else:
            squared_mm = float(np.sum(evidence.contrasts[0].shift ** 2))
            for points, stiffness in _ACROSS_CONTRASTS:
                fit = replace(fit, stiffness=stiffness * squared_mm)
                fit = solver(domain.radius / points).improve(
                    fit, _COARSE_STEPS, poses=True, adapt=False
                )
        hz = domain.to_grid(fit.coefficients)
        hz = hz + evidence.measured.values if evidence.measured else hz
        shifts = [x[:3, :3].T @ v.shift for x, v in zip(fit.to_views, evidence.views, strict=True)]
        return _without_folds(hz, domain.affine, shifts), fit


def _from_encodings(levels: list[Solver], start: Fit) -> Fit:
    *coarse, finest = levels
    fit = coarse[0].improve(start, _COARSE_STEPS, field=False, poses=True)
    for level in coarse:
        fit = level.improve(fit, _COARSE_STEPS, poses=True)
    fit = _with_any_shading(coarse[-1], fit)
    return finest.improve(fit, _FINE_STEPS, poses=fit.shading is not None)


def shading_between(
    first: np.ndarray, other: np.ndarray, affine: np.ndarray, mask: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """The log gain of an unwarped image against another on its grid, if there clearly is one.

    Returns the coefficients of `shading_polynomials`, and the matrix to their coordinates.
    """
    views = [EncodedImage(image, affine, np.zeros(3)) for image in (first, other)]
    evidence, domain = on_unit_scale(Evidence([views])), Domain(affine, mask)
    with serial_blas():
        solver = Solver(Scale(evidence, domain, max(domain.radius / _SHADING_POINTS, domain.voxel)))
        aligned = solver.improve(first_fit(evidence), _COARSE_STEPS, field=False, poses=True)
        fit = _with_any_shading(solver, aligned, field=False)
    if fit.shading is None:
        return None
    offsets = solver.scale.offsets[:, solver.scale.lattice.in_brain] / domain.radius
    coefficients = -fit.shading[1]
    logs = coefficients @ shading_polynomials(offsets)
    coefficients[0] -= np.log(np.mean(np.exp(logs)))  # the run's overall gain is matched elsewhere
    to_unit = np.diag([*[1 / domain.radius] * 3, 1])
    to_unit[:3, 3] = -domain.centre / domain.radius
    return (coefficients, to_unit) if logs.std() > _LEAST_SHADING else None


def _with_any_shading(solver: Solver, plain: Fit, *, field: bool = True) -> Fit:
    """A smooth gain can pass for the stretch of a smooth field, so it must earn its place."""
    shading = first_fit(solver.scale.evidence, shading=True).shading
    shaded = solver.improve(replace(plain, shading=shading), _COARSE_STEPS, field=field, poses=True)
    return shaded if solver.unexplained(shaded) < _SHADED * solver.unexplained(plain) else plain


def refine_field(
    groups: Sequence[Sequence[EncodedImage]],
    affine: np.ndarray,
    mask: np.ndarray,
    *,
    threads: int = 1,
) -> np.ndarray:
    """The Hz to add to a field that left these views unequal, on the mask's grid.

    Each group holds views of one contrast, already unwarped and in one pose.
    """
    groups = [[view for view in group if view.weight > 0] for group in groups]
    evidence = on_unit_scale(Evidence([group for group in groups if len(by_encoding(group)) > 1]))
    if not evidence.groups:
        return np.zeros(mask.shape, np.float32)
    domain = Domain(affine, mask)
    fit = replace(first_fit(evidence), stiffness=_REFINEMENT_STIFFNESS)
    reach = _REFINEMENT_REACH * domain.radius
    with serial_blas():
        for spacing, steps in zip(_spacings(domain)[-2:], _REFINEMENT_STEPS, strict=True):
            scale = Scale(evidence, domain, spacing, reach=reach, threads=threads)
            fit = Solver(scale).improve(fit, steps)
    return domain.to_grid(fit.coefficients)


def first_fit(evidence: Evidence, *, shading: bool = False) -> Fit:
    """No field and no motion. With `shading`, that of a group's views will be solved for too."""
    poses = np.tile(np.eye(4), (len(evidence.views), 1, 1))
    gains = np.zeros((sum(map(len, evidence.groups)), SHADING_TERMS)) if shading else None
    return Fit(np.zeros((1, 1, 1), np.float32), poses, _FIRST_STIFFNESS, gains)


def on_unit_scale(evidence: Evidence) -> Evidence:
    def scaled(image: np.ndarray) -> np.ndarray:
        image = finite(image)
        return image / np.float32(bright_level(image) or 1)

    def views(given: Sequence[EncodedImage]) -> list[EncodedImage]:
        return [replace(view, image=scaled(view.image)) for view in given]

    other = evidence.undistorted
    return replace(
        evidence,
        groups=list(map(views, evidence.groups)),
        contrasts=views(evidence.contrasts),
        undistorted=other and Image(scaled(other.values), other.affine),
    )


def _spacings(domain: Domain) -> list[float]:
    """In mm, from a fifth of the brain's radius down to the voxel."""
    finest = max(domain.voxel, domain.radius / _MOST_POINTS_PER_RADIUS)
    span = max(domain.radius / _FEWEST_POINTS_PER_RADIUS / finest, _MOST_RATIO)
    count = 1 + int(np.ceil(np.log(span) / np.log(_MOST_RATIO)))
    return np.geomspace(span * finest, finest, count).tolist()


def _without_folds(hz: np.ndarray, affine: np.ndarray, shifts: Sequence[np.ndarray]) -> np.ndarray:
    """Smooth the field where it would still fold an image: the solver's barrier is soft."""
    voxel_shifts = np.linalg.solve(affine[:3, :3], np.transpose(shifts)).T[:, ::-1]
    while True:
        slopes = np.array([np.diff(hz, axis=a, append=hz.take([-1], a)) for a in range(3)])
        folded = (
            np.tensordot(voxel_shifts.astype(np.float32), slopes, 1).min(0) < LEAST_JACOBIAN - 1
        )
        if not folded.any():
            return hz
        blend = np.minimum(_UNFOLDING * ndimage.gaussian_filter(folded.astype(np.float32), 1), 1)
        hz = hz + blend * (ndimage.uniform_filter(hz, 3, mode="nearest") - hz)
