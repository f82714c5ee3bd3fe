"""A signal that water can give.

No direction is brighter than the b=0 signal S₀, or much darker than free water at 37 °C:

    ½ S₀ exp(−b D) ≤ S(b, g) ≤ S₀,    D = 3 µm²/ms.

Noise takes a fit beyond that where the signal is nearly gone, as in the ventricles. A tensor's
logarithm then turns it into specks of high FA.
"""

from dataclasses import replace

import numpy as np

from shard_nipype.kernels.bounds import clip, limits_of_change
from shard_nipype.model.harmonics import band_rows
from shard_nipype.model.qspace import Coefficients, QSpace
from shard_nipype.parallel import chunks, thread_map
from shard_nipype.scan import Scan

_FREE_WATER = 3e-3  # mm²/s
_FLOW = 0.5  # of free water's signal: flowing fluid loses more
_ATTENUATED = 1.1  # the least ratio of a true b=0 signal to the highest shell's
_ROUNDING = 1e-6  # of the mean b=0 signal, lest a zero be stored as less
_ROUNDS = 4  # of clipping and fitting again; each leaves about half of what lies beyond
_SAMPLES_AT_ONCE = 2**16  # they stay in the cache


def within_bounds(coefficients: Coefficients, scan: Scan, threads: int = 1) -> Coefficients:
    """Nearly the closest coefficients that keep the bounds at the scan's gradients.

    The lower bound is kept exactly. The upper one holds back only the anisotropy, never the mean.
    """
    qspace, design = QSpace.of(scan, coefficients.orders), coefficients.basis(scan)
    isotropic = np.isin(np.arange(qspace.size), band_rows(qspace.orders)[0])
    least = (_FLOW * np.exp(-_FREE_WATER * scan.bvalues) * (scan.bvalues > 0)).astype(np.float32)
    images, levels = coefficients.images.copy(), coefficients.shell_means().sum(axis=(1, 2, 3))
    # Volumes that are labelled b=0 may be empty or weighted, and then bound nothing.
    has_b0 = bool(scan.shells[0].bvalue == 0 and levels[0] > _ATTENUATED * levels[-1])
    blocks = []
    for nodes, rows in qspace.blocks:
        own = np.isin(scan.shell_of_volume, nodes)
        blocks.append((rows, design[own], least[own], np.linalg.pinv(design[own, rows])))

    def bound(voxels: np.ndarray) -> None:
        for rows, basis, decay, fit in blocks:
            b0 = np.maximum(voxels[0], 0) * np.float32(has_b0 / np.sqrt(4 * np.pi))
            used = basis.any(axis=0)
            signal, means = (np.dot(basis[:, x], voxels[x]) for x in (used, used & isotropic))
            lower, upper, beyond = limits_of_change(signal, means, b0, decay, _ROUNDING)
            outside = np.flatnonzero(beyond)
            lower, upper, basis = lower.take(outside, 1), upper.take(outside, 1), basis[:, rows]
            now = np.zeros_like(lower)
            for _ in range(_ROUNDS):
                clip(now, lower, upper)
                change = fit @ now
                np.matmul(basis, change, out=now)
            # What is left goes by raising all directions alike.
            lift = fit.sum(axis=1, keepdims=True)
            lacking = (lower - now) / np.maximum(basis @ lift, np.float32(0.1))
            voxels[rows, outside] += change + lift * lacking.max(axis=0, initial=0)

    flat, most = images.reshape(len(images), -1), max(len(block[1]) for block in blocks)
    parts = chunks(flat.shape[1], 1 + _SAMPLES_AT_ONCE // most)
    thread_map(bound, (flat[:, part] for part in parts), threads)
    return replace(coefficients, images=images)
