"""The whole correction as one interface."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, InputMultiObject

from shard_nipype.arguments import as_settings, per_run
from shard_nipype.interfaces.base import SettingsTrait, StepInputSpec, StepInterface
from shard_nipype.interfaces.scan_outputs import ScanOutputs, ScanOutputsOutputSpec
from shard_nipype.interfaces.scan_step import files_per_run
from shard_nipype.pipeline import table
from shard_nipype.pipeline.arrays import correct_in_memory
from shard_nipype.pipeline.step import steps_in
from shard_nipype.planning.plain import with_images
from shard_nipype.planning.plan import plan_files

_FOLDERS = ("derivatives", "figures", "anatomy")


class CorrectInputSpec(StepInputSpec):
    in_file = files_per_run("the 4-D series, as NIfTI or .mif", mandatory=True)
    bval_file = files_per_run("the b-values; by default, those beside the series or in its header")
    bvec_file = files_per_run("the FSL directions, likewise")
    sidecar_file = files_per_run("the BIDS sidecar, likewise")
    phase_file = files_per_run("the phase, in radians or scanner units")
    reversed_b0_file = InputMultiObject(
        File(exists=True), desc="b=0 images with the opposite phase encoding"
    )
    mask_file = File(exists=True, desc="a brain mask; by default, it is found in the series")
    field_file = File(exists=True, desc="the B0 field, in any form that `--field` takes")
    anat_file = File(exists=True, desc="a T1w or T2w image, in whose space to write the result too")
    settings = SettingsTrait(desc="from load_settings, or a dict; without it, the defaults apply")


class CorrectOutputSpec(ScanOutputsOutputSpec):
    out_file = File(exists=True, desc="the same as dwi_file, under the other interfaces' name")


class Correct(StepInterface):
    """Correct one scan for motion, outliers and distortion, as `shard correct` does.

    Its files are read only when it runs, so they can come from earlier nodes. It works in memory,
    and an interrupted run starts over; `init_scan_wf` resumes, and needs less memory.

    References
    ----------
    Christiaens et al., Scattered slice SHARD reconstruction for motion correction in multi-shell
    diffusion MRI. NeuroImage 225 (2021), 117437. doi:10.1016/j.neuroimage.2020.117437

    Examples
    --------
    >>> import nibabel as nib
    >>> outputs = Correct(in_file="dwi.nii.gz", field_file="fieldmap.nii.gz").run().outputs
    >>> nib.load(outputs.out_file).shape == nib.load("dwi.nii.gz").shape
    True
    """

    input_spec = CorrectInputSpec
    output_spec = CorrectOutputSpec

    def run_step(self, folder: Path) -> dict[str, Any]:
        given = self.optional
        images = {name: given(f"{name}_file") for name in ("mask", "field", "anat")}
        settings = with_images(as_settings(given("settings")), **images)
        for name in ("bval_file", "bvec_file", "sidecar_file", "phase_file"):
            per_run(name, given(name) or [], len(given("in_file")))
        scan = plan_files(
            dwi=given("in_file"),
            bval=given("bval_file"),
            bvec=given("bvec_file"),
            settings=settings,
            sidecar=given("sidecar_file"),
            phase=given("phase_file"),
            reversed_b0=given("reversed_b0_file"),
        )
        writing = [
            replace(step, options={**step.options, "folder": folder})
            for step in steps_in(table.files(scan))
        ]
        threads = self.inputs.num_threads
        found = correct_in_memory(scan, settings, threads, keep=_FOLDERS, then=writing)
        folders = {name: str(path) for name, path in found.items() if path}
        outputs = ScanOutputs(prefix=scan.name, **folders).run_step(folder)
        return outputs | {"out_file": outputs["dwi_file"]}
