"""The correction, from arrays to arrays."""

import dataclasses
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from shard_nipype.arguments import as_settings, public
from shard_nipype.geometry.acquisition import Acquisition
from shard_nipype.geometry.output_grid import OutputGrid
from shard_nipype.geometry.poses import log_pose
from shard_nipype.io.gradients import fsl_vectors
from shard_nipype.model.qspace import Coefficients
from shard_nipype.outputs.grad_dev import deviates, grad_dev
from shard_nipype.outputs.images import model_factors, mssh_factors, summed
from shard_nipype.outputs.result import RESULT, Result, Space
from shard_nipype.parallel import serial_blas
from shard_nipype.pipeline import table
from shard_nipype.pipeline.describe import describe_arrays
from shard_nipype.pipeline.loading import given_values
from shard_nipype.pipeline.step import Table, Values, run_in_memory
from shard_nipype.scan import Scan
from shard_nipype.settings import Settings

logger = logging.getLogger("shard_nipype")

File = str | PathLike[str]
ImageLike = Any  # an array, a NiBabel image or a file
Metadata = Mapping[str, Any] | File


@dataclass(frozen=True)
class Corrected:
    """The result of `correct`. Its images show the head at its mean pose.

    Attributes
    ----------
    series : (x, y, z, volume)
        The corrected series, in the input's intensity units. Runs follow one another.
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
        Each slice's weight, from 0 for an outlier to 1. Like `poses`, it is NaN beyond the last
        slice of a run that has fewer than another.
    warnings : tuple of str
        The warnings that `shard-bids` would give.
    affine : (4, 4)
        From the images' voxels to world mm. It is the first run's, unless `output_resolution` is
        set, or that grid cannot hold the brain.
    filled : (volume,) or None
        With `output_series="measured"`, the share of the brain that the model filled in.
    quality : dict
        The quality measures and the verdict, by their columns in `_desc-image_qc.tsv`.
    field : (x, y, z) or None
        The B0 field in Hz that was applied, if any.
    anatomical : Corrected or None
        With `anat`, the result in that image's space. Its `poses` and `weights` are the same.
    transform : (4, 4)
        From points of the reconstruction to the world of `affine`: the identity, except in
        `anatomical`.
    grad_dev : (x, y, z, 9) or None
        FSL's gradient deviations, if non-linear gradients are left in the series' b-values.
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
    quality: dict[str, Any] = dataclasses.field(default_factory=dict)
    field: np.ndarray | None = None
    anatomical: "Corrected | None" = None
    transform: np.ndarray = dataclasses.field(default_factory=lambda: np.eye(4))
    grad_dev: np.ndarray | None = None


@public
def correct(
    data: ImageLike | Sequence[ImageLike],
    affine: ArrayLike | None = None,
    bvals: ArrayLike | File | None = None,
    bvecs: ArrayLike | File | None = None,
    *,
    metadata: Metadata | Sequence[Metadata] | None = None,
    mask: ImageLike = None,
    field: ImageLike = None,
    phase: ImageLike = None,
    reversed_b0: ImageLike = None,
    reversed_metadata: Metadata | Sequence[Metadata] | None = None,
    anat: ImageLike = None,
    settings: Settings | Mapping[str, Any] | File | None = None,
    threads: int = 1,
) -> Corrected:
    """Correct one scan as `shard-bids` would, without Nipype and without writing a file.

    Each image can be an array on the grid of `data`, a NiBabel image, or a path. For several runs,
    give `data`, `affine`, `bvals`, `bvecs`, `metadata` and `phase` as lists, in the order of
    acquisition. One affine, or one `metadata`, can serve for all.

    Parameters
    ----------
    data : (x, y, z, volume)
        The acquired series, as NiBabel and DIPY hold it. It is not changed. A path brings its own
        gradients and metadata, as for `shard correct`.
    affine : (4, 4)
        For an array, the affine from its voxels to world (RAS) coordinates in mm.
    bvals : (volume,) or path
        The b-values in s/mm².
    bvecs : (volume, 3), (3, volume) or path
        The gradient directions in FSL's convention, as a .bvec file holds them.
    metadata : dict or path, optional
        The BIDS sidecar. Without `SliceTiming`, each volume gets a single pose.
    mask : (x, y, z), optional
        A brain mask, drawn on the volume `settings.mask_volume` or else at the head's mean pose.
    field : (x, y, z), optional
        The B0 field in Hz, with the head as in the volume `settings.field_volume` (by default, 0).
    phase : (x, y, z, volume), optional
        The phase in radians or in scanner units. With it, the data have no noise floor.
    reversed_b0 : (x, y, z) or (x, y, z, volume), optional
        b=0 volumes with the opposite phase encoding, or a list of such images. The field is
        estimated from them.
    reversed_metadata : dict or path, optional
        Their sidecar. By default, they have the first run's readout time and opposite direction.
    anat : NiBabel image or path, optional
        A T1w or T2w image, in whose space the result is returned too. With
        `settings.field_from_anat` it gives the field, and `output_spaces` decides the spaces.
    settings : Settings, dict or path, optional
        The result of `load_settings`, or what it takes. Without it, the defaults apply.
    threads : int
        The number of threads, or -1 for all cores. The result does not depend on it.

    Returns
    -------
    Corrected
        The series, its coefficients, each slice's pose and weight, and the quality measures.

    References
    ----------
    Christiaens et al., Scattered slice SHARD reconstruction for motion correction in multi-shell
    diffusion MRI. NeuroImage 225 (2021), 117437. doi:10.1016/j.neuroimage.2020.117437

    Examples
    --------
    >>> import nibabel as nib
    >>> image, table = nib.load("dwi.nii.gz"), (np.loadtxt("dwi.bval"), np.loadtxt("dwi.bvec"))
    >>> result = correct(image.get_fdata(), image.affine, *table, metadata="dwi.json")
    >>> result.series.shape == image.shape
    True
    """
    with serial_blas():
        scan, settings = describe_arrays(
            data=data,
            affine=affine,
            bvals=bvals,
            bvecs=bvecs,
            metadata=metadata,
            phase=phase,
            reversed_b0=reversed_b0,
            reversed_metadata=reversed_metadata,
            mask=mask,
            field=field,
            anat=anat,
            settings=as_settings(settings),
        )
        found = correct_in_memory(scan, settings, threads, keep=RESULT)
        result = Result(settings=settings, threads=threads, **found)

        def on(grid: OutputGrid, fit: Coefficients, measured: np.ndarray | None) -> Corrected:
            space = Space.of(result.acquisition, grid, fit, measured, settings.method, threads)
            return _as_arrays(result, space)

        own = on(result.own_grid, result.fit or result.restored, result.measured)
        if not (result.anat_grid and result.anat_fit):
            return own
        return replace(own, anatomical=on(result.anat_grid, result.anat_fit, result.anat_measured))


def correct_in_memory(
    scan: Scan, settings: Settings, threads: int, *, keep: Sequence[str], then: Table = ()
) -> Values:
    for warning in scan.warnings:
        logger.warning(warning)
    steps = [*table.correction(scan, settings), *table.result(scan, settings), *then]
    return run_in_memory(steps, given_values(scan), settings, keep=keep, threads=threads)


def _as_arrays(result: Result, space: Space) -> Corrected:
    acquisition, scan, unit = result.acquisition, result.acquisition.scan, result.scanner.unit
    grid, fitted, series = space.grid, space.coefficients, space.measured
    if series is None:
        series = summed(grid, model_factors(scan, fitted, unit), fitted.images)
    return Corrected(
        series=series,
        bvals=scan.bvalues,
        bvecs=fsl_vectors(grid.turned(scan.directions), grid.affine),
        coefficients=summed(grid, mssh_factors(scan, fitted, unit, grid), fitted.images),
        shells=np.array([shell.bvalue for shell in scan.shells]),
        mask=result.mask_on(grid),
        poses=_by_slice(acquisition, log_pose(result.poses)),
        weights=_by_slice(acquisition, result.weights.shots),
        warnings=result.warnings,
        affine=grid.affine,
        filled=result.filled,
        quality=result.quality,
        field=result.field_on(grid),
        transform=grid.pose,
        grad_dev=grad_dev(scan, grid) if deviates(scan, space.measured is not None) else None,
    )


def _by_slice(acquisition: Acquisition, of_shots: np.ndarray) -> np.ndarray:
    scan = acquisition.scan
    slices = max(run.stack_shape[0] for run in scan.runs)
    values = np.full((len(scan.bvalues), slices, *of_shots.shape[1:]), np.nan)
    for shot, volume in enumerate(acquisition.volume_of_shot):
        values[volume, list(acquisition.slices_of_shot[shot])] = of_shots[shot]
    return values
