"""The field that FSL topup's spline coefficients stand for."""

from pathlib import Path

import numpy as np

from shard_nipype.errors import InputError
from shard_nipype.io.headers import Header, read_header
from shard_nipype.io.images import read_image
from shard_nipype.io.names import stem_of
from shard_nipype.io.text import read_table

CUBIC, QUADRATIC = 2016, 2017  # NIfTI intent codes
_USE_FOUT = "Give the field that topup writes with --fout."
_USE_INPUT = "Give topup's input (--imain) as the reference (--field-reference in a correction)."


def topup_field(fieldcoef: Path, reference: Path) -> tuple[np.ndarray, np.ndarray]:
    """The field in Hz on the grid of topup's input, in that file's axis order, and its affine."""
    header, grid = read_header(fieldcoef), read_header(reference)
    check_coefficients(header, grid)
    spacings = _knot_spacings(header)
    field = read_image(fieldcoef)[0].reshape(header.grid).astype(float)
    if not np.isfinite(field).all():
        raise InputError(fieldcoef, "holds NaN or infinite coefficients", "Run topup again.")
    for length, spacing, count in zip(grid.grid, spacings, header.grid, strict=True):
        field = np.tensordot(field, _spline_matrix(length, spacing, count), (0, 1))
    if np.linalg.det(grid.affine) > 0:  # FSL counts x backwards in such images
        field = field[::-1]
    return field.astype(np.float32), grid.affine


def movpar_beside(fieldcoef: Path) -> Path:
    """The name that topup gives to the movements of its inputs."""
    return fieldcoef.with_name(stem_of(fieldcoef).removesuffix("fieldcoef") + "movpar.txt")


def check_movpar(movpar: Path) -> None:
    """Refuse a field that does not lie in the pose of topup's first input.

    Each row is an input's pose relative to the field, and topup holds the first at zero. The
    others describe volumes that the file does not name, so they cannot be used.
    """
    table = read_table(movpar)
    if table.shape[1] != 6 or not np.isfinite(table).all():
        raise InputError(movpar, "does not hold rows of 6 numbers", "Give it as topup wrote it.")
    if np.abs(table[0]).max() > 1e-6:
        cause = (
            "has a first row that is not zero, so the field is not aligned with topup's first "
            "input volume"
        )
        raise InputError(movpar, cause, "Give it as topup wrote it.")


def _knot_spacings(header: Header) -> np.ndarray:
    """In voxels of the reference."""
    intent = int(header.nifti["intent_code"])
    if intent == QUADRATIC:
        cause = "holds quadratic splines, and only cubic ones are read"
        raise InputError(header.path, cause, _USE_FOUT)
    spacings = np.array(header.nifti["pixdim"][1:4], float)
    whole = np.all((spacings >= 1) & (spacings == np.round(spacings)))
    if intent != CUBIC or header.volumes != 1 or not whole:
        remedy = "Give the _fieldcoef file as topup wrote it."
        raise InputError(header.path, "does not have the header of topup's coefficients", remedy)
    return spacings


def check_coefficients(header: Header, reference: Header) -> None:
    """topup keeps its input's size as the origin, and its voxel size as intent parameters."""

    def listed(values: np.ndarray) -> str:
        return " × ".join(f"{value:.4g}" for value in values)

    if reference.strides:
        cause = f"is a .mif, so it does not say along which axes {header.path.name} is stored"
        raise InputError(reference.path, cause, _USE_INPUT)
    spacings, grid = _knot_spacings(header), np.array(reference.grid)
    size = np.array([header.nifti[f"qoffset_{axis}"] for axis in "xyz"], float)
    if not np.array_equal(size, grid):
        cause = f"has {listed(grid)} voxels, but {header.path.name} was made for {listed(size)}"
        raise InputError(reference.path, cause, _USE_INPUT)
    voxel = np.array([header.nifti[f"intent_p{n}"] for n in (1, 2, 3)], float)
    if voxel.all() and not np.allclose(voxel, reference.voxel_sizes, rtol=0.01):
        cause = (
            f"has voxels of {listed(reference.voxel_sizes)} mm, but {header.path.name} was made "
            f"for {listed(voxel)} mm"
        )
        raise InputError(reference.path, cause, _USE_INPUT)
    if np.any(np.array(header.grid) < (grid - 1) / spacings + np.where(spacings > 1, 2, 1)):
        cause = f"has too few coefficients ({listed(np.array(header.grid))}) for its own grid"
        raise InputError(header.path, cause, _USE_FOUT)


def _spline_matrix(length: int, spacing: float, count: int) -> np.ndarray:
    """(voxel, coefficient). The first knot lies before the image, unless each voxel has one."""
    first = 1 if spacing > 1 else (count - length) // 2
    distance = np.abs(np.arange(length)[:, None] / spacing + first - np.arange(count))
    return (np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 6
