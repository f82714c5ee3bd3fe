"""Coefficients as one 4-D image, shell after shell, with a sidecar that lists the shells."""

from pathlib import Path

import numpy as np

from shard_nipype.errors import InputError
from shard_nipype.geometry.acquisition import Acquisition
from shard_nipype.geometry.output_grid import OutputGrid
from shard_nipype.io.mssh import describe_basis, read_mssh
from shard_nipype.io.stack_images import create_stack, map_stack
from shard_nipype.io.workfiles import read_description
from shard_nipype.model.harmonics import coefficient_count, shell_rows
from shard_nipype.model.qspace import Coefficients
from shard_nipype.parallel import thread_map

_REMEDY = "Give coefficients of this series, from Reconstruct or as `_desc-shard_mssh`."


def write_coefficients(
    path: Path, acquisition: Acquisition, coefficients: Coefficients, unit: float, threads: int = 1
) -> str:
    """Other tools read them in the first run's intensity: the header holds its `unit`."""
    scan, images = acquisition.scan, coefficients.images
    sidecar = describe_basis(scan, coefficients.orders) | {
        "SphericalHarmonicBasis": "MRtrix3",
        "Axes": "world",
        "Stacked": True,
    }
    stored = create_stack(
        path, scan.runs[0], acquisition.grid, images.shape, np.float32, unit, sidecar
    )
    thread_map(lambda row: np.copyto(stored[row], images[row]), range(len(images)), threads)
    return str(path)


def read_coefficients(path: Path | str, acquisition: Acquisition, unit: float) -> Coefficients:
    """From `write_coefficients`, or from a scan's `_desc-shard_mssh`."""
    path, grid, run = Path(path), acquisition.grid, acquisition.scan.runs[0]
    sidecar = read_description(path)
    if sidecar.get("Stacked"):
        shells, orders = sidecar["Shells"], tuple(sidecar["Orders"])
        images, affine, scale = map_stack(path, run)
    else:
        mssh = read_mssh(path)
        shells, orders, scale = mssh.shells, mssh.orders, 1.0
        padded, affine = run.to_stack_order(mssh.coefficients), mssh.affine[:, [*run.stack_axes, 3]]
        images = np.concatenate([padded[: coefficient_count(n), x] for x, n in enumerate(orders)])
    own = [shell.bvalue for shell in acquisition.scan.shells]
    if len(shells) != len(own) or not np.allclose(shells, own, 0.05, 30):
        raise InputError(path, f"has the shells {list(shells)}, but the series {own}", _REMEDY)
    output = OutputGrid.of(acquisition)
    if images.shape[1:] == output.whole.shape and np.allclose(affine, output.whole.affine, 0, 1e-2):
        images, affine = images[(slice(None), *output.box)], grid.affine
    shape = (shell_rows(orders)[-1].stop, *grid.shape)
    if images.shape != shape or not np.allclose(affine, grid.affine, 0, 1e-2):
        raise InputError(path, f"is not on the grid of {run.image.name}", _REMEDY)
    if not np.isclose(scale, unit, rtol=1e-6, atol=0):
        images = images * np.float32(scale / unit)
    return Coefficients(np.ascontiguousarray(images, np.float32), orders)
