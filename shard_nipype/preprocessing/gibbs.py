"""Gibbs ringing removal by local sub-voxel shifts (Kellner et al. 2016)."""

from functools import cache

import numpy as np
from scipy import fft

from shard_nipype.kernels.unring import LINES, TERMS, unring_lines
from shard_nipype.parallel import chunks, thread_count, thread_map
from shard_nipype.preprocessing.arrays import as_numbers, output_for, rescaled, unit_scaled
from shard_nipype.preprocessing.interpolation import (
    Size,
    checked_size,
    lattices,
    on_whole_lattices,
    resized,
)

_SHIFTS = np.arange(1, 21, dtype=np.float32) / 40
SHORTEST = 9  # pixels: a sample and the four on each side that decide its shift
_SLICES_AT_ONCE = 16


def degibbs(
    series: np.ndarray,
    *,
    acquired_size: Size | None = None,
    out: np.ndarray | None = None,
    threads: int = 1,
) -> np.ndarray:
    """Remove Gibbs ringing within each slice, by local sub-voxel shifts.

    Exact zeros are missing samples and stay zero. Slices under 9 pixels wide are left as they are.

    Parameters
    ----------
    series : (volume, slice, row, column)
        The images, with finite values. For axial slices, this is a NIfTI's array transposed.
    acquired_size : (rows, columns), optional
        The acquired matrix, if the scanner interpolated the slices. It sets the ringing's
        wavelength.
    out : (volume, slice, row, column), optional
        A float32 array for the result. It may be `series` itself.
    threads : int
        The number of threads, or -1 for all cores. The result does not depend on it.

    Returns
    -------
    (volume, slice, row, column)
        The series without ringing.

    References
    ----------
    Kellner et al., Gibbs-ringing artifact removal based on local subvoxel-shifts. Magnetic
    Resonance in Medicine 76 (2016), 1574–1581. doi:10.1002/mrm.26054
    """
    series, threads = as_numbers("series", series), thread_count(threads)
    out, size = output_for(series, out), checked_size(acquired_size, series)

    def unring(where: tuple[int, slice]) -> None:
        if min(size) < SHORTEST:
            out[where] = series[where]
            return
        slices, scale = unit_scaled(series[where], (1, 2))
        unringed = _unring_interpolated(slices, size) * (slices != 0)
        out[where] = rescaled(unringed, scale)

    groups = chunks(series.shape[1], _SLICES_AT_ONCE)
    thread_map(unring, [(v, group) for v in range(len(series)) for group in groups], threads)
    return out


def _unring_interpolated(slices: np.ndarray, size: Size) -> np.ndarray:
    """Unring each lattice of the acquired `size`. Only the change is interpolated back."""
    if size == slices.shape[1:]:
        return _unring_slices(slices)
    fine, strides = on_whole_lattices(slices, size)
    change = np.empty_like(fine)
    for rows, columns in lattices(strides):
        change[:, rows, columns] = _unring_slices(fine[:, rows, columns]) - fine[:, rows, columns]
    return slices + resized(change, slices.shape[1:])


def _unring_slices(slices: np.ndarray) -> np.ndarray:
    """Split into the parts that ring down the rows and across the columns, and treat each."""
    plane = slices.shape[1:]
    down = fft.irfft2(fft.rfft2(slices) * _share_down(*plane), plane)
    return _unring_axis(down, 1) + _unring_axis(slices - down, 2)


@cache
def _share_down(rows: int, columns: int) -> np.ndarray:
    down = 1 + np.cos(2 * np.pi * fft.fftfreq(rows))[:, None] + 1e-12
    across = 1 + np.cos(2 * np.pi * fft.rfftfreq(columns)) + 1e-12
    return (across / (down + across)).astype(np.float32)


def _unring_axis(slices: np.ndarray, axis: int) -> np.ndarray:
    turned = np.moveaxis(slices, axis, 0)
    length, count = len(turned), turned[0].size
    lines = np.zeros((length, count + -count % LINES), np.float32)
    lines[:, :count] = turned.reshape(length, count)
    for group in chunks(count + -count % LINES, LINES):
        block = np.ascontiguousarray(lines[:, group])
        terms = (_shift_polynomials(length) @ block).reshape(length, TERMS, LINES)
        lines[:, group] = unring_lines(block, terms, _SHIFTS)
    return np.moveaxis(lines[:, :count].reshape(turned.shape), 0, axis)


@cache
def _shift_polynomials(length: int) -> np.ndarray:
    """(length × TERMS, length): from a line to polynomials in s for its values at i + s.

    A band-limited line is so smooth within a voxel that a few terms give all 40 shifts.
    """
    nodes = 0.5 * np.cos(np.pi * (np.arange(TERMS) + 0.5) / TERMS)
    ramps = np.exp(2j * np.pi * np.outer(nodes, fft.rfftfreq(length)))
    if length % 2 == 0:
        ramps[:, -1] = 0  # the samples do not tell this wave's phase, so it cannot be shifted
    kernels = np.linalg.solve(np.vander(nodes, increasing=True), fft.irfft(ramps, length))
    circulant = kernels[:, np.subtract.outer(np.arange(length), np.arange(length))]
    return np.ascontiguousarray(circulant.swapaxes(0, 1), np.float32).reshape(-1, length)
