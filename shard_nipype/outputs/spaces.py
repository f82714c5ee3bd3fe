"""A scan's images in one space: its own, or that of an anatomical image."""

import shutil
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from shard_nipype.geometry.acquisition import Acquisition, Grid
from shard_nipype.geometry.output_grid import OutputGrid
from shard_nipype.geometry.resampling import Image, resample
from shard_nipype.geometry.smooth_image import voxel_sizes
from shard_nipype.geometry.straighten import straightened
from shard_nipype.io.gradients import write_gradients
from shard_nipype.io.images import write_image
from shard_nipype.io.mssh import describe_basis
from shard_nipype.io.names import IMAGE_EXTENSIONS, stem_of
from shard_nipype.io.space_files import write_itk_transform
from shard_nipype.io.stack_images import read_mask
from shard_nipype.io.text import write_json
from shard_nipype.model.qspace import QSpace
from shard_nipype.outputs.anatomy import read_anatomy
from shard_nipype.outputs.grad_dev import CONVENTION, deviates, grad_dev
from shard_nipype.outputs.images import model_factors, mssh_factors, write_summed
from shard_nipype.outputs.result import Result, Space
from shard_nipype.outputs.sidecars import FORMAT_VERSION, record
from shard_nipype.scan import Anatomy, EstimatedField, Scan

# What a sidecar says along the axes of the acquired voxels, which another space does not have.
_ACQUIRED_AXES = (
    *("Acquisition", "SliceEncodingDirection", "VoxelSize"),
    *("EddyCurrentMatrix", "EddyCurrentTerms"),
)


def write_signal(
    stem: str, acquisition: Acquisition, space: Space, unit: float, threads: int
) -> None:
    """The large images, without their sidecars: they need not wait for the quality measures."""
    scan, grid, fit = acquisition.scan, space.grid, space.coefficients
    path, interval = Path(f"{stem}_desc-preproc_dwi.nii.gz"), scan.runs[0].repetition_time
    if space.measured is None:
        write_summed(path, acquisition, model_factors(scan, fit, unit), fit.images, threads, grid)
    else:
        write_image(path, space.measured, grid.affine, repetition_time=interval, threads=threads)
    path, factors = Path(f"{stem}_desc-shard_mssh.nii.gz"), mssh_factors(scan, fit, unit, grid)
    write_summed(path, acquisition, factors, fit.images, threads, grid)


def write_own_space(result: Result, folder: Path) -> None:
    scan, grid = result.acquisition.scan, result.own_grid
    stem, common = str(folder / scan.name), _common(scan, _runs(scan))
    _write_space(stem, result, grid, common, record(result))
    if (hz := result.field_on(grid)) is not None:
        nominal = isinstance(scan.field, EstimatedField) and scan.field.nominal
        sidecar = common | {"Units": "Hz", "NominalScale": nominal}
        _write(f"{stem}_desc-preproc_fieldmap", hz, grid.affine, sidecar)


def write_anatomical_space(result: Result, folder: Path) -> None:
    """With the transforms between it and the scan's own."""
    scan, grid = result.acquisition.scan, result.anat_grid
    assert scan.anatomy and grid
    stem, label, pose = str(folder / scan.name), scan.anatomy.space, grid.pose
    common = _common(scan, [*_runs(scan), scan.anatomy.source]) | _reference(scan)
    # FSL's convention negates x in an LPS image. QSIPrep's does not, and QSIRecon follows it.
    in_voxel_axes = scan.anatomy.axes == "LPS"
    about = {key: value for key, value in record(result).items() if key not in _ACQUIRED_AXES}
    about["BVecConvention"] = "DIPY" if in_voxel_axes else "FSL"
    _write_space(f"{stem}_space-{label}", result, grid, common, about, mirrored=in_voxel_axes)
    for source, target, matrix in (("dwiref", label, pose), (label, "dwiref", np.linalg.inv(pose))):
        write_itk_transform(Path(f"{stem}_from-{source}_to-{target}_mode-image_xfm.txt"), matrix)


