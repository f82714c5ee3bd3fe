"""What still differs between the slices and their prediction, as the scanner's terms see it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from shard_nipype.kernels.registration import VALUE_RESIDUAL, VALUE_SQUARED
from shard_nipype.model.qspace import Coefficients
from shard_nipype.parallel import thread_map
from shard_nipype.robust import robust_sigma
from shard_nipype.scanner.blocks import Blocks, blocks_of
from shard_nipype.scanner.smooth_fields import FAR, PREDICTION_ERROR
from shard_nipype.scanner.term import Scanner, Scene, Term

_FAINT = 0.05  # of the squared signal in a shell's typical block: a fainter one is left out


@dataclass(frozen=True)
class MeasuredGains:
    """The log gains of a run's blocks, as (volume, slice, block)."""

    blocks: Blocks
    values: np.ndarray
    precisions: np.ndarray
    power: np.ndarray  # of the prediction

    def usable(self, weights: np.ndarray) -> np.ndarray:
        """The blocks that were measured, in shots that were not rejected."""
        return (self.precisions > 0) & (weights[self.blocks.shots] > 0.5)[..., None]


@dataclass
class Misfit:
    # With the filtered poses: registration's own errors go with those of the prediction, and would
    # pass for evidence.
    scene: Scene
    applied: Scanner  # what had been taken out of the slices that were registered,
    applied_at: np.ndarray  # at these poses
    weights: np.ndarray  # (shot,)
    mask: np.ndarray
    # From registration: see `Measurements`.
    moments: list[np.ndarray]
    scales: np.ndarray
    isotropic: np.ndarray
    # The matrices of `shot_fields.py`, by name, as the filter told them from motion.
    shot_fields: Mapping[str, np.ndarray] = field(default_factory=dict)
    target: Coefficients | None = None  # what the slices were registered to
    threads: int = 1
    found: list[Term] = field(default_factory=list)  # the terms that are already fitted anew
    _taken_out: int = 0  # how many of those `_gains` is without

    @property
    def predicted(self) -> np.ndarray:
        """The shots whose anisotropy is predicted. In others, a spatial gain would take it away."""
        return ~self.isotropic[self.scene.acquisition.shell_of_shot]

    @cached_property
    def run_factors(self) -> np.ndarray:
        """Those that bring each run's intensity to the first run's.

        Only shells that runs share show that: any other is predicted from its own run.
        """
        acquisition = self.scene.acquisition
        runs, shells = acquisition.run_of_shot, acquisition.shell_of_shot
        shared = [shell for shell in np.unique(shells) if np.ptp(runs[shells == shell])]
        compared = np.isin(shells, shared) & (self.weights > 0.5)
        medians = np.ones(len(acquisition.stacks))
        for run in range(len(medians)):
            own = self.scales[compared & (runs == run)]
            if np.any(own > 0):
                medians[run] = np.median(own[own > 0])
        return self.applied.runs * (medians[0] / medians)

    def gains(self) -> list[MeasuredGains]:
        """For each run, the whole gains, less those of the terms that were `found`."""
        newer = replace(self.applied, terms=tuple(self.found[self._taken_out :]))
        for measured in self._gains:
            _add(measured, newer, self.scene, -1)
        self._taken_out = len(self.found)
        return self._gains

    @cached_property
    def _gains(self) -> list[MeasuredGains]:
        acquisition, before = self.scene.acquisition, replace(self.scene, poses=self.applied_at)
        rescaled = np.log(self.run_factors / self.applied.runs).astype(np.float32)
        rescaled -= rescaled[acquisition.run_of_volume].mean()  # the reconstruction will follow
        runs = list(map(self._left_in, blocks_of(acquisition), self.moments))
        for measured, step in zip(runs, rescaled, strict=True):
            _add(measured, self.applied, before, 1)
            measured.values[...] += step
        return runs

    def _left_in(self, blocks: Blocks, moments: np.ndarray) -> MeasuredGains:
        """Precisions come from the scatter within slices, which a slice's gain does not raise."""
        acquisition, power = self.scene.acquisition, moments[..., VALUE_SQUARED]
        # To first order, this share is a logarithm.
        left = np.clip(moments[..., VALUE_RESIDUAL] / (power + np.float32(1e-12)), -1, 1)
        precisions = np.zeros_like(power)
        shells = np.array(acquisition.scan.shell_of_volume)[blocks.stack.volumes]

        def weigh(shell: int) -> None:
            own = shells == shell
            signal = power[own]
            # A lone volume is its own prediction.
            if acquisition.peers_per_shell[shell] < 2 or not signal.any():
                return
            signal *= signal > _FAINT * np.median(signal[signal > 0])
            means = (signal * left[own]).sum(axis=2) / (signal.sum(axis=2) + 1e-12)
            scatter = np.square(left[own] - means[..., None])
            variance = robust_sigma(np.sqrt(scatter * signal)[signal > 0]) ** 2 + 1e-12
            precision = signal / (variance + np.float32(PREDICTION_ERROR**2) * signal)
            precisions[own] = precision / (1 + precision * scatter / FAR**2)

        thread_map(weigh, np.unique(shells)[::-1], self.threads)
        return MeasuredGains(blocks, left, precisions, power)


def _add(measured: MeasuredGains, scanner: Scanner, scene: Scene, sign: int) -> None:
    """Add the log gains of the scanner's terms, or with a `sign` of -1 subtract them."""
    blocks, values = measured.blocks, measured.values
    if spatial := scanner.block_gains(scene, blocks):
        for index, volume in enumerate(values):
            volume += sign * np.sum([logs(index) for logs in spatial], axis=0).reshape(volume.shape)
    for logs in scanner.volume_gains():
        values += sign * logs[blocks.stack.volumes, None, None]
