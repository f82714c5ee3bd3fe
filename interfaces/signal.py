"""The figures of the signal's quality."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, TraitedSpec

from shard_nipype.interfaces.scan_step import FitInputSpec, Inputs, ScanStep, file_of, files_per_run
from shard_nipype.io.records import write_record
from shard_nipype.io.stack_images import create_stack, map_runs, map_stack
from shard_nipype.outputs.images import model_factors
from shard_nipype.quality.signal import (
    at_points,
    contrast_to_noise,
    neighbour_correlation,
    noise_level,
    sample_points,
    shell_labels,
)


class MeasureSignalInputSpec(FitInputSpec):
    coefficients_file = file_of("coefficients", mandatory=True)
    restored_file = file_of("restored", "they have neither")
    raw_files = files_per_run("the series as it was acquired, before denoising", mandatory=True)
    measured_file = File(exists=True, desc="from RestoreMeasured; by default, the model is judged")


class MeasureSignalOutputSpec(TraitedSpec):
    signal_file = File(exists=True, desc="JSON: the figures, by their columns' names")
    cnr_file = File(
        exists=True, desc="each shell's contrast to noise, on the reconstruction's grid"
    )


class MeasureSignal(ScanStep):
    """Find each shell's SNR and contrast to noise, and how well neighbours in q-space correlate.

    `in_file` is the unwarped series that the coefficients were fitted to.
    """

    input_spec = MeasureSignalInputSpec
    output_spec = MeasureSignalOutputSpec

    def correct(self, given: Inputs, folder: Path) -> dict[str, Any]:
        acquisition, coefficients, mask = given.acquisition, given.coefficients, given.mask
        scan, factors = acquisition.scan, model_factors(acquisition.scan, coefficients, 1.0)
        values, _ = map_runs(self.inputs.raw_files, acquisition)
        noise = noise_level(given.series)
        snr = given.restored.shell_means()[:, mask].mean(axis=1) / noise
        fitted = given.series.weighted(given.weights.patches), given.poses, given.weights.shots
        maps = contrast_to_noise(*fitted, coefficients, factors, given.method.model, given.threads)
        path = folder / "cnr.nii"
        create_stack(path, scan.runs[0], acquisition.grid, maps.shape, np.float32)[...] = maps
        cnr = [each[each != 0].mean() if each.any() else np.nan for each in maps[:, mask]]
        figures = {
            f"{name}_{label}": float(value)
            for name, ratios in (("snr", snr), ("cnr", cnr))
            for label, value in zip(shell_labels(scan), ratios, strict=True)
        }
        figures |= self._neighbours(given, values, factors)
        figures |= {"noise_sigma": noise * given.gains.unit} if noise > 0 else {}
        return {"signal_file": write_record(folder / "signal.json", figures), "cnr_file": path}

    def _neighbours(
        self, given: Inputs, raw: list[np.ndarray], factors: np.ndarray
    ) -> dict[str, float]:
        scan, affine = given.acquisition.scan, given.acquisition.grid.affine
        points = sample_points(given.acquisition)
        runs = zip(raw, scan.runs, strict=True)
        before = np.concatenate([at_points(x, run.stack_affine, points) for x, run in runs])
        if path := given.get("measured_file"):
            after = at_points(*map_stack(path, scan.runs[0])[:2], points)
        else:
            after = factors @ at_points(given.restored.images, affine, points)
        (brain,) = at_points(given.mask[None], affine, points)
        return {
            f"{stage}_{masked}neighbor_corr": neighbour_correlation(samples[:, where], scan)
            for stage, samples in (("raw", before), ("preproc", after))
            for masked, where in (("", slice(None)), ("masked_", brain))
        }
