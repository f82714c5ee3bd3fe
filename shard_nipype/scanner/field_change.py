"""How the head's own B0 field changes as it nods and tilts.

Air and bone are magnetised along the scanner's z axis, so their field depends on that axis as the
head sees it, b = R ẑ. To first order it changes by (b - b₀)ₓ Dₓ + (b - b₀)ᵧ Dᵧ, where b₀ belongs
to the pose of the field map, and the two smooth maps D move with the head (Andersson et al.,
NeuroImage 171, 2018). A turn about the z axis changes nothing.
"""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from shard_nipype.constants import SIGMA_PER_MAD
from shard_nipype.geometry.acquisition import Acquisition
from shard_nipype.kernels import registration as moment
from shard_nipype.parallel import thread_map
from shard_nipype.scanner.b0 import B0Field
from shard_nipype.scanner.blocks import Blocks, blocks_of, folds_of
from shard_nipype.scanner.eddy import readouts
from shard_nipype.scanner.smooth_fields import FAR, SmoothField, in_cube, mode_sigmas

_TERMS = 14  # cosines along each axis: down to waves of two blocks and a half
_MODES = np.indices((_TERMS,) * 3).reshape(3, -1).T
_SIZE = 15.0  # Hz per radian, root mean square; near the sinuses, maps reach ten times that
_DECAY = 2  # the power of the frequency by which the prior falls
_SIGMAS = _SIZE * mode_sigmas(_MODES, _DECAY).reshape((_TERMS,) * 3).astype(np.float32)
_CELLS = 24  # along each axis, in which the measurements are summed
_HALVES = 2  # of the volumes: each half is predicted from the other
_WAVES = np.cos(np.pi * np.outer(np.arange(_CELLS) + 0.5, np.arange(_TERMS)) / _CELLS, dtype="f4")
_LEAST_TILT = np.radians(1)  # root mean square; at 3 T that changes the field by about 1 Hz
_LEAST_EXPLAINED = 0.01  # of the squared shifts in volumes that the fit has not seen
_LEAST_EFFECT = 0.04  # voxels, root mean square over the brain and the shots
_LEAST_LEFT = 1e-3  # of a block's information, beside its gain: less is rounding error
_TOLERANCE, _MOST_STEPS = 1e-3, 60  # of conjugate gradients: the relative residual, and a bound


def tilts(poses: np.ndarray, b0: B0Field | None) -> np.ndarray:
    """(shot, 2): b - b₀. Without a field, b₀ is that of the head's mean pose."""
    return poses[:, :2, 2] - (b0.pose[:2, 2] if b0 and b0.pose is not None else 0)


class FieldChange:
    """The change of the field within the slices of one run."""

    def __init__(
        self,
        acquisition: Acquisition,
        maps: np.ndarray,
        poses: np.ndarray,
        b0: B0Field | None,
        run: int,
    ) -> None:
        self._blocks = Blocks.of(acquisition, acquisition.stacks[run])
        self._maps = [SmoothField(each.ravel(), _MODES, acquisition.pivot) for each in maps]
        self._poses, self._tilts = poses, tilts(poses, b0).astype(np.float32)

    def hz(self, index: int) -> np.ndarray:
        """At each pixel of the window, in the run's volume `index`."""
        blocks, shots = self._blocks, self._blocks.shots[index]
        x, y = (
            each.in_slices(self._poses[shots] @ blocks.affine, blocks.shape) for each in self._maps
        )
        return blocks.enlarged(x * self._tilts[shots, :1, None] + y * self._tilts[shots, 1:, None])


def change_displacement(
    acquisition: Acquisition,
    maps: np.ndarray,
    poses: np.ndarray,
    b0: B0Field | None,
    mask: np.ndarray,
) -> float:
    """In mm, root mean square over the brain and the shots."""
    values = _on_cells(maps).reshape(2, -1)[:, _cells(acquisition, acquisition.grid.points(mask))]
    mm_per_hz = np.linalg.norm(acquisition.encoding_shifts, axis=1)[acquisition.volume_of_shot]
    drivers = tilts(poses, b0) * mm_per_hz[:, None]
    squares = np.sum(drivers.T @ drivers * (values @ values.T))
    return float(np.sqrt(squares / len(drivers) / values.shape[1]))


