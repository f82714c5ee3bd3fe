"""Undoing susceptibility and eddy-current distortion, with the field moving with the head."""

from itertools import product

import numpy as np
from scipy import ndimage

from shard_nipype.geometry.acquisition import Stack, slice_planes
from shard_nipype.geometry.poses import mean_pose
from shard_nipype.kernels.cubic import KEYS, PAD
from shard_nipype.kernels.curves import curves_of
from shard_nipype.kernels.sheared import sample_sheared, suits
from shard_nipype.kernels.slices import sample_slices
from shard_nipype.kernels.unwarp import TAPS, sinc_table, unwarp_lines
from shard_nipype.model.slices import FULL_WEIGHT, Allocate, Series, halved, in_memory
from shard_nipype.model.spectrum import THIN
from shard_nipype.parallel import thread_map
from shard_nipype.scanner.b0 import B0Field
from shard_nipype.scanner.blocks import blocks_of
from shard_nipype.scanner.gains import calibrated
from shard_nipype.scanner.shot_fields import field_in_slices
from shard_nipype.scanner.term import Scanner, Scene

_TABLE = sinc_table()
_ONE_TAP = THIN.astype(np.float32)
_INT16 = 32767
_SCALE_VOLUMES, _SCALE_QUANTILE = 3, 0.995  # that set the scale of int16, so no stray value does
_HEADROOM = 8.0  # for the brightest fluid, and for signal that the Jacobian gathers


def unwarp(
    raw: Series,
    poses: np.ndarray,
    field: B0Field | None,
    scanner: Scanner,
    *,
    compact: bool = True,
    allocate: Allocate = in_memory,
    threads: int = 1,
) -> Series:
    """The series as it is fitted: without the field's distortion and the scanner's terms.

    Unless one factor for each slice does that, the stacks' windows are copied. Every epoch makes
    this copy, so `compact` stores it as int16.
    """
    acquisition = raw.acquisition
    scene, blocks = Scene(acquisition, poses, field), blocks_of(acquisition)
    unwarper, spatial = Unwarper(scene, scanner), [scanner.block_gains(scene, x) for x in blocks]
    if not (unwarper.distorts or any(spatial)):
        return calibrated(raw, scanner)
    # Without missing pixels the weights are smooth, and every other one is enough.
    step = 2 if compact and not raw.weights else 1
    values, weights, scales = [], [], []
    for run, stack in enumerate(acquisition.stacks):
        shape = (len(stack.volumes), *stack.window.shape)
        scales.append(_int16_scale(raw, stack) if compact else 1.0)
        values.append(
            allocate("unwarped", run, shape, np.int16 if compact else np.float32, scales[-1])
        )
        thinned = halved(shape) if step == 2 else shape
        weights.append(allocate("weights", run, thinned, np.uint8, 1 / FULL_WEIGHT))

    def write(volume: int) -> None:
        run = acquisition.run_of_volume[volume]
        index = volume - acquisition.stacks[run].volumes.start
        image, pixels = unwarper.unwarp(raw, volume)
        if spatial[run]:
            logs = np.sum([each(index) for each in spatial[run]], axis=0)
            image *= blocks[run].enlarged(np.exp(-logs, dtype=np.float32))
        if compact:
            image *= np.float32(1 / scales[run])
            np.rint(image, out=image).clip(-_INT16, _INT16, out=image)
        values[run][index], weights[run][index] = image, pixels[:, ::step, ::step]

    thread_map(write, range(len(acquisition.directions)), threads)
    return calibrated(Series.of(acquisition, values, weights, scales), scanner)


def _int16_scale(series: Series, stack: Stack) -> float:
    """From a quantile of the least weighted volumes, so that no stray value can set it."""
    slices, brightest = np.arange(stack.window.shape[0]), 0.0
    for count, index in enumerate(np.argsort(stack.run.bvalues, kind="stable")):
        if count >= _SCALE_VOLUMES and brightest:
            break
        volume = stack.volumes[index]
        used = series.read(volume, slices)[series.pixel_weights(volume, slices) > 0]
        if used.size:
            brightest = max(brightest, float(np.quantile(np.abs(used[::3]), _SCALE_QUANTILE)))
    return float(np.float32(_HEADROOM * brightest / _INT16)) or 1.0


