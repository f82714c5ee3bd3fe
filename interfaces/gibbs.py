"""Gibbs ringing removal for a run."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from shard_nipype.errors import InputError
from shard_nipype.interfaces.base import StepInterface
from shard_nipype.interfaces.stack_file import StackFile, StackInputSpec, StackOutputSpec
from shard_nipype.pipeline.slices import degibbs


class DegibbsInputSpec(StackInputSpec):
    method = traits.Enum(
        "kellner", "auto", usedefault=True, desc="auto unrings only a series that is seen to ring"
    )
    raw_file = File(
        exists=True,
        desc="the series before denoising, in which to look for ringing and interpolation; "
        "by default, in_file",
    )


class DegibbsOutputSpec(StackOutputSpec):
    out_file = File(
        exists=True, desc="the series without ringing; under auto, in_file if it has none"
    )


class Degibbs(StepInterface):
    """Remove Gibbs ringing within each slice, by local sub-voxel shifts.

    Exact zeros are missing samples and stay zero; NaN becomes zero. The output is float32, on the
    input's grid: uncompressed NIfTI, or .npy for a .npy. The gradients and the sidecar go with
    `out_file`, so a later interface needs no other connection.

    References
    ----------
    Kellner et al., Gibbs-ringing artifact removal based on local subvoxel-shifts. Magnetic
    Resonance in Medicine 76 (2016), 1574–1581. doi:10.1002/mrm.26054

    Examples
    --------
    >>> import nibabel as nib, numpy as np, tempfile
    >>> folder = tempfile.TemporaryDirectory()
    >>> box = np.repeat([10.0, 110.0, 10.0], [100, 120, 100])
    >>> line = np.fft.irfft(np.fft.rfft(box)[:17], 32) / 10  # as a scanner samples it
    >>> image = nib.Nifti1Image(np.tile(line[:, None, None], (1, 32, 4)), np.eye(4))
    >>> nib.save(image, f"{folder.name}/b0.nii.gz")
    >>> outputs = Degibbs(in_file=f"{folder.name}/b0.nii.gz").run(cwd=folder.name).outputs
    >>> bool(line.max() > 117), bool(nib.load(outputs.out_file).get_fdata().max() < 112)
    (True, True)
    >>> folder.cleanup()
    """

    input_spec = DegibbsInputSpec
    output_spec = DegibbsOutputSpec

    def run_step(self, folder: Path) -> dict[str, Any]:
        file = StackFile.of(self, folder)
        found = degibbs(
            file.series,
            self._raw_series(file, folder),
            method=self.inputs.method,
            interpolation=self.inputs.interpolation,
            label=self.optional("label") or file.path.name,
            allocate=file.allocate,
            threads=self.inputs.num_threads,
        )
        differs = file.missing or file.has_given_labels or self.inputs.method != "auto"
        if found["slices"] is file.series and differs:
            file.allocate("unringed", 0, file.series.shape, np.float32, 1.0)[...] = file.series
        report_file = file.write_report(folder / "unringing.json", found["report"])
        return file.outputs() | {"report_file": report_file}

    def _raw_series(self, file: StackFile, folder: Path) -> np.ndarray:
        path = self.optional("raw_file")
        if not path or file.path.samefile(path):
            return file.series
        raw = StackFile(path, file.slice_axis, folder).series
        if raw.shape != file.series.shape:
            cause = f"has another shape than {file.path.name}"
            raise InputError(path, cause, "Give the same series as it was before denoising.")
        return raw
