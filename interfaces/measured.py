"""The series that keeps what was measured."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, TraitedSpec

from shard_nipype.geometry.output_grid import OutputGrid
from shard_nipype.interfaces.scan_step import FitInputSpec, Inputs, ScanStep, file_of
from shard_nipype.interfaces.spaces import GRID
from shard_nipype.io.space_files import read_grid
from shard_nipype.io.stack_images import SeriesWriter
from shard_nipype.io.tsv import write_table
from shard_nipype.io.workfiles import create_image
from shard_nipype.outputs.measured import MeasuredSeries


class RestoreMeasuredInputSpec(FitInputSpec):
    coefficients_file = file_of("coefficients", mandatory=True)
    restored_file = file_of("restored", "they have neither")
    field_file = file_of("field", "none")
    eddy_file = file_of("eddy", "none")
    grid_file = File(exists=True, desc=f"{GRID}; by default, the first run's")


class RestoreMeasuredOutputSpec(TraitedSpec):
    out_file = File(exists=True, desc="the series of a still head, with each volume's own noise")
    filled_file = File(exists=True, desc="TSV: each volume's share of the brain that is the model")


class RestoreMeasured(ScanStep):
    """Put each volume's own slices back where they belong, and fill the rest in from the model.

    `in_file` is the series as it was acquired, still distorted.

    Examples
    --------
    In a folder with `dwi.nii.gz`, `dwi.bval`, `dwi.bvec` and `dwi.json`. At rest nothing changes:

    >>> import nibabel as nib
    >>> from shard_nipype.interfaces import Reconstruct
    >>> fit = Reconstruct(in_file="dwi.nii.gz").run().outputs.coefficients_file
    >>> outputs = RestoreMeasured(in_file="dwi.nii.gz", coefficients_file=fit).run().outputs
    >>> acquired, restored = (nib.load(x).get_fdata() for x in ("dwi.nii.gz", outputs.out_file))
    >>> np.allclose(restored, acquired, atol=0.01)
    True
    """

    input_spec = RestoreMeasuredInputSpec
    output_spec = RestoreMeasuredOutputSpec

    def correct(self, given: Inputs, folder: Path) -> dict[str, Any]:
        acquisition, path = given.acquisition, folder / "measured.nii"
        scratch, grid = SeriesWriter(folder, acquisition.scan.runs), given.get("grid_file")
        output = read_grid(grid) if grid else OutputGrid.of(acquisition)
        measured = MeasuredSeries(
            *(given.raw, given.motion, given.gains, given.weights, given.coefficients),
            given.method.model,
            signal=given.restored,
            allocate=scratch,
            threads=given.threads,
        )
        shape = (len(acquisition.directions), *output.shape[::-1])
        image = create_image(path, shape, np.float32, output.affine).T
        filled = measured.restore(output, given.mask, output.to_stack_order(image))
        for name in (name for names in scratch.files.values() for name in names):
            Path(name).unlink()
        write_table(folder / "filled.tsv", {"filled_fraction": filled.round(5)})
        return {"out_file": path, "filled_file": folder / "filled.tsv"}
