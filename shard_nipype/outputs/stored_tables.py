"""The tables among a scan's derivatives, read back. Damage is raised as one of `DAMAGE`."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from shard_nipype.io.tsv import read_cells

# What reading a file that was deleted, cut short or edited can raise.
DAMAGE = (OSError, ValueError, LookupError, TypeError)

Columns = dict[str, np.ndarray]


def number(text: Any) -> float:
    """NaN for "n/a", or for anything else that is no finite number."""
    try:
        value = float(text)
    except (TypeError, ValueError):
        return np.nan
    return value if math.isfinite(value) else np.nan


def read_rows(path: Path) -> list[dict[str, str]]:
    header, *rows = (read_cells(path) if path.stat().st_size else []) or [[]]
    if not rows or any(len(row) < len(header) for row in rows):
        raise ValueError(f"{path.name} is cut short")
    return [dict(zip(header, row, strict=False)) for row in rows]


def read_shots(path: Path) -> Columns:
    """The table of shots: numbers, but for `slices`, which holds a list per shot."""
    rows = read_rows(path)
    columns = {
        name: np.array([number(row[name]) for row in rows]) for name in rows[0] if name != "slices"
    }
    columns["slices"] = np.fromiter(
        ([int(index) for index in row["slices"].split(",")] for row in rows), object
    )
    for name in {"volume", "run"} & columns.keys():
        columns[name] = np.asarray_chkfinite(columns[name]).astype(int)
    return columns
