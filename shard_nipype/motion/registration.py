"""Volume-to-slice registration: Levenberg-Marquardt in se(3), with an intensity scale."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy import ndimage

from shard_nipype.constants import FWHM_PER_SIGMA, LEAST_WEIGHT
from shard_nipype.geometry.acquisition import Acquisition, slice_planes
from shard_nipype.geometry.poses import about, exp_twist, log_pose
from shard_nipype.kernels.registration import (
    GAIN,
    MOMENTS,
    POSE,
    RESIDUAL,
    VALUE_RESIDUAL,
    VALUE_SQUARED,
    normal_equations,
)
from shard_nipype.kernels.slices import mask_weights
from shard_nipype.kernels.small_systems import eliminate, sum_by
from shard_nipype.method import Epoch, Method
from shard_nipype.model.forward import ForwardModel, Group
from shard_nipype.model.qspace import Coefficients, QSpace
from shard_nipype.model.slices import FULL_WEIGHT, Series, filter_slices, smoothing_matrix
from shard_nipype.scanner.blocks import Blocks, blocks_of

_CONVERGED = 0.03  # voxels: a smaller step is taken without another look
_LONGEST_STEP = 3.0  # voxels: a slope says nothing about what lies further
_PARAMETERS = 10  # of a shot: its pose and its intensity
_LEAST_PIXELS = 2 * _PARAMETERS
_RIM = 2  # voxels around the brain, since its edge holds much of the evidence
_MOSTLY_USABLE = 0.9  # the share of a smoothed pixel from which its weight rises to 1
_RAMP_RIDGE = 0.01  # of the scale's curvature: a single slice says nothing about the ramp across it
# Of the mean curvature: Levenberg-Marquardt's first damping, and the least after a failed step.
_FIRST_DAMPING, _RETRY_DAMPING = 1e-3, 0.1
_DAMPING_STEP = 10  # the factor by which it falls or rises
_OUT_OF_REACH = 0.2  # of the brain's radius, about 14°
_CLEARLY_BETTER = 0.75  # of the residual variance, for another start to be taken
_SIGMA_PER_STRIDE = 0.3  # pixels of smoothing that allow a step of one more between samples
_LARGE_SLICE = 72  # pixels a side: every third of them still outlines the head's structures
_UNUSABLE = 20  # pixel weights below this mark data that may be anything


@dataclass(frozen=True)
class Measurements:
    """What registration found for each *unit*: the shots that share one pose, in time order.

    Parameters are a twist about the brain's centre that follows the pose, then a displacement along
    the phase encoding in voxels: by x, y, z, x², y², z², yz, zx and xy, in the reconstruction's mm.
    """

    unit_of_shot: np.ndarray
    poses: np.ndarray  # (unit, 4, 4)
    information: np.ndarray  # (unit, 15, 15), from the unit's own residual
    slopes: np.ndarray  # (unit, 15): information × the step that is still to take
    scales: np.ndarray  # (shot,) of the prediction's intensity
    # (shell,) diffusion-weighted, but predicted alike for all directions.
    isotropic: np.ndarray = field(default_factory=lambda: np.zeros(0, bool))
    # Per run, (volume, slice, block, moment): what is left at those poses, as the kernel sums it.
    moments: list[np.ndarray] = field(default_factory=list)
    # (shot, 4, 4): the poses that it was given, at which the slices were unwarped.
    before: np.ndarray = field(default_factory=lambda: np.zeros((0, 4, 4)))

    @property
    def first_shots(self) -> np.ndarray:
        return np.unique(self.unit_of_shot, return_index=True)[1]

    @property
    def by_shot(self) -> np.ndarray:
        """Which units are single shots."""
        return np.bincount(self.unit_of_shot) == 1

    def unit_means(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.unit_of_shot, values) / np.bincount(self.unit_of_shot)


def units_of_shots(acquisition: Acquisition, level: str) -> np.ndarray:
    """Shots move on their own if their order is known, and others of their shell can guide them."""
    timed = np.array([run.timed for run in acquisition.scan.runs])[acquisition.run_of_shot]
    guided = acquisition.peers_per_shell[acquisition.shell_of_shot] > 1
    starts = np.diff(acquisition.volume_of_shot, prepend=-1) > 0
    return np.cumsum(starts | (timed & guided & (level == "shot"))) - 1


def register(
    series: Series,
    poses: np.ndarray,
    weights: np.ndarray,
    mask: np.ndarray,
    coefficients: Coefficients,
    epoch: Epoch,
    method: Method,
    *,
    threads: int = 1,
) -> Measurements:
    """Align each unit's slices with their prediction, starting from the shots' `poses`."""
    align = partial(_align, series, weights, mask, coefficients, epoch, method, threads)
    starts = _restarted(series.acquisition, poses, align) if epoch.restart else poses
    return replace(align(starts, None)[0], before=poses)


def _restarted(acquisition: Acquisition, poses: np.ndarray, align: Callable) -> np.ndarray:
    """Where the head moved far within a volume, some shots lie nearer to the next or the last one.

    Registration cannot reach that far, so they are also tried from the pose a volume away.
    """
    shots, runs, pivot = np.arange(len(poses)), acquisition.run_of_shot, acquisition.pivot
    units, better = units_of_shots(acquisition, "shot"), poses.copy()
    for way in (-1, 1):
        steps = way * np.bincount(acquisition.volume_of_shot)[acquisition.volume_of_shot]
        others = np.clip(shots + steps, 0, len(shots) - 1)
        far = pivot.distances(better, poses[others]) > _OUT_OF_REACH * pivot.radius
        tried = np.flatnonzero(far & (runs[others] == runs) & (np.bincount(units)[units] == 1))
        if len(tried):
            (_, (own, seen)), (found, (variances, pixels)) = (
                align(starts, tried) for starts in (better, poses[others])
            )
            taken = (variances < _CLEARLY_BETTER * own) & (pixels > _CLEARLY_BETTER * seen)
            better[taken] = found.poses[units[taken]]
    return better


def _align(
    series: Series,
    weights: np.ndarray,
    mask: np.ndarray,
    coefficients: Coefficients,
    epoch: Epoch,
    method: Method,
    threads: int,
    poses: np.ndarray,
    shots: np.ndarray | None,
) -> tuple[Measurements, np.ndarray]:
    """Of some `shots` or all. It also gives each shot's residual variance, and its pixels."""
    acquisition, grid = series.acquisition, series.acquisition.grid
    units = units_of_shots(acquisition, epoch.level)
    twists = log_pose(poses)
    sums = np.column_stack([np.bincount(units, column) for column in twists.T])
    poses = exp_twist(sums / np.bincount(units)[:, None])
    count = len(poses)
    blocks = blocks_of(acquisition)
    out = Measurements(
        units,
        poses,
        np.zeros((count, RESIDUAL, RESIDUAL)),
        np.zeros((count, RESIDUAL)),
        np.ones(len(units)),
        QSpace.of(acquisition.scan, coefficients.orders).isotropic,
        [np.zeros((*x.shots.shape, x.shape[1] * x.shape[2], MOMENTS), np.float32) for x in blocks],
    )

    # The paper smooths the prediction alone, which finds motion in a head that is still.
    fwhm, ramps = epoch.fwhm * grid.voxel_size, method.has("intensity_ramp")
    if not method.has("smoothed_slices"):
        sigmas = (0, *fwhm / FWHM_PER_SIGMA / grid.spacing[::-1])
        smooth = ndimage.gaussian_filter(coefficients.images, sigmas, mode="nearest")
        coefficients, fwhm = replace(coefficients, images=smooth), 0
    model = ForwardModel(
        acquisition,
        coefficients.orders,
        poses[units],
        method.model,
        shots=shots,
        fwhm=fwhm,
        threads=threads,
    )
    views = [_SmoothedStack.of(own, fwhm) for own in blocks]
    # What lies around a mask drawn on one volume, as a fetus' mother does, may not move with it.
    region = _region(mask) if acquisition.scan.mask_volume is None else mask

    fits = np.zeros((2, len(units)))

    def align(group: Group, contrast: np.ndarray) -> None:
        run = acquisition.run_of_volume[group.volume]
        problem = _Problem(series, weights, model, group, contrast, views[run], region, ramps=ramps)
        fits[:, group.shots] = problem.solve(out, epoch.lm_iterations), problem.pixels
        index = group.volume - acquisition.stacks[run].volumes.start
        out.moments[run][index, group.slices] = problem.moments

    model.visit(coefficients.images, align)
    return out, fits


