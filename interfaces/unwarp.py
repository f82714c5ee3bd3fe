"""Undoing susceptibility and eddy-current distortion."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, OutputMultiObject, TraitedSpec, traits

from shard_nipype.errors import InputError
from shard_nipype.interfaces.inputs import Inputs
from shard_nipype.interfaces.outputs import Outputs
from shard_nipype.interfaces.scan_step import ScanStep, SeriesInputSpec, file_of
from shard_nipype.scanner.unwarp import unwarp


class UnwarpInputSpec(SeriesInputSpec):
    field_file = file_of("field", "none")
    eddy_file = file_of("eddy", "none")
    gains_file = file_of("gains", "no gain is removed")
    compact = traits.Bool(
        False, usedefault=True, desc="write int16, with weights at every second pixel"
    )


class UnwarpOutputSpec(TraitedSpec):
    out_file = OutputMultiObject(
        File(exists=True), desc="the series; `in_file` if nothing distorts"
    )
    pixel_weights_file = OutputMultiObject(File(exists=True), desc="its samples' weights")


class Unwarp(ScanStep):
    """Resample each slice as it would be without distortion. The head's motion stays in it.

    The field moves with the head. Signal from voxel p lands at p + Hz × sign × readout along the
    phase encoding, so the sidecar needs `PhaseEncodingDirection` and `TotalReadoutTime`. Gradients
    are needed only with an `eddy_file`; without, any 4-D series keeps all its volumes.

    Examples
    --------
    In a folder with `dwi.nii.gz`, `dwi.bval`, `dwi.bvec` and `dwi.json`:

    >>> from shard_nipype.interfaces import ImportField
    >>> field = ImportField(in_file="fieldmap.nii.gz", units="Hz").run().outputs.field_file
    >>> Path(Unwarp(in_file="dwi.nii.gz", field_file=field).run().outputs.out_file).name
    'unwarped.nii'
    """

    input_spec = UnwarpInputSpec
    output_spec = UnwarpOutputSpec

    def needs_gradients(self) -> bool:
        return bool(self.optional("eddy_file"))

    def run_step(self, folder: Path) -> dict[str, Any]:
        outputs = super().run_step(folder)
        return outputs | {"out_file": outputs["out_file"] or self.inputs.in_file}

    def correct(self, given: Inputs, out: Outputs) -> dict[str, Any]:
        for run in given.scan.runs * bool(given.field):
            if not all(each and each.sign and each.readout for each in run.encodings):
                cause = "has no PhaseEncodingDirection with a sign, or no TotalReadoutTime"
                raise InputError(run.image, cause, "Give a sidecar_file that has both.")
        unwarp(
            given.raw,
            given.poses,
            given.field,
            given.scanner,
            compact=self.inputs.compact,
            allocate=out.allocate,
            threads=given.threads,
        )
        return {
            "out_file": out.allocated("unwarped"),
            "pixel_weights_file": out.allocated("weights") or given.get("pixel_weights_file"),
        }
