"""The steps after the final reconstruction."""

import errno
import logging
import shutil
from pathlib import Path
from typing import Any

import numpy as np

from shard_nipype.geometry.acquisition import Acquisition
from shard_nipype.geometry.output_grid import OutputGrid
from shard_nipype.geometry.straighten import straightened
from shard_nipype.method import Method
from shard_nipype.model.qspace import Coefficients
from shard_nipype.model.slices import Allocate, Create, Series
from shard_nipype.noise import Noise
from shard_nipype.outliers.weights import Weights
from shard_nipype.outputs import anatomy, derivatives
from shard_nipype.outputs.measured import MeasuredSeries
from shard_nipype.outputs.publish import link_or_copy
from shard_nipype.outputs.refit import fit_on_grid
from shard_nipype.outputs.restore import restore
from shard_nipype.outputs.result import Result, Space
from shard_nipype.outputs.spaces import write_anatomy, write_signal
from shard_nipype.pipeline.step import Values
from shard_nipype.preprocessing.noise_level import noise_map
from shard_nipype.quality.assessment import assess
from shard_nipype.quality.encodings import EncodingImages
from shard_nipype.quality.leftovers import Leftovers, measure_leftovers
from shard_nipype.quality.metrics import summarise_motion
from shard_nipype.quality.signal import measure_signal
from shard_nipype.scanner.b0 import B0Field
from shard_nipype.scanner.field_check import FieldCheck
from shard_nipype.scanner.term import Scanner
from shard_nipype.settings import Settings

__all__ = ["assess", "fit_on_grid", "measure_signal", "restore"]  # steps as they are

logger = logging.getLogger("shard_nipype")


def isotropic_grid(acquisition: Acquisition, resolution: float) -> OutputGrid:
    return OutputGrid.of(acquisition).respaced(resolution)


def align_anatomy(acquisition: Acquisition, mask: np.ndarray, coefficients: Coefficients) -> Values:
    """Align the reconstruction rigidly with the anatomical image, and lay a grid in its space."""
    source = acquisition.scan.anatomy
    assert source is not None
    head = straightened(anatomy.read_anatomy(source.image), source.nonlinearity)
    alignment = anatomy.align_anatomy(acquisition, coefficients, mask, head, source.image.name)
    for warning in alignment.warnings:
        logger.warning(warning)
    spacing = np.array(source.spacing)
    grid = anatomy.anatomical_grid(head, spacing, acquisition, alignment.pose, source.axes)
    return {"grid": grid, "alignment": alignment}


def restore_measured(
    raw: Series,
    poses: np.ndarray,
    weights: Weights,
    mask: np.ndarray,
    coefficients: Coefficients,
    restored: Coefficients,
    field: B0Field | None,
    scanner: Scanner,
    grid: OutputGrid | None,
    method: Method,
    allocate: Allocate,
    create: Create,
    threads: int,
) -> Values:
    """The measured series as (volume, k, j, i), and how much of each volume was filled in."""
    grid = grid or OutputGrid.of(raw.acquisition)
    series = MeasuredSeries(
        raw,
        poses=poses,
        field=field,
        scanner=scanner,
        weights=weights,
        coefficients=coefficients,
        model=method.model,
        signal=restored,
        allocate=allocate,
        threads=threads,
    )
    measured = create("measured", (len(raw.acquisition.directions), *grid.shape[::-1]))
    filled = series.restore(grid, mask, grid.to_stack_order(measured.T))
    return {"measured": measured, "filled": filled}


def find_leftovers(
    series: Series,
    poses: np.ndarray,
    weights: Weights,
    mask: np.ndarray,
    coefficients: Coefficients,
    settings: Settings,
    threads: int,
) -> Leftovers:
    model = settings.method.model
    return measure_leftovers(series, poses, weights.shots, mask, coefficients, model, threads)


