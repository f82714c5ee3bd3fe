"""Shifts of whole volumes along the phase encoding that no head makes.

Some scanners add a uniform field to each weighted volume that is not linear in its gradient. The
images are aligned whether that counts as motion or not, but the motion metrics are wrong. It shows
as a head that jumps along the phase encoding from volume to volume and is otherwise still.
"""

import numpy as np
from scipy import linalg

from shard_nipype.constants import COPLANAR
from shard_nipype.geometry.acquisition import Acquisition
from shard_nipype.geometry.poses import about, log_pose
from shard_nipype.scanner.eddy import LINEAR, VOLUME_SHIFTS, volume_strengths
from shard_nipype.scanner.shot_fields import CONSTANT
from shard_nipype.scanner.support import Evidence

_CLEARLY_MORE = 3.0  # the median step along the encoding, over that of any other axis
_LEAST_STEP = 0.03  # voxels
_ROUNDS = 4  # of reweighting, which lets the head's own jumps stay motion
_SECOND_AXIS = 0.1  # of the main encoding's singular value: a weaker one is the same axis, tilted


def split_volume_shifts(
    acquisition: Acquisition, poses: np.ndarray, matrices: dict[str, np.ndarray]
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The poses without such shifts, and the eddy `matrices` with them. The images stay."""
    shifts = acquisition.encoding_shifts
    if not shifts.any():
        return poses, matrices
    old = matrices.get(VOLUME_SHIFTS.name, np.zeros((1, len(shifts))))[0]
    new = _fields(acquisition, poses, old)
    moves = np.tile(np.eye(4), (len(shifts), 1, 1))
    moves[:, :3, 3] = shifts * (new - old)[:, None]
    # What is linear in the gradient belongs to the eddy matrix.
    strengths, matrix = (
        volume_strengths(acquisition),
        matrices.get(LINEAR.name, np.zeros((4, 3))).copy(),
    )
    linear = np.linalg.lstsq(strengths, new, rcond=COPLANAR)[0]
    matrix[CONSTANT] += linear
    changed = {LINEAR.name: matrix, VOLUME_SHIFTS.name: (new - strengths @ linear)[None]}
    return poses @ moves[acquisition.volume_of_shot], matrices | changed


def _fields(acquisition: Acquisition, poses: np.ndarray, old: np.ndarray) -> np.ndarray:
    """Each volume's field in Hz, of which `old` is already out of the `poses`; or zeros.

    With e the encoding's mm per Hz, a head at d seems to be at d + e f. The fields f are
    independent, and zero at b=0. The steps of d are like those of the other axes, with heavy tails.
    """
    shifts, pivot = acquisition.encoding_shifts, acquisition.pivot
    head = about(np.linalg.inv(acquisition.volume_poses(poses)), pivot.centre)
    within = np.diff(acquisition.run_of_volume) == 0
    steps = np.diff(head[:, :3, 3] + shifts * old[:, None], axis=0)[within]
    turns = np.diff(log_pose(head)[:, 3:], axis=0)[within] * pivot.radius
    _, lengths, axes = np.linalg.svd(shifts, full_matrices=len(shifts) < 3)
    rank = np.count_nonzero(lengths > _SECOND_AXIS * lengths[0])
    along, others = steps @ axes[:rank].T, np.hstack([steps @ axes[rank:].T, turns])

    if len(steps) < 2:
        return np.zeros(len(shifts))
    typical, largest = np.median(np.abs(along)), np.median(np.abs(others), axis=0).max()
    least = max(_CLEARLY_MORE * largest, _LEAST_STEP * acquisition.grid.voxel_size)
    if not Evidence(typical / least, lambda: _held_out(along, largest)).supports():
        return np.zeros(len(shifts))
    weighted = (acquisition.scan.bvalues > 0)[:, None]
    effects = weighted * shifts @ axes[:rank].T
    size = np.sqrt(np.mean(along**2)) / np.linalg.norm(shifts, axis=1).max()
    variances = np.square(others).mean(axis=1) + largest**2 + 1e-5 * typical**2
    return _solved(effects, np.flatnonzero(within), along, variances, size)


def _held_out(along: np.ndarray, usual: float) -> np.ndarray:
    """How much likelier each step is with the size of those in the other half than with the head's.

    Their tails are heavy, so the density is Cauchy's, s / (s² + step²), and χ² is -2 times its log.
    """
    gains = []
    for own, others in (np.array_split(along, 2)[::way] for way in (1, -1)):
        scales = np.array([np.median(np.abs(others)), usual])[:, None, None] + 1e-9
        theirs, heads = np.log(scales / (scales**2 + own**2)).sum(axis=2)
        gains.append(2 * (theirs - heads))
    return np.concatenate(gains)


def _solved(
    effects: np.ndarray, starts: np.ndarray, steps: np.ndarray, variances: np.ndarray, size: float
) -> np.ndarray:
    """The fields, given their (volume, axis) `effects` and their expected `size`.

    The (step, axis) `steps` lead from the volumes `starts` to the next, so the system is
    tridiagonal.
    """
    ends, moved = starts + 1, np.zeros_like(steps)
    before, after = effects[starts], effects[ends]
    for _ in range(_ROUNDS):
        weights = 1 / (variances[:, None] + moved**2)
        bands, rhs = np.zeros((2, len(effects))), np.zeros(len(effects))
        bands[0, ends], bands[1] = -np.vecdot(weights * before, after), size**-2
        for volumes, effect in ((starts, -before), (ends, after)):
            bands[1, volumes] += np.vecdot(weights * effect, effect)
            rhs[volumes] += np.vecdot(weights * effect, steps)
        fields = linalg.solveh_banded(bands, rhs)
        moved = steps - (after * fields[ends, None] - before * fields[starts, None])
    return fields
