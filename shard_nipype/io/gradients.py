"""Gradient tables in FSL's and MRtrix3's formats. In memory, directions are in world axes."""

from pathlib import Path

import numpy as np

from shard_nipype.errors import InputError
from shard_nipype.io.findings import Findings
from shard_nipype.io.text import read_table, read_vector
from shard_nipype.settings import B0_THRESHOLD

MAX_BVALUE = 1e6  # s/mm²; a table in s/m² lies far above

NEARLY_ZERO = 10.0  # s/mm²
_ROUNDING = 0.06  # a vector's length may differ from 1 by this much through rounding


def fsl_axes(affine: np.ndarray) -> np.ndarray:
    """The matrix that takes a vector of a .bvec file to world axes.

    >>> fsl_axes(np.diag([2.0, 2.0, 2.0, 1.0])).diagonal()
    array([-1.,  1.,  1.])
    """
    linear = np.asarray(affine, float)[:3, :3]
    flip = [-1 if np.linalg.det(linear) > 0 else 1, 1, 1]
    return linear / np.linalg.norm(linear, axis=0) * flip


def read_gradients(
    bval: Path, bvec: Path, affine: np.ndarray, *, b0_threshold: float = B0_THRESHOLD
) -> tuple[np.ndarray, np.ndarray]:
    """b-values (n,) and unit world directions (n, 3).

    b-values below the threshold become 0. Their directions are zero, as are a trace image's.
    """
    table = read_gradient_table(Path(bval), Path(bvec))
    return interpret_gradients(*table, affine, Path(bvec), b0_threshold, Findings())


