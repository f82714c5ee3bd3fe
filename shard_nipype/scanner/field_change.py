"""How the head's own B0 field changes as it nods and tilts.

Air and bone are magnetised along the scanner's z axis, so their field depends on that axis as the
head sees it, b = R ẑ. To first order it changes by (b - b₀)ₓ Dₓ + (b - b₀)ᵧ Dᵧ, where b₀ belongs
to the pose of the field map, and the two smooth maps D move with the head (Andersson et al.,
NeuroImage 171, 2018). A turn about the z axis changes nothing.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from shard_nipype.constants import RIDGE
from shard_nipype.geometry.acquisition import Acquisition
from shard_nipype.kernels import registration as moment
from shard_nipype.method import Epoch, Method
from shard_nipype.parallel import thread_map
from shard_nipype.robust import robust_sigma
from shard_nipype.scan import Scan
from shard_nipype.scanner.b0 import B0Field
from shard_nipype.scanner.blocks import Blocks, blocks_of, folds_of
from shard_nipype.scanner.misfit import Misfit
from shard_nipype.scanner.shot_fields import readouts
from shard_nipype.scanner.smooth_fields import FAR, SmoothField, in_cube, mode_sigmas
from shard_nipype.scanner.support import Evidence, gains_of
from shard_nipype.scanner.term import ByVolume, Description, Fit, Scene, Term

_TERMS = 14  # cosines along each axis: down to waves of two blocks and a half
_MODES = np.indices((_TERMS,) * 3).reshape(3, -1).T
_SIZE = 15.0  # Hz per radian, root mean square; near the sinuses, maps reach ten times that
_SIGMAS = _SIZE * mode_sigmas(_MODES).reshape((_TERMS,) * 3).astype(np.float32)
_CELLS = 24  # along each axis, in which the measurements are summed
_HALVES = 2  # of the volumes: each half is predicted from the other
_WAVES = np.cos(np.pi * np.outer(np.arange(_CELLS) + 0.5, np.arange(_TERMS)) / _CELLS, dtype="f4")
_LEAST_TILT = np.radians(1)  # root mean square; at 3 T that changes the field by about 1 Hz
_LEAST_EFFECT = 0.04  # voxels, root mean square over the brain and the shots
_TOLERANCE, _MOST_STEPS = 1e-3, 60  # of conjugate gradients: the relative residual, and a bound


def tilts(poses: np.ndarray, b0: B0Field | None) -> np.ndarray:
    """(shot, 2): b - b₀. Without a field, b₀ is that of the head's mean pose."""
    return poses[:, :2, 2] - (b0.pose[:2, 2] if b0 and b0.pose is not None else 0)


