"""The scan that arrays in memory make up, planned as one on disk would be."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from shard_nipype.arguments import described, per_run
from shard_nipype.errors import InputError
from shard_nipype.io.carried import GradientTable
from shard_nipype.io.config import absolute
from shard_nipype.io.gradients import MAX_BVALUE, as_rows, read_bvalues
from shard_nipype.io.headers import ArrayImage, Header, array_image, is_usable_affine, read_header
from shard_nipype.io.text import read_table
from shard_nipype.planning.plain import PlainRun, with_images
from shard_nipype.planning.plan import plan_runs
from shard_nipype.planning.unwarping import MissingEncoding
from shard_nipype.preprocessing.arrays import as_numbers
from shard_nipype.scan import Scan
from shard_nipype.settings import Settings


def describe_arrays(
    *,
    data: Any,
    affine: Any,
    bvals: Any,
    bvecs: Any,
    metadata: Any,
    phase: Any,
    reversed_b0: Any,
    reversed_metadata: Any,
    mask: Any,
    field: Any,
    anat: Any,
    settings: Settings,
) -> tuple[Scan, Settings]:
    """Errors and warnings name the arguments of `correct`, where they would name files."""
    given = {"affine": affine, "bvals": bvals, "bvecs": bvecs, "metadata": metadata, "phase": phase}
    runs = [_run(index, **each) for index, each in _by_item("data", data, given, 4)]
    first = read_header(runs[0].image)
    reverse = [
        _reversed_run(index, first, **each)
        for index, each in _by_item(
            "reversed_b0", reversed_b0, {"reversed_metadata": reversed_metadata}, 3
        )
        if reversed_b0 is not None
    ]
    settings = with_images(
        settings,
        mask=None if mask is None else _image_like("mask", mask, first, first.grid),
        field=None if field is None else _image_like("field", field, first, first.grid),
        anat=None if anat is None else _image("anat", anat, None),
    )
    if "anat" in settings.output_spaces and not settings.anat:
        cause = "ask for an anatomical space, but there is no image of it"
        raise InputError("settings", cause, "Give anat, or leave it out of output_spaces.")
    try:
        return plan_runs(runs, settings, reverse), settings
    except MissingEncoding:
        cause = "has no PhaseEncodingDirection with a sign, or no TotalReadoutTime"
        raise InputError("metadata", cause, "Give both, or no field.") from None


def describe_volumes(image: Path, sidecar: Path | None, settings: Settings) -> Scan:
    """Every volume of a file as if of one contrast, for a step that needs no gradients."""
    count = read_header(image).volumes
    table = GradientTable(np.full(count, 1000.0), np.tile([0, 0, 1.0], (count, 1)), image, image)
    left_out = {"lmax": None, "slice_scales": None, "output_spaces": ("native",)}
    run = PlainRun(image, sidecar=sidecar, table=table)
    return replace(plan_runs([run], settings.model_copy(update=left_out)), warnings=())


def _by_item(
    name: str, images: Any, others: dict[str, Any], axes: int
) -> list[tuple[str, dict[str, Any]]]:
    """The arguments of each image in a list, with its index; or those of a single image."""
    first = images[0] if isinstance(images, list | tuple) and images else None
    if not (_is_path(first) or hasattr(first, "shape")):
        return [("", {name: images} | others)]
    if not _is_path(first) and len(first.shape) < axes:  # type: ignore[union-attr]
        remedy = "Stack volumes along a last axis. A list is for several runs."
        raise InputError(name, f"is a list of arrays with fewer than {axes} axes", remedy)
    lists = {name: list(images)}
    for key, value in others.items():
        one_affine = key == "affine" and value is not None and _is_matrix(value)
        if one_affine or (key.endswith("metadata") and not isinstance(value, list | tuple)):
            value = [value] * len(images)
        items = list(value) if isinstance(value, list | tuple) else [value] * (value is not None)
        lists[key] = per_run(key, items, len(images))
    return [(f"[{n}]", {key: x[n] for key, x in lists.items()}) for n in range(len(images))]


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def _is_matrix(affine: Any) -> bool:
    listed = isinstance(affine, list | tuple)
    return not listed or all(np.ndim(row) == 1 for row in affine)


def _run(
    index: str, *, data: Any, affine: Any, bvals: Any, bvecs: Any, metadata: Any, phase: Any
) -> PlainRun:
    matrix = None if affine is None else _affine(f"affine{index}", affine)
    header = read_header(image := _image(f"data{index}", data, matrix))
    if header.array is not None and len(header.shape) != 4:
        raise InputError(image, f"has the shape {header.shape}", "Give (x, y, z, volume).")
    if matrix is not None and not np.allclose(matrix, header.affine, 0, 1e-3):
        raise InputError(f"affine{index}", f"is not that of {image.name}", "Leave it out.")
    if phase is not None:
        phase = _image_like(f"phase{index}", phase, header, header.shape)
    run = PlainRun(image, phase=phase, **_metadata(f"metadata{index}", metadata))
    if bvals is None and bvecs is None and header.array is None:
        return run
    return replace(run, table=_table(index, bvals, bvecs, header))


def _reversed_run(
    index: str, first: Header, *, reversed_b0: Any, reversed_metadata: Any
) -> PlainRun:
    image = _image_like(f"reversed_b0{index}", reversed_b0, first, (*first.grid, ...))
    return PlainRun(image, **_metadata(f"reversed_metadata{index}", reversed_metadata))


def _affine(name: str, value: Any) -> np.ndarray:
    affine = as_numbers(name, value).astype(float)
    if affine.shape != (4, 4):
        raise InputError(name, f"has the shape {affine.shape}", "Give a 4×4 matrix.")
    if not np.allclose(affine[3], [0, 0, 0, 1]):
        cause = f"its last row is {' '.join(f'{x:g}' for x in affine[3])}, not 0 0 0 1"
        transposed = np.allclose(affine[:, 3], [0, 0, 0, 1])
        remedy = "It is transposed: give affine.T." if transposed else "Give the image's affine."
        raise InputError(name, cause, remedy)
    if not is_usable_affine(affine):
        cause = "is no usable voxel-to-world transform"
        raise InputError(name, cause, "Give the image's affine, in mm.")
    return affine


def _image(name: str, value: Any, affine: np.ndarray | None) -> Path:
    """A file, a NiBabel image, or an array that has `affine`."""
    if _is_path(value):
        return absolute(value)
    if hasattr(value, "dataobj"):
        own = _affine(f"{name}.affine", value.affine)
        image = array_image(name, _voxels(name, value.dataobj), own)
        if hasattr(value.header, "get_dim_info"):  # it can name the slices' axis
            image.header.nifti.set_dim_info(*value.header.get_dim_info())
        return image
    values = _voxels(name, value)
    if affine is None:
        remedy = "Give a NiBabel image or a path" + ", or its affine" * name.startswith("data")
        raise InputError(name, "is an array without an affine", f"{remedy}.")
    return array_image(name, values, affine)


def _voxels(name: str, value: Any) -> np.ndarray:
    values = as_numbers(name, value)
    if values.ndim < 3 or not values.size:
        raise InputError(
            name, f"has the shape {values.shape}", "Give x, y and z as its first axes."
        )
    return values


def _image_like(name: str, value: Any, series: Header, shape: tuple[Any, ...]) -> Path:
    """An array without an affine of its own must be on the grid of the series."""
    image = _image(name, value, series.affine)
    if isinstance(image, ArrayImage) and not hasattr(value, "dataobj"):
        wanted = tuple(size for size in shape if size is not ...)
        if image.header.shape[: len(wanted) if ... in shape else None] != wanted:
            remedy = f"Give the shape {wanted}, or a NiBabel image."
            raise InputError(name, f"has the shape {image.header.shape}", remedy)
    return image


def _table(index: str, bvals: Any, bvecs: Any, header: Header) -> GradientTable:
    bval = absolute(bvals) if _is_path(bvals) else Path(f"bvals{index}")
    bvec = absolute(bvecs) if _is_path(bvecs) else Path(f"bvecs{index}")
    bvalues = read_bvalues(bval) if _is_path(bvals) else as_numbers(bval.name, bvals)
    vectors = read_table(bvec) if _is_path(bvecs) else as_numbers(bvec.name, bvecs)
    bvalues, count = np.atleast_1d(bvalues.squeeze()).astype(float), header.volumes
    in_range = np.all((bvalues >= 0) & (bvalues <= MAX_BVALUE))
    if bvalues.ndim != 1 or len(bvalues) < count or not in_range:
        raise InputError(bval, f"is not {count} b-values", "Give one per volume, in s/mm².")
    if vectors.shape not in ((len(bvalues), 3), (3, len(bvalues))):
        raise InputError(bvec, f"has the shape {vectors.shape}", f"Give ({len(bvalues)}, 3).")
    vectors = as_rows(vectors.astype(float), bvalues, bvec, bval)
    return GradientTable.of_fsl(bvalues, vectors, header, bval, bvec)


def _metadata(name: str, value: Any) -> dict[str, Any]:
    """As fields of a `PlainRun`."""
    if value is None:
        return {}
    if _is_path(value):
        return {"sidecar": Path(value)}
    if not isinstance(value, Mapping):
        remedy = "Give a dict of the sidecar's values, or the sidecar's path."
        raise InputError(name, f"is {described(value)}", remedy)
    plain = {key: x.tolist() if hasattr(x, "tolist") else x for key, x in value.items()}
    return {"metadata": plain, "metadata_name": name}