def _region(mask: np.ndarray) -> np.ndarray:
    return ndimage.binary_dilation(mask, iterations=_RIM)


@dataclass(frozen=True)
class _SmoothedStack:
    """A stack's slices, smoothed in-plane and thinned as far as that allows."""

    filters: list[np.ndarray]  # for the rows and the columns
    positions: list[np.ndarray]  # of its pixels among the window's, likewise
    to_window: np.ndarray  # 4×4
    pixels_per_sample: float  # how many of its pixels share their noise
    labels: np.ndarray  # each pixel's block
    blocks: int  # in a slice
    bends: np.ndarray | None  # of its slices, in its own pixels

    @classmethod
    def of(cls, blocks: Blocks, fwhm: float) -> "_SmoothedStack":
        stack = blocks.stack
        sigmas, lengths = (
            fwhm / FWHM_PER_SIGMA / stack.window.spacing[1::-1],
            stack.window.shape[1:],
        )
        stride = 2 if sigmas.min() > _SIGMA_PER_STRIDE * 2 else 1
        if sigmas.min() > _SIGMA_PER_STRIDE * 3 and min(lengths) >= _LARGE_SLICE:
            stride = 3
        # Centred, so that the order in which an image is stored makes no difference.
        positions = [np.arange(0, n, stride) + (n - 1) % stride / 2 for n in lengths]
        filters = list(map(smoothing_matrix, lengths, sigmas, positions))
        to_window = np.diag([stride, stride, 1.0, 1])
        to_window[:2, 3] = positions[1][0], positions[0][0]
        shared = 1 / np.prod([np.square(matrix).sum(axis=1).mean() for matrix in filters])
        labels, count = blocks.labels(*positions).ravel(), blocks.shape[1] * blocks.shape[2]
        shape = stack.window.shape[0], *map(len, positions)
        bends = stack.warp.bends(stack.window.affine @ to_window, shape) if stack.warp else None
        return cls(filters, positions, to_window, shared / stride**2, labels, count, bends)

    def thinned(self, weights: np.ndarray) -> np.ndarray:
        """The least of the pixel weights around each position."""
        if weights.min() == FULL_WEIGHT:
            return np.full((len(weights), *map(len, self.positions)), FULL_WEIGHT, np.uint8)
        for axis, positions in enumerate(self.positions, start=1):
            around = (
                weights.take(side(positions).astype(int), axis) for side in (np.floor, np.ceil)
            )
            weights = np.minimum(*around)
        return weights


