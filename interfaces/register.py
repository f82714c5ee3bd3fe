"""Registration of the slices to their prediction."""

from typing import Any

from nipype.interfaces.base import File, TraitedSpec, traits

from shard_nipype.interfaces.inputs import Inputs
from shard_nipype.interfaces.outputs import Outputs
from shard_nipype.interfaces.scan_step import FitInputSpec, ScanStep, file_of
from shard_nipype.io.shot_files import write_poses
from shard_nipype.pipeline.epochs import register


class RegisterInputSpec(FitInputSpec):
    coefficients_file = file_of("coefficients", mandatory=True)
    level = traits.Enum("shot", "volume", usedefault=True, desc="the unit that gets a pose")
    fwhm = traits.Range(0.0, 10.0, 2.0, usedefault=True, desc="the smoothing's width in voxels")
    iterations = traits.Range(
        1, 100, 10, usedefault=True, desc="the most Levenberg-Marquardt steps"
    )
    restart = traits.Bool(
        False, usedefault=True, desc="also start from neighbouring volumes' poses"
    )
    measurements_file = file_of("measurements", "none (it is read only with `skip`)")


class RegisterOutputSpec(TraitedSpec):
    poses_file = File(exists=True, desc="TSV of each shot's pose, not filtered over time")
    measurements_file = file_of("measurements")


class Register(ScanStep):
    """Align each shot or volume with its prediction, starting from `poses_file`.

    A pose μ has six parameters in se(3), in mm and radians. exp(μ) maps points of the scanner to
    the reconstruction. A shot is the set of slices that are excited together.

    References
    ----------
    Christiaens et al., Scattered slice SHARD reconstruction for motion correction in multi-shell
    diffusion MRI. NeuroImage 225 (2021), 117437. doi:10.1016/j.neuroimage.2020.117437

    Examples
    --------
    In a folder with `dwi.nii.gz`, `dwi.bval`, `dwi.bvec` and `dwi.json`:

    >>> from pathlib import Path
    >>> from shard_nipype.interfaces import Reconstruct
    >>> mean = Reconstruct(in_file="dwi.nii.gz", lmax=0).run().outputs.coefficients_file
    >>> step = Register(in_file="dwi.nii.gz", coefficients_file=mean, level="volume")
    >>> Path(step.run().outputs.poses_file).read_text().split()[3:9]
    ['t_x', 't_y', 't_z', 'r_x', 'r_y', 'r_z']
    """

    input_spec = RegisterInputSpec
    output_spec = RegisterOutputSpec

    def correct(self, given: Inputs, out: Outputs) -> dict[str, Any]:
        options = {name: given.get(name) for name in ("level", "fwhm", "iterations", "restart")}
        found = register(**given.of_fit, **options, create=out.create)
        path, poses = out.folder / "registered.tsv", found.poses[found.unit_of_shot]
        poses_file = write_poses(path, given.acquisition, poses)
        return out.write(measurements=found) | {"poses_file": poses_file}
