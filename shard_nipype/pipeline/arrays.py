"""The correction, from arrays to arrays."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from shard_nipype.errors import InputError
from shard_nipype.geometry.output_grid import OutputGrid
from shard_nipype.geometry.poses import log_pose
from shard_nipype.geometry.resampling import Image, resample
from shard_nipype.io.field_import import field_from_map, load_field
from shard_nipype.io.gradients import fsl_axes
from shard_nipype.io.images import phase_to_radians
from shard_nipype.io.stack_images import read_mask
from shard_nipype.model.bounds import within_bounds
from shard_nipype.model.qspace import Coefficients
from shard_nipype.model.slices import Series
from shard_nipype.motion.filtering import Motion
from shard_nipype.motion.start import find_start
from shard_nipype.outliers.weights import Weights
from shard_nipype.outputs.images import model_factors, mssh_factors, summed
from shard_nipype.outputs.measured import MeasuredSeries
from shard_nipype.outputs.refit import fit_on_grid
from shard_nipype.outputs.restore import Restored
from shard_nipype.parallel import serial_blas
from shard_nipype.pipeline.describe import describe_arrays
from shard_nipype.pipeline.epochs import Correction
from shard_nipype.pipeline.loading import prepare_runs
from shard_nipype.pipeline.preprocess import preprocess
from shard_nipype.planning.anatomy import check_resolution
from shard_nipype.planning.fieldmaps import check_volume_number
from shard_nipype.quality.assessment import assess
from shard_nipype.scan import EstimatedField, MeasuredField, Scan
from shard_nipype.scanner.b0 import B0Field, field_from_encodings
from shard_nipype.scanner.eddy import EddyCurrents
from shard_nipype.scanner.gains import calibrated
from shard_nipype.scanner.unwarp import unwarp
from shard_nipype.settings import Settings

logger = logging.getLogger("shard_nipype")


@dataclass(frozen=True)
class Corrected:
    """The result of `correct`. Its images show the head at its mean pose.

    Attributes
    ----------
    series : (x, y, z, volume)
        The corrected series, in the input's intensity units.
    bvals : (volume,)
        Its b-values in s/mm².
    bvecs : (volume, 3)
        Its gradient directions, in FSL's convention.
    coefficients : (x, y, z, shell, harmonic)
        The spherical harmonics of each shell, in MRtrix3's basis and in world axes.
    shells : (shell,)
        The b-value of each shell, in s/mm².
    mask : (x, y, z)
        The brain mask.
    poses : (volume, slice, 6)
        Each slice's pose μ in se(3): t_x, t_y, t_z in mm and r_x, r_y, r_z in radians. exp(μ) maps
        points of the scanner to the reconstruction.
    weights : (volume, slice)
        Each slice's weight, from 0 for an outlier to 1.
    warnings : tuple of str
        The warnings that `shard-bids` would give.
    affine : (4, 4)
        From the images' voxels to world mm. It is the input's, unless `output_resolution` is set.
    filled : (volume,) or None
        With `output_series="measured"`, the share of the brain that the model filled in.
    """

    series: np.ndarray
    bvals: np.ndarray
    bvecs: np.ndarray
    coefficients: np.ndarray
    shells: np.ndarray
    mask: np.ndarray
    poses: np.ndarray
    weights: np.ndarray
    warnings: tuple[str, ...]
    affine: np.ndarray
    filled: np.ndarray | None = None


def correct(
    data: ArrayLike,
    affine: ArrayLike,
    bvals: ArrayLike,
    bvecs: ArrayLike,
    *,
    metadata: Mapping[str, Any] | None = None,
    mask: ArrayLike | None = None,
    field: ArrayLike | None = None,
    phase: ArrayLike | None = None,
    settings: Settings | None = None,
    threads: int = 1,
) -> Corrected:
    """Correct one series as `shard-bids` would, without Nipype or files.

    Parameters
    ----------
    data : (x, y, z, volume)
        The acquired series, as NiBabel and DIPY hold it. It is not changed.
    affine : (4, 4)
        The affine from its voxels to world (RAS) coordinates in mm.
    bvals : (volume,)
        The b-values in s/mm².
    bvecs : (volume, 3) or (3, volume)
        The gradient directions in FSL's convention, as a .bvec file holds them.
    metadata : dict, optional
        The values of the BIDS sidecar. Without `SliceTiming`, each volume gets a single pose.
    mask : (x, y, z), optional
        A brain mask, drawn on the volume `settings.mask_volume` or else at the head's mean pose.
    field : (x, y, z), optional
        The B0 field in Hz, with the head as in the volume `settings.field_volume` (by default, 0).
    phase : (x, y, z, volume), optional
        The phase in radians or in scanner units. With it, the data have no noise floor.
    settings : Settings, optional
        The result of `load_settings`. Without it, the defaults apply.
    threads : int
        The number of threads. The result does not depend on it.

    Returns
    -------
    Corrected
        The series, its coefficients, and each slice's pose and weight.

    References
    ----------
    Christiaens et al., Scattered slice SHARD reconstruction for motion correction in multi-shell
    diffusion MRI. NeuroImage 225 (2021), 117437. doi:10.1016/j.neuroimage.2020.117437

    Examples
    --------
    >>> import json, nibabel as nib
    >>> image, sidecar = nib.load("dwi.nii.gz"), json.loads(Path("dwi.json").read_text())
    >>> table = np.loadtxt("dwi.bval"), np.loadtxt("dwi.bvec")
    >>> result = correct(image.get_fdata(), image.affine, *table, metadata=sidecar)
    >>> result.series.shape == image.shape
    True
    """
    settings, data, affine = settings or Settings(), np.asarray(data), np.asarray(affine, float)
    table = np.asarray(bvals, float), np.asarray(bvecs, float)
    field = None if "fieldmaps" in settings.ignore else field
    phase = None if "phase" in settings.ignore else phase
    planning = settings if mask is None else settings.model_copy(update={"mask_volume": None})
    if "anat" in settings.output_spaces:
        cause = "ask for an anatomical space, which `correct` does not return"
        raise InputError("settings", cause, "Leave it out, or use `shard correct` with --anat.")
    with serial_blas():
        scan = describe_arrays(data.shape, affine, *table, metadata or {}, planning)
        check_resolution(scan, settings)
        scan, drawn = _with_mask(scan, mask, settings)
        scan, b0 = _with_field(scan, field, settings)
        run = scan.runs[0]
        given = {"data": data} | ({} if phase is None else {"phase": phase})
        parts = [
            np.array(
                run.to_stack_order(_checked(name, x, data.shape))[list(run.volumes)],
                np.float32,
                order="C",
            )
            for name, x in given.items()
        ]
        parts[1:] = map(phase_to_radians, parts[1:])
        scan, weights = prepare_runs(scan, [parts], threads=threads)
        b0 = b0 if scan.field else None  # the images may have contradicted its phase encodings
        values, noise, warnings = preprocess(scan.runs[0], parts, settings, threads)
        search = settings.method.start == "search"
        start = find_start(scan, [values], drawn, noise=[noise], search=search, threads=threads)
        acquisition, poses = start.acquisition, start.poses
        raw = Series.of(acquisition, [values], weights)
        if isinstance(scan.field, EstimatedField):
            series = calibrated(raw, start.gains)
            b0, poses = field_from_encodings(series, poses, start.mask, [], threads=threads)
        motion = Motion(poses, b0 and b0.placed(acquisition, poses), EddyCurrents())
        state = Correction(
            raw,
            settings.method,
            motion,
            Weights.initial(acquisition),
            start.mask,
            start.gains,
            drawn,
            threads,
        )
        return _finished(state, settings, warnings)


def _finished(state: Correction, settings: Settings, warnings: list[str]) -> Corrected:
    state.run()
    restored, acquisition = state.restored(settings), state.raw.acquisition
    scan, run, unit = acquisition.scan, acquisition.scan.runs[0], state.gains.unit
    assert state.found is not None
    assessment, _ = assess(
        *(calibrated(state.raw, state.gains), state.motion, state.weights, state.mask),
        *(restored.fit, state.found, state.history, state.gains),
        threads=state.threads,
    )
    warnings = list(dict.fromkeys([*scan.warnings, *warnings, *assessment.warnings]))
    for warning in warnings:
        logger.warning(warning)
    shots = np.array(
        [x[acquisition.expand(x)[1]] for x in map(acquisition.shots_of, range(len(run.volumes)))]
    )
    (grid, fitted), filled = _output(state, restored, settings), None
    if state.method.bounds_signal:
        fitted = within_bounds(fitted, scan, state.threads)
    if settings.output_series == "measured":
        series, filled = _measured(state, restored, grid)
    else:
        series = summed(grid, model_factors(scan, fitted, unit), fitted.images)
    return Corrected(
        series=series,
        bvals=scan.bvalues,
        bvecs=scan.directions @ np.linalg.inv(fsl_axes(np.array(run.affine))).T,
        coefficients=summed(grid, mssh_factors(scan, fitted, unit), fitted.images),
        shells=np.array([shell.bvalue for shell in scan.shells]),
        mask=grid.embed(resample(Image(state.mask, acquisition.grid.affine), grid.head) > 0.5),
        poses=log_pose(state.motion.poses)[shots],
        weights=state.weights.shots[shots],
        warnings=tuple(warnings),
        affine=grid.affine,
        filled=filled,
    )


def _output(
    state: Correction, restored: Restored, settings: Settings
) -> tuple[OutputGrid, Coefficients]:
    """The result's grid, and the coefficients on it."""
    grid, motion = OutputGrid.of(state.raw.acquisition), state.motion
    if not settings.native_resolution:
        return grid, restored.signal
    grid = grid.respaced(settings.native_resolution)
    unwarped = unwarp(
        state.raw, motion.poses, motion.b0, motion.eddy, state.gains, threads=state.threads
    )
    fit = motion.poses, state.weights, state.mask, restored.fit, state.method
    series = calibrated(unwarped, state.gains)
    return grid, fit_on_grid(grid, series, *fit, signal=restored.signal, threads=state.threads)


