"""A warning for a slice order that the motion does not follow."""

from functools import partial
from math import gcd

import numpy as np

from shard_nipype.finding import Finding
from shard_nipype.geometry.acquisition import Acquisition
from shard_nipype.geometry.poses import about, log_pose
from shard_nipype.motion.registration import Measurements

# Another order must shorten the path to this fraction. Neighbouring slices have similar
# registration errors, which alone shorten it to about 0.8 in an order with smaller steps through
# the stack.
_CLEARLY_SMOOTHER = 0.85
_CLEARLY_SMOOTHER_IN_SMALLER_STRIDES = 0.7


def check_slice_order(
    acquisition: Acquisition, weights: np.ndarray, found: Measurements
) -> list[str]:
    """A head moves continuously, so its measured path is shortest in the true order of shots."""
    pivot = acquisition.pivot
    twists = log_pose(about(found.poses, pivot.centre)) * pivot.to_mm
    variances = np.linalg.inv(found.information[:, :6, :6] + 1e-6 * np.eye(6)).diagonal(0, 1, 2)
    errors = (variances @ pivot.to_mm**2)[found.unit_of_shot]
    trusted = (weights > 0.5) & (errors < 9 * np.median(errors))
    warnings: list[str] = []
    for index, run in enumerate(acquisition.scan.runs):
        shots = np.flatnonzero(acquisition.run_of_shot == index).reshape(len(run.volumes), -1)
        if len(run.shots) < 4 or len(np.unique(found.unit_of_shot[shots])) < shots.size / 2:
            continue
        path = partial(_path_length, twists[found.unit_of_shot[shots]], trusted[shots])
        by_position = np.argsort([min(shot) for shot in run.shots])
        length, stride = path(np.arange(len(run.shots))), _stride(np.argsort(by_position))
        smoother = {}
        for name, order in _orders(len(run.shots)).items():
            smaller = _stride(order) < stride
            share = _CLEARLY_SMOOTHER_IN_SMALLER_STRIDES if smaller else _CLEARLY_SMOOTHER
            if (other := path(by_position[order])) < share * length:
                smoother[name] = other
        if smoother:
            best = min(smoother, key=smoother.__getitem__)
            warnings.append(
                Finding(
                    "slice-order-doubtful",
                    "check",
                    f"The motion in {run.image.name} does not follow its slice order: it is "
                    f"clearly smoother in another order ({best}). Check SliceTiming, or give the "
                    "right order with --slice-order.",
                )
            )
    return warnings


def _path_length(twists: np.ndarray, trusted: np.ndarray, order: np.ndarray) -> float:
    """Through the trusted twists, (volume, shot, 6), with each volume's shots in this order."""
    # An offset that a slice position has in all volumes is a bias of registration, not motion.
    within = twists - np.median(twists, axis=1, keepdims=True)
    counts = np.maximum(trusted.sum(axis=0), 1)[:, None]
    moved = twists - (within * trusted[..., None]).sum(axis=0) / counts
    steps = np.diff(moved[:, order][trusted[:, order]], axis=0)
    return float(np.linalg.norm(steps, axis=1).sum())


def _stride(places: np.ndarray) -> float:
    """The mean distance from shot to shot. In multiband, the last place borders on the first."""
    steps = np.abs(np.diff(places))
    return float(np.minimum(steps, len(places) - steps).mean())


def _orders(count: int) -> dict[str, np.ndarray]:
    """The slice orders that scanners use."""
    orders: dict[str, np.ndarray] = {}
    for factor in range(1, min(count, 9)):
        for shift in (shift for shift in range(1, max(factor, 2)) if gcd(factor, shift) == 1):
            for first in range(min(factor, 2)):
                starts = (first + shift * np.arange(factor)) % factor
                order = np.concatenate([np.arange(start, count, factor) for start in starts])
                name = f"interleave factor {factor}, shift {shift}, from slice {first}"
                orders |= {name: order, f"{name}, counted from the top": count - 1 - order}
    return orders