@dataclass(frozen=True)
class FieldChange(Term):
    field_change: np.ndarray  # the cosines of the maps D, as (2, x, y, z)

    displaces = True
    description = Description(
        "B0 field changes due to motion",
        "field_change_mm",
        "The shift caused by the change of the B0 field with the head's pose (RMS over the "
        "brain and the shots); 0 where not modelled.",
        "mm",
    )

    @classmethod
    def is_due(cls, scan: Scan, epoch: Epoch, method: Method) -> bool:
        encoded = any(encoding for run in scan.runs for encoding in run.encodings)
        return bool(epoch.field_change) and encoded

    @classmethod
    def fit(cls, misfit: Misfit) -> Fit[Self] | None:
        scene = misfit.scene
        tilted = tilts(scene.poses, scene.field)
        if np.sqrt(np.cov(tilted.T, aweights=misfit.weights + 1e-9).trace()) < _LEAST_TILT:
            return None
        samples = _measured_shifts(misfit, tilted)
        normals, rhs = _summed(samples, misfit.threads)
        term = cls(_solved(normals.sum(axis=0), rhs.sum(axis=0)))
        voxels = term.size(scene, misfit.mask) / scene.acquisition.grid.voxel_size

        def held_out() -> np.ndarray:
            others = [_on_cells(_solved(normals[x - 1], rhs[x - 1])) for x in range(_HALVES)]
            x, y = np.stack(others, axis=1).reshape(2, -1)
            gains = np.zeros(len(scene.acquisition.directions))
            for each in samples:
                predicted = each.x * x[each.cells] + each.y * y[each.cells]
                gains += np.bincount(each.volumes, gains_of(each.shifts, predicted), len(gains))
            return gains

        return Fit(term, Evidence(voxels / _LEAST_EFFECT, held_out))

    def size(self, scene: Scene, mask: np.ndarray) -> float:
        acquisition = scene.acquisition
        cells = _cells(acquisition, acquisition.grid.points(mask))
        values = _on_cells(self.field_change).reshape(2, -1)[:, cells]
        mm_per_hz = np.linalg.norm(acquisition.encoding_shifts, axis=1)[acquisition.volume_of_shot]
        drivers = tilts(scene.poses, scene.field) * mm_per_hz[:, None]
        squares = np.sum(drivers.T @ drivers * (values @ values.T))
        return float(np.sqrt(squares / len(drivers) / values.shape[1]))

    def hz(self, scene: Scene, blocks: Blocks) -> ByVolume:
        maps = [SmoothField(x.ravel(), _MODES, scene.acquisition.pivot) for x in self.field_change]
        tilted = tilts(scene.poses, scene.field).astype(np.float32)

        def of_volume(index: int) -> np.ndarray:
            shots = blocks.shots[index]
            x, y = (
                each.in_slices(scene.poses[shots] @ blocks.affine, blocks.shape) for each in maps
            )
            return blocks.enlarged(x * tilted[shots, :1, None] + y * tilted[shots, 1:, None])

        return of_volume


@dataclass(frozen=True)
class _Samples:
    """Blocks' whole shifts, and what each map adds to them per Hz; all over their deviations."""

    shifts: np.ndarray
    x: np.ndarray
    y: np.ndarray
    cells: np.ndarray  # counted on through the halves of the volumes
    volumes: np.ndarray


def _measured_shifts(misfit: Misfit, tilted: np.ndarray) -> list[_Samples]:
    acquisition, poses, weights = misfit.scene.acquisition, misfit.scene.poses, misfit.weights
    drivers = _drivers(acquisition, poses, weights, tilted).T.astype(np.float32)
    applied, folds = misfit.applied.term(FieldChange), folds_of(acquisition, _HALVES)
    old = None if applied is None else _on_cells(applied.field_change).reshape(2, -1)

    def of_shell(job: tuple[Blocks, np.ndarray, np.ndarray]) -> _Samples:
        blocks, sums, usable = job
        index, k, block = np.nonzero(usable)
        shots, (shifts, precisions) = blocks.shots[index, k], _shifts(sums[usable])
        cells = _cells(acquisition, blocks.in_head(poses, shots, k, block))
        x, y, volumes = drivers[0][shots], drivers[1][shots], acquisition.volume_of_shot[shots]
        if old is not None:
            shifts += x * old[0, cells] + y * old[1, cells]
        cells += folds[volumes] * _CELLS**3
        roots = np.sqrt(precisions)
        return _Samples(shifts * roots, x * roots, y * roots, cells, volumes)

    jobs = []
    for blocks, sums in zip(blocks_of(acquisition), misfit.moments, strict=True):
        shells = np.array(acquisition.scan.shell_of_volume)[blocks.stack.volumes]
        usable = (sums[..., moment.SHIFT_SQUARED] > 0) & (weights[blocks.shots] > 0.5)[..., None]
        for shell in np.unique(shells[acquisition.peers_per_shell[shells] > 1])[::-1]:
            if (own := usable & (shells == shell)[:, None, None]).any():
                jobs.append((blocks, sums, own))
    return thread_map(of_shell, jobs, misfit.threads)


