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
from shard_nipype.kernels.small_systems import eliminate, sum_by
from shard_nipype.method import Epoch, Method
from shard_nipype.model.forward import ForwardModel, Group
from shard_nipype.model.qspace import Coefficients, QSpace
from shard_nipype.model.slices import FULL_WEIGHT, Create, Series, zeros
from shard_nipype.motion.smoothed_stack import SmoothedStack
from shard_nipype.scanner.blocks import blocks_of

_CONVERGED = 0.03  # voxels: a smaller step is taken without another look
_LONGEST_STEP = 3.0  # voxels: a slope says nothing about what lies further
_PARAMETERS = 10  # of a shot: its pose and its intensity
_LEAST_PIXELS = 2 * _PARAMETERS
_RIM = 2  # voxels around the brain, since its edge holds much of the evidence
_RAMP_RIDGE = 0.01  # of the scale's curvature: a single slice says nothing about the ramp across it
# Of the mean curvature: Levenberg-Marquardt's first damping, and the least after a failed step.
_FIRST_DAMPING, _RETRY_DAMPING = 1e-3, 0.1
_DAMPING_STEP = 10  # the factor by which it falls or rises
_OUT_OF_REACH = 0.2  # of the brain's radius, about 14°
_BEST_FITS = 0.25  # the quantile of a shell's residual variances that no start would beat
_CLEARLY_BETTER = 0.75  # of the residual variance, for another start to be taken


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
    create: Create = zeros,
    threads: int = 1,
) -> Measurements:
    """Align each unit's slices with their prediction, starting from the shots' `poses`."""
    align = partial(_align, series, weights, mask, coefficients, epoch, method, threads)
    found, fits = align(poses, create=create)
    if epoch.restart:
        _restart(series.acquisition, poses, found, fits, align)
    return replace(found, before=poses)


def _restart(
    acquisition: Acquisition,
    poses: np.ndarray,
    found: Measurements,
    fits: np.ndarray,
    align: Callable,
) -> None:
    """Where the head moved far within a volume, some shots lie nearer to the next or the last one.

    Registration cannot reach that far. So shots that fit worse than their shell's best are also
    tried from the pose a volume away, and replaced in `found` if that is clearly better.
    """
    shots, runs, pivot = np.arange(len(poses)), acquisition.run_of_shot, acquisition.pivot
    units, (own, seen) = found.unit_of_shot, fits
    better, least = found.poses[units], np.zeros(len(shots))
    for shell in np.unique(acquisition.shell_of_shot[seen > _LEAST_PIXELS]):
        peers = acquisition.shell_of_shot == shell
        least[peers] = np.quantile(own[peers & (seen > _LEAST_PIXELS)], _BEST_FITS)
    hopeful, changed = (np.bincount(units)[units] == 1) & (least < _CLEARLY_BETTER * own), []
    for way in (-1, 1):
        steps = way * np.bincount(acquisition.volume_of_shot)[acquisition.volume_of_shot]
        others = np.clip(shots + steps, 0, len(shots) - 1)
        far = pivot.distances(poses, poses[others]) > _OUT_OF_REACH * pivot.radius
        if len(tried := np.flatnonzero(hopeful & far & (runs[others] == runs))):
            other, (variances, pixels) = align(poses[others], tried)
            taken = (variances < _CLEARLY_BETTER * own) & (pixels > _CLEARLY_BETTER * seen)
            better[taken], own[taken] = other.poses[units[taken]], variances[taken]
            changed += np.flatnonzero(taken).tolist()
    if changed:
        found.poses[units[changed]] = better[changed]
        align(better, np.unique(changed), found)


