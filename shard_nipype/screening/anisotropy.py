"""How much of the variation between a shell's volumes their gradient directions explain."""

from dataclasses import dataclass

import numpy as np

from shard_nipype.constants import COPLANAR
from shard_nipype.model.harmonics import sh_basis

_FOLLOWS = 0.75  # the mean squared canonical correlation; chance gives 5 / (volumes − 1)
FEWEST_VOLUMES = 8  # two more than a tensor needs, so that something is left to compare with


@dataclass(frozen=True)
class Anisotropy:
    """Variances, relative to the squared mean signal."""

    directional: float  # explained by harmonics of order 2, beyond chance
    other: float  # noise, motion and higher orders
    f_ratio: float  # 1 by chance


def anisotropy_of(signals: np.ndarray, directions: np.ndarray) -> Anisotropy | None:
    """`signals` are (volume, voxel). None where the volumes are too few to tell."""
    if len(signals) < FEWEST_VOLUMES or not signals.mean() > 0:
        return None
    signals = signals / signals.mean(dtype=float)
    signals -= signals.mean(axis=0)
    basis = sh_basis(directions, 2)
    rank = np.linalg.matrix_rank(basis, COPLANAR)
    if rank < 2:
        return None
    total = np.square(signals).sum(axis=0).mean()
    explained = np.square(np.linalg.svd(basis, False)[0][:, :rank].T @ signals).sum(axis=0).mean()
    other = max((total - explained) / (len(signals) - rank), 1e-12)
    directional = (explained - (rank - 1) * other) / (len(signals) - 1)
    return Anisotropy(float(directional), float(other), float(explained / (rank - 1) / other))


def follows_directions(signals: np.ndarray, directions: np.ndarray) -> bool:
    """Whether the directions explain all five leading principal components of the volumes.

    The F ratio alone is not enough: a rotation of the head is one such component, and can by chance
    give any gradient table a high F ratio.
    """
    if len(signals) < 2 * FEWEST_VOLUMES - 1:
        return False
    centred, basis = (x - x.mean(axis=0) for x in (signals, sh_basis(directions, 2)[:, 1:]))
    patterns = np.linalg.eigh(centred @ centred.T.astype(float))[1][:, -5:]
    return bool(np.square(np.linalg.qr(basis)[0].T @ patterns).sum() / 5 > _FOLLOWS)