class _Problem:
    """The registration of one group's units. Each shot has its own intensity model."""

    def __init__(
        self,
        series: Series,
        shot_weights: np.ndarray,
        model: ForwardModel,
        group: Group,
        contrast: np.ndarray,
        view: _SmoothedStack,
        region: np.ndarray,
        *,
        ramps: bool,
    ) -> None:
        self.group, self.contrast, self.view = group, contrast, view
        self.shot_weights, self.pivot = shot_weights[group.shots], model.acquisition.pivot
        self.cubic, self.grid = model.cubic, model.acquisition.grid
        self.data = filter_slices(series.read(group.volume, group.slices), *view.filters)
        weights = series.pixel_weights(group.volume, group.slices)
        if model.acquisition.scan.mask_volume is not None:
            # Nor may smoothing bring it in.
            weights = mask_weights(region, group.planes, weights, group.bends)
        planes = (group.planes @ view.to_window).astype(np.float32)
        self.bends = None if view.bends is None else view.bends[group.slices]
        self.weights = mask_weights(region, planes, view.thinned(weights), self.bends)
        holed = np.flatnonzero(weights.min(axis=(1, 2)) < _UNUSABLE)
        if len(holed):  # smoothing has spread what was not to be used
            usable = filter_slices((weights[holed] >= _UNUSABLE).astype(np.float32), *view.filters)
            self.weights[holed] = self.weights[holed] * np.interp(
                usable, (_MOSTLY_USABLE, 1), (0, 1)
            )
        per_slice = self.weights.sum(axis=(1, 2), dtype=np.uint32) / FULL_WEIGHT
        self.pixels = np.bincount(group.owners, per_slice)

        stack = model.acquisition.stack_of(group.volume)
        encoding = stack.encoding(group.volume)
        self.encoding = stack.window.affine[:3, encoding[0]] if encoding else np.zeros(3)
        self.affine = stack.window.affine @ view.to_window
        self.to_world = self.grid.affine[:3].astype(np.float32)
        self.to_world[:, 3] -= self.pivot.centre
        self.to_voxels = np.linalg.inv(self.grid.affine)
        self.from_world = self.to_voxels[:3, :3].astype(np.float32)
        # A dropout takes the signal, and leaves the noise floor.
        self.floor = series.noise(model.acquisition.run_of_volume[group.volume]).floor * ramps
        # A dropout is rarely even, so its loss may rise across the slice.
        self.ridges = np.array([1e-9, *[_RAMP_RIDGE] * 3 * ramps])
        self.gains = np.tile([1.0, 0, 0, 0], (len(group.shots), 1))

    def solve(self, out: Measurements, iterations: int) -> np.ndarray:
        """Write this group's results into `out`, and return its shots' residual variances."""
        shots, to_mm, voxel = self.group.shots, self.pivot.to_mm, self.grid.voxel_size
        units, owner = np.unique(out.unit_of_shot[shots], return_inverse=True)
        shared = np.bincount(owner)[owner] > 1
        influence = np.where(shared, self.shot_weights + LEAST_WEIGHT, 1.0)
        poses = out.poses[units]
        everything = np.ones(len(shots), bool)
        equations, self.gains, self.moments = self._evaluate(poses[owner], everything)
        damping = np.full(len(units), _FIRST_DAMPING)
        active = np.bincount(owner, self.pixels) > _LEAST_PIXELS
        for _ in range(iterations - 1):
            system = sum_by(owner, influence, equations, len(units))
            steps = _damped_steps(system, damping, to_mm)
            lengths = np.linalg.norm(steps * to_mm, axis=1) / voxel
            active &= lengths > _CONVERGED
            if not active.any():
                break
            steps *= np.minimum(1, _LONGEST_STEP / (lengths + 1e-9))[:, None]
            trial = about(exp_twist(steps), -self.pivot.centre) @ poses
            tried, gains, moments = self._evaluate(trial[owner], active[owner])
            cost = sum_by(owner, influence, tried, len(units))[:, RESIDUAL, RESIDUAL]
            better = active & (cost < system[:, RESIDUAL, RESIDUAL])
            taken = better[owner]
            poses[better], equations[taken], self.gains[taken] = (
                trial[better],
                tried[taken],
                gains[taken],
            )
            slices = taken[self.group.owners]
            self.moments[slices] = moments[slices[active[owner][self.group.owners]]]
            damping = np.where(
                better, damping / _DAMPING_STEP, np.maximum(damping * _DAMPING_STEP, _RETRY_DAMPING)
            )

        variance = (
            equations[:, RESIDUAL, RESIDUAL] / np.maximum(self.pixels - _PARAMETERS, 1) + 1e-8
        )
        enough = self.pixels > _LEAST_PIXELS
        precision = enough / (variance * self.view.pixels_per_sample)
        system = sum_by(owner, influence * precision, equations, len(units))
        sums = self.moments.sum(axis=1)
        excess, squares = (
            np.bincount(self.group.owners, sums[:, x]) for x in (VALUE_RESIDUAL, VALUE_SQUARED)
        )
        scales = 1 + excess / (squares + 1e-12)
        out.poses[units], out.scales[shots] = poses, np.where(enough, scales, np.nan)
        out.information[units] = system[:, :RESIDUAL, :RESIDUAL]
        out.slopes[units] = system[:, :RESIDUAL, RESIDUAL]
        return variance

    def _evaluate(self, poses: np.ndarray, active: np.ndarray) -> tuple[np.ndarray, ...]:
        """Per shot, the normal equations with the intensity solved for, and that solution.

        Then the blocks' moments, for the slices of the `active` shots.
        """
        group = self.group
        chosen = active[group.owners]
        owners = group.owners[chosen]
        subset = slice(None) if chosen.all() else chosen
        moments = np.zeros((len(owners), self.view.blocks, MOMENTS), np.float32)
        per_slice = normal_equations(
            self.contrast,
            self.cubic,
            slice_planes((self.to_voxels @ poses @ self.affine)[owners], group.slices[chosen]),
            group.taps,
            self.weights[subset],
            self.data[subset],
            self.to_world,
            self.from_world,
            (poses[:, :3, :3] @ self.encoding)[owners].astype(np.float32),
            self.gains[owners].astype(np.float32),
            self.floor,
            self.view.labels,
            moments,
            None if self.bends is None else self.bends[subset],
        )
        full = sum_by(owners, np.full(len(owners), 1 / FULL_WEIGHT), per_slice, len(poses))
        first, terms = GAIN.start, len(self.ridges)
        eliminate(full, first, self.ridges * (full[:, first, first, None] + 1e-9))
        gains = self.gains.copy()
        gains[:, :terms] += full[:, first : first + terms, RESIDUAL]
        return full[:, :first, :first].copy(), gains, moments


def _damped_steps(system: np.ndarray, damping: np.ndarray, to_mm: np.ndarray) -> np.ndarray:
    rows, squares = system[:, POSE].copy(), to_mm**2
    size = rows.diagonal(0, 1, 2) @ (1 / squares) / 6 + 1e-12
    eliminate(rows, POSE.start, (damping * size)[:, None] * squares)
    return rows[:, :, RESIDUAL]
