"""One pass over a shell's slices, for the patterns in what the fit leaves over."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft, ndimage

from shard_nipype.geometry.acquisition import Acquisition, slice_planes
from shard_nipype.kernels.blocks import block_logs
from shard_nipype.kernels.slices import mask_weights
from shard_nipype.method import Model
from shard_nipype.model.forward import ForwardModel, Group
from shard_nipype.model.qspace import Coefficients
from shard_nipype.model.slices import FULL_WEIGHT, Series

_BVALUE = 1000.0  # s/mm²: high enough to darken fluid, and low enough for tissue to be a tensor
ENOUGH_DIRECTIONS = 15  # the terms up to order 4: with fewer, crossing fibres pass for vibration
_MOST_VOLUMES = 64
_LEAST_PIXELS = 80  # of brain, for a slice to show a pattern
_LEAST_CYCLES = 3.0  # across the brain: slower waves are dropouts and shading
_BLOCK = 0.12  # of the brain's radius: the side of the blocks that the signal is averaged in
_FAINTEST = 0.1  # of a slice's mean signal: less is noise, whose logarithm would swamp the rest


@dataclass(frozen=True)
class Leftovers:
    """Arrays of (volume, slice) are NaN where a slice has too little brain."""

    volumes: np.ndarray  # counted over the scan
    gains: np.ndarray  # (volume, slice): the share by which a slice is brighter than the fit
    waves: np.ndarray  # (volume, slice): the share of the squared residual in one plane wave
    # (volume, z, y, x) in blocks: the sum of the log signal, and the number of its pixels.
    # The fit stands in for rejected shots.
    logs: np.ndarray
    counts: np.ndarray
    block_affine: np.ndarray


def examined_shell(acquisition: Acquisition) -> int:
    """The weighted shell nearest to b=1000, among those that have enough volumes if any has."""
    bvalues = np.array([shell.bvalue for shell in acquisition.scan.shells])
    few = acquisition.peers_per_shell < ENOUGH_DIRECTIONS
    return int(np.lexsort((np.abs(bvalues - _BVALUE), few, bvalues == 0))[0])


def measure_leftovers(
    series: Series,
    poses: np.ndarray,
    weights: np.ndarray,
    mask: np.ndarray,
    coefficients: Coefficients,
    settings: Model,
    threads: int = 1,
) -> Leftovers:
    acquisition, grid = series.acquisition, series.acquisition.grid
    own = np.equal(acquisition.scan.shell_of_volume, examined_shell(acquisition))
    volumes = np.flatnonzero(own & acquisition.usable_volumes)
    if len(volumes) > _MOST_VOLUMES:  # at random, since tables and encodings have periods
        volumes = np.sort(np.random.default_rng(0).permutation(volumes)[:_MOST_VOLUMES])
    sides = np.maximum(np.rint(_BLOCK * acquisition.pivot.radius / grid.spacing), 1)
    block_affine = grid.affine @ np.diag([*sides, 1])
    block_affine[:, 3] = grid.affine @ [*(sides - 1) / 2, 1]
    shape = tuple(np.ceil(grid.shape / sides[::-1]).astype(int).tolist())
    inner = ndimage.binary_erosion(mask, border_value=1)  # the edge shows the least misalignment
    depth = max(stack.window.shape[0] for stack in acquisition.stacks)
    gains, waves = np.full((2, len(volumes), depth), np.nan)
    logs, counts = np.zeros((2, len(volumes), *shape), np.float32)

    def look(group: Group, contrast: np.ndarray) -> np.ndarray:
        row, window = volumes.searchsorted(group.volume), acquisition.stack_of(group.volume).window
        pixels = mask_weights(inner, group.planes, series.pixel_weights(group.volume, group.slices))
        fit, data = model.predict(group, contrast, pixels), series.read(group.volume, group.slices)
        brain, shots = pixels > FULL_WEIGHT // 2, group.shots[group.owners]
        fit *= brain
        data *= brain
        ours, theirs, sizes = (x.sum(axis=(1, 2)) for x in (fit, data, brain))
        brain[~(ours > 0)] = False
        for index in np.flatnonzero((ours > 0) & (sizes >= _LEAST_PIXELS)):
            gain, place = theirs[index] / ours[index], group.slices[index]
            gains[row, place] = gain - 1
            waves[row, place] = strongest_wave(data[index] - gain * fit[index], brain[index])
        data[weights[shots] <= 0.5] = fit[weights[shots] <= 0.5]
        to_blocks = np.linalg.solve(block_affine, poses[shots] @ window.affine)
        least = (_FAINTEST * ours / np.maximum(sizes, 1)).astype(np.float32)
        return block_logs(data, brain, least, slice_planes(to_blocks, group.slices), shape)

    shots = np.flatnonzero(np.isin(acquisition.volume_of_shot, volumes))
    orders = coefficients.orders
    model = ForwardModel(acquisition, orders, poses, settings, shots=shots, threads=threads)
    for group, (sums, number) in model.stream(coefficients.images, look):
        logs[volumes.searchsorted(group.volume)] += sums
        counts[volumes.searchsorted(group.volume)] += number
    return Leftovers(volumes, gains, waves, logs, counts, block_affine)


def strongest_wave(residual: np.ndarray, brain: np.ndarray) -> float:
    """The share of a slice's squared `residual`, zero outside the `brain`, that one wave explains.

    For n pixels with the spectrum F, that is 2 max|F|² / (n Σr²): about 2 ln(n) / n for noise.
    """
    rows, columns = (np.flatnonzero(brain.any(axis=axis)) for axis in (1, 0))
    image = residual[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
    padded, fast = _waves(*image.shape)
    spectrum = fft.rfft2(image, padded)
    peak = ((np.square(spectrum.real) + np.square(spectrum.imag)) * fast).max()
    return float(2 * peak / (np.count_nonzero(brain) * np.vdot(residual, residual) + 1e-30))


@lru_cache(maxsize=1024)
def _waves(height: int, width: int) -> tuple[tuple[int, int], np.ndarray]:
    """The padded size of a spectrum, and which of its waves are fast enough."""
    rows, columns = (fft.next_fast_len(3 * n // 2, real=True) for n in (height, width))
    cycles = np.hypot(fft.fftfreq(rows)[:, None] * height, fft.rfftfreq(columns) * width)
    return (rows, columns), cycles >= _LEAST_CYCLES
