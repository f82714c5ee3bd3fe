"""Whether two runs measure the same thing, judged from a few volumes of each.

Runs with the same echo time and gradient table may still differ in the shape of their b-tensors, in
an inversion pulse, or in their true b-values. A joint fit would be right for neither.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from shard_nipype.errors import InputError
from shard_nipype.io.images import read_volumes
from shard_nipype.scan import Run
from shard_nipype.scanner.field_agreement import shading_polynomials
from shard_nipype.screening.anisotropy import Anisotropy, anisotropy_of
from shard_nipype.screening.brightness import B0_BRIGHTER
from shard_nipype.screening.displacement import Reference
from shard_nipype.screening.series import bvalue_groups
from shard_nipype.screening.thumbnails import Thumbnails, thumbnails_of

_UNWEIGHTED, _WEIGHTED = 2, 12  # volumes that are read; a tensor's fit then has 6 to spare
_SEARCHED = 3  # a second b=0 is read only within this multiple of the last weighted volume's number
_ANISOTROPIC = 500  # s/mm²: below this, directions hardly differ
_CLEAR_F_RATIO = 2.5
_LESS_ANISOTROPY = 0.35  # in variance: planar b-tensors give 0.25, and spherical ones 0
_OTHER_ATTENUATION = 1.3  # runs of one head agree within 1.1
_DISTORTED_APART = -0.5  # a correlation: opposite encodings move the fluid's rim, and can give -0.2
_DARKEST = 0.05  # of the head's level, for a logarithm
_SAME_POSE_DEGREES = 5  # after a larger turn, the alignment may have failed


@dataclass(frozen=True, eq=False)
class _Sample:
    """The first volumes of a run at b=0 and in one shell."""

    thumbnails: Thumbnails
    directions: np.ndarray
    bvalue: float

    @cached_property
    def weighted(self) -> np.ndarray:
        """Those that are intact and of the usual brightness."""
        volumes = np.flatnonzero(self.directions.any(axis=1) & self.thumbnails.intact)
        levels = np.log(self.thumbnails.levels[volumes])
        return volumes[np.abs(levels - np.median(levels)) < 0.5] if len(volumes) else volumes

    @cached_property
    def unweighted(self) -> int | None:
        volumes = np.flatnonzero(~self.directions.any(axis=1) & self.thumbnails.intact)
        if not len(volumes) or len(self.weighted) < 3:
            return None
        best = int(volumes[np.argmax(self.thumbnails.levels[volumes])])
        level = np.median(self.thumbnails.levels[self.weighted])
        return best if self.thumbnails.levels[best] > B0_BRIGHTER * level else None

    @property
    def attenuation(self) -> float:
        levels = self.thumbnails.levels
        return float(np.median(levels[self.weighted]) / levels[self.unweighted])

    @cached_property
    def anisotropy(self) -> Anisotropy | None:
        if not len(self.weighted):
            return None
        thumbnails = self.thumbnails
        reference = Reference(
            thumbnails.images[self.weighted[0]], thumbnails.affine, thumbnails.head
        )
        if not reference.usable or not reference.inside.any():
            return None
        signals = [
            reference.align(thumbnails.images[index], thumbnails.affine)[0]
            for index in self.weighted
        ]
        return anisotropy_of(np.array(signals)[:, reference.inside], self.directions[self.weighted])


class ContrastCheck:
    """Compares runs, and reads each one's volumes once."""

    def __init__(self) -> None:
        self._samples: dict[tuple[object, ...], _Sample] = {}

    def difference(self, one: Run, other: Run) -> str:
        """How the runs evidently differ; empty where they do not."""
        return self.contrast_difference(one, other) or self._anisotropy_difference(one, other)

    def contrast_difference(self, one: Run, other: Run) -> str:
        """As `difference`, but only what may show in the b=0 images too."""
        if not (samples := self._pair(one, other)) or not _same_voxels(one, other):
            return ""
        first, second = samples
        if first.unweighted is None or second.unweighted is None:
            return ""
        if abs(np.log(first.attenuation / second.attenuation)) > np.log(_OTHER_ATTENUATION):
            shares = " and ".join(sorted(f"{each.attenuation:.0%}" for each in samples))
            return f"at b={first.bvalue:.0f} they keep {shares} of their b=0 signal"
        alike = set(one.encodings) == set(other.encodings)
        if _correlation(first, second) < (0 if alike else _DISTORTED_APART):
            return "what is bright in the b=0 images of one is dark in those of the other"
        return ""

    def _anisotropy_difference(self, one: Run, other: Run) -> str:
        samples = self._pair(one, other)
        if not samples or not (_less_anisotropic(*samples) or _less_anisotropic(*samples[::-1])):
            return ""
        return (
            f"at b={samples[0].bvalue:.0f} the signal of one depends far less on the gradient "
            "direction, as with another shape of b-tensor or a wrong .bvec file"
        )

    def _pair(self, one: Run, other: Run) -> tuple[_Sample, _Sample] | None:
        if shells := _common_shell(one, other):
            with suppress(InputError):  # a damaged file fails its scan when that is loaded
                return self._sample(one, shells[0]), self._sample(other, shells[1])
        return None

    def _sample(self, run: Run, weighted: np.ndarray) -> _Sample:
        unweighted = np.flatnonzero(np.array(run.bvalues) == 0)[:_UNWEIGHTED]
        near = (unweighted <= _SEARCHED * weighted[-1]) | (unweighted == unweighted[:1])
        volumes = [*unweighted[near], *weighted]
        if (key := (run.image, *volumes)) not in self._samples:
            images = read_volumes(run.image, [run.volumes[index] for index in volumes])
            thumbnails = thumbnails_of(run.to_stack_order(images), run.stack_affine)
            self._samples[key] = _Sample(
                thumbnails, np.array(run.directions)[volumes], run.bvalues[weighted[0]]
            )
        return self._samples[key]


