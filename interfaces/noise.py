"""The record of a run's noise."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, traits

from shard_nipype.interfaces.base import Step
from shard_nipype.interfaces.stack_file import (
    StackFile,
    StackInputSpec,
    StackOutputSpec,
    write_report,
)
from shard_nipype.io.records import write_record
from shard_nipype.preprocessing.denoise import remove_phase
from shard_nipype.preprocessing.steps import measure_noise
from shard_nipype.settings import Settings


class MeasureNoiseInputSpec(StackInputSpec):
    phase_file = File(exists=True, desc="the phase, in radians or (in a NIfTI) in scanner units")
    settings = traits.Instance(Settings, mandatory=True, desc="what will be done to the slices")


class MeasureNoiseOutputSpec(StackOutputSpec):
    out_file = File(exists=True, desc="the real part, where the fit takes that; or else in_file")
    record_file = File(exists=True, desc="JSON: the noise's level, map and coils")


class MeasureNoise(Step):
    """Measure a run's noise on its slices as they were acquired."""

    input_spec = MeasureNoiseInputSpec
    output_spec = MeasureNoiseOutputSpec

    def run_step(self, folder: Path) -> dict[str, Any]:
        file = StackFile(self.inputs.in_file, self.optional("slice_axis"))
        settings, threads = self.inputs.settings, self.inputs.num_threads
        phase_file, out_file = self.optional("phase_file"), self.inputs.in_file
        phase = file.read_phase(phase_file) if phase_file and settings.fits_noise else None
        series, report = file.series, file.report(self.optional("label"))
        if phase is not None:
            out_file, series = file.create_series(folder / "real")
            remove_phase(file.series, phase, series, threads)
        noise = measure_noise(series, settings, report, has_phase=bool(phase_file), threads=threads)
        return {
            "out_file": out_file,
            "record_file": write_record(folder / "noise.json", noise),
            "report_file": write_report(folder / "report.json", report),
        }
