"""The reconstruction."""

from typing import Any

import numpy as np
from nipype.interfaces.base import File, TraitedSpec, traits

from shard_nipype.errors import InputError
from shard_nipype.interfaces.inputs import Inputs
from shard_nipype.interfaces.outputs import Outputs
from shard_nipype.interfaces.scan_step import FitInputSpec, ScanStep, file_of
from shard_nipype.io.gradients import write_gradients
from shard_nipype.outputs.images import model_factors, write_summed
from shard_nipype.pipeline.epochs import reconstruct


class ReconstructInputSpec(FitInputSpec):
    coefficients_file = file_of("coefficients", "the solver starts from zero")
    lmax = traits.Union(
        None, traits.Range(0, 12), desc="the highest harmonic order; by default, each shell's own"
    )
    iterations = traits.Range(
        0, desc="the most conjugate-gradient iterations; by default, enough from zero"
    )
    for_registration = traits.Bool(
        False,
        usedefault=True,
        desc="with `lmax`, keep orders so low that no volume predicts itself",
    )
    write_series = traits.Bool(True, usedefault=True, desc="also write the fitted series")


class ReconstructOutputSpec(TraitedSpec):
    coefficients_file = file_of("coefficients")
    out_file = File(exists=True, desc="the fitted signal of a still head, at the series' gradients")
    bval_file = File(exists=True, desc="the b-values of `out_file`")
    bvec_file = File(exists=True, desc="the directions of `out_file`, in FSL's convention")


class Reconstruct(ScanStep):
    """Fit each shell's spherical harmonics to the weighted slices at their poses.

    The coefficients x minimise Σₛ wₛ ‖yₛ − Bₛ M(μₛ) Qₛ(μₛ) x‖² + π(x), for slices yₛ with the
    weights wₛ and poses μₛ, and the regulariser π. They are in MRtrix3's basis and in world axes,
    shell after shell along the fourth axis.

    References
    ----------
    Christiaens et al., Scattered slice SHARD reconstruction for motion correction in multi-shell
    diffusion MRI. NeuroImage 225 (2021), 117437. doi:10.1016/j.neuroimage.2020.117437

    Examples
    --------
    In a folder with `dwi.nii.gz`, `dwi.bval`, `dwi.bvec` and `dwi.json`:

    >>> import nibabel as nib
    >>> outputs = Reconstruct(in_file="dwi.nii.gz", poses_file="poses.tsv").run().outputs
    >>> nib.load(outputs.out_file).shape == nib.load("dwi.nii.gz").shape
    True
    """

    input_spec = ReconstructInputSpec
    output_spec = ReconstructOutputSpec

    def correct(self, given: Inputs, out: Outputs) -> dict[str, Any]:
        acquisition, weights, iterations = given.acquisition, given.weights, given.get("iterations")
        scan, unit, threads = acquisition.scan, given.gains.unit, given.threads
        if given.alone and not np.bincount(acquisition.shell_of_shot, weights.shots).all():
            remedy = "Give some of its shots a weight, or take it out of the series."
            raise InputError(given.get("weights_file"), "leaves a shell without any weight", remedy)
        if (lmax := given.get("lmax")) and lmax % 2:
            raise InputError("lmax", f"is {lmax}", "Give an even order.")
        coefficients = reconstruct(
            **given.of_fit,
            iterations=2 * given.method.final_iterations if iterations is None else iterations,
            lmax=lmax,
            for_registration=self.inputs.for_registration,
        )
        outputs = out.write(coefficients=coefficients)
        if not self.inputs.write_series:
            return outputs
        stem, affine = out.folder / "fitted", np.array(scan.runs[0].affine)
        factors, series = model_factors(scan, coefficients, unit), stem.with_suffix(".nii")
        write_summed(series, acquisition, factors, coefficients.images, threads)
        bval, bvec, _ = write_gradients(stem, scan.bvalues, scan.directions, affine)
        return outputs | {"out_file": series, "bval_file": bval, "bvec_file": bvec}
