"""What the functions on series ask of their arrays, and how they sample them."""

from typing import Any

import numpy as np

from shard_nipype.errors import InputError


def as_numbers(name: str, value: Any) -> np.ndarray:
    """An array of real numbers, from whatever NumPy can read. What is masked out becomes NaN."""
    remedy = "Give an array of real numbers."
    try:
        array = np.asanyarray(value)
    except (ValueError, TypeError):
        raise InputError(name, "is not a regular array", remedy) from None
    if array.dtype.kind not in "biuf":
        kind = array.dtype if array.ndim else type(value).__name__
        raise InputError(name, "is missing" if value is None else f"is of the type {kind}", remedy)
    if np.ma.is_masked(array):
        return np.ma.filled(array.astype(np.float32), np.nan)
    return np.asarray(array)


def check_series(series: np.ndarray, name: str = "series") -> None:
    if series.ndim != 4 or not series.size or series.dtype.kind not in "iuf":
        cause = f"is an array of {series.dtype} with the shape {series.shape}"
        raise InputError(name, cause, "Give real numbers as (volume, slice, row, column).")
    if not all(np.isfinite(volume).all() for volume in series):
        raise InputError(name, "holds NaN or infinity", "Set missing samples to 0.")


def output_for(series: np.ndarray, out: np.ndarray | None) -> np.ndarray:
    """`out`, or a new array for the result. Both it and the series are checked."""
    check_series(series)
    if out is None:
        return np.empty(series.shape, np.float32)
    if not isinstance(out, np.ndarray) or not out.flags.writeable:
        raise InputError("out", "is not an array that can be written", "Give one, or leave it out.")
    if out.shape != series.shape or out.dtype.kind != "f":
        cause = f"is an array of {out.dtype} with the shape {out.shape}"
        raise InputError("out", cause, f"Give float32 with the shape {series.shape}.")
    return out


def by_brightness(series: np.ndarray) -> np.ndarray:
    """The volumes that hold any signal, the brightest (least weighted) first."""
    levels = np.array([np.abs(volume[:, ::2, ::2]).mean(dtype=float) for volume in series])
    return np.argsort(-levels, kind="stable")[: np.count_nonzero(levels)]


def spread_over(items: np.ndarray, most: int) -> np.ndarray:
    """An even sample of `items`."""
    count = min(most, len(items))
    return items[((np.arange(count) + 0.5) * len(items) / max(count, 1)).astype(int)]


def unit_scaled(
    values: np.ndarray, axis: tuple[int, ...] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Float32 of about 1 at most, so that sums and squares stay finite; and its exact scale."""
    values = np.asarray(values, np.float32)
    peak = np.maximum(values.max(axis, keepdims=True), -values.min(axis, keepdims=True))
    scale = np.ldexp(np.float32(1), np.clip(np.frexp(peak)[1], -126, 126))
    return values * (1 / scale), scale


def rescaled(values: np.ndarray, scale: np.ndarray | np.float32) -> np.ndarray:
    """The inverse of `unit_scaled`, kept within float32."""
    largest = np.finfo(np.float32).max
    with np.errstate(over="ignore"):
        return np.clip(values * scale, -largest, largest)
