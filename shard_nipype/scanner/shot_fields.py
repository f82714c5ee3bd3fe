"""Fields of low order that change from shot to shot, such as those of eddy currents.

Each *part* of such a term is a matrix from some *drivers*, which are known for each shot, to
spatial harmonics in Hz. Its field shifts, shears, scales and bends a slice along the phase
encoding. Only the continuity of motion tells that from a pose, so the filter estimates them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from shard_nipype.geometry.acquisition import Acquisition
from shard_nipype.geometry.poses import about
from shard_nipype.method import Epoch, Method
from shard_nipype.scan import Scan
from shard_nipype.scanner.misfit import Misfit
from shard_nipype.scanner.support import Evidence
from shard_nipype.scanner.term import Fit, Term


def _form(*entries: tuple[int, int, float]) -> np.ndarray:
    matrix = np.zeros((4, 4))
    for row, column, value in entries:
        matrix[row, column] = value
    return (matrix + matrix.T) / 2


# A field without sources in the bore is harmonic. Up to second order that leaves x, y, z, 1, yz,
# zx, xy, x² - y² and z² - (x² + y²)/2, each as the matrix Q of pᵀQp with p = (x, y, z, 1), in mm
# from the brain's centre.
HARMONICS = np.array(
    [
        *(_form((axis, 3, 1)) for axis in range(4)),
        *(_form((row, column, 1)) for row, column in ((1, 2), (2, 0), (0, 1))),
        _form((0, 0, 1), (1, 1, -1)),
        _form((2, 2, 1), (0, 0, -0.5), (1, 1, -0.5)),
    ]
)
CONSTANT = 3  # the harmonic that is 1
_BOUNDS = np.array([0.5] * 3 + [20] + [0.005] * 5)  # of each, in Hz, Hz/mm and Hz/mm²
_LEAST_EFFECT = 0.02  # voxels, root mean square over the brain


@dataclass(frozen=True)
class Part:
    name: str  # of its (harmonic, driver) matrix, which is a field of the term
    harmonics: list[int]
    drivers: Callable[[Acquisition], np.ndarray]  # gives (shot, driver)

    def sigmas(self, drivers: int) -> np.ndarray:
        return np.repeat(_BOUNDS[self.harmonics], drivers)

    def fields(self, acquisition: Acquisition, matrix: np.ndarray) -> np.ndarray:
        """(shot, harmonic)."""
        fields = np.zeros((len(acquisition.volume_of_shot), len(HARMONICS)))
        fields[:, self.harmonics] = self.drivers(acquisition) @ matrix.T
        return fields


class ShotFields(Term):
    """Each of its `parts` is None where the data do not support it."""

    parts: ClassVar[tuple[Part, ...]]
    displaces = True

    @classmethod
    def is_due(cls, scan: Scan, epoch: Epoch, method: Method) -> bool:
        encoded = any(encoding for run in scan.runs for encoding in run.encodings)
        return encoded and method.temporal_filter == "smoother" and not scan.supplied.motion

    @classmethod
    def fit(cls, misfit: Misfit) -> Fit[Self] | None:
        """The filter has judged each part, since the poses depend on which are in."""
        term = cls(**{part.name: misfit.shot_fields.get(part.name) for part in cls.parts})
        return Fit(term, None) if term.matrices else None

    @property
    def matrices(self) -> dict[str, np.ndarray]:
        """By the parts' names: those that are more than rounding error."""
        own = {part.name: getattr(self, part.name) for part in self.parts}
        return {name: x for name, x in own.items() if x is not None and np.abs(x).max() > 1e-9}

    def harmonics(self, acquisition: Acquisition) -> np.ndarray:
        own = self.matrices
        fields = (x.fields(acquisition, own[x.name]) for x in self.parts if x.name in own)
        return sum(fields, np.zeros((len(acquisition.volume_of_shot), len(HARMONICS))))


def readouts(acquisition: Acquisition) -> np.ndarray:
    """Per volume, the signed voxels per Hz along its phase-encoding axis; or zero."""
    encodings = [acquisition.stack_of(v).encoding(v) for v in range(len(acquisition.directions))]
    return np.array([encoding[1] if encoding else 0 for encoding in encodings])


def field_design(acquisition: Acquisition, volumes: np.ndarray, poses: np.ndarray) -> np.ndarray:
    """(unit, 15, harmonic): what each harmonic does to registration's parameters."""
    poses = about(poses, acquisition.pivot.centre)
    shifts = poses[:, :3, :3] @ acquisition.encoding_shifts[volumes][..., None]
    to_scanner = np.linalg.inv(poses)[:, None]
    forms = np.moveaxis(to_scanner.swapaxes(2, 3) @ HARMONICS @ to_scanner, 1, 3)
    rows, columns = [0, 1, 2, 0, 1, 2, 1, 2, 0], [3, 3, 3, 0, 1, 2, 2, 0, 1]
    design = np.zeros((len(poses), 15, len(HARMONICS)))
    design[:, :3] = -shifts * forms[:, None, 3, 3]
    design[:, 6:] = forms[:, rows, columns] * np.where(np.equal(rows, columns), 1, 2)[:, None]
    design[:, 6:] *= readouts(acquisition)[volumes, None, None]
    return design


def field_in_slices(fields: np.ndarray, to_mm: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Hz on (slice, row, column), from each slice's harmonics and the map to their mm."""
    q = (to_mm.T @ np.tensordot(fields, HARMONICS, 1) @ to_mm).astype(np.float32)[..., None, None]
    k, j, i = np.indices(shape, np.float32, sparse=True)
    constant = q[:, 3, 3] + k * (2 * q[:, 2, 3] + k * q[:, 2, 2])
    constant = constant + j * (2 * (q[:, 1, 3] + k * q[:, 1, 2]) + j * q[:, 1, 1])
    slope = 2 * (q[:, 0, 3] + k * q[:, 0, 2] + j * q[:, 0, 1])
    return constant + i * (slope + i * q[:, 0, 0])


def brain_products(acquisition: Acquisition, mask: np.ndarray) -> np.ndarray:
    """(harmonic, harmonic): the means of their products over the brain."""
    points = acquisition.grid.points(mask) - acquisition.pivot.centre
    points = np.column_stack([points, np.ones(len(points))])[:: 1 + len(points) // 5000]
    values = ((points @ HARMONICS) * points).sum(axis=2)
    return values @ values.T / len(points)


def displacement(acquisition: Acquisition, products: np.ndarray, fields: np.ndarray) -> float:
    """In mm, root mean square over the brain and the diffusion-weighted shots."""
    volumes = acquisition.volume_of_shot
    hz2 = ((fields @ products) * fields).sum(axis=1)
    mm2 = hz2 * np.square(acquisition.encoding_shifts).sum(axis=1)[volumes]
    weighted = acquisition.scan.bvalues[volumes] > 0
    return float(np.sqrt(mm2[weighted].mean() if weighted.any() else mm2.mean()))


def is_supported(
    acquisition: Acquisition,
    products: np.ndarray,
    part: Part,
    values: np.ndarray,
    held_out: Callable[[], np.ndarray],
) -> bool:
    """For the flat `values` of a part's matrix."""
    fields = part.fields(acquisition, values.reshape(len(part.harmonics), -1))
    voxels = displacement(acquisition, products, fields) / acquisition.grid.voxel_size
    return Evidence(voxels / _LEAST_EFFECT, held_out).supports()