def _measured(
    state: Correction, restored: Restored, grid: OutputGrid
) -> tuple[np.ndarray, np.ndarray]:
    """The series as it was measured, and how much of each volume was filled in."""
    fit = state.motion, state.gains, state.weights, restored.fit, state.method.model
    measured = MeasuredSeries(state.raw, *fit, signal=restored.signal, threads=state.threads)
    series = np.zeros((*grid.shape, len(state.raw.acquisition.directions)), np.float32, order="F")
    return series, measured.restore(grid, state.mask, grid.to_stack_order(series))


def _checked(name: str, values: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    array = np.asarray(values)
    if array.shape != shape or array.dtype.kind not in "biuf":
        cause = f"is {array.dtype} of the shape {array.shape}"
        raise InputError(name, cause, f"Give real numbers of the shape {shape}.")
    return array


def _with_mask(scan: Scan, mask: ArrayLike | None, settings: Settings) -> tuple[Scan, Image | None]:
    if mask is None:
        return scan, read_mask(scan.mask) if scan.mask else None
    if settings.mask_volume is not None:
        check_volume_number("mask_volume", settings.mask_volume, len(scan.shell_of_volume))
    run = scan.runs[0]
    drawn = Image(_checked("mask", mask, run.shape).T > 0, np.array(run.affine))
    return replace(scan, mask=Path("mask"), mask_volume=settings.mask_volume), drawn


def _with_field(
    scan: Scan, field: ArrayLike | None, settings: Settings
) -> tuple[Scan, B0Field | None]:
    if field is None:
        return scan, load_field(scan.field) if isinstance(scan.field, MeasuredField) else None
    run, volume = scan.runs[0], settings.field_volume or 0
    check_volume_number("field_volume", volume, len(run.volumes))
    if not all(each and each.sign and each.readout for each in run.encodings):
        cause = "has no PhaseEncodingDirection with a sign, or no TotalReadoutTime"
        raise InputError("metadata", cause, "Give both, or no field.")
    name = Path("field")
    b0 = field_from_map(_checked("field", field, run.shape).T, np.array(run.affine), name)
    return replace(scan, field=MeasuredField("map", (name,), volume=volume)), replace(
        b0, volume=volume
    )
