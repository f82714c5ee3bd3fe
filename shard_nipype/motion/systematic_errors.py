"""The systematic errors of registration that the smoother takes out of the poses.

Registration can only align a shot with the reconstruction, which has absorbed whatever error is
common to a shell, varies smoothly with the gradient's direction, or recurs at the same slices.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from shard_nipype.geometry.acquisition import Acquisition
from shard_nipype.geometry.poses import about, log_pose
from shard_nipype.method import Method
from shard_nipype.model.harmonics import sh_basis
from shard_nipype.model.qspace import orders_of
from shard_nipype.motion.registration import Measurements
from shard_nipype.motion.smoother import Effects
from shard_nipype.scanner.drift import encodings_alternate
from shard_nipype.scanner.eddy import LINEAR
from shard_nipype.scanner.field_agreement import USUAL_OFFSET
from shard_nipype.scanner.shot_fields import (
    CONSTANT,
    Part,
    brain_products,
    field_design,
    is_supported,
)

# The sizes to expect, in voxels: of a pattern that nothing else corrects, as a shell's offset or an
# anisotropy that is not predicted; and of what is left where something does.
_WHOLE, _LEFT = 0.3, 0.05
_NONE = 1e-5  # the size of a pattern that is left out
_OBSERVATIONS_PER_DRIVER = 6  # with fewer, a term fits the errors of single volumes
_MOST_SLABS = 200  # in the stacks: with more, their offsets cost too much and are left out
_HIGHEST_ORDER = 4  # of the pattern over directions, as of the default schedule's predictions


@dataclass(frozen=True)
class SystematicErrors:
    """Effects are ordered: patterns of the poses, the field's constant, the `parts`."""

    acquisition: Acquisition
    found: Measurements
    mask: np.ndarray
    method: Method
    has_field: bool
    parts: Sequence[Part]  # of the scanner's terms, to estimate
    forced: Sequence[Part]  # those of them that need no support
    applied: Mapping[str, np.ndarray]  # the parts' matrices so far, by name
    orders: tuple[int, ...]  # of the prediction
    shell_offsets: dict[int, np.ndarray]

    def effects(self, to_measured: np.ndarray) -> Effects:
        """`to_measured` (unit, 15, 15) takes the smoother's parameters to registration's."""
        acquisition, found = self.acquisition, self.found
        volumes = acquisition.volume_of_shot[found.first_shots]
        design = np.linalg.solve(to_measured, field_design(acquisition, volumes, found.poses))
        patterns, means, sigmas = self._pose_errors()
        others, optional = [design[..., :0]], []
        if self._with_offset:
            others.append(design[..., [CONSTANT]])
            means, sigmas = np.append(means, 0), np.append(sigmas, USUAL_OFFSET)
        products = brain_products(acquisition, self.mask)
        for part, drivers in self._parts:
            columns = design[..., part.harmonics, None] * drivers[:, None, None]
            others.append(columns.reshape(*design.shape[:2], -1))
            group = slice(len(means), len(means) + others[-1].shape[2])
            if part not in self.forced:
                optional.append((group, partial(is_supported, acquisition, products, part)))
            means = np.append(means, -self._applied(part, drivers))
            sigmas = np.append(sigmas, part.sigmas(drivers.shape[1]))
        return Effects(patterns, np.dstack(others), means, sigmas, tuple(optional))

    def of_scanner(self, solved: np.ndarray) -> tuple[dict[str, np.ndarray], float]:
        """The parts' whole matrices, and the Hz to add to the field, from the `solved` effects."""
        matrices = dict(self.applied)
        for part, drivers in reversed(self._parts):
            applied = self._applied(part, drivers)
            solved, change = np.split(solved, [-applied.size])
            matrices[part.name] = applied + change.reshape(applied.shape)
        return matrices, float(solved[-1]) if self._with_offset else 0.0

    @cached_property
    def _parts(self) -> list[tuple[Part, np.ndarray]]:
        """Those that have enough volumes, each with its drivers for every unit."""
        means = partial(np.apply_along_axis, self.found.unit_means, 0)
        drivers = [means(part.drivers(self.acquisition)) for part in self.parts]
        # A volume's shots share their errors. They give its mean, and in time order also a trend.
        weighted = np.count_nonzero(self.acquisition.scan.bvalues > 0)
        most = weighted * (1 + self.found.by_shot.any()) / _OBSERVATIONS_PER_DRIVER
        pairs = zip(self.parts, drivers, strict=True)
        return [(part, own) for part, own in pairs if part is LINEAR or own.shape[1] <= most]

    def _applied(self, part: Part, drivers: np.ndarray) -> np.ndarray:
        return self.applied.get(part.name, np.zeros((len(part.harmonics), drivers.shape[1])))

    @property
    def _with_offset(self) -> bool:
        wanted = self.has_field and self.method.has("field_constant")
        return wanted and encodings_alternate(self.acquisition.scan)

    def _pose_errors(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The patterns, and their effects' means and sigmas."""
        patterns, sizes = self._patterns()
        means, pivot = np.zeros((len(sizes), 6)), self.acquisition.pivot
        for shell, offset in self.shell_offsets.items():
            means[shell] = log_pose(about(offset, pivot.centre)) * pivot.to_mm
            sizes[shell] = _LEFT
        return patterns, means.ravel(), np.repeat(sizes * self.acquisition.grid.voxel_size, 6)

    def _patterns(self) -> tuple[np.ndarray, np.ndarray]:
        """The (unit, pattern) values and each pattern's size. The shells' offsets come first."""
        acquisition, shots = self.acquisition, self.found.first_shots
        shells, by_shot = acquisition.shell_of_shot[shots], self.found.by_shot[:, None]
        columns = [shells[:, None] == np.arange(len(self.orders))]
        sizes = [_WHOLE if self.method.has("shell_offsets") else _NONE] * len(self.orders)
        directions = acquisition.directions[acquisition.volume_of_shot[shots]]
        for shell, supported in enumerate(orders_of(acquisition.scan, _HIGHEST_ORDER)):
            weighted = acquisition.scan.shells[shell].bvalue > 0
            order = max(min(supported, self.orders[shell]), 2 * weighted)
            harmonics = sh_basis(directions, order)[:, 1:] * np.sqrt(4 * np.pi)
            columns.append(harmonics * (shells[:, None] == shell))
            size = _WHOLE if self.found.isotropic[shell] else _LEFT
            sizes += [size if self.method.has("direction_pattern") else _NONE] * harmonics.shape[1]
        slabs = _slabs(acquisition)[shots]
        if by_shot.any() and slabs.max() < _MOST_SLABS and self.method.has("slab_offsets"):
            columns.append(by_shot & (slabs[:, None] == np.unique(slabs)))
            sizes += [_LEFT] * columns[-1].shape[1]
        return np.hstack(columns, dtype=float), np.array(sizes)


def _slabs(acquisition: Acquisition) -> np.ndarray:
    """Equal for shots that excite the same slab of the scanner, in whichever run."""
    labels: dict[tuple, int] = {}
    keys = [
        tuple(np.round(stack.run.stack_affine[:3, 2:].ravel(), 1)) for stack in acquisition.stacks
    ]
    shots = zip(acquisition.run_of_shot, acquisition.slices_of_shot, strict=True)
    return np.array([labels.setdefault((keys[run], slices), len(labels)) for run, slices in shots])
