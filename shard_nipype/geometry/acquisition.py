"""The geometry of a scan as the correction sees it: a grid, stacks of slices, and shots."""

from dataclasses import dataclass, field
from functools import cache, cached_property
from itertools import product

import numpy as np

from shard_nipype.constants import FWHM_PER_SIGMA
from shard_nipype.geometry.poses import about, mean_poses
from shard_nipype.geometry.smooth_image import voxel_sizes
from shard_nipype.geometry.warp import Warp
from shard_nipype.noise import Noise
from shard_nipype.scan import NOMINAL_READOUT, Run, Scan

_MOTION_MARGIN_MM = 8.0  # how far beyond the grid a stack's data are kept
_ENOUGH_STEPS = 6  # in time, between a shell and the others

_quadrature = cache(np.polynomial.hermite_e.hermegauss)


@dataclass(frozen=True)
class Grid:
    """A box of voxels within a run's field of view. Arrays are (z, y, x)."""

    box: tuple[slice, ...]  # in the run's stack order
    affine: np.ndarray  # (x, y, z, 1) within the box, to world mm

    @classmethod
    def of(cls, run: Run, box: tuple[slice, ...]) -> "Grid":
        affine = run.stack_affine.copy()
        affine[:, 3] = affine @ [*(part.start for part in box[::-1]), 1]
        return cls(box, affine)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(part.stop - part.start for part in self.box)

    @cached_property
    def spacing(self) -> np.ndarray:
        """Along x, y and z, in mm."""
        return voxel_sizes(self.affine)

    @property
    def voxel_size(self) -> float:
        """The finest spacing: the scale of what can be resolved."""
        return float(self.spacing.min())

    def points(self, mask: np.ndarray) -> np.ndarray:
        """The world positions of a mask's voxels."""
        return np.argwhere(mask)[:, ::-1] @ self.affine[:3, :3].T + self.affine[:3, 3]


