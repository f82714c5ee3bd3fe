"""Output grids other than the acquired one, and the fit on them."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, TraitedSpec, traits

from shard_nipype.geometry.output_grid import OutputGrid
from shard_nipype.interfaces.reconstruct import CoefficientsOutputSpec
from shard_nipype.interfaces.scan_step import (
    FitInputSpec,
    Inputs,
    ScanInputSpec,
    ScanStep,
    file_of,
    logger,
)
from shard_nipype.io.coefficient_files import write_coefficients
from shard_nipype.io.records import write_record
from shard_nipype.io.space_files import read_grid, write_grid
from shard_nipype.outputs.anatomy import align_anatomy, anatomical_grid, read_anatomy
from shard_nipype.outputs.refit import fit_on_grid

GRID = "JSON: the output's voxels, and their place in the reconstruction"


class GridOutputSpec(TraitedSpec):
    grid_file = File(exists=True, desc=GRID)


class IsotropicGridInputSpec(ScanInputSpec):
    resolution = traits.Range(0.0, exclude_low=True, mandatory=True, desc="the voxels' size in mm")


class IsotropicGrid(ScanStep):
    """Fill the first run's field of view with isotropic voxels."""

    input_spec = IsotropicGridInputSpec
    output_spec = GridOutputSpec

    def correct(self, given: Inputs, folder: Path) -> dict[str, Any]:
        grid = OutputGrid.of(given.acquisition).respaced(self.inputs.resolution)
        return {"grid_file": write_grid(folder / "grid.json", grid)}


class AlignAnatomyInputSpec(ScanInputSpec):
    anat_file = File(exists=True, mandatory=True, desc="an image of the head, in any contrast")
    spacing = traits.List(
        traits.Float(), minlen=3, maxlen=3, mandatory=True, desc="of the output along x, y, z in mm"
    )
    coefficients_file = file_of("coefficients", mandatory=True)
    mask_file = file_of("mask", mandatory=True)
    gains_file = file_of("gains", mandatory=True)


class AlignAnatomyOutputSpec(GridOutputSpec):
    alignment_file = File(exists=True, desc="JSON: the pose, how well it fits, and any warnings")


class AlignAnatomy(ScanStep):
    """Align the reconstruction rigidly with an anatomical image, and lay a grid in its space."""

    input_spec = AlignAnatomyInputSpec
    output_spec = AlignAnatomyOutputSpec

    def correct(self, given: Inputs, folder: Path) -> dict[str, Any]:
        acquisition, path = given.acquisition, Path(self.inputs.anat_file)
        anatomy = read_anatomy(path)
        alignment = align_anatomy(acquisition, given.coefficients, given.mask, anatomy, path.name)
        for warning in alignment.warnings:
            logger.warning(warning)
        grid = anatomical_grid(anatomy, np.array(self.inputs.spacing), acquisition, alignment.pose)
        return {
            "grid_file": write_grid(folder / "grid.json", grid),
            "alignment_file": write_record(folder / "alignment.json", alignment),
        }


class FitOnGridInputSpec(FitInputSpec):
    coefficients_file = file_of("coefficients", mandatory=True)
    restored_file = file_of("restored", "they have neither")
    grid_file = File(exists=True, mandatory=True, desc=GRID)


class FitOnGrid(ScanStep):
    """Fit the unwarped slices on an output's grid, starting from the final reconstruction.

    The coefficients stay in the reconstruction's world.
    """

    input_spec = FitOnGridInputSpec
    output_spec = CoefficientsOutputSpec

    def correct(self, given: Inputs, folder: Path) -> dict[str, Any]:
        grid, path = read_grid(self.inputs.grid_file), folder / "coefficients.nii"
        fit = given.poses, given.weights, given.mask, given.coefficients, given.method
        found = fit_on_grid(grid, given.series, *fit, signal=given.restored, threads=given.threads)
        there = replace(given.acquisition, grid=grid.head)
        return {"coefficients_file": write_coefficients(path, there, found, given.gains.unit)}
