"""Judging the result, and writing it."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import Directory, File, TraitedSpec, traits

from shard_nipype.geometry.output_grid import OutputGrid
from shard_nipype.interfaces.base import Step, StepInputSpec
from shard_nipype.interfaces.scan_step import (
    FitInputSpec,
    Inputs,
    ScanInputSpec,
    ScanStep,
    file_of,
    logger,
)
from shard_nipype.io.coefficient_files import read_coefficients
from shard_nipype.io.records import decode, read_record, write_record
from shard_nipype.io.space_files import read_grid
from shard_nipype.io.stack_images import map_stack
from shard_nipype.io.text import read_json
from shard_nipype.io.tsv import TsvFile
from shard_nipype.io.workfiles import map_image
from shard_nipype.model.bounds import within_bounds
from shard_nipype.outputs.anatomy import Alignment
from shard_nipype.outputs.derivatives import write_derivatives
from shard_nipype.outputs.result import Result, Space
from shard_nipype.outputs.spaces import write_anatomy
from shard_nipype.quality.assessment import Assessment, assess


class ResultInputSpec(ScanInputSpec):
    coefficients_file = file_of("coefficients", mandatory=True)
    field_file = file_of("field")
    eddy_file = file_of("eddy")
    history_file = file_of("history", mandatory=True)


class AssessInputSpec(ResultInputSpec, FitInputSpec):
    measurements_file = file_of("measurements", mandatory=True)


class AssessOutputSpec(TraitedSpec):
    assessment_file = File(exists=True, desc="JSON: the figures of quality, and the warnings")
    encodings_file = File(exists=True, desc="each encoding's b=0, before and after unwarping")


class Assess(ScanStep):
    """Check the result against itself and the metadata."""

    input_spec = AssessInputSpec
    output_spec = AssessOutputSpec

    def correct(self, given: Inputs, folder: Path) -> dict[str, Any]:
        assessment, encodings = assess(
            *(given.series, given.motion, given.weights, given.mask, given.coefficients),
            *(given.measurements, given.history, given.gains),
            threads=given.threads,
        )
        for warning in assessment.warnings:
            logger.warning(warning)
        outputs = {"assessment_file": write_record(folder / "assessment.json", assessment)}
        if encodings:
            outputs["encodings_file"] = path = str(folder / "encodings.npz")
            np.savez(path, labels=encodings.labels, before=encodings.before, after=encodings.after)
        return outputs


class WriteDerivativesInputSpec(ResultInputSpec):
    poses_file = file_of("poses", mandatory=True)
    weights_file = file_of("weights", mandatory=True)
    mask_file = file_of("mask", mandatory=True)
    gains_file = file_of("gains", mandatory=True)
    restored_file = file_of("restored", mandatory=True)
    report_file = File(exists=True, mandatory=True, desc="from RestoreSignal")
    assessment_file = File(exists=True, mandatory=True, desc="from Assess")
    metrics_file = File(exists=True, mandatory=True, desc="from MotionMetrics")
    confounds_file = File(exists=True, mandatory=True, desc="from MotionMetrics")
    signal_file = File(exists=True, mandatory=True, desc="from MeasureSignal")
    cnr_file = File(exists=True, mandatory=True, desc="from MeasureSignal")
    measured_file = File(
        exists=True, requires=["filled_file"], desc="from RestoreMeasured; by default, the model"
    )
    filled_file = File(exists=True, desc="from RestoreMeasured")
    grid_file = File(
        exists=True, requires=["fit_file"], desc="from IsotropicGrid; by default, the first run's"
    )
    fit_file = File(exists=True, desc="the coefficients on that grid, from FitOnGrid")
    alignment_file = File(
        exists=True, requires=["anat_grid_file", "anat_fit_file"], desc="from AlignAnatomy"
    )
    anat_grid_file = File(exists=True, desc="from AlignAnatomy")
    anat_fit_file = File(exists=True, desc="the coefficients on that grid, from FitOnGrid")
    anat_measured_file = File(exists=True, desc="the series on that grid, from RestoreMeasured")
    report_files = traits.List(
        traits.List(File(exists=True)), mandatory=True, desc="of each run's preprocessing"
    )


class WriteDerivativesOutputSpec(TraitedSpec):
    derivatives = Directory(exists=True, desc="holds the scan's files under their final names")
    anatomy = Directory(exists=True, desc="likewise the session's `anat` files, if it writes any")


class WriteDerivatives(ScanStep):
    """Write the scan's derivatives into the work folder, from where they are published."""

    input_spec = WriteDerivativesInputSpec
    output_spec = WriteDerivativesOutputSpec

    def correct(self, given: Inputs, folder: Path) -> dict[str, Any]:
        inputs, alignment = self.inputs, given.get("alignment_file")
        tables = [TsvFile(x) for x in (inputs.confounds_file, given.get("filled_file")) if x]
        first, *others = inputs.report_files
        result = Result(
            *(given.acquisition, given.restored, given.motion, given.weights, given.mask),
            *(given.gains, given.history),
            confounds={name: x.numbers(name, complete=False) for x in tables for name in x},
            metrics=_figures(inputs.metrics_file),
            signal=_figures(inputs.signal_file),
            cnr=map_stack(inputs.cnr_file, given.acquisition.scan.runs[0])[0],
            assessment=read_record(inputs.assessment_file, Assessment),
            reports=list(map(_merged, [[*first, inputs.report_file], *others])),
            own=_space(given, ""),
            anatomical=_space(given, "anat_") if alignment else None,
            alignment=read_record(alignment, Alignment) if alignment else None,
        )
        for report in result.reports:
            for warning in report["Warnings"]:
                logger.warning(warning)
        write_derivatives(result, given.settings, folder / "derivatives", threads=given.threads)
        outputs, anatomy = {"derivatives": folder / "derivatives"}, given.acquisition.scan.anatomy
        if alignment and anatomy and anatomy.written:
            outputs["anatomy"] = folder / "anat"
            write_anatomy(result, outputs["anatomy"])
        return outputs


def _figures(path: str) -> dict[str, float]:
    return decode(read_json(Path(path)), dict[str, float], Path(path).parent)


def _space(given: Inputs, prefix: str) -> Space:
    """From the inputs whose names start with `prefix`."""
    grid_file, fit, measured = (given.get(f"{prefix}{x}_file") for x in ("grid", "fit", "measured"))
    series = map_image(measured)[0].T if measured else None
    grid, coefficients = OutputGrid.of(given.acquisition), given.restored
    if grid_file:
        grid = read_grid(grid_file)
        there = replace(given.acquisition, grid=grid.head)
        coefficients = read_coefficients(fit, there, given.gains.unit)
    if given.method.bounds_signal:
        coefficients = within_bounds(coefficients, given.acquisition.scan, given.threads)
    return Space(grid, coefficients, series)


def _merged(paths: list[str]) -> dict[str, Any]:
    """The reports of one run's steps."""
    merged: dict[str, Any] = {"Warnings": [], "Assumptions": [], "Figures": {}}
    for report in (read_json(Path(path)) for path in paths):
        lists = {key: merged[key] + report[key] for key in ("Warnings", "Assumptions")}
        merged |= report | lists | {"Figures": merged["Figures"] | report["Figures"]}
    return merged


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


class ScanOutputs(Step):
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
