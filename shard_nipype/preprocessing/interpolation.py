"""Slices that the scanner interpolated to a larger matrix, by filling k-space with zeros.

Neighbouring pixels then share their noise, and the ringing is wider than a pixel. But if the
matrix was doubled, every second pixel of every second row is an image of the acquired size, and
so are the three other such lattices. Each can be treated as if it had been acquired.
"""

import numpy as np
from scipy import fft, ndimage

from shard_nipype.errors import InputError
from shard_nipype.parallel import is_whole
from shard_nipype.preprocessing.arrays import by_brightness, spread_over, unit_scaled
from shard_nipype.preprocessing.mask import bright_level

Size = tuple[int, int]  # rows, columns

_SHORTEST = 32  # pixels: a shorter line's spectrum is too coarse to show an edge
_EDGE_WIDTH = 1.25  # the spectrum is compared at this factor below and above its edge
# Ratios of power. Zero-filled partial Fourier drops by 4, and a Gaussian blur by 12.
_LEAST_DROP = 20.0
_EMPTY = 1 / 300  # of the peak power; at its own size, an image keeps over 1 / 30 up to the end
_MOST_FACTOR = 5.0
_WHOLE = 0.03  # a factor this near to a whole number, relatively, is taken to be that number


def acquired_size(series: np.ndarray) -> Size:
    """The rows and columns that were acquired, told from the spectrum of the brightest volumes.

    Only bright tissue counts: near zero, the magnitude has frequencies that the signal lacks.
    Factors under 1.25 are not found, and do little harm.
    """
    rows, columns = series.shape[2:]
    order = by_brightness(series)
    if not len(order):
        return rows, columns
    some = spread_over(np.arange(series.shape[1]), 16)
    images, _ = unit_scaled(np.stack([series[volume][some] for volume in order[:3]]))
    typical, _ = unit_scaled(np.stack([series[volume][some] for volume in spread_over(order, 8)]))
    window = _tissue_window(np.abs(typical).mean(axis=0))
    down, across = (
        _acquired_length(np.moveaxis(images, axis, -1), np.moveaxis(window, axis, -1))
        for axis in (-2, -1)
    )
    return down, across


def interpolation_sentence(series: np.ndarray, size: Size, done: str) -> str:
    return (
        f"its slices of {series.shape[3]} × {series.shape[2]} pixels hold the detail of about "
        f"{size[1]} × {size[0]}, as when a scanner interpolates, so it is {done} at that size."
    )


def checked_size(size: Size | None, series: np.ndarray) -> Size:
    given = np.asarray(series.shape[2:] if size is None else size, object)
    whole = given.shape == (2,) and all(map(is_whole, given))
    if not (whole and np.all((given > 0) & (given <= series.shape[2:]))):
        cause = f"{size!r:.40} does not fit slices of {series.shape[2:]}"
        raise InputError("acquired_size", cause, "Give (rows, columns), at most the slices' own.")
    return int(given[0]), int(given[1])


def lattices(strides: Size) -> list[tuple[slice, slice]]:
    """Indices of (row, column) that take each pixel once, `strides` apart within each."""
    down, across = strides
    return [np.s_[row::down, column::across] for row, column in np.ndindex(down, across)]


def on_whole_lattices(slices: np.ndarray, size: Size) -> tuple[np.ndarray, Size]:
    """(..., row, column) interpolated to the next multiple of the acquired `size`; the multiple."""
    down, across = (-(-n // acquired) for n, acquired in zip(slices.shape[-2:], size, strict=True))
    return resized(slices, (down * size[0], across * size[1])), (down, across)


def resized(slices: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
    """Fourier interpolation of the last two axes."""
    for axis, length in zip((-2, -1), size, strict=True):
        if slices.shape[axis] != length:
            spectrum = fft.rfft(slices, axis=axis, norm="forward")
            slices = fft.irfft(spectrum, length, axis=axis, norm="forward")
    return slices


def _tissue_window(image: np.ndarray) -> np.ndarray:
    """1 within bright tissue, and falling smoothly to 0 before its border and the image's."""
    widths = np.array([0, *np.maximum(np.array(image.shape[1:]) / 40, 2)])
    bright = ndimage.uniform_filter(image, (1, 3, 3)) > 0.5 * bright_level(image)
    inner = ndimage.minimum_filter(bright, 2 * widths.round().astype(int) + 1, mode="constant")
    return ndimage.gaussian_filter(inner.astype(np.float32), widths, mode="constant") ** 2


def _acquired_length(lines: np.ndarray, window: np.ndarray) -> int:
    length = lines.shape[-1]
    if length < _SHORTEST:
        return length
    # Differences flatten the spectrum of anatomy, which falls about as 1 / frequency.
    steps = (lines - np.roll(lines, 1, axis=-1)) * window
    power = np.square(np.abs(fft.rfft(steps))).mean(axis=(0, 1, 2), dtype=float)
    power = ndimage.uniform_filter1d(power, 1 + 2 * (length // 128))
    edge = _sharp_edge(power) or _empty_from(power) if power.any() else None
    if edge is None or not 1 / _MOST_FACTOR <= 2 * edge / length <= 1 / _EDGE_WIDTH:
        return length
    factor = length / (2 * edge)
    return round(length / (round(factor) if abs(round(factor) / factor - 1) < _WHOLE else factor))


def _sharp_edge(power: np.ndarray) -> float | None:
    """In waves per line, if the spectrum ends in a step."""
    rough = np.flatnonzero(power >= power.max() / 4)[-1] + 0.5
    below = np.interp(rough / _EDGE_WIDTH, np.arange(len(power)), power)
    above = power[min(round(rough * _EDGE_WIDTH), len(power) - 1) :].max()
    peak = int(power.argmax())
    if peak > rough / _EDGE_WIDTH and power[peak] > 4 * below:
        # In a uniform object, the ringing itself is all the detail, and marks the edge.
        return peak if power[peak] > _LEAST_DROP * above else None
    if below <= _LEAST_DROP * above:
        return None
    # The window blurs the step, which lies where the power has fallen to a half.
    last = np.flatnonzero(power >= below / 2)[-1]
    return float(last + (power[last] - below / 2) / (power[last] - power[last + 1]))


def _empty_from(power: np.ndarray) -> float:
    """Where a spectrum that the scanner tapered has faded away, noise and all."""
    return float(np.flatnonzero(power >= _EMPTY * power.max())[-1] + 1)
