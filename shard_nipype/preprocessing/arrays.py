"""What the public functions on series ask of their arrays."""

import numpy as np

from shard_nipype.errors import InputError


def check_series(series: np.ndarray, name: str = "series") -> None:
    if series.ndim != 4 or series.dtype.kind not in "iuf":
        cause = f"is an array of {series.dtype} with the shape {series.shape}"
        raise InputError(name, cause, "Give real numbers as (volume, slice, row, column).")
    if not all(np.isfinite(volume).all() for volume in series):
        raise InputError(name, "holds NaN or infinity", "Set missing samples to 0.")


def output_for(series: np.ndarray, out: np.ndarray | None) -> np.ndarray:
    """`out`, or a new array for the result. Both it and the series are checked."""
    check_series(series)
    if out is None:
        return np.empty(series.shape, np.float32)
    if out.shape != series.shape or out.dtype.kind != "f":
        cause = f"is an array of {out.dtype} with the shape {out.shape}"
        raise InputError("out", cause, f"Give float32 with the shape {series.shape}.")
    return out
