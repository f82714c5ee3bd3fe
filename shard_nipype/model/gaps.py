"""Slices of a shell of one or two volumes that no other volume of it can stand in for."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from shard_nipype.constants import RIDGE
from shard_nipype.geometry.acquisition import Acquisition, slice_planes
from shard_nipype.kernels.slices import mask_weights
from shard_nipype.method import Model
from shard_nipype.model.coverage import coverage
from shard_nipype.model.forward import ForwardModel
from shard_nipype.model.qspace import Coefficients
from shard_nipype.model.slices import Series

LEAST_PEERS = 3  # volumes of a shell, for one of them to be told from the others

_SAMPLE = 200  # pixels of a slice, at which other volumes are looked for


def volumes_without_peers(acquisition: Acquisition) -> np.ndarray:
    counts = acquisition.peers_per_shell[list(acquisition.scan.shell_of_volume)]
    return np.flatnonzero((counts < LEAST_PEERS) & acquisition.usable_volumes)


def guide_slices(
    acquisition: Acquisition, poses: np.ndarray, coefficients: Coefficients, volume: int
) -> np.ndarray:
    """The mean of the nearest other shell with enough volumes, as `volume` would have seen it."""
    scan, counts = acquisition.scan, acquisition.peers_per_shell
    own = scan.shell_of_volume[volume]
    guide = min(
        range(len(counts)), key=lambda x: (x == own, -min(counts[x], LEAST_PEERS), abs(x - own))
    )
    image = coefficients.shell_means()[guide] * np.float32(np.sqrt(4 * np.pi))
    shots, flat = acquisition.shots_of(volume), (0,) * len(counts)
    model = ForwardModel(acquisition, flat, poses, Model(), shots=shots)
    out = np.empty(acquisition.stack_of(volume).window.shape, np.float32)
    images = np.broadcast_to(image, (len(flat), *image.shape))
    for group, slices in model.visit(images, model.predict):
        out[group.slices] = slices
    return out


def brain_in_slices(
    acquisition: Acquisition, poses: np.ndarray, mask: np.ndarray, volume: int
) -> np.ndarray:
    """The mask on a volume's slices, within its stack's window."""
    shots, window = acquisition.shots_of(volume), acquisition.stack_of(volume).window
    slices, owners = acquisition.expand(shots)
    to_voxels = np.linalg.inv(acquisition.grid.affine) @ poses[shots] @ window.affine
    planes, bends = slice_planes(to_voxels[owners], slices), acquisition.stack_of(volume).bends
    return mask_weights(mask, planes, np.ones(window.shape, np.uint8), bends) > 0


def find_gaps(
    acquisition: Acquisition, poses: np.ndarray, weights: np.ndarray, mask: np.ndarray
) -> dict[int, np.ndarray]:
    """By volume, the rejected shots that must be estimated from its other ones."""
    gaps = {}
    for volume in volumes_without_peers(acquisition):
        shots = acquisition.shots_of(volume)
        rejected = shots[weights[shots] < 0.5]
        if 0 < len(rejected) < len(shots):
            brain = brain_in_slices(acquisition, poses, mask, volume)
            alone = [_alone(acquisition, poses, weights, brain, shot) for shot in rejected]
            if any(alone):
                gaps[int(volume)] = rejected[alone]
    return gaps


def fill_gaps(
    series: Series,
    poses: np.ndarray,
    weights: np.ndarray,
    mask: np.ndarray,
    coefficients: Coefficients | None,
) -> tuple[Series, np.ndarray]:
    """The series with estimates in place of the gaps, and weights that admit them.

    Without data, the solver would leave those places as dark as it found them.
    """
    acquisition, admitted, filled = series.acquisition, weights.copy(), {}
    for volume, gaps in find_gaps(acquisition, poses, weights, mask).items():
        shots = acquisition.shots_of(volume)
        (slices, owners), intact = acquisition.expand(shots), weights[shots] >= 0.5
        brain = brain_in_slices(acquisition, poses, mask, volume)
        guide = guide_slices(acquisition, poses, coefficients, volume) if coefficients else None
        estimate = _estimated(series.read(volume, slices), intact[owners], brain, guide)
        filled[volume] = {k: estimate[k] for shot in gaps for k in acquisition.slices_of_shot[shot]}
        admitted[gaps] = 1
    return replace(series, filled=series.filled | filled), admitted


def _alone(
    acquisition: Acquisition, poses: np.ndarray, weights: np.ndarray, brain: np.ndarray, shot: int
) -> bool:
    """Whether the shell's volumes together leave most of the brain in a shot without data."""
    slices = np.array(acquisition.slices_of_shot[shot])
    pixels = np.argwhere(brain[slices])
    if not len(pixels):
        return True
    pixels = pixels[:: 1 + len(pixels) // _SAMPLE]
    pixels[:, 0] = slices[pixels[:, 0]]
    stack = acquisition.stack_of(acquisition.volume_of_shot[shot])
    points = pixels[:, ::-1] @ stack.window.affine[:3, :3].T + stack.window.affine[:3, 3]
    points = stack.warp.origins(points) if stack.warp else points
    covered = coverage(
        acquisition, poses, weights, points @ poses[shot, :3, :3].T + poses[shot, :3, 3]
    )
    own = np.equal(acquisition.scan.shell_of_volume, acquisition.shell_of_shot[shot])
    return bool(np.median(covered[own].sum(axis=0)) < 0.5)


def _estimated(
    values: np.ndarray, intact: np.ndarray, brain: np.ndarray, guide: np.ndarray | None
) -> np.ndarray:
    """Each slice from the nearest intact ones, plus the detail that the guide shows between them.

    With I the linear interpolation across slices, y ≈ I y + Σⱼ βⱼ (fⱼ - I fⱼ). The fⱼ are the guide
    and the mask in a few forms, and β is fitted on the intact slices, each left out in turn.
    """
    across = np.zeros((len(values),) * 2, np.float32)
    for index, row in enumerate(across):
        others = np.setdiff1d(np.flatnonzero(intact), index)
        if len(others):
            place = np.interp(index, others, np.arange(len(others)))
            row[others] = np.maximum(1 - np.abs(np.arange(len(others)) - place), 0)
    between = np.tensordot(across, values, 1)
    if guide is None:
        return between
    forms = [guide, guide**2, np.float32(brain)]
    forms += [ndimage.gaussian_filter(form, (0, 1, 1)) for form in forms]
    details = np.array([form - np.tensordot(across, form, 1) for form in forms])
    # Where fluid is near, the same detail in the guide stands for a greater one.
    details = np.concatenate([details, details * ndimage.gaussian_filter(between, (0, 1, 1))])
    known = ndimage.binary_dilation(brain) & intact[:, None, None]
    factors = np.linalg.lstsq(details[:, known].T, (values - between)[known], rcond=RIDGE)[0]
    return np.maximum(between + np.tensordot(factors, details, 1), 0)
