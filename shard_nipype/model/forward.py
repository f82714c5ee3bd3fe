"""The forward model B·M·Q, from coefficients to slices, and its adjoint.

Q: shots of a volume that see nearly the same gradient share one contrast, and contrasts are made
in batches as a matrix product. B: where a stack's slices are parallel to the grid's, the slice
profile is applied to the coefficients once; otherwise each slice is sampled across its
thickness. M: cubic interpolation at the shot's pose, on slices that non-linear gradients may bend.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from shard_nipype.constants import FWHM_PER_SIGMA
from shard_nipype.geometry.acquisition import Acquisition, Stack, slice_planes
from shard_nipype.kernels.cubic import BSPLINE, KEYS, PAD
from shard_nipype.kernels.curves import curves_of
from shard_nipype.kernels.sheared import sample_sheared, spread_sheared, suits
from shard_nipype.kernels.slices import sample_slices, spread_residuals
from shard_nipype.method import Model
from shard_nipype.model.qspace import QSpace, fitted_bvalues
from shard_nipype.model.slices import FULL_WEIGHT, Series
from shard_nipype.model.spectrum import THIN, Spectrum, cosines, frequencies
from shard_nipype.parallel import chunks, thread_map

Result = TypeVar("Result")

NEGLIGIBLE = 0.005  # shots of less weight are skipped

_BATCH, _SMALL_BATCH = 32, 2**23  # contrasts per matrix product, or as many as have these voxels
_PIXELS = 2**19  # per task of several groups
_VOXELS = 8192  # per task of a matrix product
_PARALLEL = np.cos(np.radians(5))  # a stack within this of a grid axis counts as parallel
_EXACTLY_PARALLEL = np.cos(np.radians(1))  # within this, it blurs along that axis alone
_FINE_TAPS = 31  # of a slice profile that is applied once, where taps cost nothing
_TAPS_PER_VOXEL = 0.7  # of thickness, on each side, where every tap costs a pass over the slice
_TABLE = 256  # frequencies at which a profile's response is tabulated
_NO_DATA = np.empty((0, 1, 1), np.float32)


@dataclass(frozen=True)
class Group:
    """Shots of one volume that share a contrast."""

    volume: int
    shots: np.ndarray
    slices: np.ndarray
    owners: np.ndarray  # for each slice, its shot's place in `shots`
    planes: np.ndarray  # for each slice, as the kernels take them
    taps: np.ndarray  # the part of the slice profile that is left to the kernels
    sheared: bool  # whether the faster kernels serve
    stack: Stack
    curves: np.ndarray | None  # of bent slices, for those kernels

    @property
    def bends(self) -> np.ndarray | None:
        return self.stack.bends_of(self.slices)


@dataclass(frozen=True)
class _Family:
    """The groups of one stack that depend on the same coefficients."""

    stack: Stack
    rows: slice
    axes: list[np.ndarray]
    groups: list[Group]
    basis: np.ndarray  # (group, coefficient)


class ForwardModel:
    """The model of `shots` (by default all) at `poses`, for shells of the given orders.

    `fwhm` smooths the predicted slices in-plane, in mm.
    """

    def __init__(
        self,
        acquisition: Acquisition,
        orders: Sequence[int],
        poses: np.ndarray,
        model: Model,
        *,
        shots: np.ndarray | None = None,
        fwhm: float = 0.0,
        threads: int = 1,
    ) -> None:
        self.acquisition, self.orders, self.threads = acquisition, tuple(orders), threads
        self.qspace = QSpace.of(acquisition.scan, orders)
        self.spectrum = Spectrum(acquisition.grid, threads)
        self.cubic = BSPLINE if model.interpolation == "bspline" else KEYS
        self._model, self._poses = model, poses
        self._padded = tuple(n + 2 * PAD for n in acquisition.grid.shape)
        voxels = int(np.prod(self._padded))
        self._buffers = np.empty((2, max(_BATCH, _SMALL_BATCH // voxels), voxels), np.float32)
        shots = np.arange(len(poses)) if shots is None else shots
        self._families = [
            family for stack in acquisition.stacks for family in self._plan(stack, shots, fwhm)
        ]

    def visit(
        self, images: np.ndarray, task: Callable[[Group, np.ndarray], Result]
    ) -> list[tuple[Group, Result]]:
        """Call `task(group, contrast)` for every group, on threads, given coefficient images."""
        return list(self.stream(images, task))

    def stream(
        self, images: np.ndarray, task: Callable[[Group, np.ndarray], Result]
    ) -> Iterator[tuple[Group, Result]]:
        """As `visit`, with only a batch of the results in memory."""
        for groups, contrasts in self._batches(images):
            pairs = zip(groups, contrasts, strict=True)
            yield from thread_map(lambda pair: (pair[0], task(*pair)), pairs, self.threads)

    def visit_together(
        self, images: np.ndarray, task: Callable[[list[Group], np.ndarray], None]
    ) -> None:
        """As `visit`, for several groups of one stack at a time."""
        for groups, contrasts in self._batches(images):
            pixels = sum(len(x.slices) for x in groups) * math.prod(
                groups[0].stack.window.shape[1:]
            )
            tasks = self.threads * math.ceil(pixels / (self.threads * _PIXELS))
            parts = chunks(len(groups), math.ceil(len(groups) / tasks))
            thread_map(
                lambda job: task(*job), [(groups[x], contrasts[x]) for x in parts], self.threads
            )

    def predict(
        self, group: Group, contrast: np.ndarray, where: np.ndarray | None = None
    ) -> np.ndarray:
        """A group's slices within its stack's window; only `where` pixel weights are not zero."""
        if where is None:
            plane = self.acquisition.stack_of(group.volume).window.shape[1:]
            where = np.ones((len(group.slices), *plane), np.uint8)
        if group.sheared:
            return sample_sheared(contrast, self.cubic, group.planes, where, group.curves)
        return sample_slices(
            contrast, self.cubic, group.planes, group.taps, where, False, group.bends
        )

    def gradient(
        self, spectra: np.ndarray, series: Series, weights: np.ndarray, *, with_data: bool = True
    ) -> np.ndarray:
        """Rᵀ W (y - R x), for shot `weights` and the series' pixel weights; y = 0 without data."""

        def back(job: tuple[Group, np.ndarray, np.ndarray]) -> None:
            group, contrast, residual = job
            residual.fill(0)
            slices = (
                series.pixel_weights(group.volume, group.slices),
                (weights[group.shots][group.owners] / FULL_WEIGHT).astype(np.float32),
                series.read(group.volume, group.slices) if with_data else _NO_DATA,
                residual.reshape(self._padded),
            )
            if group.sheared:
                spread_sheared(contrast, self.cubic, group.planes, *slices, group.curves)
            else:
                spread_residuals(
                    contrast, self.cubic, group.planes, group.taps, *slices, group.bends
                )

        out = self.spectrum.zeros(len(spectra))
        for family in self._families:
            images = self.spectrum.zeros(family.basis.shape[1], self._buffers.shape[2:])
            padded = self.spectrum.to_images(spectra[family.rows], family.axes)
            for batch, contrasts in self._contrasts(family, padded):
                residuals = self._buffers[1, : len(contrasts)]
                jobs = zip(family.groups[batch], contrasts, residuals, strict=True)
                thread_map(back, jobs, self.threads)
                self._over_voxels(partial(_add_product, family.basis[batch].T, residuals, images))
            self.spectrum.add_images(images, out[family.rows], family.axes)
        return out

    def curvatures(self, weights: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """RᵀWR as if it were the same everywhere: per stack, QᵀWQ and its frequency response."""
        acquisition, spectrum = self.acquisition, self.spectrum
        size = self.qspace.size
        terms = []
        for stack in acquisition.stacks:
            gram = np.zeros((size, size))
            for family in (family for family in self._families if family.stack is stack):
                per_slice = np.zeros((len(family.groups), stack.window.shape[0]))
                for row, group in zip(per_slice, family.groups, strict=True):
                    row[group.slices] = weights[group.shots][group.owners]
                # As in the best-covered slice, lest a step that is sized by it overshoot there.
                shares = (
                    per_slice.sum(axis=1) * per_slice.sum(axis=0).max() / (per_slice.sum() + 1e-9)
                )
                gram[family.rows, family.rows] += family.basis.T * shares @ family.basis
            density = np.prod(acquisition.grid.spacing) / np.prod(stack.window.spacing)
            nx, ny, nz = self._slice_step(stack) * acquisition.grid.spacing
            phase = spectrum.kx * nx + spectrum.ky * ny + spectrum.kz * nz
            table = np.linspace(0, np.abs(phase).max() + 1e-9, _TABLE)
            offsets, taps = stack.profile(_FINE_TAPS).T
            power = np.abs(np.exp(1j * np.outer(table, offsets)) @ taps) ** 2
            response = np.interp(np.abs(phase), table, power)
            terms.append((gram * density, response))
        return terms

    @property
    def is_oblique(self) -> bool:
        """Whether a stack's slices lie across the grid's axes."""
        return any(
            np.abs(self._normal(x)).max() < _EXACTLY_PARALLEL for x in self.acquisition.stacks
        )

    def damping(self) -> np.ndarray:
        """The share of each frequency's power that interpolation passes, over all the slices.

        It is 1 for a head at rest. Between the voxels, a cubic keeps less of the finest detail, so
        a moving head's slices say less about it.
        """
        planes = np.concatenate([x.planes for family in self._families for x in family.groups])
        planes = planes[:: 1 + len(planes) // _TABLE]
        pixels = np.random.default_rng(0).integers(self._padded[1:], size=(len(planes), 2))
        fractions = (planes[..., :2] @ pixels[..., None] + planes[..., 3:]) % 1
        if any(family.stack.bends is not None for family in self._families):
            # Bent slices pass between the voxels, even at rest.
            fractions = np.random.default_rng(0).random(fractions.shape)
        taps = fractions ** np.arange(4) @ self.cubic  # (slice, axis, neighbour)
        spectrum, damping = self.spectrum, np.ones(1, np.float32)
        for axis, k in enumerate((spectrum.kx, spectrum.ky, spectrum.kz)):
            table = np.linspace(0, np.pi, _TABLE)
            power = np.abs(taps[:, axis] @ np.exp(1j * np.outer(np.arange(4), table))) ** 2
            power = power.mean(axis=0) * self._prefilter(table) ** 2
            damping = damping * np.interp(k * spectrum.grid.spacing[axis], table, power).astype(
                "f4"
            )
        return damping

    def _prefilter(self, omega: np.ndarray) -> np.ndarray:
        return 1 / (self.cubic[0, 1] + 2 * self.cubic[0, 0] * np.cos(omega))

    def _over_voxels(self, task: Callable[[slice], None]) -> None:
        thread_map(task, chunks(self._buffers.shape[2], _VOXELS), self.threads)

    def _batches(self, images: np.ndarray) -> Iterator[tuple[list[Group], np.ndarray]]:
        for family in self._families:
            padded = self.spectrum.filtered(images[family.rows], family.axes)
            for batch, contrasts in self._contrasts(family, padded):
                yield family.groups[batch], contrasts

    def _contrasts(self, family: _Family, padded: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        images = padded.reshape(len(padded), -1)
        for batch in chunks(len(family.groups), self._buffers.shape[1]):
            contrasts = self._buffers[0, : batch.stop - batch.start]
            self._over_voxels(partial(_set_product, family.basis[batch], images, contrasts))
            yield batch, contrasts.reshape(-1, *self._padded)

    def _slice_step(self, stack: Stack) -> np.ndarray:
        """From one slice to the next, in the grid's voxels."""
        return np.linalg.solve(self.acquisition.grid.affine, stack.window.affine[:, 2])[:3]

    def _normal(self, stack: Stack) -> np.ndarray:
        return self._slice_step(stack) * self.acquisition.grid.spacing / stack.window.spacing[2]

    def _filters(self, stack: Stack, fwhm: float) -> tuple[list[np.ndarray], np.ndarray]:
        """The matrices from a spectrum to the padded image, and the taps that they leave."""
        grid, step, normal = self.acquisition.grid, self._slice_step(stack), self._normal(stack)
        profiles, taps = [THIN] * 3, THIN
        across = int(np.abs(normal).argmax())
        if abs(normal[across]) > _PARALLEL and not self._model.tilt_profile:
            profiles[across] = stack.profile(_FINE_TAPS) * [step[across], 1]
        else:
            taps = stack.profile(
                1 + 2 * int(np.ceil(_TAPS_PER_VOXEL * stack.run.thickness / grid.voxel_size))
            )
        sigmas = fwhm / FWHM_PER_SIGMA / grid.spacing * np.sqrt(np.clip(1 - normal**2, 0, 1))
        axes = []
        for length, profile, sigma in zip(grid.shape, profiles[::-1], sigmas[::-1], strict=True):
            omega = frequencies(length)
            response = self._prefilter(omega) * np.exp(-0.5 * (sigma * omega) ** 2)
            axes.append((cosines(length, PAD, profile) * response).astype(np.float32))
        return axes, taps.astype(np.float32)

    def _plan(self, stack: Stack, shots: np.ndarray, fwhm: float) -> Iterator[_Family]:
        acquisition = self.acquisition
        shots = shots[np.isin(acquisition.volume_of_shot[shots], stack.volumes)]
        if not len(shots):
            return
        axes, taps = self._filters(stack, fwhm)
        volumes = acquisition.volume_of_shot[shots]
        seen = (self._poses[shots, :3, :3] @ acquisition.directions[volumes, :, None])[..., 0]
        tolerances = np.where(self.qspace.signal_orders, self._model.gradient_tolerance, 180)
        labels = _cluster(seen, volumes, tolerances[acquisition.shell_of_shot[shots]])
        to_voxels = (
            np.linalg.inv(acquisition.grid.affine) @ self._poses[shots] @ stack.window.affine
        )
        slices, owners = acquisition.expand(shots)
        # The sheared stencil's error looks like a shift, of opposite signs above and below the
        # brain's middle. It cancels neither in a single slice, nor in a shell of few poses.
        sheared = suits(self._padded, to_voxels, taps) & (np.bincount(owners) > 1)
        sheared &= ~np.isin(acquisition.shell_of_shot[shots], acquisition.isolated_shells)
        planes = slice_planes(to_voxels[owners], slices)
        curves = None
        if stack.bends is not None and sheared.any():
            pixels = stack.window.shape[1:]
            curves, found = curves_of(self._padded, planes, stack.bends[slices], pixels)
            sheared[owners[~found]] = False
        spans = [self.qspace.rows_at(node) for node in range(len(self.orders))]
        by_rows = defaultdict(list)
        for members, rows in zip(_members(labels), _members(labels[owners]), strict=True):
            volume, places = int(volumes[members[0]]), members.searchsorted(owners[rows])
            fast = bool(sheared[members].all())
            group = Group(
                volume=volume,
                shots=shots[members],
                slices=slices[rows],
                owners=places,
                planes=planes[rows],
                taps=taps,
                sheared=fast,
                stack=stack,
                curves=curves[rows] if fast and curves is not None else None,
            )
            span = spans[acquisition.scan.shell_of_volume[volume]]
            by_rows[span.start, span.stop].append((group, seen[members].sum(0)))
        bvalues = fitted_bvalues(acquisition.scan)
        for ends, entries in by_rows.items():
            # Large groups first and alike ones together, so that no thread waits for another.
            entries.sort(key=lambda entry: -len(entry[0].slices))
            groups, sums = zip(*entries, strict=True)
            lengths = np.maximum(np.linalg.norm(sums, axis=1, keepdims=True), 1e-9)
            basis = self.qspace.basis(bvalues[[x.volume for x in groups]], np.array(sums) / lengths)
            span = slice(*ends)
            yield _Family(stack, span, axes, list(groups), basis[:, span].astype(np.float32))


def _cluster(directions: np.ndarray, volumes: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """Labels for sets of one volume that each lie within `degrees` of their mean, roughly."""
    reach = 4 * np.sin(np.radians(degrees) / 2) + 1e-9
    labels, left = np.empty(len(volumes), int), np.arange(len(volumes))
    while len(left):
        _, firsts, own = np.unique(volumes[left], return_index=True, return_inverse=True)
        labels[left] = leaders = left[firsts][own]
        left = left[np.linalg.norm(directions[left] - directions[leaders], axis=1) > reach[left]]
    return labels


def _members(labels: np.ndarray) -> list[np.ndarray]:
    """The rising indices that have each label."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def _set_product(matrix: np.ndarray, source: np.ndarray, out: np.ndarray, part: slice) -> None:
    if matrix.shape[1] == 1:  # NumPy has no fast path for an outer product
        np.multiply(matrix, source[:, part], out=out[:, part])
    else:
        np.matmul(matrix, source[:, part], out=out[:, part])


def _add_product(matrix: np.ndarray, source: np.ndarray, out: np.ndarray, part: slice) -> None:
    out[:, part] += matrix @ source[:, part]
