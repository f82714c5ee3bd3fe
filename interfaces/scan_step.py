"""What the public steps of the correction share: the files that they can be given."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, InputMultiObject, traits

from shard_nipype.interfaces.base import SettingsTrait, StepInputSpec, StepInterface
from shard_nipype.interfaces.inputs import Inputs
from shard_nipype.interfaces.outputs import Outputs

_FILES = {
    "acquisition": "JSON from FindStart: the scan's description and its grid",
    "poses": "TSV of t_x, t_y, t_z (mm) and r_x, r_y, r_z (rad), by shot or by volume",
    "weights": "TSV with a weight from 0 to 1, by shot or by volume",
    "mask": "the brain mask, in the space of the reconstruction",
    "drawn_mask": "a mask that was drawn on the acquired images",
    "coefficients": "spherical harmonics of each shell, with a JSON sidecar",
    "gains": "JSON: the intensity gains of the scanner",
    "field": "the B0 field in Hz, from ImportField",
    "eddy": "JSON: the eddy currents",
    "measurements": "JSON: each measured pose, its information matrix and its intensity scale",
}


def file_of(name: str, default: str = "", **options: Any) -> File:
    """The trait for one of the files that the steps hand to each other."""
    return File(
        exists=True, desc=_FILES[name] + f"; by default, {default}" * bool(default), **options
    )


def files_per_run(desc: str, **options: Any) -> InputMultiObject:
    return InputMultiObject(File(exists=True), desc=f"{desc}; a list has one per run", **options)


class ScanInputSpec(StepInputSpec):
    acquisition_file = file_of("acquisition", mandatory=True)
    settings = SettingsTrait(desc="from load_settings, or a dict; without it, the defaults apply")
    skip = traits.Bool(
        False,
        usedefault=True,
        desc="do nothing, and return the inputs as the outputs of the same names",
    )


class PlainSeriesInputSpec(ScanInputSpec):
    in_file = files_per_run("the 4-D series", mandatory=True)
    bval_file = File(exists=True, desc="the b-values; by default, the .bval beside the series")
    bvec_file = File(
        exists=True, desc="the FSL directions; by default, the .bvec beside the series"
    )
    sidecar_file = File(
        exists=True, desc="the BIDS sidecar; by default, any .json beside the series"
    )
    acquisition_file = file_of("acquisition", "both follow from the series and its sidecar")


class SeriesInputSpec(PlainSeriesInputSpec):
    pixel_weights_file = files_per_run("a weight from 0 to 1 for each sample of the series")
    poses_file = file_of("poses", "the head is at rest")


class FitInputSpec(SeriesInputSpec):
    weights_file = file_of("weights", "all are 1")
    patches_file = files_per_run("weights of local outliers, from WeighOutliers")
    mask_file = file_of("mask", "it is found in the series")
    gains_file = file_of("gains", "none")


class ScanStep(StepInterface):
    """A step whose `correct` calls the function that the table of steps names."""

    def correct(self, given: Inputs, out: Outputs) -> dict[str, Any]:
        raise NotImplementedError

    def needs_gradients(self) -> bool:
        return True

    def run_step(self, folder: Path) -> dict[str, Any]:
        given = Inputs(self.inputs, gradients=self.needs_gradients())
        if self.inputs.skip:
            return {name: given.get(name) for name in self.output_spec().copyable_trait_names()}
        return self.correct(given, Outputs(given, folder))