def _align(
    series: Series,
    weights: np.ndarray,
    mask: np.ndarray,
    coefficients: Coefficients,
    epoch: Epoch,
    method: Method,
    threads: int,
    poses: np.ndarray,
    shots: np.ndarray | None = None,
    out: Measurements | None = None,
    create: Create = zeros,
) -> tuple[Measurements, np.ndarray]:
    """Of some `shots` or all. It also gives each shot's residual variance, and its pixels."""
    acquisition, grid = series.acquisition, series.acquisition.grid
    units = units_of_shots(acquisition, epoch.level)
    twists = log_pose(poses)
    sums = np.column_stack([np.bincount(units, column) for column in twists.T])
    poses = exp_twist(sums / np.bincount(units)[:, None])
    count = len(poses)
    blocks = blocks_of(acquisition)
    out = out or Measurements(
        units,
        poses,
        np.zeros((count, RESIDUAL, RESIDUAL)),
        np.zeros((count, RESIDUAL)),
        np.ones(len(units)),
        QSpace.of(acquisition.scan, coefficients.orders).isotropic,
        [
            create(f"measurements_moments{run}", (*x.shots.shape, x.shape[1] * x.shape[2], MOMENTS))
            for run, x in enumerate(blocks)
        ],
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
    views = [SmoothedStack.of(own, fwhm) for own in blocks]
    # What lies around a mask drawn on one volume, as a fetus' mother does, may not move with it.
    region = _region(mask) if acquisition.scan.mask_volume is None else mask

    fits = np.zeros((2, len(units)))

    def align(groups: list[Group], contrasts: np.ndarray) -> None:
        run = acquisition.run_of_volume[groups[0].volume]
        problem = _Problem(series, model, groups, contrasts, views[run], region, ramps=ramps)
        variances = problem.solve(out, weights, epoch.lm_iterations)
        fits[:, problem.shots] = variances, problem.pixels
        volumes = acquisition.volume_of_shot[problem.shots[problem.owners]]
        out.moments[run][volumes - acquisition.stacks[run].volumes.start, problem.slices] = (
            problem.moments
        )

    model.visit_together(coefficients.images, align)
    return out, fits


def _region(mask: np.ndarray) -> np.ndarray:
    return ndimage.binary_dilation(mask, iterations=_RIM)


class _Problem:
    """The registration of some groups' units in one stack. Each shot has its own intensity."""

    def __init__(
        self,
        series: Series,
        model: ForwardModel,
        groups: list[Group],
        contrasts: np.ndarray,
        view: SmoothedStack,
        region: np.ndarray,
        *,
        ramps: bool,
    ) -> None:
        self.contrasts, self.view, self.taps = contrasts, view, groups[0].taps
        self.cubic, self.grid = model.cubic, model.acquisition.grid
        self.pivot, stack = model.acquisition.pivot, groups[0].stack
        self.data, self.weights = (
            np.concatenate(parts) if len(parts) > 1 else parts[0]
            for parts in zip(*(view.read(series, group, region) for group in groups), strict=True)
        )
        counts = [len(group.shots) for group in groups]
        firsts = np.cumsum([0, *counts])
        self.shots = np.concatenate([group.shots for group in groups])
        self.slices = np.concatenate([group.slices for group in groups])
        self.owners = np.concatenate([x.owners + n for x, n in zip(groups, firsts, strict=False)])
        self.contrast_of_shot = np.repeat(np.arange(len(groups)), counts)
        per_slice = self.weights.sum(axis=(1, 2), dtype=np.uint32) / FULL_WEIGHT
        self.pixels = np.bincount(self.owners, per_slice)

        encodings = (stack.encoding(group.volume) for group in groups)
        steps = [stack.window.affine[:3, x[0]] if x else np.zeros(3) for x in encodings]
        self.encodings = np.repeat(steps, counts, axis=0)[..., None]
        self.affine = stack.window.affine @ view.to_window
        self.to_world = self.grid.affine[:3].astype(np.float32)
        self.to_world[:, 3] -= self.pivot.centre
        self.to_voxels = np.linalg.inv(self.grid.affine)
        self.from_world = self.to_voxels[:3, :3].astype(np.float32)
        # A dropout takes the signal, and leaves the noise floor.
        self.floor = series.noise(model.acquisition.run_of_volume[groups[0].volume]).floor * ramps
        # A dropout is rarely even, so its loss may rise across the slice.
        self.ridges = np.array([1e-9, *[_RAMP_RIDGE] * 3 * ramps])
        self.gains = np.tile([1.0, 0, 0, 0], (len(self.shots), 1))

    def solve(self, out: Measurements, shot_weights: np.ndarray, iterations: int) -> np.ndarray:
        """Write the results into `out`, and return the shots' residual variances."""
        shots, to_mm, voxel = self.shots, self.pivot.to_mm, self.grid.voxel_size
        units, owner = np.unique(out.unit_of_shot[shots], return_inverse=True)
        shared = np.bincount(owner)[owner] > 1
        influence = np.where(shared, shot_weights[shots] + LEAST_WEIGHT, 1.0)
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
            slices = taken[self.owners]
            self.moments[slices] = moments[slices[active[owner][self.owners]]]
            damping = np.where(
                better, damping / _DAMPING_STEP, np.maximum(damping * _DAMPING_STEP, _RETRY_DAMPING)
            )

        variance = (
            equations[:, RESIDUAL, RESIDUAL] / np.maximum(self.pixels - _PARAMETERS, 1) + 1e-8
        )
        enough = self.pixels > _LEAST_PIXELS
        precision = enough / (variance * self.view.pixels_per_sample)
        system = sum_by(owner, influence * precision, equations, len(units))
        sums = np.ones(self.view.blocks, np.float32) @ self.moments
        excess, squares = (
            np.bincount(self.owners, sums[:, x]) for x in (VALUE_RESIDUAL, VALUE_SQUARED)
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
        chosen = active[self.owners]
        owners, slices = self.owners[chosen], self.slices[chosen]
        subset = slice(None) if chosen.all() else chosen
        moments = np.zeros((len(owners), self.view.blocks, MOMENTS), np.float32)
        per_slice = normal_equations(
            self.contrasts,
            self.contrast_of_shot[owners],
            self.cubic,
            slice_planes((self.to_voxels @ poses @ self.affine)[owners], slices),
            self.taps,
            self.weights[subset],
            self.data[subset],
            self.to_world,
            self.from_world,
            (poses[:, :3, :3] @ self.encodings)[owners, :, 0].astype(np.float32),
            self.gains[owners].astype(np.float32),
            self.floor,
            self.view.labels,
            moments,
            None if self.view.bends is None else self.view.bends[slices],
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
