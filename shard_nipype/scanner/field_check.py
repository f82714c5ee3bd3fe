"""Trying a field on the images: does it explain them better than none, or than its opposite?"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import ndimage

from shard_nipype.geometry.resampling import Image
from shard_nipype.parallel import serial_blas, thread_map
from shard_nipype.scanner.field_basis import Domain
from shard_nipype.scanner.field_estimate import first_fit, on_unit_scale
from shard_nipype.scanner.field_scale import Evidence, Fit, Scale
from shard_nipype.scanner.field_solver import Solver
from shard_nipype.scanner.field_views import EncodedImage

_POINTS_PER_RADIUS = 16
_VIEWS = 4  # of opposite encodings, on which a field is tried
_STEPS = 6  # for the poses under each multiple of the field
_CLEARLY = 0.95  # of a misfit: the most that a rival may leave
_FAR_BETTER = 0.2  # of what the best scale gains: half the true field misses a quarter or more
_DETAIL = 2.0  # voxels: a field has little that is finer, and an image much
_IMAGE_LIKE = 0.5  # a correlation of that detail


@dataclass(frozen=True)
class Trial:
    """The images' unexplained variance under multiples of a field, each at its own best poses."""

    shares: Mapping[float, float]
    to_undistorted: np.ndarray  # under the field itself

    def left(self, multiple: float = 1) -> float:
        """Of the misfit without a field."""
        return self.shares[multiple] / max(self.shares[0], 1e-12)

    @property
    def helps(self) -> bool:
        return self.left() < _CLEARLY

    @property
    def reversed(self) -> bool:
        return self.shares[-1] < _CLEARLY * min(self.shares[0], self.shares[1])

    @property
    def harms(self) -> bool:
        return min(self.shares[0], self.shares[-1]) < _CLEARLY * self.shares[1]

    @property
    def better_scale(self) -> float | None:
        best = min((0.5, 2), key=self.shares.__getitem__)
        missed, gained = (self.shares[x] - self.shares[best] for x in (1, 0))
        clear = self.shares[best] < _CLEARLY * self.shares[1]
        return best if clear and missed > _FAR_BETTER * gained else None


@dataclass(frozen=True)
class FieldCheck:
    """Where the field came from, and how it stood up to the images. NaN is not measured."""

    source: str = "none"  # a key of `steps.FIELDS`, or "none" where no field is applied
    against: str = ""  # the undistorted image's name, or "the phase encodings"
    left: float = np.nan  # of the misfit without a field
    left_if_reversed: float = np.nan
    uncovered: float = np.nan  # the share of the brain that a measured field misses
    warnings: tuple[str, ...] = ()
    # The lowest shell before and after unwarping, the undistorted image, and the brain.
    pictures: tuple[Image, ...] = field(default=(), repr=False)

    @property
    def record(self) -> dict[str, str | float] | None:
        """For the sidecar; None if nothing could check the field."""
        if not self.against:
            return None
        shares = {"MisfitLeft": self.left, "MisfitLeftIfReversed": self.left_if_reversed}
        return {"Against": self.against, **{name: round(x, 3) for name, x in shares.items()}}

    @property
    def figures(self) -> dict[str, float]:
        return {"field_misfit_left": self.left, "field_uncovered_fraction": self.uncovered}


def try_field(
    evidence: Evidence,
    affine: np.ndarray,
    mask: np.ndarray,
    multiples: tuple[float, ...] = (1, 0, -1, 0.5, 2),
    *,
    threads: int = 1,
) -> Trial:
    """Of the field `evidence.measured`, against one group of views or the undistorted image."""
    evidence = on_unit_scale(replace(evidence, groups=list(map(_few, evidence.groups))))
    domain = Domain(affine, mask)
    spacing = max(domain.radius / _POINTS_PER_RADIUS, domain.voxel)
    with serial_blas():
        solver = Solver(Scale(evidence, domain, spacing, threads=threads))

    def try_multiple(multiple: float) -> tuple[Fit, float]:
        start = replace(first_fit(evidence, shading=True), multiple=multiple)
        fit = solver.improve(start, _STEPS, field=False, poses=True)
        return fit, solver.unexplained(fit)

    found = dict(zip(multiples, thread_map(try_multiple, multiples, threads), strict=True))
    return Trial({x: share for x, (_, share) in found.items()}, found[1][0].to_undistorted)


def _few(views: Sequence[EncodedImage]) -> list[EncodedImage]:
    """The first, and those encoded most unlike it and each other. Their number costs its square."""
    shifts, chosen = np.array([view.shift for view in views]), [0]
    while len(chosen) < min(_VIEWS, len(views)):
        distances = np.linalg.norm(shifts[:, None] - shifts[chosen], axis=2).sum(axis=1)
        distances[chosen] = -1
        chosen.append(int(distances.argmax()))
    return [views[index] for index in sorted(chosen)]


def is_image_of_head(hz: np.ndarray, images: list[np.ndarray], mask: np.ndarray) -> bool:
    """Whether a supposed field has the fine detail of one of the images, on their grid."""
    inner = ndimage.binary_erosion(mask)
    if not inner.any() or np.quantile(hz[inner], 0.1) <= 0:
        return False

    def detail(image: np.ndarray) -> np.ndarray:
        fine = (image - ndimage.gaussian_filter(image, _DETAIL))[inner].astype(float)
        return (fine - fine.mean()) / (fine.std() + 1e-4 * np.abs(image[inner]).mean() + 1e-30)

    return max(abs(np.mean(detail(hz) * detail(x))) for x in images) > _IMAGE_LIKE