def _common_shell(one: Run, other: Run) -> tuple[np.ndarray, np.ndarray] | None:
    """The first volumes of each run in a shared shell: the fullest, and then the earliest."""
    bvalues, count = np.concatenate([one.bvalues, other.bvalues]), len(one.bvalues)
    pairs = [
        (group[group < count][:_WEIGHTED], group[group >= count][:_WEIGHTED] - count)
        for group in bvalue_groups(bvalues)
        if bvalues[group[0]] >= _ANISOTROPIC and group[0] < count <= group[-1]
    ]
    return min(pairs, key=lambda x: (-min(map(len, x)), x[0][-1] + x[1][-1]), default=None)


def _less_anisotropic(low: _Sample, high: _Sample) -> bool:
    """Motion only adds variance that is not directional, so it cannot cause a false alarm."""
    if not (low.anisotropy and high.anisotropy) or high.anisotropy.f_ratio < _CLEAR_F_RATIO:
        return False
    at_most = low.anisotropy.directional + low.anisotropy.other / 2
    return at_most < _LESS_ANISOTROPY * high.anisotropy.directional


def _same_voxels(one: Run, other: Run) -> bool:
    """Otherwise the noise floor, and how much of the head is seen, may differ."""
    sizes = [np.abs(np.linalg.det(np.array(run.affine))) for run in (one, other)]
    extents = [size * np.prod(run.shape) for size, run in zip(sizes, (one, other), strict=True)]
    return all(max(each) < 1.5 * min(each) for each in (sizes, extents))


def _correlation(first: _Sample, second: _Sample) -> float:
    """Between the b=0 images within the head. NaN where they cannot be aligned."""
    thumbnails = first.thumbnails
    reference = Reference(thumbnails.images[first.unweighted], thumbnails.affine, thumbnails.head)
    if not reference.usable or reference.inside.sum() < 2:
        return np.nan
    values, degrees = reference.align(
        second.thumbnails.images[second.unweighted], second.thumbnails.affine
    )
    if degrees > _SAME_POSE_DEGREES:
        return np.nan
    # Shading is taken out: a coil's bright rim in one and a bright centre in the other can
    # outweigh the tissues' contrast.
    pair = np.array([values, reference.values])[:, reference.inside]
    pair = np.log(np.maximum(pair, _DARKEST), dtype=float)
    offsets = reference.offsets[:, reference.inside]
    smooth = shading_polynomials(offsets / np.abs(offsets).max(), degree=2).T
    pair -= (smooth @ np.linalg.lstsq(smooth, pair.T)[0]).T
    return float(np.corrcoef(pair)[0, 1]) if pair.std(axis=1).all() else np.nan
