"""The evidence for a field, and its images unwarped by a trial field at one scale.

A view unwarped is I(P(p + f(p) s)) × (1 + s·∇f(p)), for its pose P and its shift s.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from shard_nipype.geometry.resampling import Image
from shard_nipype.geometry.smooth_image import SmoothImage, rigid_derivatives
from shard_nipype.parallel import thread_map
from shard_nipype.scanner.field_basis import Domain, Lattice
from shard_nipype.scanner.field_views import EncodedImage

_BLUR = 0.55  # of the spacing of the points
_SMOOTH = 0.15  # of the brain's radius: across contrasts, finer ripples cost more still
_STILL = np.eye(4)


@dataclass(frozen=True)
class Evidence:
    """All that is known of a field. Any part may be missing."""

    # Each holds views of one contrast with different encodings, which should agree once unwarped.
    groups: Sequence[Sequence[EncodedImage]] = ()
    # Views of one encoding with different contrasts, which should then explain `undistorted`.
    contrasts: Sequence[EncodedImage] = ()
    undistorted: Image | None = None
    measured: Image | None = None  # Hz; the estimate is added to this
    reliability: Image | None = None  # of `measured`, from 0 to 1

    @property
    def views(self) -> list[EncodedImage]:
        return [*(view for group in self.groups for view in group), *self.contrasts]


@dataclass(frozen=True)
class Fit:
    coefficients: np.ndarray  # of the field in Hz
    to_views: np.ndarray  # (view, 4, 4): from the field's world to each view's
    stiffness: float  # the weight of the bending energy
    shading: np.ndarray | None = None  # (view, polynomial): log gains of the groups' views
    to_undistorted: np.ndarray = field(default_factory=lambda: np.eye(4))
    multiple: float = 1.0  # of the measured field


@dataclass(frozen=True)
class Unwarped:
    """All views at the lattice's points. Arrays but `field` begin with the view."""

    field: np.ndarray  # (4, point), as `Lattice.evaluate` gives it
    shifts: np.ndarray  # in the field's world
    voxel_shifts: np.ndarray
    raw: np.ndarray  # before the stretch is made up for
    gradients: tuple[np.ndarray, ...]  # of `raw`
    stretch: np.ndarray
    covered: np.ndarray  # 1 within the view's field of view, fading to 0 at its faces

    @property
    def values(self) -> np.ndarray:
        return self.raw * self.stretch

    def field_derivatives(self) -> np.ndarray:
        """(4, view, point): how `values` change with the field, and with its slopes."""
        along = np.array([s @ g for s, g in zip(self.shifts, self.gradients, strict=True)])
        slopes = (self.raw * shift[:, None] for shift in self.voxel_shifts.T)
        return np.array([along * self.stretch, *slopes])


