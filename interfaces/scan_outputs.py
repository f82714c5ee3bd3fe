"""The output node of a scan's workflow."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import Directory, File, TraitedSpec, traits

from shard_nipype.interfaces.base import StepInputSpec, StepInterface

NAMED_FILES = {
    "dwi_file": "desc-preproc_dwi.nii.gz",
    "bval_file": "desc-preproc_dwi.bval",
    "bvec_file": "desc-preproc_dwi.bvec",
    "sidecar_file": "desc-preproc_dwi.json",
    "coefficients_file": "desc-shard_mssh.nii.gz",
    "basis_file": "desc-shard_basis.json",
    "mask_file": "desc-brain_mask.nii.gz",
    "reference_file": "dwiref.nii.gz",
    "cnr_file": "stat-cnr_dwimap.nii.gz",
    "field_file": "desc-preproc_fieldmap.nii.gz",
    "shots_file": "desc-shots_timeseries.tsv",
    "confounds_file": "desc-confounds_timeseries.tsv",
    "qc_file": "desc-image_qc.tsv",
}


class ScanOutputsInputSpec(StepInputSpec):
    derivatives = Directory(exists=True, mandatory=True, desc="the scan's files")
    figures = Directory(exists=True, mandatory=True, desc="the pictures for its page")
    anatomy = Directory(exists=True, desc="the session's `anat` files")
    prefix = traits.Str(mandatory=True, desc="the scan's name")


class ScanOutputsOutputSpec(TraitedSpec):
    derivatives = Directory(exists=True, desc="the scan's files")
    figures = Directory(exists=True, desc="the pictures for its page")
    anatomy = Directory(exists=True, desc="the session's `anat` files, if this scan writes them")
    anat_dwi_file = File(exists=True, desc="the series in anatomical space, with its files beside")


for _name, _suffix in NAMED_FILES.items():
    ScanOutputsOutputSpec.add_class_trait(_name, File(exists=True, desc=f"the `_{_suffix}`"))


class ScanOutputs(StepInterface):
    """An output node that can be read after a run: Nipype drops its own identity nodes."""

    input_spec = ScanOutputsInputSpec
    output_spec = ScanOutputsOutputSpec

    def run_step(self, folder: Path) -> dict[str, Any]:
        inputs = self.inputs
        paths = {
            x: Path(inputs.derivatives, f"{inputs.prefix}_{y}") for x, y in NAMED_FILES.items()
        }
        files = {name: str(path) for name, path in paths.items() if path.exists()}
        for path in Path(inputs.derivatives).glob(f"*_space-*_{NAMED_FILES['dwi_file']}"):
            files["anat_dwi_file"] = str(path)
        return files | {name: self.optional(name) for name in ("derivatives", "figures", "anatomy")}
