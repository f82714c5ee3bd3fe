"""A signal that water can give.

No direction is brighter than the b=0 signal S₀, or much darker than free water at 37 °C:

    ½ S₀ exp(−b D) ≤ S(b, g) ≤ S₀,    D = 3 µm²/ms.

Noise takes a fit beyond that where the signal is nearly gone, as in the ventricles. A tensor's
logarithm then turns it into specks of high FA.
"""

from dataclasses import replace

import numpy as np

from shard_nipype.model.harmonics import band_rows
from shard_nipype.model.qspace import Coefficients, QSpace
from shard_nipype.parallel import thread_map
from shard_nipype.scan import Scan

_FREE_WATER = 3e-3  # mm²/s
_FLOW = 0.5  # of free water's signal: flowing fluid loses more
_ATTENUATED = 1.1  # the least ratio of a true b=0 signal to the highest shell's
_ROUNDING = np.float32(1e-6)  # of the mean b=0 signal, lest a zero be stored as less
_ROUNDS = 6  # of clipping and fitting again; each leaves about half of what lies beyond


def within_bounds(coefficients: Coefficients, scan: Scan, threads: int = 1) -> Coefficients:
    """Nearly the closest coefficients that keep the bounds at the scan's gradients.

    The lower bound is kept exactly. The upper one holds back only the anisotropy, never the mean.
    """
    qspace, design = QSpace.of(scan, coefficients.orders), coefficients.basis(scan)
    isotropic = np.isin(np.arange(qspace.size), band_rows(qspace.orders)[0])
    least = (_FLOW * np.exp(-_FREE_WATER * scan.bvalues) * (scan.bvalues > 0)).astype(np.float32)
    images, levels = np.array(coefficients.images), coefficients.shell_means().sum(axis=(1, 2, 3))
    # Volumes that are labelled b=0 may be empty or weighted, and then bound nothing.
    has_b0 = bool(scan.shells[0].bvalue == 0 and levels[0] > _ATTENUATED * levels[-1])
    blocks = []
    for nodes, rows in qspace.blocks:
        own = np.isin(scan.shell_of_volume, nodes)
        blocks.append((rows, design[own], least[own, None], np.linalg.pinv(design[own, rows])))

    def bound(index: int) -> None:
        voxels = images[:, index].reshape(len(images), -1)
        for rows, basis, decay, fit in blocks:
            b0 = np.maximum(voxels[0], 0) * np.float32(has_b0 / np.sqrt(4 * np.pi))
            used = basis.any(axis=0)
            signal, means = (basis[:, x] @ voxels[x] for x in (used, used & isotropic))
            lower = decay * b0 + _ROUNDING
            # Nor do they where they did not cover the head.
            upper = np.where(2 * b0 > np.maximum(means, 0), np.maximum(means, b0), np.inf)
            upper = np.maximum(upper, lower)
            outside = np.flatnonzero(((signal < lower) | (signal > upper)).any(axis=0))
            signal, lower, upper = (x[:, outside] for x in (signal, lower, upper))
            change = np.zeros((len(fit), len(outside)), np.float32)
            for _ in range(_ROUNDS):
                now = signal + basis[:, rows] @ change
                change += fit @ (np.clip(now, lower, upper) - now)
            # What is left goes by raising all directions alike.
            lift = fit.sum(axis=1, keepdims=True)
            lacking = lower - signal - basis[:, rows] @ change
            lacking /= np.maximum(basis[:, rows] @ lift, np.float32(0.1))
            voxels[rows, outside] += change + lift * np.maximum(lacking, 0).max(axis=0, initial=0)

    thread_map(bound, range(images.shape[1]), threads)
    return replace(coefficients, images=images)