class Scale:
    """The evidence, blurred to suit points `spacing` mm apart.

    With a finite `reach` in mm, the estimate falls to zero that far from any evidence.
    """

    def __init__(
        self,
        evidence: Evidence,
        domain: Domain,
        spacing: float,
        *,
        reach: float = np.inf,
        threads: int = 1,
    ) -> None:
        self.evidence, self.domain, self.threads = evidence, domain, threads
        self.spacing, self.blur = spacing, _BLUR * spacing
        self.lattice, self.views = Lattice(domain, spacing), evidence.views
        ends = np.cumsum([0, *map(len, evidence.groups)]).tolist()
        self.groups = list(map(slice, ends, ends[1:]))
        self.compared, self.contrasts = slice(0, ends[-1]), slice(ends[-1], None)
        self.images = thread_map(
            lambda view: SmoothImage(view.image, view.affine, self.blur), self.views, threads
        )
        self.offsets = self.lattice.points - domain.centre.astype(np.float32)[:, None]
        self.measured = np.zeros((4, self.offsets.shape[1]), np.float32)
        if evidence.measured:
            self.measured[0], slopes = self.sampled(evidence.measured)
            self.measured[1:] = domain.affine[:3, :3].T @ slopes
        squares = zip(self.lattice.frequencies, domain.sizes[::-1], strict=True)
        laplacian = sum(square / size**2 for square, size in squares) + reach**-2
        # The radius makes the energy independent of the head's size, as its field is.
        self.bending = np.asarray(domain.radius * domain.voxel**3 * laplacian**2, np.float32)
        if evidence.undistorted:
            self.bending *= 1 + laplacian * (_SMOOTH * domain.radius) ** 2

    def sampled(self, image: Image) -> tuple[np.ndarray, np.ndarray]:
        """An image of the field's world at the points, and its gradient."""
        smooth = SmoothImage(image.values, image.affine, self.blur)
        return smooth.sample(self.lattice.points, _STILL)

    def unwarp(self, fit: Fit) -> Unwarped:
        hz = np.float32(fit.multiple) * self.measured
        if fit.coefficients.any():
            hz += self.lattice.evaluate(fit.coefficients)
        shifts = np.einsum(
            "vji,vj->vi", fit.to_views[:, :3, :3], np.array([v.shift for v in self.views])
        )
        voxel_shifts = np.linalg.solve(self.domain.affine[:3, :3], shifts.T).T.astype(np.float32)
        shifts = shifts.astype(np.float32)

        def sample(index: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            landed = self.lattice.points + shifts[index, :, None] * hz[0]
            image, pose = self.images[index], fit.to_views[index]
            return *image.sample(landed, pose), covered_by(image, landed, pose)

        samples = thread_map(sample, range(len(shifts)), self.threads)
        raw, gradients, covered = zip(*samples, strict=True)
        stretch = 1 + voxel_shifts @ hz[1:]
        return Unwarped(
            hz, shifts, voxel_shifts, np.array(raw), gradients, stretch, np.array(covered)
        )

    def pose_derivatives(self, state: Unwarped) -> np.ndarray:
        """(view, 6, point): how the groups' values change with a rigid step about the centre."""
        slopes = np.linalg.inv(self.domain.affine[:3, :3]).T.astype(np.float32) @ state.field[1:]
        blocks = []
        for view, shift in enumerate(state.shifts[self.compared]):
            block = rigid_derivatives(state.gradients[view], self.offsets) * state.stretch[view]
            # Turning the head turns the encoding within it, which changes the stretch.
            block[3:] += state.raw[view] * (np.cross(shift, np.eye(3, dtype=np.float32)) @ slopes)
            blocks.append(block)
        return np.array(blocks)


def covered_by(image: SmoothImage, points: np.ndarray, pose: np.ndarray) -> np.ndarray:
    """1 within the image's field of view, fading to 0 at its faces."""
    return np.clip(2 * image.depth(points, pose) + 1, 0, 1)


class FieldMisfit:
    """One kind of evidence as a least-squares problem near one fit, whose weights it holds fixed.

    Its rows are residuals at the points. They depend on the field there, and on a few parameters
    of its own, such as poses, which the solver eliminates.
    """

    weights: np.ndarray  # (row, point)
    residuals: np.ndarray  # (row, point)
    share: float  # of the variance in the brain that is unexplained, to compare fields by

    def cost(self, fit: Fit, state: Unwarped) -> float:
        raise NotImplementedError

    def field_derivatives(self) -> np.ndarray:
        """(4, row, point): of the residuals, by the field and its slopes."""
        raise NotImplementedError

    def own_system(self, *, with_field: bool) -> "OwnSystem | None":
        return None

    def stepped(self, fit: Fit, step: np.ndarray) -> Fit:
        """With a step in its own parameters."""
        return fit


@dataclass(frozen=True)
class OwnSystem:
    """The normal equations of a misfit's own parameters, each of which belongs to one row."""

    derivatives: np.ndarray  # (row, parameter, point)
    inverse: np.ndarray  # of the normal matrix
    slope: np.ndarray  # the cost's gradient
