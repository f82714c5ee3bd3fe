"""MP-PCA denoising of a series, in overlapping patches."""

from functools import partial
from typing import NamedTuple

import numpy as np

from shard_nipype.errors import InputError
from shard_nipype.mapped import release
from shard_nipype.parallel import chunks, is_whole, thread_count, thread_map
from shard_nipype.preprocessing.arrays import as_numbers, check_series, output_for, rescaled
from shard_nipype.preprocessing.interpolation import Size, checked_size, lattices
from shard_nipype.preprocessing.mppca import denoise_patches
from shard_nipype.preprocessing.slice_gain import restore_gain

Shape = tuple[int, int, int]
_SHORT_STRIDE = 0.3  # pixels: so far short of the factor, a stride correlates less than the next
_LARGEST = float(np.finfo(np.float32).max)
_HEADROOM = np.float32(2**24)  # that sums over patches need below the largest float32
_SAMPLES_AT_ONCE = 2**18  # of patches: enough to hide Python's overhead, and still in the cache
_VOLUMES_AT_ONCE = 16


class _Sums(NamedTuple):
    """Weighted sums over patches, for a block of voxels (slice, row, column)."""

    signal: np.ndarray  # (volume, *block)
    maps: np.ndarray  # (3, *block): of the weights, of σ, and of the weights where σ is known


def denoise(
    series: np.ndarray,
    *,
    phase: np.ndarray | None = None,
    patch_size: int | None = None,
    acquired_size: Size | None = None,
    out: np.ndarray | None = None,
    threads: int = 1,
) -> tuple[np.ndarray, np.ndarray]:
    """Remove noise by Marchenko-Pastur principal component analysis (MP-PCA).

    Exact zeros are missing samples and stay zero. Beyond the input and the output, only a few
    slices of the series are held in memory.

    Parameters
    ----------
    series : (volume, slice, row, column)
        The magnitude, with finite values. For axial slices, this is a NIfTI's array transposed.
    phase : (volume, slice, row, column), optional
        The phase in radians. With it, the result is the real signal, which has no noise floor and
        can be negative.
    patch_size : int, optional
        The patch's width in voxels, 2 or more; by default, chosen to suit the series.
    acquired_size : (rows, columns), optional
        The acquired matrix, if the scanner interpolated the slices. A patch is then made of pixels
        that lie as far apart as the acquired ones.
    out : (volume, slice, row, column), optional
        A float32 array for the result. It may be `series` itself.
    threads : int
        The number of threads, or -1 for all cores. The result does not depend on it.

    Returns
    -------
    denoised : (volume, slice, row, column)
        The denoised series.
    sigma : (slice, row, column)
        The noise level in the series' units. It is 0 where there are too few samples to estimate
        it, as in any series of under four volumes. The data there are not denoised.

    References
    ----------
    Veraart et al., Denoising of diffusion MRI using random matrix theory. NeuroImage 142 (2016),
    394–406. doi:10.1016/j.neuroimage.2016.08.016
    """
    series, threads = as_numbers("series", series), thread_count(threads)
    out = output_for(series, out)
    if phase is not None:
        phase = as_numbers("phase", phase)
        _check_phase(phase, series)
    noise = np.zeros(series.shape[1:], np.float32)
    peaks = thread_map(lambda volume: np.abs(volume, dtype=np.float32).max(), series, threads)
    huge = max(peaks, default=0) > _LARGEST / _HEADROOM
    for rows, columns in lattices(independent_strides(series, acquired_size)):
        part = np.s_[..., rows, columns]
        source, result = np.asarray(series)[part], np.asarray(out)[part]  # a memmap slices slowly
        patch = patch_shape(source.shape, patch_size)
        if huge:
            source = np.multiply(source, 1 / _HEADROOM, out=result)
        if phase is not None:
            remove_phase(source, phase[part], result, threads)
            source = result
        noise[part] = _denoise_lattice(source, result, patch, threads)
    if huge:
        for image in (*out, noise):
            image[...] = rescaled(image, _HEADROOM)
    return out, noise


def independent_strides(series: np.ndarray, acquired_size: Size | None) -> Size:
    """The rows and columns between pixels whose noise is about independent.

    Interpolation by a factor f correlates the noise of pixels n apart by sinc(n / f).
    """
    factors = np.divide(series.shape[2:], checked_size(acquired_size, series))
    down, across = np.ceil(factors - _SHORT_STRIDE).astype(int).tolist()
    return down, across


def _denoise_lattice(
    source: np.ndarray, result: np.ndarray, patch: Shape, threads: int
) -> np.ndarray:
    """Fills `result`, and returns σ."""
    volumes, slices, *plane = source.shape
    noise = np.zeros((slices, *plane), np.float32)
    slab = _Sums(*(np.zeros((n, patch[0], *plane), np.float32) for n in (volumes, 3)))
    starts = _starts(slices, patch[0])
    for start, following in zip(starts, [*starts[1:], slices], strict=True):
        _add_slab(source[:, start : start + patch[0]], patch, slab, threads)
        # No later patch reaches these slices, so they can be overwritten.
        done = slice(start, following)
        finish = partial(_finish, slab, source[:, done], result[:, done])
        thread_map(finish, chunks(volumes, _VOLUMES_AT_ONCE), threads)
        _, sigmas, weights = slab.maps[:, : following - start]
        np.divide(sigmas, weights, out=noise[done], where=weights > 0)
        _advance(slab.maps, following - start)
    return noise * thread_map(lambda x: x.any(axis=0), result.swapaxes(0, 1), threads)


