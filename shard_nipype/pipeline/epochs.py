"""The schedule, run in memory. `workflows/epoch.py` connects the same steps through files."""

from dataclasses import dataclass, field, replace

import numpy as np

from shard_nipype.geometry.resampling import Image
from shard_nipype.method import REPEAT, Epoch, Method
from shard_nipype.model.directions import determined_orders
from shard_nipype.model.qspace import Coefficients
from shard_nipype.model.shard import learn_basis, reduce_rank
from shard_nipype.model.slices import Series
from shard_nipype.model.solver import reconstruct
from shard_nipype.motion.field_pose import update_field
from shard_nipype.motion.filtering import Motion, filter_motion
from shard_nipype.motion.masks import remask
from shard_nipype.motion.progress import History
from shard_nipype.motion.registration import Measurements, register
from shard_nipype.outliers.shots import reweight
from shard_nipype.outliers.weights import Weights
from shard_nipype.outputs.restore import Restored, restore
from shard_nipype.quality.alignment import find_misaligned, needs_check, without_misaligned
from shard_nipype.scanner.gain_fit import fit_gains
from shard_nipype.scanner.gains import Gains, calibrated
from shard_nipype.scanner.unwarp import unwarp
from shard_nipype.settings import Settings


@dataclass
class Correction:
    """Holds what the workflow's connections carry."""

    raw: Series
    method: Method
    motion: Motion
    weights: Weights
    mask: np.ndarray
    gains: Gains
    given_mask: Image | None = None
    threads: int = 1
    coefficients: Coefficients | None = None
    found: Measurements | None = None
    history: History = field(default_factory=History)

    def run(self) -> Coefficients:
        for epoch in self.method.schedule:
            if self.history.calls_for(epoch, self.raw.acquisition):
                self._epoch(epoch)
        return self._final()

    def restored(self, settings: Settings) -> Restored:
        """After `run`."""
        assert self.coefficients is not None
        fit = self.motion, self.weights, self.mask, self.coefficients
        return restore(self._unwarped(), *fit, settings, threads=self.threads)

    def _epoch(self, epoch: Epoch) -> None:
        acquisition, method, threads = self.raw.acquisition, self.method, self.threads
        poses, b0, series = self.motion.poses, self.motion.b0, self._unwarped()
        target = self._reconstruct(series, epoch.lmax, epoch.cg_iterations or 0)
        if epoch.remask:
            self._remask(target)
        self._reweight(series, target, bool(epoch.local_outliers))
        series, weights, mask = series.weighted(self.weights.patches), self.weights.shots, self.mask
        if b0:
            b0 = update_field(
                *(series, b0, poses, weights, mask, target, method.model),
                search=bool(epoch.search_field),
                refine=bool(epoch.refine_field),
                threads=threads,
            )
        if epoch.ranks:
            basis = learn_basis(target, mask, acquisition.volumes_per_shell)
            target = reduce_rank(target, basis, epoch.ranks)
        self.found = register(series, poses, weights, mask, target, epoch, method, threads=threads)
        before = Motion(poses, b0, self.motion.eddy)
        self.motion, progress = filter_motion(
            acquisition,
            before,
            self.found,
            self.weights,
            mask,
            target,
            epoch,
            method,
            threads=threads,
        )
        self.gains = fit_gains(
            acquisition,
            self.gains,
            self.found.moments,
            self.found.scales,
            weights,
            poses,
            self.motion.poses,
            self.found.isotropic,
            epoch,
            method,
            threads,
        )
        self.history = History((*self.history.epochs, progress))

    def _final(self) -> Coefficients:
        series = self._unwarped()
        unsettled = self.history.calls_for(REPEAT, series.acquisition)
        if self.method.reweights_last and unsettled and self.coefficients:
            self._reweight(series, self.coefficients, self.method.local_outliers)
        poses, weights = self.motion.poses, self.weights
        failed: tuple[int, ...] = ()
        if needs_check(series.acquisition, self.history, self.method):
            failed = find_misaligned(series, poses, weights.shots, self.mask, self.threads)
        self.weights = without_misaligned(series.acquisition, weights, failed, self.method)
        self.history = replace(self.history, misaligned=failed)
        coefficients = self._reconstruct(series, None, self.method.final_iterations)
        self._remask(coefficients)
        return coefficients

    def _unwarped(self) -> Series:
        motion = self.motion
        series = unwarp(
            self.raw, motion.poses, motion.b0, motion.eddy, self.gains, threads=self.threads
        )
        return calibrated(series, self.gains)

    def _reconstruct(self, series: Series, lmax: int | None, iterations: int) -> Coefficients:
        self.coefficients = reconstruct(
            series.weighted(self.weights.patches),
            self.motion.poses,
            self.weights.shots,
            self.mask,
            self.method,
            orders=determined_orders(
                series.acquisition, self.motion.poses, self.weights.shots, lmax
            ),
            iterations=iterations,
            start=self.coefficients,
            threads=self.threads,
        )
        return self.coefficients

    def _remask(self, coefficients: Coefficients) -> None:
        known = self.raw.acquisition, self.motion.poses, self.weights.shots
        self.mask = remask(*known, coefficients.shell_means(), self.given_mask, self.mask)

    def _reweight(self, series: Series, coefficients: Coefficients, patches: bool) -> None:
        known = self.motion.poses, self.weights, self.mask, coefficients, self.method
        self.weights = reweight(series, *known, patches=patches, threads=self.threads)
