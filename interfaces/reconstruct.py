"""The reconstruction, and its reduction to the strongest SHARD components."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, TraitedSpec, traits

from shard_nipype.errors import InputError
from shard_nipype.interfaces.scan_step import (
    FitInputSpec,
    Inputs,
    ScanInputSpec,
    ScanStep,
    file_of,
)
from shard_nipype.io.coefficient_files import write_coefficients
from shard_nipype.io.gradients import write_gradients
from shard_nipype.model.directions import determined_orders
from shard_nipype.model.shard import learn_basis, reduce_rank
from shard_nipype.model.solver import reconstruct
from shard_nipype.outputs.images import model_factors, write_summed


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


class CoefficientsOutputSpec(TraitedSpec):
    coefficients_file = file_of("coefficients")


class ReconstructOutputSpec(CoefficientsOutputSpec):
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

    def correct(self, given: Inputs, folder: Path) -> dict[str, Any]:
        acquisition, weights, iterations = given.acquisition, given.weights, given.get("iterations")
        scan, unit, threads = acquisition.scan, given.gains.unit, given.threads
        if given.alone and not np.bincount(acquisition.shell_of_shot, weights.shots).all():
            remedy = "Give some of its shots a weight, or take it out of the series."
            raise InputError(given.get("weights_file"), "leaves a shell without any weight", remedy)
        coefficients = reconstruct(
            given.series.weighted(weights.patches),
            given.poses,
            weights.shots,
            given.mask,
            given.method,
            orders=self._orders(given),
            iterations=2 * given.method.final_iterations if iterations is None else iterations,
            start=given.coefficients if given.get("coefficients_file") else None,
            threads=threads,
        )
        path = folder / "coefficients.nii"
        outputs = {
            "coefficients_file": write_coefficients(path, acquisition, coefficients, unit, threads)
        }
        if not self.inputs.write_series:
            return outputs
        series, affine = folder / "fitted.nii", np.array(scan.runs[0].affine)
        factors = model_factors(scan, coefficients, unit)
        write_summed(series, acquisition, factors, coefficients.images, threads)
        bval, bvec, _ = write_gradients(folder / "fitted", scan.bvalues, scan.directions, affine)
        return outputs | {"out_file": series, "bval_file": bval, "bvec_file": bvec}

    def _orders(self, given: Inputs) -> tuple[int, ...]:
        lmax, known = given.get("lmax"), (given.acquisition, given.poses, given.weights.shots)
        if lmax is not None and lmax % 2:
            raise InputError("lmax", f"is {lmax}", "Give an even order.")
        if lmax is None or self.inputs.for_registration:
            return determined_orders(*known, lmax)
        return tuple(min(order, lmax) for order in determined_orders(*known))


class ReduceRankInputSpec(ScanInputSpec):
    coefficients_file = file_of("coefficients", mandatory=True)
    mask_file = file_of("mask", mandatory=True)
    gains_file = file_of("gains", mandatory=True)
    ranks = traits.List(traits.Int(), mandatory=True, desc="each component's highest band")


class ReduceRank(ScanStep):
    """Learn the SHARD basis, and keep its strongest components for registration."""

    input_spec = ReduceRankInputSpec
    output_spec = CoefficientsOutputSpec

    def correct(self, given: Inputs, folder: Path) -> dict[str, Any]:
        acquisition, path = given.acquisition, folder / "coefficients.nii"
        basis = learn_basis(given.coefficients, given.mask, acquisition.volumes_per_shell)
        reduced = reduce_rank(given.coefficients, basis, self.inputs.ranks)
        return {
            "coefficients_file": write_coefficients(path, acquisition, reduced, given.gains.unit)
        }