def read_gradient_table(bval: Path, bvec: Path) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of a .bval (n,) and a .bvec (n, 3), as they stand."""
    bvalues = read_bvalues(bval)
    return bvalues, as_rows(read_table(bvec), bvalues, bvec, bval)


def interpret_gradients(
    bvalues: np.ndarray,
    vectors: np.ndarray,
    affine: np.ndarray,
    source: Path,
    b0_threshold: float,
    findings: Findings,
) -> tuple[np.ndarray, np.ndarray]:
    """As `read_gradients`, from the numbers of a .bval (n,) and a .bvec (n, 3)."""
    bvalues, vectors = _interpret(bvalues, vectors, source, b0_threshold, findings)
    return bvalues, _unit(vectors @ fsl_axes(affine).T)


def read_mrtrix_gradients(
    path: Path, *, b0_threshold: float = B0_THRESHOLD
) -> tuple[np.ndarray, np.ndarray]:
    """As `read_gradients`, from rows of x, y, z and b in world axes."""
    table = read_mrtrix_table(Path(path))
    return _interpret(table[:, 3], table[:, :3], Path(path), b0_threshold, Findings())


def read_mrtrix_table(path: Path) -> np.ndarray:
    table = read_table(path)
    if table.shape[1] != 4:
        raise InputError(
            path, f"has {table.shape[1]} columns instead of 4", "Write rows of x, y, z and b."
        )
    check_bvalues(table[:, 3], path)
    return table


def fsl_vectors(directions: np.ndarray, affine: np.ndarray) -> np.ndarray:
    """(n, 3) directions in world axes, as a .bvec file has them."""
    return _unit(np.asarray(directions, float) @ np.linalg.inv(fsl_axes(affine)).T)


def write_gradients(
    stem: Path,
    bvalues: np.ndarray,
    directions: np.ndarray,
    affine: np.ndarray,
    *,
    mirrored: bool = False,
) -> tuple[Path, Path, Path]:
    """Writes and returns `stem`.bval, `stem`.bvec and `stem`.b.

    A `mirrored` .bvec has the other sign of x than in FSL's convention.
    """
    vectors = fsl_vectors(directions, affine) * [-1 if mirrored else 1, 1, 1]
    mrtrix = _write_numbers(Path(f"{stem}.b"), np.column_stack([directions, bvalues]))
    return *write_gradient_table(stem, bvalues, vectors), mrtrix


def write_gradient_table(stem: Path, bvalues: np.ndarray, vectors: np.ndarray) -> tuple[Path, Path]:
    """The inverse of `read_gradient_table`."""
    bval = _write_numbers(Path(f"{stem}.bval"), np.atleast_2d(bvalues))
    return bval, _write_numbers(Path(f"{stem}.bvec"), vectors.T)


def _write_numbers(path: Path, table: np.ndarray) -> Path:
    np.savetxt(path, np.round(table, 8) + 0.0, fmt="%.10g")  # adding 0 turns -0 into 0
    return path


def read_bvalues(path: Path) -> np.ndarray:
    bvalues = read_vector(path)
    check_bvalues(bvalues, path)
    return bvalues


def is_unweighted(bvalues: np.ndarray, b0_threshold: float) -> np.ndarray:
    return (bvalues < b0_threshold) | (bvalues == 0)


def _threshold_for(bvalues: np.ndarray, vectors: np.ndarray, b0_threshold: float) -> float:
    """The b=0 threshold for a table. The default is lowered where low b-values are intended.

    Intended ones, as in IVIM, have directions and rise in steps to well above the lowest. Imaging
    gradients alone give b=0 volumes a b-value of 5 to 15, or on some scanners 35 to 65, but no such
    range.
    """
    directed = _lengths(vectors) > 1e-6
    low = directed & (bvalues < b0_threshold)
    steps = bvalues[directed & (bvalues >= NEARLY_ZERO) & (bvalues <= 2 * b0_threshold)]
    if b0_threshold != B0_THRESHOLD or not steps.size or steps.max() < 1.4 * steps.min():
        return b0_threshold
    if bvalues[low].max(initial=0) < max(2 * NEARLY_ZERO, 3 * bvalues.min()):
        return b0_threshold
    # Beside a true b=0, a b=5 in several directions is the first step.
    first = low & (bvalues >= 1) & (bvalues < NEARLY_ZERO)
    return 1 if bvalues.min() < 1 and len(np.unique(vectors[first], axis=0)) >= 3 else NEARLY_ZERO


def check_bvalues(bvalues: np.ndarray, path: Path) -> None:
    for volume in np.flatnonzero(~((bvalues >= 0) & (bvalues <= MAX_BVALUE))):
        cause = f"volume {volume} has the b-value {bvalues[volume]:g}"
        raise InputError(path, cause, "Give each volume its b-value in s/mm².")


def as_rows(table: np.ndarray, bvalues: np.ndarray, path: Path, bval: Path) -> np.ndarray:
    """A .bvec table as (volume, 3), whether it has a row or a column for each volume."""
    layouts = [layout for layout in (table.T, table) if layout.shape == (len(bvalues), 3)]
    if not layouts:
        cause = (
            f"has {table.shape[0]} rows of {table.shape[1]} numbers, "
            f"but {bval.name} has {len(bvalues)} b-values"
        )
        raise InputError(path, cause, "Give three rows with a column for each volume.")
    # With three volumes both layouts fit. That of BIDS is used, unless only the other gives unit
    # vectors.
    unit = (each for each in layouts if np.all(abs(_lengths(each)[bvalues > 0] - 1) < _ROUNDING))
    return next(unit, layouts[0])


def _lengths(vectors: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.linalg.norm(vectors, axis=1)


def _unit(vectors: np.ndarray) -> np.ndarray:
    lengths = _lengths(vectors)[:, None]
    return np.divide(vectors, lengths, out=np.zeros(vectors.shape), where=lengths > 0)


def _interpret(
    bvalues: np.ndarray, vectors: np.ndarray, path: Path, b0_threshold: float, findings: Findings
) -> tuple[np.ndarray, np.ndarray]:
    if (lowered := _threshold_for(bvalues, vectors, b0_threshold)) < b0_threshold:
        findings.assumptions.append(
            f"{path.name}: the low b-values rise in steps, as for IVIM, so only those under "
            f"{lowered:g} count as b=0."
        )
    b0_threshold = lowered
    vectors = np.where(is_unweighted(bvalues, b0_threshold)[:, None], 0.0, vectors)
    lengths = _lengths(vectors)
    for volume in np.flatnonzero(~(lengths < 1e4)):
        cause = f"volume {volume} has b={bvalues[volume]:g} and the vector {vectors[volume]}"
        raise InputError(path, cause, "Give that volume a unit vector, or 0 0 0 to leave it out.")
    directed = lengths > 1e-6
    bvalues = bvalues.copy()
    bvalues[directed] = _scaled(bvalues[directed], lengths[directed], path, findings)
    check_bvalues(bvalues, path)
    unweighted = is_unweighted(bvalues, b0_threshold)
    _review_unweighted(bvalues[unweighted], len(bvalues), path, findings)
    vectors[unweighted | ~directed] = 0
    return np.where(unweighted, 0.0, bvalues), _unit(vectors)


def _review_unweighted(low: np.ndarray, volumes: int, path: Path, findings: Findings) -> None:
    # Mostly small b-values are a sign of thousands separators: 0 500 1.000 2.500.
    if low.size and (np.ptp(low) >= 40 or (low.size < volumes < 2 * np.count_nonzero(low))):
        findings.warn(
            "low-bvalues-as-b0",
            "check",
            f"{path.name}: {low.size} b-values from {low.min():g} to {low.max():g} count as b=0. "
            "Check that they are in s/mm², or lower --b0-threshold.",
        )


def _scaled(bvalues: np.ndarray, lengths: np.ndarray, path: Path, findings: Findings) -> np.ndarray:
    """The b-values that were played out, where the vectors' lengths encode them."""
    if np.all(abs(lengths - 1) <= _ROUNDING):
        return bvalues
    span = f"{path.name}: the vectors' lengths are {lengths.min():.3g} to {lengths.max():.3g}"
    relative = lengths / lengths.max()
    if np.all(relative >= 1 - _ROUNDING):
        findings.warn(
            "vectors-normalised",
            "check",
            f"{span}, not 1. The vectors are normalised, and the b-values are used unchanged. "
            "Check that the .bval file has the true b-values.",
        )
        return bvalues
    if np.allclose(relative, np.sqrt(bvalues / bvalues.max()), rtol=_ROUNDING, atol=0):
        findings.assumptions.append(f"{span}, which the b-values already account for.")
        return bvalues
    if bvalues.min() < 0.9 * bvalues.max():
        cause = "both the b-values and the vectors' lengths vary, so the weighting is ambiguous"
        raise InputError(path, cause, "Write unit vectors, and each volume's true b-value.")
    findings.assumptions.append(f"{span}, so each b-value is scaled by the squared length.")
    return np.where(abs(lengths - 1) <= 0.01, bvalues, np.round(bvalues * lengths**2, 1))