def fit_field_change(
    acquisition: Acquisition,
    applied: np.ndarray | None,
    moments: list[np.ndarray],
    poses: np.ndarray,
    weights: np.ndarray,
    b0: B0Field | None,
    mask: np.ndarray,
    threads: int = 1,
) -> np.ndarray | None:
    """The maps' cosines, (2, x, y, z), or None unless they predict volumes that were left out.

    `moments` are registration's at the `poses`, of data from which `applied` was taken out.
    """
    tilted = tilts(poses, b0)
    if np.sqrt(np.cov(tilted.T, aweights=weights + 1e-9).trace()) < _LEAST_TILT:
        return None
    normals, pulls, total = _summed(acquisition, applied, moments, poses, weights, tilted, threads)
    explained = 0.0
    for fold in range(_HALVES):
        found = _on_cells(_solved(normals[fold - 1], pulls[fold - 1]))
        explained += np.sum(found * (2 * pulls[fold] - _times(normals[fold], found)))
    if explained <= _LEAST_EXPLAINED * total:
        return None
    maps = _solved(normals.sum(axis=0), pulls.sum(axis=0))
    size = change_displacement(acquisition, maps, poses, b0, mask) / acquisition.grid.voxel_size
    return maps if size > _LEAST_EFFECT else None


def _summed(
    acquisition: Acquisition,
    applied: np.ndarray | None,
    moments: list[np.ndarray],
    poses: np.ndarray,
    weights: np.ndarray,
    tilted: np.ndarray,
    threads: int,
) -> tuple[np.ndarray, np.ndarray, float]:
    """Per fold and cell, the maps' normal matrix and right-hand side; and χ² without maps."""
    drivers = _drivers(acquisition, poses, weights, tilted)
    old = np.zeros((2, _CELLS**3)) if applied is None else _on_cells(applied).reshape(2, -1)
    size, folds = _HALVES * _CELLS**3, folds_of(acquisition, _HALVES)

    def of_shell(job: tuple[Blocks, np.ndarray, np.ndarray]) -> tuple[np.ndarray, float]:
        blocks, sums, usable = job
        index, k, block = np.nonzero(usable)
        shots, (shifts, precisions) = blocks.shots[index, k], _shifts(sums[usable])
        cells = _cells(acquisition, blocks.in_head(poses, shots, k, block))
        x, y = drivers[:, 0][shots], drivers[:, 1][shots]
        if applied is not None:
            shifts += x * old[0, cells] + y * old[1, cells]
        cells += folds[acquisition.volume_of_shot][shots] * _CELLS**3
        terms = x * x, x * y, y * y, x * shifts, y * shifts
        summed = np.array([np.bincount(cells, precisions * term, size) for term in terms])
        return summed, float(precisions @ shifts**2)

    jobs = []
    for blocks, sums in zip(blocks_of(acquisition), moments, strict=True):
        shells = np.array(acquisition.scan.shell_of_volume)[blocks.stack.volumes]
        usable = (sums[..., moment.SHIFT_SQUARED] > 0) & (weights[blocks.shots] > 0.5)[..., None]
        for shell in np.unique(shells[acquisition.peers_per_shell[shells] > 1])[::-1]:
            if (own := usable & (shells == shell)[:, None, None]).any():
                jobs.append((blocks, sums, own))
    parts = thread_map(of_shell, jobs, threads)
    summed = sum((part for part, _ in parts), np.zeros((5, size)))
    normals, pulls, total = summed[[0, 1, 1, 2]], summed[3:], sum(part for _, part in parts)
    cube = (_HALVES, *[_CELLS] * 3)
    normals, pulls = normals.reshape(2, 2, *cube), pulls.reshape(2, *cube)
    return np.moveaxis(normals, 2, 0).astype("f4"), np.moveaxis(pulls, 1, 0).astype("f4"), total


def _shifts(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Blocks' shifts in voxels and their precisions. Each block may have a gain of its own."""
    share = sums[:, moment.SHIFT_VALUE] / (sums[:, moment.VALUE_SQUARED] + 1e-12)
    information = sums[:, moment.SHIFT_SQUARED] - share * sums[:, moment.SHIFT_VALUE]
    information = np.maximum(information, _LEAST_LEFT * sums[:, moment.SHIFT_SQUARED]) + 1e-12
    shifts = (sums[:, moment.SHIFT_RESIDUAL] - share * sums[:, moment.VALUE_RESIDUAL]) / information
    squares = information * shifts**2
    noise = SIGMA_PER_MAD**2 * np.median(squares) + 1e-12
    return shifts, information / (noise + squares / FAR**2)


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


def _solved(normal: np.ndarray, pull: np.ndarray) -> np.ndarray:
    """The likeliest maps under the prior, by conjugate gradients."""
    shape = (2, *_SIGMAS.shape)

    def product(flat: np.ndarray) -> np.ndarray:
        values = _on_cells(_SIGMAS * flat.reshape(shape))
        return flat + (_SIGMAS * _along_axes(_WAVES.T, _times(normal, values))).ravel()

    target = (_SIGMAS * _along_axes(_WAVES.T, pull)).ravel()
    system = LinearOperator((target.size,) * 2, product, dtype=np.float32)
    return _SIGMAS * cg(system, target, rtol=_TOLERANCE, maxiter=_MOST_STEPS)[0].reshape(shape)
