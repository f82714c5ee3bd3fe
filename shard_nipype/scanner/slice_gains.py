"""Smooth gains of single slices: spin history, and mild losses of signal.

A slice's log gain is a Gaussian process whose size is the likelier of two, or else none. So a
slice is only touched where it differs from its prediction far more than the shell's others do.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from shard_nipype.geometry.acquisition import Pivot
from shard_nipype.method import Epoch, Method
from shard_nipype.model.qspace import is_continuous
from shard_nipype.parallel import chunks, thread_map
from shard_nipype.scan import Scan
from shard_nipype.scanner.blocks import Blocks
from shard_nipype.scanner.gains import percent_in_brain
from shard_nipype.scanner.misfit import MeasuredGains, Misfit
from shard_nipype.scanner.smooth_fields import (
    PREDICTION_ERROR,
    cosine_basis,
    in_cube,
    mode_sigmas,
    modes,
)
from shard_nipype.scanner.support import Evidence, left_out_residuals
from shard_nipype.scanner.term import ByVolume, Description, Fit, Scene, Term

_HALF_WAVES = 4  # across the cube: down to waves as long as the brain
_MODES = modes(_HALF_WAVES, 2)
_SIGMAS = mode_sigmas(_MODES)
_SIZES = 0.06, 0.18  # root mean squares of a log gain: a usual one, and a strong one
_MARGIN = 2.0  # on the variance of the prediction's errors, which differs from slice to slice
_LEAST_EVIDENCE = 4.0  # the logarithm of the odds that a gain must have against none
_ERROR_ACROSS = 0.2  # of the signal's change to the next slice, which slices resolve poorly
# Volumes. Without shells, fewer mostly predict themselves, so a gain in one shows in the others.
_LEAST_AT_NODE = 16
_DROPOUT = 0.2  # of its signal: a shot that lacks more is left to outlier rejection
_SLICES_AT_ONCE = 512


@dataclass(frozen=True)
class SliceGains(Term):
    slices: list[np.ndarray]  # per run, (volume, slice, term) of `slice_basis`

    description = Description(
        "Slice intensity changes (spin history)",
        "slice_gain_percent",
        "The smooth intensity changes of single slices that were corrected, such as spin history, "
        "in percent (RMS over the brain and the shots); 0 where not modelled.",
        "%",
    )

    @classmethod
    def is_due(cls, scan: Scan, epoch: Epoch, method: Method) -> bool:
        return bool(epoch.slice_gains)

    @classmethod
    def fit(cls, misfit: Misfit) -> Fit[Self]:
        runs, pivot = misfit.gains(), misfit.scene.acquisition.pivot
        slices = [_of_run(measured, misfit) for measured in runs]
        size = _weighted_size(pivot, runs, slices, misfit.weights) / PREDICTION_ERROR
        return Fit(cls(slices), Evidence(size, lambda: _held_out(pivot, runs, slices)))

    def size(self, scene: Scene, mask: np.ndarray) -> float:
        return percent_in_brain(self, scene, mask)

    def block_gains(self, scene: Scene, blocks: Blocks) -> ByVolume:
        own = self.slices[scene.acquisition.run_of_volume[blocks.stack.volumes.start]]
        basis = slice_basis(blocks, scene.acquisition.pivot)
        return lambda index: (own[index] @ basis).reshape(blocks.shape)


def _weighted_size(
    pivot: Pivot, runs: list[MeasuredGains], slices: list[np.ndarray], weights: np.ndarray
) -> float:
    """The root mean square of the slices' log gains, over the whole scan.

    Rejected shots are no evidence: one mild dropout would bring in the gains that then hide it.
    Blocks count by their precision, as a slight misfit is a large gain where the signal is faint.
    """
    squares, total = 0.0, 1e-9
    for measured, own in zip(runs, slices, strict=True):
        brain = measured.usable(weights)
        logs = (own @ slice_basis(measured.blocks, pivot))[brain]
        squares += float(np.square(logs) @ measured.precisions[brain])
        total += float(measured.precisions[brain].sum())
    return float(np.sqrt(squares / total))


def _held_out(pivot: Pivot, runs: list[MeasuredGains], slices: list[np.ndarray]) -> np.ndarray:
    """A slice's gain is its own, so each of its blocks is predicted from the others."""
    gains = []
    for measured, own in zip(runs, slices, strict=True):
        touched, basis = own.any(axis=2), slice_basis(measured.blocks, pivot)
        roots = np.sqrt(measured.precisions[touched][:_SLICES_AT_ONCE])
        values = measured.values[touched][:_SLICES_AT_ONCE] * roots
        prior = np.eye(len(basis)) / _SIZES[0] ** 2
        left = left_out_residuals(basis.T * roots[..., None], values, prior)
        gains.append((values**2 - left**2).ravel())
    return np.concatenate(gains)


