"""The last step of the reconstruction."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, TraitedSpec

from shard_nipype.interfaces.scan_step import FitInputSpec, Inputs, ScanStep, file_of
from shard_nipype.interfaces.stack_file import write_report
from shard_nipype.io.coefficient_files import write_coefficients
from shard_nipype.io.scan_files import write_acquisition
from shard_nipype.outputs.restore import restore


class RestoreSignalInputSpec(FitInputSpec):
    coefficients_file = file_of("coefficients", mandatory=True)
    field_file = file_of("field", "none")


class RestoreSignalOutputSpec(TraitedSpec):
    coefficients_file = file_of("coefficients")
    restored_file = file_of("restored")
    acquisition_file = file_of("acquisition")
    report_file = File(exists=True, desc="JSON: what the step did and found")


class RestoreSignal(ScanStep):
    """Fit the unwarped slices with the local prior, and take out the noise floor and ringing."""

    input_spec = RestoreSignalInputSpec
    output_spec = RestoreSignalOutputSpec

    def correct(self, given: Inputs, folder: Path) -> dict[str, Any]:
        found = restore(
            given.series,
            given.motion,
            given.weights,
            given.mask,
            given.coefficients,
            given.settings,
            threads=given.threads,
        )
        acquisition, unit, threads = found.acquisition, given.gains.unit, given.threads
        fit = restored = write_coefficients(
            folder / "fit.nii", acquisition, found.fit, unit, threads
        )
        if found.signal is not found.fit:
            path = folder / "signal.nii"
            restored = write_coefficients(path, acquisition, found.signal, unit, threads)
        return {
            "coefficients_file": fit,
            "restored_file": restored,
            "acquisition_file": write_acquisition(folder / "acquisition.json", acquisition),
            "report_file": write_report(folder / "report.json", found.report),
        }
