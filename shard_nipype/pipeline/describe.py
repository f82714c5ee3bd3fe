"""The scan that arrays in memory make up, planned as one on disk would be."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from shard_nipype.errors import InputError
from shard_nipype.io.findings import Findings
from shard_nipype.io.gradients import MAX_BVALUE, as_rows
from shard_nipype.io.headers import array_image, read_header
from shard_nipype.io.names import entities_of
from shard_nipype.io.sidecars import Sidecar, beside, read_sidecar
from shard_nipype.planning.companions import Companions
from shard_nipype.planning.runs import RunFiles
from shard_nipype.planning.scans import resolve_session
from shard_nipype.planning.unwarping import MissingEncoding
from shard_nipype.scan import Scan
from shard_nipype.settings import Settings

_ENTITIES = {"sub": "arrays", "suffix": "dwi"}


def describe_arrays(
    data: np.ndarray,
    affine: np.ndarray,
    bvals: np.ndarray,
    bvecs: np.ndarray,
    *,
    metadata: Mapping[str, Any],
    mask: ArrayLike | None,
    field: ArrayLike | None,
    phase: ArrayLike | None,
    settings: Settings,
) -> Scan:
    """Errors and warnings name the arguments of `correct`, where they would name files."""
    if data.ndim != 4:
        raise InputError("data", f"has the shape {data.shape}", "Give (x, y, z, volume).")
    if affine.shape != (4, 4):
        raise InputError("affine", f"has the shape {affine.shape}", "Give a 4×4 matrix.")
    count = data.shape[3]
    if bvals.shape != (count,) or not np.all((bvals >= 0) & (bvals <= MAX_BVALUE)):
        raise InputError("bvals", f"is not {count} b-values", "Give one per volume, in s/mm².")
    if bvecs.shape not in ((count, 3), (3, count)):
        raise InputError("bvecs", f"has the shape {bvecs.shape}", f"Give ({count}, 3).")
    image = _as_image("data", data, data.shape, affine)
    sidecar = read_sidecar(image, [], _ENTITIES, settings.metadata)
    plain = {
        key: x.tolist() if isinstance(x, np.ndarray | np.generic) else x
        for key, x in metadata.items()
    }
    sidecar.update(plain.items(), "metadata")
    series = _series(image, sidecar, bvals, as_rows(bvecs, bvals, Path("bvecs"), Path("bvals")))
    if phase is not None and "phase" not in settings.ignore:
        series.phase = _as_image("phase", phase, data.shape, affine)
    given: dict[str, Any] = {}
    if mask is not None:
        given["mask"] = _as_image("mask", mask, data.shape[:3], affine)
    if field is not None and "fieldmaps" not in settings.ignore:
        given["field"] = _as_image("field", field, data.shape[:3], affine)
        given |= {"field_units": "Hz", "field_volume": settings.field_volume or 0}
    try:
        return _resolved(series, settings.model_copy(update=given))
    except MissingEncoding:
        cause = "has no PhaseEncodingDirection with a sign, or no TotalReadoutTime"
        raise InputError("metadata", cause, "Give both, or no field.") from None


def _as_image(name: str, values: ArrayLike, shape: tuple[int, ...], affine: np.ndarray) -> Path:
    array = np.asarray(values)
    if array.shape != shape or array.dtype.kind not in "biuf":
        cause = f"is {array.dtype} of the shape {array.shape}"
        raise InputError(name, cause, f"Give real numbers of the shape {shape}.")
    return array_image(name, array, affine)


def describe_volumes(image: Path, sidecar: Path | None, settings: Settings) -> Scan:
    """Every volume of a file as if of one contrast, for a step that needs no gradients."""
    header, files = read_header(image), [x for x in [sidecar or beside(image, ".json")] if x]
    stated = read_sidecar(image, files, entities_of(image), settings.metadata)
    bvals, vectors = np.full(header.volumes, 1000.0), np.tile([0, 0, 1.0], (header.volumes, 1))
    geometry = settings.model_copy(update={"lmax": None, "slice_scales": None})
    return replace(_resolved(_series(image, stated, bvals, vectors), geometry), warnings=())


def _series(image: Path, sidecar: Sidecar, bvals: np.ndarray, vectors: np.ndarray) -> RunFiles:
    bval, bvec = Path("bvals"), Path("bvecs")
    return RunFiles(image, _ENTITIES, sidecar, Findings(), bval, bvec, table=(bvals, vectors))


def _resolved(series: RunFiles, settings: Settings) -> Scan:
    (outcome,) = resolve_session([series], Companions(), settings)
    if outcome.scan is None:
        raise outcome.problems[0]
    return outcome.scan