def patch_shape(shape: tuple[int, ...], patch_size: int | None = None) -> Shape:
    """The smallest odd cube from 5³ with more voxels than volumes, made wider in a thin slab.

    >>> patch_shape((300, 64, 100, 100)), patch_shape((100, 2, 50, 50))
    ((7, 7, 7), (2, 8, 8))
    """
    if patch_size is not None and not (is_whole(patch_size) and patch_size >= 2):
        cause = f"{patch_size!r:.40} is too small, or not whole"
        raise InputError("patch_size", cause, "Give 2 or more voxels.")
    volumes, *grid = shape
    size = patch_size or 5
    while patch_size is None and size**3 <= volumes:
        size += 2
    wanted = size**3
    while np.prod(np.minimum(grid, size)) < wanted and size < max(grid):
        size += 1
    slices, rows, columns = (min(length, size) for length in grid)
    return slices, rows, columns


def _starts(length: int, size: int) -> list[int]:
    """Evenly spread patches that overlap by about two voxels, and reach both ends.

    They are symmetric, so that the result does not depend on which way an axis is stored.

    >>> _starts(11, 5), _starts(10, 5)
    ([0, 3, 6], [0, 2, 3, 5])
    """
    steps = -(-(length - size) // max(size - 2, (size + 1) // 2))
    starts = np.linspace(0, length - size, steps + 1)[: steps // 2 + 1].round().astype(int)
    return np.union1d(starts, length - size - starts).tolist()


def _check_phase(phase: np.ndarray, series: np.ndarray) -> None:
    check_series(phase, "phase")
    if phase.shape != series.shape:
        cause = f"has the shape {phase.shape}, and the series {series.shape}"
        raise InputError("phase", cause, "Give the phase of the same series.")


def remove_phase(series: np.ndarray, phase: np.ndarray, out: np.ndarray, threads: int) -> None:
    """Fill `out`, which may be either input, with the real signal. Its noise has no floor."""
    from shard_nipype.preprocessing.phase import real_part  # Numba is slow to import

    def convert(volume: int) -> None:
        out[volume] = real_part(series[volume], np.asarray(phase[volume]))
        release(series[volume])
        release(phase[volume])

    thread_map(convert, range(len(series)), threads)


def _add_slab(source: np.ndarray, patch: Shape, slab: _Sums, threads: int) -> None:
    """Threads take a beam of patches each. Their sums are added in a fixed order."""
    beams = [slice(start, start + patch[1]) for start in _starts(source.shape[2], patch[1])]
    for batch in chunks(len(beams), 1 if threads == 1 else 16 * threads):
        parts = thread_map(
            lambda rows: _denoise_beam(source[:, :, rows], patch), beams[batch], threads
        )
        placed = list(zip(beams[batch], parts, strict=True))
        add = partial(_add_beams, slab.signal, placed)
        thread_map(add, chunks(len(source), _VOLUMES_AT_ONCE), threads)
        for rows, sums in placed:
            slab.maps[:, :, rows] += sums.maps


def _add_beams(signal: np.ndarray, beams: list[tuple[slice, _Sums]], volumes: slice) -> None:
    for rows, sums in beams:
        signal[volumes, :, rows] += sums.signal[volumes]


def _denoise_beam(source: np.ndarray, patch: Shape) -> _Sums:
    """All the patches along the columns of (volume, slice, row, column)."""
    volumes, *_, columns = source.shape
    # As (column, row, slice, volume), each patch is one contiguous matrix.
    beam = _reversed_axes(source)
    signal, maps = np.zeros_like(beam), np.zeros((3, *beam.shape[:3]), np.float32)
    taper = np.einsum("i,j,k->kji", *(np.hanning(n + 4)[2:-2] for n in patch)).astype(np.float32)
    spans = [slice(start, start + patch[2]) for start in _starts(columns, patch[2])]
    spans = [span for span in spans if beam[span].any()]
    for batch in chunks(len(spans), max(1, _SAMPLES_AT_ONCE // (taper.size * volumes))):
        found = denoise_patches(
            np.stack([beam[span].reshape(-1, volumes) for span in spans[batch]])
        )
        # Patches that keep fewer components keep less noise.
        shares = 1 / (1 + found.rank)
        terms = np.column_stack([shares, found.sigma, found.sigma > 0]).astype(np.float32)
        weights = np.multiply.outer(terms, taper)
        weighted = found.signal.reshape(-1, *taper.shape, volumes) * weights[:, 0, ..., None]
        for index, span in enumerate(spans[batch]):
            signal[span] += weighted[index]
            maps[:, span] += weights[index]
    return _Sums(_reversed_axes(signal), maps.transpose(0, 3, 2, 1))


def _reversed_axes(block: np.ndarray) -> np.ndarray:
    """A C-ordered copy of `block.T`, made in pieces that fit the cache."""
    out = np.empty(block.shape[::-1], np.float32)
    for j, k in np.ndindex(block.shape[1:3]):
        out[:, k, j] = block[:, j, k].copy().T
    return out


def _finish(slab: _Sums, source: np.ndarray, out: np.ndarray, volumes: slice) -> None:
    for index in range(source.shape[1]):
        acquired = source[volumes, index]
        weights = np.maximum(slab.maps[0, index], 1e-30)
        denoised = slab.signal[volumes, index] / weights * (acquired != 0)
        # A degenerate patch can have no eigenvectors.
        np.copyto(denoised, acquired, where=~np.isfinite(denoised))
        out[volumes, index] = restore_gain(denoised, acquired)
    _advance(slab.signal[volumes], source.shape[1])


def _advance(sums: np.ndarray, steps: int) -> None:
    for plane in range(sums.shape[1]):
        sums[:, plane] = sums[:, plane + steps] if plane + steps < sums.shape[1] else 0
