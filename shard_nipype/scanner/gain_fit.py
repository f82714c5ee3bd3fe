"""Estimating the gains from what differs between the slices and their prediction.

Every term is fitted anew to the whole gain, which is what was applied plus what is left. So a term
can go again, and the slices' own gains keep nothing that a simpler term explains.
"""

from dataclasses import dataclass, replace

import numpy as np

from shard_nipype.constants import SIGMA_PER_MAD
from shard_nipype.geometry.acquisition import Acquisition
from shard_nipype.kernels.registration import VALUE_RESIDUAL, VALUE_SQUARED
from shard_nipype.method import Epoch, Method
from shard_nipype.model.qspace import is_continuous
from shard_nipype.parallel import thread_map
from shard_nipype.scanner.blocks import Blocks, folds_of
from shard_nipype.scanner.drift import drift_basis, fit_signal_drift
from shard_nipype.scanner.gains import Gains, SpatialGains
from shard_nipype.scanner.receive import FOLDS, fit_receive_field
from shard_nipype.scanner.slice_gains import fit_slice_gains, slice_basis
from shard_nipype.scanner.smooth_fields import FAR, PREDICTION_ERROR

_SAMPLES = 20_000  # blocks for the receive field: sixty for each coefficient
_FAINT = 0.05  # of the squared signal in a shell's typical block: a fainter one is left out
_ERROR_ACROSS = 0.2  # of the signal's change to the next slice, which slices resolve poorly
# Volumes. Without shells, fewer mostly predict themselves, so a gain in one shows in the others.
_LEAST_AT_NODE = 16
_DROPOUT = 0.2  # of its signal: a shot that lacks more is left to outlier rejection


@dataclass(frozen=True)
class _Measured:
    """The log gains of a run's blocks, as (volume, slice, block)."""

    blocks: Blocks
    values: np.ndarray
    precisions: np.ndarray
    power: np.ndarray  # of the prediction

    def less(self, logs: np.ndarray) -> "_Measured":
        return replace(self, values=self.values - logs.reshape(*self.values.shape[:2], -1))

    def usable(self, weights: np.ndarray) -> np.ndarray:
        """The blocks that were measured, in shots that were not rejected."""
        return (self.precisions > 0) & (weights[self.blocks.shots] > 0.5)[..., None]


def fit_gains(
    acquisition: Acquisition,
    gains: Gains,
    moments: list[np.ndarray],
    scales: np.ndarray,
    weights: np.ndarray,
    applied_at: np.ndarray,
    poses: np.ndarray,
    isotropic: np.ndarray,
    epoch: Epoch,
    method: Method,
    threads: int = 1,
) -> Gains:
    """Better gains than those that were applied with the poses `applied_at`.

    Registration gives the blocks' `moments`, the shots' intensity `scales`, and the shells whose
    prediction was `isotropic`. `poses` are the filtered ones: registration's own errors go with
    those of the prediction, and would pass for evidence.
    """
    found = Gains(gains.runs * _run_factors(acquisition, scales, weights))
    if not (method.signal_drift or method.receive_field or epoch.slice_gains):
        return found
    runs = [
        _measure(acquisition, gains, applied_at, run, own, threads)
        for run, own in enumerate(moments)
    ]
    rescaled = np.log(found.runs / gains.runs).astype(np.float32)
    rescaled -= rescaled[acquisition.run_of_volume].mean()  # the reconstruction will follow
    runs = [replace(x, values=x.values + step) for x, step in zip(runs, rescaled, strict=True)]
    # Where the prediction lacks the anisotropy, a gain that varies in space would take it away.
    predicted = ~isotropic[acquisition.shell_of_shot]
    if method.receive_field:
        receive = _receive_field(acquisition, runs, poses, weights * predicted, threads)
        found = replace(found, receive=receive)
    for run, measured in enumerate(runs if found.receive is not None else ()):
        field = SpatialGains(acquisition, found, poses, run).of_receive_field
        runs[run] = measured.less(np.array(list(map(field, range(len(measured.values))))))
    if method.signal_drift:
        found = replace(found, drift=fit_signal_drift(acquisition, *_levels(runs, weights)))
    if epoch.slice_gains:
        slices = [_slice_gains(acquisition, x, found.drift, predicted, threads) for x in runs]
        needed = _large_enough(acquisition, runs, slices, weights)
        found = replace(found, slices=slices if needed else None)
    return found


def _large_enough(
    acquisition: Acquisition, runs: list[_Measured], slices: list[np.ndarray], weights: np.ndarray
) -> bool:
    """Whether the slices' gains, over the whole scan, exceed what the prediction's errors give.

    Rejected shots are no evidence: one mild dropout would bring in the gains that then hide it.
    Blocks count by their precision, as a slight misfit is a large gain where the signal is faint.
    """
    squares, total = 0.0, 1e-9
    for measured, own in zip(runs, slices, strict=True):
        brain = measured.usable(weights)
        logs = (own @ slice_basis(measured.blocks, acquisition.pivot))[brain]
        squares += float(np.square(logs) @ measured.precisions[brain])
        total += float(measured.precisions[brain].sum())
    return bool(np.sqrt(squares / total) > PREDICTION_ERROR)


