"""The slow change of the signal and of the centre frequency as the scanner warms."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import linalg

from shard_nipype.geometry.acquisition import Acquisition
from shard_nipype.method import Epoch, Method
from shard_nipype.model.harmonics import sh_basis
from shard_nipype.robust import robust_sigma
from shard_nipype.scan import Scan
from shard_nipype.scanner.misfit import MeasuredGains, Misfit
from shard_nipype.scanner.shot_fields import CONSTANT, Part, ShotFields
from shard_nipype.scanner.support import Evidence, left_out_residuals
from shard_nipype.scanner.term import Description, Fit, Scene, Term

_LEAST_DRIFT = 0.005  # of the signal, from its lowest to its highest
_LEAST_SCATTER = 1e-3  # of a volume's signal: no scanner is steadier
_USUAL_DRIFT = 0.1  # of the signal: a prior that bounds what the gradient table leaves open


def drift_basis(acquisition: Acquisition) -> np.ndarray:
    """(volume, term): a line and a parabola over each run, since a scanner is tuned for each."""
    parts = []
    for stack in acquisition.stacks:
        time = (2 * np.arange(len(stack.volumes)) + 1) / len(stack.volumes) - 1
        parts.append(np.column_stack([time, time**2 - np.mean(time**2)]))
    return linalg.block_diag(*parts)


def encodings_alternate(scan: Scan) -> bool:
    """A uniform field shifts each encoding its own way: no motion, if they alternate in a run."""
    return any(len(set(run.encodings)) > 1 for run in scan.runs)


def _drift_drivers(acquisition: Acquisition) -> np.ndarray:
    return drift_basis(acquisition)[acquisition.volume_of_shot]


@dataclass(frozen=True)
class FrequencyDrift(ShotFields):
    frequency_drift: np.ndarray | None = None  # from `drift_basis` to Hz

    parts = (Part("frequency_drift", [CONSTANT], _drift_drivers),)
    description = Description(
        "Frequency drift",
        "frequency_drift_mm",
        "The range of the shift that the drift of the centre frequency caused; 0 where not "
        "modelled.",
        "mm",
    )

    @classmethod
    def is_due(cls, scan: Scan, epoch: Epoch, method: Method) -> bool:
        wanted = method.frequency_drift and encodings_alternate(scan)
        return wanted and super().is_due(scan, epoch, method)

    def size(self, scene: Scene, mask: np.ndarray) -> float:
        mm_per_hz = np.linalg.norm(scene.acquisition.encoding_shifts, axis=1).max()
        return float(np.ptp(self.harmonics(scene.acquisition)[:, CONSTANT]) * mm_per_hz)


@dataclass(frozen=True)
class SignalDrift(Term):
    drift: np.ndarray  # (volume,) log gains

    description = Description(
        "Signal drift",
        "signal_drift_percent",
        "The range of the scanner's gain over time, in percent; 0 where not modelled.",
        "%",
    )

    @classmethod
    def is_due(cls, scan: Scan, epoch: Epoch, method: Method) -> bool:
        return method.signal_drift

    @classmethod
    def fit(cls, misfit: Misfit) -> Fit[Self] | None:
        levels, precisions = _levels(misfit.gains(), misfit.weights)
        drift, evidence = fit_signal_drift(misfit.scene.acquisition, levels, precisions)
        return Fit(cls(drift), evidence)

    def size(self, scene: Scene, mask: np.ndarray) -> float:
        return float(100 * np.ptp(self.drift))

    def volume_gains(self) -> np.ndarray:
        return self.drift


def _levels(runs: list[MeasuredGains], weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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


def fit_signal_drift(
    acquisition: Acquisition, levels: np.ndarray, precisions: np.ndarray
) -> tuple[np.ndarray, Evidence]:
    """Each volume's log gain, from their measured `levels`.

    A gradient table may run through its shells or directions in order. So each shell's level in
    each run, and its anisotropy, are fitted too, and only what they cannot explain is drift.
    """
    shells, runs = np.array(acquisition.scan.shell_of_volume), acquisition.run_of_volume
    columns = [
        (shells == shell) & (runs == run) for shell, run in np.unique([shells, runs], axis=1).T
    ]
    for shell in np.unique(shells[acquisition.scan.bvalues > 0]):
        columns += list(sh_basis(acquisition.directions, 2)[:, 1:].T * (shells == shell))
    roots = 1 / np.sqrt(1 / (precisions + 1e-9) + _LEAST_SCATTER**2) * (precisions > 0)
    contrast = linalg.orth(np.transpose(columns) * roots[:, None])
    basis = drift_basis(acquisition)
    both = np.column_stack([basis, levels]) * roots[:, None]
    both -= contrast @ (contrast.T @ both)
    design, values = both[:, :-1], both[:, -1]
    prior = np.eye(basis.shape[1]) / _USUAL_DRIFT**2
    sizes = np.linalg.solve(design.T @ design + prior, design.T @ values)
    drift = basis @ sizes

    def held_out() -> np.ndarray:
        free, own = np.zeros((contrast.shape[1],) * 2), levels * roots
        without = left_out_residuals(contrast, own, free)
        whole = np.column_stack([contrast, design])
        left = left_out_residuals(whole, own, linalg.block_diag(free, prior))
        # The only volume of its contrast cannot be predicted.
        judged = (np.square(contrast).sum(axis=1) < 0.999) & (roots > 0)
        return (without**2 - left**2)[judged] / (robust_sigma(left[judged]) ** 2 + 1e-12)

    return drift, Evidence(float(np.ptp(drift)) / _LEAST_DRIFT, held_out)
