"""Writes a series under a name that the user chose: a .mif, or a NIfTI with its files beside it."""

import json
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from shard_nipype.io.carried import SCHEME, GradientTable
from shard_nipype.io.gradients import write_gradient_table
from shard_nipype.io.images import nifti_header, write_parts
from shard_nipype.io.mif import Strides, as_stored, is_mif, mif_header
from shard_nipype.io.names import stem_of
from shard_nipype.io.sidecars import Sidecar
from shard_nipype.io.text import write_json
from shard_nipype.outputs.publish import replacing


def write_series(
    path: Path,
    volume: Callable[[int], np.ndarray],
    *,
    shape: tuple[int, ...],
    affine: np.ndarray,
    table: GradientTable | None,
    metadata: Mapping[str, Any],
    strides: Strides | None = None,
    interval: float | None = None,
    threads: int = 1,
) -> None:
    """`volume` gives each (i, j, k) in turn. A .mif stores them with the first three `strides`."""
    strides = strides[:3] if strides and is_mif(path) else (1, 2, 3)
    if is_mif(path):
        header = mif_header(shape, affine, strides, carried(affine, table, metadata), interval)
    else:
        header = nifti_header(shape, np.dtype(np.float32), affine, interval)

    def stored(index: int) -> np.ndarray:
        return as_stored(np.asarray(volume(index), np.float32), strides)

    with replacing(path) as partial:
        write_parts(partial, header, stored, range(int(np.prod(shape[3:]))), threads)
        if not is_mif(path):
            write_beside(path, table, metadata)


def slice_direction(sidecar: Sidecar, axis: int) -> str:
    """The SliceEncodingDirection of slices along `axis`. A sign that was stated is kept."""
    return "ijk"[axis] + "-" * (sidecar.axis("SliceEncodingDirection") == (axis, -1))


def carried(
    affine: np.ndarray, table: GradientTable | None, metadata: Mapping[str, Any]
) -> dict[str, Any]:
    """What a header holds in place of the files beside it."""
    return _without_scheme(metadata) | ({SCHEME: table.rows(affine)} if table else {})


def write_beside(
    image: Path, table: GradientTable | None, metadata: Mapping[str, Any]
) -> dict[str, Path]:
    """Returns those of bval, bvec and sidecar that there are."""
    stem, files = image.with_name(stem_of(image)), dict[str, Path]()
    if table:
        files["bval"], files["bvec"] = write_gradient_table(stem, table.bvalues, table.vectors)
    if values := _without_scheme(metadata):
        files["sidecar"] = Path(f"{stem}.json")
        write_json(files["sidecar"], {key: _typed(key, value) for key, value in values.items()})
    return files


def _without_scheme(metadata: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in metadata.items() if key != SCHEME}


def _typed(key: str, value: Any) -> Any:
    """A .mif holds all values as text, and BIDS wants numbers as numbers."""
    if isinstance(value, list):
        return [_typed(key, item) for item in value]
    if isinstance(value, str) and not key.endswith(("ID", "Name", "Description", "Versions")):
        with suppress(ValueError, RecursionError):
            items = json.loads(f"[{value}]")
            if items and all(isinstance(x, int | float) and abs(x) < 1e300 for x in items):
                return items if len(items) > 1 else items[0]
    return value