@dataclass(frozen=True)
class Pivot:
    """The brain's centre, about which rotations are counted, and its size."""

    centre: np.ndarray = field(default_factory=lambda: np.zeros(3))  # world mm
    radius: float = 50.0  # mm: the root-mean-square distance of the brain from its centre

    @classmethod
    def of(cls, points: np.ndarray) -> "Pivot":
        centre = points.mean(axis=0)
        return cls(centre, float(np.sqrt(np.square(points - centre).sum(axis=1).mean())))

    @cached_property
    def to_mm(self) -> np.ndarray:
        """Scales a twist about the centre to the typical displacements that it causes."""
        return np.repeat([1.0, self.radius], 3)

    def distances(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Between poses, in mm: the root-mean-square displacement of a round brain."""
        moved = about(one @ np.linalg.inv(other), self.centre)
        turned = np.square(moved[..., :3, :3] - np.eye(3)).sum(axis=(-2, -1)) * self.radius**2 / 3
        return np.sqrt(np.square(moved[..., :3, 3]).sum(axis=-1) + turned)


@dataclass(frozen=True)
class Stack:
    """A run's slices, cut in-plane to the part that can hold the head."""

    run: Run
    window: Grid
    volumes: range  # counted over the scan
    noise: Noise

    @cached_property
    def warp(self) -> Warp | None:
        return Warp.of(self.run.nonlinearity) if self.run.nonlinearity else None

    @cached_property
    def bends(self) -> np.ndarray | None:
        """Of the window's slices, as the kernels take them; None where they are flat."""
        return self.warp.bends(self.window.affine, self.window.shape) if self.warp else None

    def bends_of(self, slices: np.ndarray) -> np.ndarray | None:
        return None if self.bends is None else self.bends[slices]

    def profile(self, samples: int) -> np.ndarray:
        """Rows of (offset in slices, weight); a Gaussian gets a quadrature of `samples` points."""
        if self.run.profile is not None:
            weights = np.array(self.run.profile)
            offsets = np.arange(len(weights)) - (len(weights) - 1) / 2
        else:
            nodes, weights = _quadrature(samples)
            offsets = nodes * self.run.thickness / FWHM_PER_SIGMA / self.window.spacing[2]
        return np.column_stack([offsets, weights / weights.sum()])

    def encoding(self, volume: int) -> tuple[int, float] | None:
        """A volume's phase-encoding axis (0 along a row, 1 along a column) and voxels per Hz."""
        encoding = self.run.encodings[volume - self.volumes.start]
        if encoding is None or encoding.axis == self.run.slice_axis:
            return None
        readout = encoding.polarity * (encoding.readout or NOMINAL_READOUT)
        return self.run.stack_axes.index(encoding.axis), readout


@dataclass(frozen=True)
class Acquisition:
    """A scan and the grid that it is reconstructed on. Shots are numbered in time order."""

    scan: Scan
    grid: Grid
    pivot: Pivot = field(default_factory=Pivot)
    reach: float = 0.0  # mm: how far beyond the grid the head is known to go
    window_boxes: tuple[tuple[slice, ...], ...] = ()  # per run; by default, around the grid
    noise: tuple[Noise, ...] = ()  # per run; by default, not known

    @cached_property
    def stacks(self) -> list[Stack]:
        ends = np.cumsum([0, *(len(run.volumes) for run in self.scan.runs)]).tolist()
        # Between runs, or by a given trace, the head can be anywhere.
        roaming = len(self.scan.runs) > 1 or self.scan.supplied.motion is not None
        margin = np.inf if roaming else _MOTION_MARGIN_MM + self.reach
        boxes = self.window_boxes or [_window(run, self.grid, margin) for run in self.scan.runs]
        noise = self.noise or [Noise()] * len(boxes)
        return [
            Stack(run, Grid.of(run, boxes[index]), range(*ends[index : index + 2]), noise[index])
            for index, run in enumerate(self.scan.runs)
        ]

    @cached_property
    def run_of_volume(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.stacks)), [len(s.volumes) for s in self.stacks])

    @cached_property
    def volume_of_shot(self) -> np.ndarray:
        counts = np.array([len(run.shots) for run in self.scan.runs])[self.run_of_volume]
        return np.repeat(np.arange(len(counts)), counts)

    @cached_property
    def run_of_shot(self) -> np.ndarray:
        return self.run_of_volume[self.volume_of_shot]

    @cached_property
    def shell_of_shot(self) -> np.ndarray:
        return np.array(self.scan.shell_of_volume)[self.volume_of_shot]

    @cached_property
    def position_of_shot(self) -> np.ndarray:
        """Equal for shots that excite the same slices of the same run."""
        ends = np.cumsum([0, *(len(run.shots) for run in self.scan.runs)])
        first = np.searchsorted(self.volume_of_shot, self.volume_of_shot)
        return np.arange(len(first)) - first + ends[self.run_of_shot]

    @cached_property
    def slices_of_shot(self) -> list[tuple[int, ...]]:
        return [shot for run in self.scan.runs for _ in run.volumes for shot in run.shots]

    @cached_property
    def directions(self) -> np.ndarray:
        """Per volume, in scanner axes."""
        return self.scan.directions

    @cached_property
    def encoding_shifts(self) -> np.ndarray:
        """Per volume, how far signal is displaced in scanner axes, in mm per Hz; or zero."""
        shifts = np.zeros((len(self.run_of_volume), 3))
        for stack in self.stacks:
            for volume in stack.volumes:
                if encoding := stack.encoding(volume):
                    shifts[volume] = stack.window.affine[:3, encoding[0]] * encoding[1]
        return shifts

    @property
    def encodings_differ(self) -> bool:
        shifts = self.encoding_shifts
        return bool((shifts @ shifts[0] < 0.5 * shifts[0] @ shifts[0]).any())

    @property
    def volumes_per_shell(self) -> np.ndarray:
        return np.bincount(self.scan.shell_of_volume)

    @cached_property
    def usable_volumes(self) -> np.ndarray:
        """For each volume, whether screening has left it in."""
        return ~np.isin(np.arange(len(self.directions)), self.scan.unusable_volumes)

    @cached_property
    def peers_per_shell(self) -> np.ndarray:
        """The usable volumes of each shell: those that can be compared with each other."""
        return np.bincount(self.scan.shell_of_volume, self.usable_volumes).astype(int)

    @cached_property
    def isolated_shells(self) -> list[int]:
        """Shells that hardly alternate with the others: a lone b=0, or one acquired in a block.

        The continuity of the motion cannot tell where they lie, so their images must.
        """
        shells, runs = np.array(self.scan.shell_of_volume), self.run_of_volume
        timed = np.array([run.timed for run in self.scan.runs])[runs]
        steps = (np.diff(shells) != 0) & (np.diff(runs) == 0) & timed[1:]
        ends = np.concatenate([shells[1:][steps], shells[:-1][steps]])
        isolated = np.bincount(ends, minlength=shells.max() + 1) < _ENOUGH_STEPS
        isolated[self.volumes_per_shell.argmax()] = False
        return np.flatnonzero(isolated).tolist()

    def stack_of(self, volume: int) -> Stack:
        return self.stacks[self.run_of_volume[volume]]

    def shots_of(self, volume: int) -> np.ndarray:
        return np.arange(*np.searchsorted(self.volume_of_shot, [volume, volume + 1]))

    def expand(self, shots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The slices of some shots in rising order, and for each its shot's place among `shots`."""
        each = [self.slices_of_shot[shot] for shot in shots]
        slices = np.array([index for own in each for index in own])
        order = np.argsort(slices)
        return slices[order], np.repeat(np.arange(len(shots)), list(map(len, each)))[order]

    def shots_of_slices(self, stack: Stack) -> np.ndarray:
        """(volume, slice): the shot that each of a stack's slices belongs to."""
        first = self.shots_of(stack.volumes.start)
        return first[self.expand(first)[1]] + len(first) * np.arange(len(stack.volumes))[:, None]

    def volume_poses(self, poses: np.ndarray) -> np.ndarray:
        """The mean of each volume's shots' poses."""
        return mean_poses(poses, self.volume_of_shot, self.pivot.centre)


def slice_planes(to_voxels: np.ndarray, slices: np.ndarray) -> np.ndarray:
    """The kernels' `planes`, from each slice's 4×4 map of (column, row, slice) to voxels."""
    planes = to_voxels[:, :3].astype(np.float32, order="C")
    planes[:, :, 3] += planes[:, :, 2] * slices[:, None]
    return planes


def _window(run: Run, grid: Grid, margin_mm: float) -> tuple[slice, ...]:
    corners = np.array(
        [[*corner[::-1], 1] for corner in product(*((0, n - 1) for n in grid.shape))]
    )
    within = corners @ (np.linalg.inv(run.stack_affine) @ grid.affine).T
    if run.nonlinearity:  # The image shows the grid's corners, edges and faces elsewhere.
        points = (corners[:, None] + corners) / 2 @ grid.affine[:3].T
        margin_mm += np.abs(Warp.of(run.nonlinearity).displacement(points)).max()
    margin = margin_mm / voxel_sizes(run.stack_affine)
    box = [slice(0, run.stack_shape[0])]
    for axis in (1, 0):
        length = run.stack_shape[2 - axis]
        low = int(np.clip(within[:, axis].min() - margin[axis], 0, length - 2))
        box.append(
            slice(low, int(np.clip(within[:, axis].max() + margin[axis] + 2, low + 2, length)))
        )
    return tuple(box)
