"""The noise as the aligned head has it, and its floor in the fitted signal."""

from dataclasses import dataclass, replace

import numpy as np

from shard_nipype.geometry.acquisition import Acquisition
from shard_nipype.geometry.poses import mean_pose
from shard_nipype.geometry.resampling import Image, resample
from shard_nipype.geometry.warp import on_voxels
from shard_nipype.kernels.unwarp import LEAST_JACOBIAN
from shard_nipype.model.harmonics import coefficient_count
from shard_nipype.model.qspace import Coefficients
from shard_nipype.model.slices import Series
from shard_nipype.parallel import thread_map
from shard_nipype.preprocessing.noise_floor import Magnitude
from shard_nipype.scan import Scan
from shard_nipype.scanner.b0 import B0Field
from shard_nipype.scanner.field_views import stretch_of

_CLEAR = 3.0  # times σ: a weaker magnitude's variance says little of σ
_LEFT_BY_FIT = 0.95  # of σ: where shots were rejected, a fit's residuals show only about this much


@dataclass(frozen=True)
class HeadNoise:
    sigma: np.ndarray  # on the grid, in the fit's units
    channels: float  # as in `Noise`

    @classmethod
    def of(cls, series: Series, poses: np.ndarray, b0: B0Field | None) -> "HeadNoise":
        """The mean over the weighted volumes of the runs whose noise is known.

        Unwarping scales the noise with the signal, by its Jacobian and by that of the gradients.
        """
        acquisition, grid = series.acquisition, series.acquisition.grid
        runs = [(series.noise(run), run, stack) for run, stack in enumerate(acquisition.stacks)]
        # A run that is too short to show its floor has that of the others.
        runs = [x for x in runs if x[0].channels] or [x for x in runs if x[0].level] or runs
        counts = [np.count_nonzero(stack.run.bvalues) + 1e-3 for *_, stack in runs]
        sigma = np.zeros(grid.shape, np.float32)
        for (noise, run, stack), count in zip(runs, counts, strict=True):
            pose, cells = mean_pose(poses, acquisition.run_of_shot == run), np.eye(4)
            sizes = np.divide(stack.run.stack_shape, noise.pattern.shape)[::-1]
            cells[:3] = np.column_stack([np.diag(sizes), (sizes - 1) / 2])
            pattern = Image(noise.pattern, pose @ stack.run.stack_affine @ cells)
            shift = pose[:3, :3] @ acquisition.encoding_shifts[stack.volumes].mean(axis=0)
            own = resample(pattern, grid, mode="nearest") * _jacobian(acquisition, b0, shift)
            if stack.warp:
                own *= on_voxels(
                    stack.warp.stretch, np.linalg.solve(pose, grid.affine), grid.shape
                )[0]
            sigma += own * np.float32(noise.level * count / sum(counts))
        return cls(sigma, float(np.average([x[0].channels for x in runs], weights=counts)))

    def share_left(self, fit: Coefficients, variances: np.ndarray, mask: np.ndarray) -> float:
        """The share of σ that the (shell, z, y, x) `variances` around a fit confirm; at most 1.

        Before the slices are aligned, some of a moving head passes for noise.
        """
        sigma, means = self.sigma[mask], fit.shell_means()[:, mask]
        expected = np.broadcast_to(sigma**2, means.shape)
        counts = np.array([[coefficient_count(order)] for order in fit.orders]) * (sigma > 0)
        if self.channels:
            magnitude = Magnitude(self.channels)
            expected = expected * magnitude.variance(means, sigma)
            counts = counts * (means > (_CLEAR + magnitude.floor - np.sqrt(np.pi / 2)) * sigma)
        if not counts.any():
            return 1.0
        ratio = np.sum(counts * variances[:, mask]) / np.sum(counts * expected)
        return float(min(np.sqrt(ratio) / _LEFT_BY_FIT, 1))

    def without_floor(self, fit: Coefficients, scan: Scan, threads: int = 1) -> Coefficients:
        """The signal whose expected magnitudes are `fit`, at the scan's gradients.

        All volumes have been averaged by now, so the inverse has little noise to amplify.
        """
        magnitude, design = Magnitude(self.channels), fit.basis(scan)
        images = np.array(fit.images)
        inverse = np.linalg.pinv(design)

        def remove(index: int) -> None:
            voxels = images[:, index].reshape(len(images), -1)
            voxels -= inverse @ magnitude.bias(design @ voxels, self.sigma[index].ravel())

        thread_map(remove, range(images.shape[1]), threads)
        return replace(fit, images=images)


def _jacobian(acquisition: Acquisition, b0: B0Field | None, shift: np.ndarray) -> np.ndarray:
    """1 + ∇f · s, for the field f and the `shift` s in mm per Hz."""
    if b0 is None:
        return np.ones(1, np.float32)
    grid = acquisition.grid
    hz = b0.on(grid, order=1)
    return np.maximum(stretch_of(hz, grid.affine, shift), LEAST_JACOBIAN, dtype=np.float32)
