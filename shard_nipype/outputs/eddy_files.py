"""A correction's result in the files that FSL's eddy writes."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from shard_nipype.geometry.output_grid import OutputGrid
from shard_nipype.geometry.resampling import Image, resample
from shard_nipype.io.flirt import world_to_fsl
from shard_nipype.io.images import write_image
from shard_nipype.outputs.eddy_movement import Movement, as_parameters
from shard_nipype.outputs.result import Result

_MAP_HEADING = "One row per scan, one column per slice."
_NO_SHELL_STEP = "shard-eddy aligns the shells while it estimates the motion, and not afterwards."


@dataclass(frozen=True)
class EddyResult:
    result: Result
    grid: OutputGrid  # the input's voxels, with the head as in the first volume
    series: np.ndarray  # (i, j, k, volume)
    residuals: np.ndarray | None  # likewise
    outliers: np.ndarray  # (volume, slice)
    scores: np.ndarray  # (2, volume, slice): of the mean residual, and of its root mean square


def write_images(found: EddyResult, stem: str, extension: str, *, cnr_maps: bool) -> None:
    """Each beside the series, under its name."""
    result, grid = found.result, found.grid
    if found.residuals is not None:
        write_series(found, Path(f"{stem}.eddy_residuals{extension}"), found.residuals)
    if cnr_maps:
        maps = [resample(Image(x, result.acquisition.grid.affine), grid.whole) for x in result.cnr]
        path = Path(f"{stem}.eddy_cnr_maps{extension}")
        write_image(path, grid.to_file_order(np.array(maps)), grid.affine)


def write_series(found: EddyResult, path: Path, values: np.ndarray) -> None:
    result = found.result
    interval = result.acquisition.scan.runs[0].repetition_time
    write_image(path, values, found.grid.affine, repetition_time=interval, threads=result.threads)


def write_tables(found: EddyResult, stem: str, vectors: np.ndarray, field_model: str) -> None:
    """`vectors` (volume, 3) are those of the input's .bvec file, and `field_model` is --flm."""
    result, grid = found.result, found.grid
    to_fsl = world_to_fsl(grid.affine, grid.shape)
    movement = Movement(result.acquisition, result.poses, result.mask, to_fsl)
    fields = movement.field_columns(result.scanner, field_model)
    tables = {
        "parameters": np.hstack([as_parameters(movement.of_volumes), fields]),
        "rotated_bvecs": movement.rotated(vectors).T,
        "movement_rms": movement.rms(),
        "restricted_movement_rms": movement.rms(restricted=True),
    }
    if result.acquisition.scan.runs[0].timed:
        tables["movement_over_time"] = as_parameters(movement.of_shots)
    for name, table in tables.items():
        np.savetxt(f"{stem}.eddy_{name}", table.round(10) + 0.0, fmt="%.10g", delimiter="  ")
    for name in ("alignment", "PE_translation"):  # scripts expect to find them
        Path(f"{stem}.eddy_post_eddy_shell_{name}_parameters").write_text(f"{_NO_SHELL_STEP}\n")
    _write_outliers(found, stem)


def _write_outliers(found: EddyResult, stem: str) -> None:
    means, squares = found.scores.round(4) + 0.0  # adding 0 turns -0 into 0
    for name, table, layout, meaning in (
        ("map", found.outliers, "%d", "1 marks an outlier."),
        ("n_stdev_map", means, "%.4f", "The mean residual, in standard deviations."),
        ("n_sqr_stdev_map", squares, "%.4f", "The RMS residual, in standard deviations."),
    ):
        heading = f"{_MAP_HEADING} {meaning}"
        np.savetxt(f"{stem}.eddy_outlier_{name}", table, layout, header=heading, comments="")
    # Other programs parse this sentence.
    lines = (
        f"Slice {index} in scan {volume} is an outlier with mean {means[volume, index]:.4f} "
        f"standard deviations off, and mean squared {squares[volume, index]:.4f} standard "
        "deviations off.\n"
        for volume, index in np.argwhere(found.outliers)
    )
    Path(f"{stem}.eddy_outlier_report").write_text("".join(lines))
