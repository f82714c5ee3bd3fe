"""A measured B0 field, from any of the forms that it comes in."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, TraitedSpec, traits

from shard_nipype.errors import InputError
from shard_nipype.interfaces.base import StepInputSpec, StepInterface
from shard_nipype.interfaces.inputs import logger
from shard_nipype.interfaces.scan_step import file_of
from shard_nipype.io.config import load_settings
from shard_nipype.io.field_files import write_field
from shard_nipype.io.field_import import load_field
from shard_nipype.io.findings import Findings
from shard_nipype.io.headers import MAX_VOLUMES, read_header
from shard_nipype.io.scan_files import read_acquisition
from shard_nipype.io.topup import CUBIC, QUADRATIC
from shard_nipype.pipeline.start import import_field
from shard_nipype.planning.fieldmaps import describe_field, files_from_settings
from shard_nipype.scan import MeasuredField


class ImportFieldInputSpec(StepInputSpec):
    in_file = File(
        exists=True, desc="a field map, a _phasediff image, or topup's field or _fieldcoef"
    )
    reference_file = File(exists=True, desc="an image on the grid of topup's input")
    magnitude_file = File(exists=True, desc="an undistorted image of the head in the field's pose")
    movpar_file = File(exists=True, desc="topup's _movpar.txt; by default, beside the _fieldcoef")
    units = traits.Enum("Hz", "rad/s", "T", desc="a map's units; by default, its sidecar's, or Hz")
    volume = traits.Int(desc="the volume whose head pose the field has; by default, 0")
    acquisition_file = file_of("acquisition", "none; with it, the scan's own field is imported")


class ImportFieldOutputSpec(TraitedSpec):
    field_file = File(
        exists=True, desc="the field in Hz, on its own grid; its sidecar records the head's pose"
    )


class ImportField(StepInterface):
    """Convert a measured B0 field to Hz, and extrapolate it smoothly where it was not measured.

    Examples
    --------
    In a folder with topup's coefficients, and the images that topup was given:

    >>> import nibabel as nib
    >>> step = ImportField(in_file="topup_fieldcoef.nii.gz", reference_file="dwi.nii.gz")
    >>> nib.load(step.run().outputs.field_file).shape == nib.load("dwi.nii.gz").shape[:3]
    True
    """

    input_spec = ImportFieldInputSpec
    output_spec = ImportFieldOutputSpec

    def run_step(self, folder: Path) -> dict[str, Any]:
        if not self.optional("in_file") and (path := self.optional("acquisition_file")):
            return {"field_file": write_field(folder, import_field(read_acquisition(path)))}
        b0 = load_field(source := self._described())
        for warning in b0.warnings:
            logger.warning(warning)
        # In a user's workflow, Nipype would delete a second image that is connected to nothing.
        b0 = replace(b0, reliability=None)
        return {"field_file": write_field(folder, b0, source.magnitude if b0.magnitude else None)}

    def _described(self) -> MeasuredField:
        if not self.optional("in_file"):
            raise InputError("in_file", "is not given", "Give the field's file.")
        given = {
            "field": self.inputs.in_file,
            "field_reference": self.optional("reference_file"),
            "field_magnitude": self.optional("magnitude_file"),
            "field_movpar": self.optional("movpar_file"),
            "field_units": self.optional("units"),
            "field_volume": self.optional("volume"),
        }
        settings = load_settings(**{name: x for name, x in given.items() if x is not None})
        files, findings = files_from_settings(settings, "sub-field"), Findings()
        grid = read_header(files.reference or files.image)
        if int(grid.nifti["intent_code"]) in (CUBIC, QUADRATIC):
            cause = "holds topup's coefficients, which do not say where their field lies"
            raise InputError(grid.path, cause, "Give topup's input as reference_file.")
        field = describe_field(files, grid, MAX_VOLUMES, settings, findings)
        for warning in findings.warnings:
            logger.warning(warning)
        return field