class Unwarper:
    """Resamples volumes so that each slice is as it would be without distortion."""

    def __init__(self, scene: Scene, scanner: Scanner) -> None:
        acquisition, poses, b0 = scene.acquisition, scene.poses, scene.field
        self.acquisition, self.poses = acquisition, poses
        self._harmonics = sum(scanner.harmonics(acquisition), np.zeros((len(poses), 1)))
        self._others = [scanner.hz(scene, blocks) for blocks in blocks_of(acquisition)]
        self.distorts = b0 is not None or any(term.displaces for term in scanner.terms)
        self._mixed = acquisition.encodings_differ
        self._fields = [
            _field_around(stack, b0.of_run(run), poses[acquisition.run_of_shot == run])
            for run, stack in enumerate(acquisition.stacks)
            if b0 is not None
        ]

    def field(self, volume: int) -> np.ndarray:
        """In Hz, at each pixel of the stack's window as that slice was acquired."""
        window, centre = self.acquisition.stack_of(volume).window, self.acquisition.pivot.centre
        shots = self.acquisition.shots_of(volume)
        slices, owners = self.acquisition.expand(shots)
        if self._fields:
            padded, to_voxels = self._fields[self.acquisition.run_of_volume[volume]]
            planes = slice_planes(to_voxels @ self.poses[shots[owners]] @ window.affine, slices)
            everywhere = np.ones(window.shape, np.uint8)
            bends, curves = self.acquisition.stack_of(volume).bends, None
            fast = suits(padded.shape, planes, _ONE_TAP)
            if fast.all() and bends is not None:
                curves, fast = curves_of(padded.shape, planes, bends, window.shape[1:])
            if fast.all():
                hz = sample_sheared(padded, KEYS, planes, everywhere, curves)
            else:
                hz = sample_slices(padded, KEYS, planes, _ONE_TAP, everywhere, True, bends)
        else:
            hz = np.zeros(window.shape, np.float32)
        if (fields := self._harmonics[shots[owners]]).any():
            to_mm = window.affine.copy()
            to_mm[:3, 3] -= centre
            hz += field_in_slices(fields, to_mm, window.shape)
        for other in self._others[self.acquisition.run_of_volume[volume]]:
            hz += other(volume - self.acquisition.stack_of(volume).volumes.start)
        return hz

    def unwarp(self, series: Series, volume: int) -> tuple[np.ndarray, np.ndarray]:
        """A volume within its window, Jacobian-modulated, and its uint8 pixel weights."""
        stack = self.acquisition.stack_of(volume)
        slices, encoding = np.arange(stack.window.shape[0]), stack.encoding(volume)
        if encoding is None or not self.distorts:
            return series.read(volume, slices), series.pixel_weights(volume, slices)

        # Turned so that the phase encoding runs along the last axis.
        turn = (0, 2, 1) if encoding[0] else (0, 1, 2)
        _, across, along = (stack.window.box[axis] for axis in turn)
        source = series.read(volume, slices, whole=True).transpose(turn)[:, across]
        shifts = np.multiply(self.field(volume).transpose(turn), encoding[1], order="C")
        lines, moves = (np.ascontiguousarray(x).reshape(-1, x.shape[2]) for x in (source, shifts))
        # What is squashed here is resolved by another encoding, if there is one.
        found = unwarp_lines(lines, moves, along.start, _TABLE, self._mixed)
        values, weights = (x.reshape(shifts.shape) for x in found)
        given = series.pixel_weights(volume, slices).transpose(turn)
        if (holed := given.min(axis=(1, 2)) < FULL_WEIGHT).any():
            # What a user excludes may be anything, so none of it may reach the sinc's lobes.
            width = TAPS + 1 if self.acquisition.scan.supplied.voxel_weights else 3
            weights[holed] = _carried(given[holed], shifts[holed], width) * weights[holed] // 255
        return values.transpose(turn), weights.transpose(turn)


def _carried(weights: np.ndarray, shifts: np.ndarray, width: int) -> np.ndarray:
    """As uint16: the least of the `width` weights around where each pixel was read from."""
    length = weights.shape[2]
    nearest = np.rint(shifts).astype(np.int32) + np.arange(length, dtype=np.int32)
    nearest.clip(0, length - 1, out=nearest)
    nearest += np.arange(0, weights.size, length, dtype=np.int32).reshape(len(weights), -1, 1)
    return ndimage.minimum_filter1d(weights, width).take(nearest).astype(np.uint16)


def _field_around(stack: Stack, b0: B0Field, poses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The field on voxels like the stack's own, wherever `poses` take it: so it samples fastest.

    Returns it padded, and the matrix from the reconstruction's world to its voxels.
    """
    affine = mean_pose(poses, np.ones(len(poses))) @ stack.window.affine
    corners = np.array([[*at[::-1], 1] for at in product(*((0, n) for n in stack.window.shape))])
    reached = (np.linalg.inv(affine) @ poses @ stack.window.affine @ corners.T)[:, :3]
    low, high = np.floor(reached.min(axis=(0, 2))), np.ceil(reached.max(axis=(0, 2)))
    if stack.bends is not None:
        more = np.ceil(np.abs(stack.bends).sum(axis=(2, 3)).max())  # no pixel is bent further
        low, high = low - more, high + more
    affine[:, 3] = affine @ [*low - PAD, 1]
    everywhere = np.ones((high - low + 2 * PAD).astype(int)[::-1], np.uint8)
    to_field = np.tile(np.linalg.solve(b0.affine, affine), (len(everywhere), 1, 1))
    planes = slice_planes(to_field, np.arange(len(everywhere)))
    hz = np.pad(b0.hz.values, PAD, mode="edge").astype(np.float32, order="C")
    affine[:, 3] = affine @ [PAD, PAD, PAD, 1]
    return sample_slices(hz, KEYS, planes, _ONE_TAP, everywhere, True), np.linalg.inv(affine)
