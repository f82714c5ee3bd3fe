"""The one driver that aligns whole images, given a metric.

It is BFGS with Powell's damping, from the metric's Gauss-Newton matrix, which alone overrates the
curvature where the images differ. A step that raises the cost is not taken, and halves the reach
until one succeeds.
"""

from collections.abc import Callable

import numpy as np

from shard_nipype.constants import RIDGE
from shard_nipype.geometry.acquisition import Pivot
from shard_nipype.geometry.poses import about, exp_twist

# From (n, 4, 4) poses, which map points of the fixed image to the moving one: their costs, and the
# (n, 6) gradients and (n, 6, 6) Gauss-Newton matrices for a twist of those points about the pivot.
# A twist is in mm: see `Pivot.to_mm`.
Metric = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]

_POWELL = 0.2  # of the expected curvature: the least that an update may leave, as Powell chose it


def descend(
    metric: Metric, starts: np.ndarray, pivot: Pivot, *, reach: float, tolerance: float, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """From each of the `starts` at once, the best pose that it reached, and its cost.

    Steps are at most `reach` mm long, and one under `tolerance` mm ends a descent.
    """
    poses, reaches = np.array(starts, float), np.full(len(starts), reach, float)
    costs, slopes, curvatures = metric(poses)
    curvatures += (RIDGE * np.trace(curvatures, 0, 1, 2) + 1e-12)[:, None, None] * np.eye(6)
    for _ in range(steps):
        moves = -np.linalg.solve(curvatures, slopes[..., None])[..., 0]
        lengths = np.linalg.norm(moves, axis=1)
        active = np.flatnonzero(np.minimum(lengths, reaches) >= tolerance)
        if not len(active):
            break
        taken = np.minimum(lengths, reaches)[active]
        moves = moves[active] * (taken / lengths[active])[:, None]
        trials = poses[active] @ about(exp_twist(moves / pivot.to_mm), -pivot.centre)
        new_costs, new_slopes, _ = metric(trials)
        curvatures[active] = _updated(curvatures[active], moves, new_slopes - slopes[active])
        better = new_costs < costs[active]
        reaches[active] = np.where(better, np.minimum(2 * reaches[active], reach), taken / 2)
        for kept, new in ((poses, trials), (costs, new_costs), (slopes, new_slopes)):
            kept[active[better]] = new[better]
    return poses, costs


def _updated(curvatures: np.ndarray, moves: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """B + yyᵀ / yᵀs - BssᵀB / sᵀBs, for a step s that changed the gradient by y."""
    expected = (curvatures @ moves[..., None])[..., 0]
    foreseen, seen = np.vecdot(expected, moves), np.vecdot(changes, moves)
    # Blending y with Bs keeps the matrix positive.
    share = (1 - _POWELL) * foreseen / np.maximum(foreseen - seen, (1 - _POWELL) * foreseen)
    changes = expected + share[:, None] * (changes - expected)
    gained, lost = (x / np.sqrt(np.vecdot(x, moves))[:, None] for x in (changes, expected))
    return curvatures + gained[..., None] * gained[:, None] - lost[..., None] * lost[:, None]