def measure_motion(acquisition: Acquisition, poses: np.ndarray, weights: Weights) -> Values:
    metrics, confounds = summarise_motion(
        poses,
        weights.shots,
        volumes=acquisition.volume_of_shot,
        runs=acquisition.run_of_shot,
        centre=acquisition.pivot.centre,
        bvalues=acquisition.scan.bvalues,
    )
    return {"metrics": metrics, "confounds": confounds}


def write_images(
    acquisition: Acquisition,
    restored: Coefficients,
    scanner: Scanner,
    grid: OutputGrid | None,
    fit: Coefficients | None,
    measured: np.ndarray | None,
    method: Method,
    folder: Path,
    threads: int,
    *,
    space: str = "",
) -> Path:
    """The folder with the series and the coefficients, in one space."""
    grid, name = grid or OutputGrid.of(acquisition), acquisition.scan.name
    signal = Space.of(acquisition, grid, fit or restored, measured, method, threads)
    shutil.rmtree(folder := folder / f"images{space}", ignore_errors=True)
    folder.mkdir(parents=True)
    stem = folder / (f"{name}_space-{space}" if space else name)
    write_signal(str(stem), acquisition, signal, scanner.unit, threads)
    return folder


def write_records(settings: Settings, folder: Path, threads: int, **found: Any) -> Values:
    """The folders of the other derivatives, and of the session's `anat` files."""
    result = Result(settings=settings, threads=threads, **found)
    derivatives.write_derivatives(result, folder / "records")
    source = result.acquisition.scan.anatomy
    if written := bool(source and source.written):
        write_anatomy(result, folder / "anat")
    return {"records": folder / "records", "anatomy": folder / "anat" if written else None}


def gather_files(records: Path, written: Path, anat_written: Path | None, folder: Path) -> Path:
    """All the derivatives in one work folder, from where they are published."""
    (folder := folder / "derivatives").mkdir(exist_ok=True)
    for source in filter(None, (records, written, anat_written)):
        for path in source.iterdir():
            link_or_copy(path, folder / path.name)
    return folder


def draw_figures(
    acquisition: Acquisition,
    restored: Coefficients,
    scanner: Scanner,
    noise: list[Noise],
    loaded: list[np.ndarray],
    denoised: list[np.ndarray] | None,
    noise_maps: list[np.ndarray] | None,
    grid: OutputGrid | None,
    measured: np.ndarray | None,
    encodings: EncodingImages | None,
    field_check: FieldCheck | None,
    records: Path,
    settings: Settings,
    folder: Path,
) -> Path:
    """Draw what a page cannot rebuild from the derivatives."""
    from shard_nipype.reports import figures, overlay, planes  # Spares other steps their imports.

    scan, output, folder = acquisition.scan, grid or OutputGrid.of(acquisition), folder / "figures"

    def corrected(view: planes.View) -> np.ndarray:
        if measured is not None:
            values = output.to_stack_order(measured.T)
            return np.nan_to_num(view.sample(values, output.whole.affine))
        seen = np.nan_to_num(view.sample(restored.images, acquisition.grid.affine))
        return restored.basis(scan) @ seen * np.float32(scanner.unit)

    if settings.fits_noise:
        noise_maps = [noise_map(x, run.shape[1:]) for x, run in zip(noise, loaded, strict=True)]
    try:
        overlays = []
        if source := scan.anatomy:
            stem = records / f"{scan.name}_space-{source.space}"
            head = straightened(anatomy.read_anatomy(source.image), source.nonlinearity)
            overlays = list(overlay.anatomy_figures(stem, head, source.space))
        if field_check and field_check.pictures:
            overlays.append(overlay.field_figure(field_check))
        figures.write_figures(
            folder,
            scan,
            records,
            loaded,
            corrected,
            denoised=denoised or [],
            noise=noise_maps or [],
            encodings=encodings,
            more=overlays,
        )
    except Exception as error:  # No picture is worth a finished correction.
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise
        logger.warning("its page will have no pictures: %r", error)
        logger.getChild("details").exception("Drawing failed")
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(exist_ok=True)
    return folder
