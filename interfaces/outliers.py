"""The weights of shots, and of patches within them."""

from typing import Any

from nipype.interfaces.base import File, OutputMultiObject, TraitedSpec, traits

from shard_nipype.interfaces.inputs import Inputs
from shard_nipype.interfaces.outputs import Outputs
from shard_nipype.interfaces.scan_step import FitInputSpec, ScanStep, file_of
from shard_nipype.outliers.shots import weigh_outliers


class WeighOutliersInputSpec(FitInputSpec):
    coefficients_file = file_of("coefficients", mandatory=True)
    local = traits.Bool(False, usedefault=True, desc="weigh patches of slices as well as shots")


class WeighOutliersOutputSpec(TraitedSpec):
    weights_file = File(exists=True, desc="TSV of each shot's weight; its sidecar has the mixtures")
    patches_file = OutputMultiObject(
        File(exists=True), desc="with `local`, the weights of local outliers at every second pixel"
    )


class WeighOutliers(ScanStep):
    """Weigh each shot by its probability of being an inlier, judged from its residual.

    `weights_file` and `patches_file`, as inputs, are those that the coefficients were fitted with.

    References
    ----------
    Christiaens et al., Scattered slice SHARD reconstruction for motion correction in multi-shell
    diffusion MRI. NeuroImage 225 (2021), 117437. doi:10.1016/j.neuroimage.2020.117437

    Examples
    --------
    In a folder with `dwi.nii.gz`, `dwi.bval`, `dwi.bvec` and `dwi.json`:

    >>> from pathlib import Path
    >>> from shard_nipype.interfaces import Reconstruct
    >>> given = {"in_file": "dwi.nii.gz", "poses_file": "poses.tsv"}
    >>> fit = Reconstruct(**given, lmax=2, for_registration=True).run().outputs
    >>> outputs = WeighOutliers(**given, coefficients_file=fit.coefficients_file).run().outputs
    >>> Path(outputs.weights_file).read_text().split()[:4]
    ['volume', 'slices', 'run', 'weight']
    """

    input_spec = WeighOutliersInputSpec
    output_spec = WeighOutliersOutputSpec

    def correct(self, given: Inputs, out: Outputs) -> dict[str, Any]:
        return out.write(weights=weigh_outliers(**given.of_fit, local=self.inputs.local))
