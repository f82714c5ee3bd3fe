"""Weights for patches of a slice, so that a local artefact does not cost the whole shot.

A patch is suspect only if it stands out against the residuals that the same place shows in the
shell's other volumes. Anisotropy that the model lacks shows in all of them, and so is kept.
"""

import numpy as np
from scipy import ndimage

from shard_nipype.model.slices import FULL_WEIGHT, to_pixel_weights
from shard_nipype.outliers.mixture import STANDS_OUT
from shard_nipype.outliers.residuals import Residuals
from shard_nipype.parallel import thread_map
from shard_nipype.robust import robust_sigmas

_SAMPLE = 32  # volumes that the usual residual is taken from
LEAST_LOSS = 0.25  # of the signal: a smaller one does little harm
_BRIGHT = 2.0  # times those thresholds, for a patch that is too bright
_USUAL_SIGMA = 1.0  # slices and blocks, over which the usual residual is smoothed
_REACH = 4  # blocks around an artefact, in which weights follow the residual


def usual_residual(maps: Residuals, quality: np.ndarray, threads: int = 1) -> np.ndarray:
    """The robust spread of the smoothed residual at each place, in the volumes of best quality."""
    best = np.argsort(-quality, kind="stable")[:_SAMPLE]

    def of_slice(index: int) -> tuple[np.ndarray, np.ndarray]:
        in_brain = maps.cover[best, index].any(axis=0)
        return robust_sigmas(maps.patch[best, index]), in_brain

    per_slice = thread_map(of_slice, range(maps.patch.shape[1]), threads)
    spread, brain = map(np.array, zip(*per_slice, strict=True))
    floor = np.median(spread[brain]) if brain.any() else spread.max()
    return np.maximum(ndimage.gaussian_filter(spread, _USUAL_SIGMA), floor + 1e-6)


def patch_weights(patch: np.ndarray, signal: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """uint8 weights of a volume's blocks."""
    threshold = np.maximum(STANDS_OUT * usual, LEAST_LOSS * signal)
    # Artefacts mostly darken, and one that is still in the fit makes other volumes look bright.
    core = (patch < -threshold) | (patch > _BRIGHT * threshold)
    weights = np.full(patch.shape, FULL_WEIGHT, np.uint8)
    hit = core.any(axis=(1, 2))
    if hit.any():
        near = ndimage.maximum_filter(core[hit], (1, 2 * _REACH + 1, 2 * _REACH + 1))
        excess = np.square(patch[hit] / usual[hit]) * near
        weights[hit] = to_pixel_weights(1 / (1 + excess * excess))
    return weights