def _of_run(measured: MeasuredGains, misfit: Misfit) -> np.ndarray:
    acquisition, predicted = misfit.scene.acquisition, misfit.predicted
    blocks, values, precisions = measured.blocks, measured.values, measured.precisions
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
        found[own] = fit_slice_gains(basis, values[own], precisions[own], misfit.threads)
    return found


def _changes_across(power: np.ndarray) -> np.ndarray:
    """How much the predicted signal changes to the next slice, as a share."""
    signal = np.sqrt(power)
    around = np.pad(signal, ((0, 0), (1, 1), (0, 0)))
    change = np.maximum(np.abs(around[:, 2:] - signal), np.abs(around[:, :-2] - signal))
    return change / (signal + np.float32(1e-6))


def slice_basis(blocks: Blocks, pivot: Pivot) -> np.ndarray:
    """(term, block) within a slice. The terms' coefficients have one prior variance."""
    window = blocks.stack.window
    centre = np.linalg.solve(window.affine, [*pivot.centre, 1])
    offsets = [(blocks.centres(2 - axis) - centre[axis]) * window.spacing[axis] for axis in (1, 0)]
    places = in_cube(np.stack(np.meshgrid(*offsets, indexing="ij"), axis=-1), pivot)
    return cosine_basis(places.reshape(-1, 2), _MODES) * _SIGMAS[:, None].astype(np.float32)


def fit_slice_gains(
    basis: np.ndarray, values: np.ndarray, precisions: np.ndarray, threads: int = 1
) -> np.ndarray:
    """(slice, term) coefficients, from (slice, block) log gains and their precisions.

    The slices are of one shell, and most of them are taken to have no gain.
    """
    pairs = (basis[:, None] * basis).reshape(-1, basis.shape[1])
    rhs = ((precisions * values) @ basis.T).astype(float)
    coefficients = np.zeros(rhs.shape, np.float32)
    seen = np.flatnonzero(rhs.any(axis=1))
    if not len(seen):
        return coefficients
    normals = (precisions[seen] @ pairs.T).reshape(-1, len(basis), len(basis)).astype(float)
    rhs, parts = rhs[seen], chunks(len(seen), _SLICES_AT_ONCE)
    # Errors of the prediction are smooth too. The typical slice shows how far they exceed noise.
    ratios = thread_map(lambda part: _misfits(normals[part], rhs[part]), parts, threads)
    excess = _MARGIN * max(np.median(np.concatenate(ratios)), 1)
    found = thread_map(lambda x: _likeliest(normals[x] / excess, rhs[x] / excess), parts, threads)
    coefficients[seen] = np.concatenate(found)
    return coefficients


def _misfits(normals: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    """What a gain explains of each slice, over what it would explain of noise."""
    system = _SIZES[0] ** -2 * np.eye(rhs.shape[1]) + normals
    solved = np.linalg.solve(system, np.dstack([normals, rhs]))
    return np.sum(solved[..., -1] * rhs, axis=1) / solved.trace(axis1=1, axis2=2)


def _likeliest(normals: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    """The log odds of a gain of size s against none are (s² pᵀA⁻¹p - log|A|) / 2, A = s²N + I."""
    best, coefficients = np.full(len(rhs), _LEAST_EVIDENCE), np.zeros_like(rhs)
    for size in _SIZES:
        system = size**2 * normals + np.eye(rhs.shape[1])
        found = size**2 * np.linalg.solve(system, rhs[..., None])[..., 0]
        evidence = np.sum(found * rhs, axis=1) / 2
        hopeful = evidence > best  # since log|A| ≥ 0
        evidence[hopeful] -= np.linalg.slogdet(system[hopeful])[1] / 2
        coefficients[evidence > best] = found[evidence > best]
        best = np.maximum(best, evidence)
    return coefficients
