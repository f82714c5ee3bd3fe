"""The correction, from arrays to arrays."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from shard_nipype.errors import InputError
from shard_nipype.geometry.poses import log_pose
from shard_nipype.geometry.resampling import Image, resample
from shard_nipype.io.gradients import fsl_axes
from shard_nipype.outputs.images import model_factors, mssh_factors, summed
from shard_nipype.outputs.result import RESULT, Result
from shard_nipype.parallel import serial_blas
from shard_nipype.pipeline import table
from shard_nipype.pipeline.describe import describe_arrays
from shard_nipype.pipeline.loading import given_values
from shard_nipype.pipeline.step import run_in_memory
from shard_nipype.planning.anatomy import check_resolution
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
    settings = settings or Settings()
    if "anat" in settings.output_spaces:
        cause = "ask for an anatomical space, which `correct` does not return"
        raise InputError("settings", cause, "Leave it out, or use `shard correct` with --anat.")
    with serial_blas():
        scan = describe_arrays(
            data=np.asarray(data),
            affine=np.asarray(affine, float),
            bvals=np.asarray(bvals, float),
            bvecs=np.asarray(bvecs, float),
            metadata=metadata or {},
            mask=mask,
            field=field,
            phase=phase,
            settings=settings,
        )
        check_resolution(scan, settings)
        for warning in scan.warnings:
            logger.warning(warning)
        steps = [*table.correction(scan, settings), *table.result(scan, settings)]
        found = run_in_memory(steps, given_values(scan), settings, keep=RESULT, threads=threads)
        return _as_arrays(Result(settings=settings, threads=threads, **found))


def _as_arrays(result: Result) -> Corrected:
    acquisition, scan, unit = result.acquisition, result.acquisition.scan, result.scanner.unit
    grid, fitted, series = result.own.grid, result.own.coefficients, result.own.measured
    if series is None:
        series = summed(grid, model_factors(scan, fitted, unit), fitted.images)
    volumes = map(acquisition.shots_of, range(len(scan.bvalues)))
    shots = np.array([own[acquisition.expand(own)[1]] for own in volumes])
    return Corrected(
        series=series,
        bvals=scan.bvalues,
        bvecs=scan.directions @ np.linalg.inv(fsl_axes(np.array(scan.runs[0].affine))).T,
        coefficients=summed(grid, mssh_factors(scan, fitted, unit), fitted.images),
        shells=np.array([shell.bvalue for shell in scan.shells]),
        mask=grid.embed(resample(Image(result.mask, acquisition.grid.affine), grid.head) > 0.5),
        poses=log_pose(result.poses)[shots],
        weights=result.weights.shots[shots],
        warnings=result.warnings,
        affine=grid.affine,
        filled=result.filled,
    )