def write_anatomy(result: Result, folder: Path) -> None:
    """The session's anatomical image and a brain mask of it, with what other pipelines added."""
    scan = result.acquisition.scan
    assert scan.anatomy and result.anat_grid
    folder.mkdir(parents=True, exist_ok=True)
    anatomy, stem = scan.anatomy, str(folder / _session(scan))
    image = straightened(read_anatomy(anatomy.image), anatomy.nonlinearity)
    placed = _reference(scan) if _space_prefix(anatomy) else {}  # BIDS asks it of a named space
    sidecar = _common(scan, [anatomy.source]) | {"SkullStripped": False} | placed
    _write(f"{stem}_{_image_name(anatomy)}", image.values.T, image.affine, sidecar)
    if not _space_prefix(anatomy):  # pyAFQ finds the image only with the space of the series
        copy = f"{stem}_space-{anatomy.space}_{_image_name(anatomy)}"
        shutil.copyfile(f"{stem}_{_image_name(anatomy)}.nii.gz", f"{copy}.nii.gz")
        write_json(Path(f"{copy}.json"), sidecar | _reference(scan))
    for name, source in anatomy.copies:
        shutil.copyfile(source, f"{stem}_{name}")
        if name.endswith(IMAGE_EXTENSIONS):
            about = _common(scan, [source.name]) | placed
            write_json(Path(f"{stem}_{stem_of(Path(name))}.json"), about)
    if anatomy.mask:
        brain, sources = read_mask(anatomy.mask), [anatomy.mask.name]
        brain = straightened(brain, anatomy.nonlinearity, signal=False)
    else:
        brain = Image(result.mask, result.anat_grid.pose @ result.acquisition.grid.affine)
        sources = _runs(scan)
    grid = OutputGrid(image.values.T.shape, image.affine, (0, 1, 2), ())
    points = Grid((), brain.affine).points(brain.values)
    near = grid.holding(points, voxel_sizes(brain.affine).max())
    mask = replace(grid, box=near.box).embed(resample(brain, near) > 0.5)
    sidecar = _common(scan, [anatomy.source, *sources]) | {"Type": "Brain"} | placed
    _write(f"{stem}_{_space_prefix(anatomy)}desc-brain_mask", mask, image.affine, sidecar)


def _write_space(
    stem: str,
    result: Result,
    grid: OutputGrid,
    common: dict[str, Any],
    about: dict[str, Any],
    *,
    mirrored: bool = False,
) -> None:
    scan = result.acquisition.scan
    shells = describe_basis(scan, QSpace.of(scan, result.restored.orders).signal_orders)

    series = f"{stem}_desc-preproc_dwi"
    voxels: dict[str, Any] = {"OutputVoxelSize": grid.spacing.round(4).tolist()}
    if deviates(scan, result.measured is not None):
        name = f"{stem}_stat-graddev_dwimap"
        voxels |= {"VoxelGradients": "actual", "GradientDeviation": f"{Path(name).name}.nii.gz"}
        _write(name, grad_dev(scan, grid, mirrored=mirrored), grid.affine, common | CONVENTION)
    elif scan.nonlinearity:
        voxels["VoxelGradients"] = "nominal"
    write_json(Path(f"{series}.json"), common | shells | about | voxels)
    # The head sees each gradient as before: the two have turned together.
    directions = grid.turned(scan.directions)
    write_gradients(Path(series), scan.bvalues, directions, grid.affine, mirrored=mirrored)

    convention = {"SphericalHarmonicBasis": "MRtrix3", "Axes": "world"}
    write_json(Path(f"{stem}_desc-shard_mssh.json"), common | shells | convention)
    reference = result.reference_on(grid)
    _write(f"{stem}_dwiref", reference, grid.affine, common | {"SkullStripped": False})
    cnr, mask = result.maps_on(grid, result.cnr), result.mask_on(grid)
    _write(f"{stem}_stat-cnr_dwimap", cnr, grid.affine, common | shells)
    _write(f"{stem}_desc-brain_mask", mask, grid.affine, common | {"Type": "Brain"})
    if (errors := result.accuracy.errors) is not None:
        inside = np.maximum(result.maps_on(grid, errors), 0) * mask[..., None]
        _write(f"{stem}_stat-error_dwimap", inside, grid.affine, common | shells | {"Units": "%"})


def _write(stem: str, image: np.ndarray, affine: np.ndarray, sidecar: dict[str, Any]) -> None:
    write_image(Path(f"{stem}.nii.gz"), image, affine)
    write_json(Path(f"{stem}.json"), sidecar)


def _common(scan: Scan, sources: list[str]) -> dict[str, Any]:
    straight = {"NonlinearGradientCorrection": True} if scan.nonlinearity else {}
    return {"FormatVersion": FORMAT_VERSION, "Sources": list(map(scan.linked, sources))} | straight


def _reference(scan: Scan) -> dict[str, str]:
    assert scan.anatomy
    name = f"{_session(scan)}_{_image_name(scan.anatomy)}.nii.gz"
    return {"SpatialReference": f"bids::{(scan.folder.with_name('anat') / name).as_posix()}"}


def _image_name(anatomy: Anatomy) -> str:
    return f"{_space_prefix(anatomy)}desc-preproc_{anatomy.contrast}"


def _space_prefix(anatomy: Anatomy) -> str:
    """An image in its own contrast's space names none, and only then does QSIRecon find it."""
    return "" if anatomy.space == anatomy.contrast else f"space-{anatomy.space}_"


def _runs(scan: Scan) -> list[str]:
    """BIDS URIs, or the names of plain files."""
    folder = f"bids:raw:{scan.folder.as_posix()}/" if scan.in_dataset else ""
    return [folder + image.name for image in scan.images]


def _session(scan: Scan) -> str:
    return "_".join(scan.folder.parent.parts)