def _run_factors(acquisition: Acquisition, scales: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """What brings each run's intensity to the first run's.

    Only shells that runs share show that: any other is predicted from its own run.
    """
    runs, shells = acquisition.run_of_shot, acquisition.shell_of_shot
    shared = [shell for shell in np.unique(shells) if np.ptp(runs[shells == shell])]
    compared = np.isin(shells, shared) & (weights > 0.5)
    medians = np.ones(len(acquisition.stacks))
    for run in range(len(medians)):
        own = scales[compared & (runs == run)]
        if np.any(own > 0):
            medians[run] = np.median(own[own > 0])
    return medians[0] / medians


def _measure(
    acquisition: Acquisition,
    gains: Gains,
    poses: np.ndarray,
    run: int,
    moments: np.ndarray,
    threads: int,
) -> _Measured:
    """Precisions come from the scatter within slices, which a slice's mean gain does not raise."""
    applied = SpatialGains(acquisition, gains, poses, run)
    volumes = applied.blocks.stack.volumes
    power = moments[..., VALUE_SQUARED]
    left = np.clip(moments[..., VALUE_RESIDUAL] / (power + np.float32(1e-12)), -1, 1)
    precisions = np.zeros_like(power)
    shells = np.array(acquisition.scan.shell_of_volume)[volumes]

    def weigh(shell: int) -> None:
        own = shells == shell
        signal = power[own]
        # A lone volume is its own prediction.
        if acquisition.peers_per_shell[shell] < 2 or not signal.any():
            return
        signal *= signal > _FAINT * np.median(signal[signal > 0])
        means = (signal * left[own]).sum(axis=2) / (signal.sum(axis=2) + 1e-12)
        scatter = np.square(left[own] - means[..., None])
        noise = SIGMA_PER_MAD**2 * np.median((scatter * signal)[signal > 0]) + 1e-12
        precision = signal / (noise + np.float32(PREDICTION_ERROR**2) * signal)
        precisions[own] = precision / (1 + precision * scatter / FAR**2)

    thread_map(weigh, np.unique(shells)[::-1], threads)
    values = left  # to first order, its logarithm
    for index in range(len(volumes)) if gains.spatial else ():
        spatial = applied.of_receive_field(index) + applied.of_slices(index)
        values[index] += spatial.reshape(len(spatial), -1)
    if gains.drift is not None:
        values += gains.drift[volumes, None, None]
    return _Measured(applied.blocks, values, precisions, power)


def _changes_across(power: np.ndarray) -> np.ndarray:
    """How much the predicted signal changes to the next slice, as a share."""
    signal = np.sqrt(power)
    around = np.pad(signal, ((0, 0), (1, 1), (0, 0)))
    change = np.maximum(np.abs(around[:, 2:] - signal), np.abs(around[:, :-2] - signal))
    return change / (signal + np.float32(1e-6))


def _receive_field(
    acquisition: Acquisition,
    runs: list[_Measured],
    poses: np.ndarray,
    weights: np.ndarray,
    threads: int,
) -> np.ndarray | None:
    usable = [measured.usable(weights) for measured in runs]
    total = sum(map(np.count_nonzero, usable))
    if not total:
        return None
    columns = []
    for measured, own in zip(runs, usable, strict=True):
        chosen = np.flatnonzero(own)
        count = min(len(chosen), len(chosen) * _SAMPLES // total)
        chosen = chosen[np.linspace(0, len(chosen) - 1, count).astype(int)]
        index, k, block = at = np.unravel_index(chosen, own.shape)
        blocks = measured.blocks
        points, volumes = blocks.points(k, block), index + blocks.stack.volumes[0]
        in_head = blocks.in_head(poses, blocks.shots[index, k], k, block)
        columns.append((points, in_head, measured.values[at], measured.precisions[at], volumes))
    points, in_head, values, precisions, volumes = map(np.concatenate, zip(*columns, strict=True))
    folds, drifts = folds_of(acquisition, FOLDS)[volumes], drift_basis(acquisition)[volumes]
    samples = points, in_head, values, precisions, folds, drifts
    return fit_receive_field(*samples, acquisition.pivot, threads)


def _levels(runs: list[_Measured], weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each volume's log gain, and its precision, which is low where its slices disagree."""
    levels, precisions = [], []
    for measured in runs:
        totals = measured.precisions.sum(axis=2)
        slices = (measured.precisions * measured.values).sum(axis=2) / (totals + 1e-9)
        totals = totals * weights[measured.blocks.shots]
        total = totals.sum(axis=1) + 1e-9
        levels.append((totals * slices).sum(axis=1) / total)
        scatter = (totals * (slices - levels[-1][:, None]) ** 2).sum(axis=1) / total
        kept = (weights[measured.blocks.shots].mean(axis=1) > 0.5) & (total > 1)
        precisions.append(kept / (1 / total + scatter))
    return np.concatenate(levels), np.concatenate(precisions)


def _slice_gains(
    acquisition: Acquisition,
    measured: _Measured,
    drift: np.ndarray | None,
    predicted: np.ndarray,
    threads: int,
) -> np.ndarray:
    blocks, values, precisions = measured.blocks, measured.values, measured.precisions
    if drift is not None:
        values = values - drift[blocks.stack.volumes, None, None].astype(np.float32)
    sums, totals = (
        np.bincount(blocks.shots.ravel(), x.sum(axis=2).ravel())
        for x in (precisions * values, precisions)
    )
    corrected = ((sums > np.log(1 - _DROPOUT) * totals) & predicted[: len(sums)])[blocks.shots]
    # That error is common to a whole slice at the brain's top and bottom, as a gain would be.
    precisions = precisions / (
        1 + precisions * (_ERROR_ACROSS * _changes_across(measured.power)) ** 2
    )
    basis = slice_basis(blocks, acquisition.pivot)
    found = np.zeros((*corrected.shape, len(basis)), np.float32)
    shells = acquisition.shell_of_shot[blocks.shots]
    if is_continuous(acquisition.scan):
        corrected &= acquisition.peers_per_shell[shells] >= _LEAST_AT_NODE
    for shell in np.unique(shells[corrected]):
        own = corrected & (shells == shell)
        found[own] = fit_slice_gains(basis, values[own], precisions[own], threads)
    return found