def _summed(samples: list[_Samples], threads: int) -> tuple[np.ndarray, np.ndarray]:
    """Per half of the volumes and cell, the maps' normal matrix and right-hand side."""
    size, cube = _HALVES * _CELLS**3, (_HALVES, *[_CELLS] * 3)

    def sums(own: _Samples) -> np.ndarray:
        terms = own.x * own.x, own.x * own.y, own.y * own.y, own.x * own.shifts, own.y * own.shifts
        return np.array([np.bincount(own.cells, term, size) for term in terms])

    summed = sum(thread_map(sums, samples, threads), np.zeros((5, size))).astype(np.float32)
    normals, rhs = summed[[0, 1, 1, 2]].reshape(2, 2, *cube), summed[3:].reshape(2, *cube)
    return np.moveaxis(normals, 2, 0), np.moveaxis(rhs, 1, 0)


def _shifts(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Blocks' shifts in voxels and their precisions. Each block may have a gain of its own."""
    share = sums[:, moment.SHIFT_VALUE] / (sums[:, moment.VALUE_SQUARED] + 1e-12)
    information = sums[:, moment.SHIFT_SQUARED] - share * sums[:, moment.SHIFT_VALUE]
    information = np.maximum(information, RIDGE * sums[:, moment.SHIFT_SQUARED]) + 1e-12
    shifts = (sums[:, moment.SHIFT_RESIDUAL] - share * sums[:, moment.VALUE_RESIDUAL]) / information
    squares = information * shifts**2
    variance = robust_sigma(np.sqrt(squares)) ** 2 + 1e-12
    return shifts, information / (variance + squares / FAR**2)


def _drivers(
    acquisition: Acquisition, poses: np.ndarray, weights: np.ndarray, tilted: np.ndarray
) -> np.ndarray:
    """(shot, 2): voxels along the phase encoding per Hz of each map.

    The reconstruction shares the shots' mean displacement, which therefore does not show.
    """
    volumes = acquisition.volume_of_shot
    shifts = (poses[:, :3, :3] @ acquisition.encoding_shifts[volumes, :, None])[..., 0]
    moves = tilted[:, :, None] * shifts[:, None]
    moves -= np.average(moves, axis=0, weights=weights + 1e-9)
    per_mm2 = readouts(acquisition)[volumes] / (np.square(shifts).sum(axis=1) + 1e-12)
    return np.einsum("smi,si,s->sm", moves, shifts, per_mm2)


def _cells(acquisition: Acquisition, points: np.ndarray) -> np.ndarray:
    places = in_cube(points - acquisition.pivot.centre, acquisition.pivot)
    return np.minimum(places * _CELLS, _CELLS - 1).astype(int) @ _CELLS ** np.array([2, 1, 0])


def _along_axes(matrix: np.ndarray, maps: np.ndarray) -> np.ndarray:
    maps = matrix @ (maps @ matrix.T)
    return (matrix @ maps.reshape(*maps.shape[:2], -1)).reshape(2, *[len(matrix)] * 3)


def _on_cells(maps: np.ndarray) -> np.ndarray:
    return _along_axes(_WAVES, maps)


def _times(normal: np.ndarray, values: np.ndarray) -> np.ndarray:
    return normal[:, 0] * values[0] + normal[:, 1] * values[1]


def _solved(normal: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    """The likeliest maps under the prior, by conjugate gradients."""
    shape = (2, *_SIGMAS.shape)

    def product(flat: np.ndarray) -> np.ndarray:
        values = _on_cells(_SIGMAS * flat.reshape(shape))
        return flat + (_SIGMAS * _along_axes(_WAVES.T, _times(normal, values))).ravel()

    target = (_SIGMAS * _along_axes(_WAVES.T, rhs)).ravel()
    system = LinearOperator((target.size,) * 2, product, dtype=np.float32)
    return _SIGMAS * cg(system, target, rtol=_TOLERANCE, maxiter=_MOST_STEPS)[0].reshape(shape)
