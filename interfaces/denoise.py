"""MP-PCA denoising of a run."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, traits

from shard_nipype.interfaces.base import StepInterface
from shard_nipype.interfaces.stack_file import StackFile, StackInputSpec, StackOutputSpec
from shard_nipype.pipeline.slices import denoise


class DenoiseInputSpec(StackInputSpec):
    phase_file = File(exists=True, desc="the phase, in radians or (in a NIfTI) in scanner units")
    patch_size = traits.Union(None, traits.Int(), desc="in voxels; by default, to suit the series")
    noise_floor = traits.Enum(
        "off",
        "auto",
        usedefault=True,
        desc="auto also removes a magnitude's noise floor, where the noise map can be trusted",
    )


class DenoiseOutputSpec(StackOutputSpec):
    out_file = File(exists=True, desc="the denoised series; real-valued where a phase was given")
    noise_file = File(exists=True, desc="the noise level σ in each voxel; 0 where it is not known")


class Denoise(StepInterface):
    """Remove noise by Marchenko-Pastur principal component analysis (MP-PCA).

    Exact zeros are missing samples and stay zero; NaN becomes zero. The outputs are float32, on
    the input's grid: uncompressed NIfTI, or .npy for a .npy. The gradients and the sidecar go with
    `out_file`, so a later interface needs no other connection.

    References
    ----------
    Veraart et al., Denoising of diffusion MRI using random matrix theory. NeuroImage 142 (2016),
    394–406. doi:10.1016/j.neuroimage.2016.08.016

    Examples
    --------
    >>> import nibabel as nib, numpy as np, tempfile
    >>> folder = tempfile.TemporaryDirectory()
    >>> noisy = np.random.default_rng(0).normal(100, 5, (16, 16, 8, 30))
    >>> nib.save(nib.Nifti1Image(noisy, np.eye(4)), f"{folder.name}/dwi.nii.gz")
    >>> outputs = Denoise(in_file=f"{folder.name}/dwi.nii.gz").run(cwd=folder.name).outputs
    >>> round(float(nib.load(outputs.noise_file).get_fdata().mean()))
    5
    >>> folder.cleanup()
    """

    input_spec = DenoiseInputSpec
    output_spec = DenoiseOutputSpec

    def run_step(self, folder: Path) -> dict[str, Any]:
        file = StackFile.of(self, folder)
        phase = file.read_phase(phase_file) if (phase_file := self.optional("phase_file")) else None
        found = denoise(
            file.series,
            phase,
            patch_size=self.optional("patch_size"),
            noise_floor=self.inputs.noise_floor,
            interpolation=self.inputs.interpolation,
            label=self.optional("label") or file.path.name,
            allocate=file.allocate,
            threads=self.inputs.num_threads,
        )
        return file.outputs() | {
            "noise_file": file.write_map(folder / "noise", found["noise_map"]),
            "report_file": file.write_report(folder / "denoising.json", found["report"]),
        }
