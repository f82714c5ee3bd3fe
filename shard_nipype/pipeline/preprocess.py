"""A run's preprocessing in memory. `workflows/run.py` connects the same steps through files."""

import numpy as np

from shard_nipype.noise import Noise
from shard_nipype.preprocessing.denoise import remove_phase
from shard_nipype.preprocessing.gibbs import degibbs
from shard_nipype.preprocessing.steps import Report, denoise_run, measure_noise, unringing_size
from shard_nipype.scan import Run
from shard_nipype.settings import Settings


def preprocess(
    run: Run, parts: list[np.ndarray], settings: Settings, threads: int
) -> tuple[np.ndarray, Noise, list[str]]:
    """The magnitude of `parts`, which may hold a phase too, changed in place.

    Then the record of its noise, and any warnings.
    """
    values, phase = parts[0], parts[1] if len(parts) > 1 else None
    report, size = Report(run.image.name), None
    if settings.unrings_slices:
        auto = settings.unringing_method == "auto"
        size = unringing_size(values, None, report, only_if_ringing=auto)
    if phase is not None and settings.fits_noise:
        remove_phase(values, phase, values, threads)
    noise = measure_noise(values, settings, report, has_phase=phase is not None, threads=threads)
    if settings.denoise_method == "mppca":
        denoised = np.empty_like(values)  # the noise floor is told from both
        denoise_run(
            values,
            denoised,
            report,
            phase=phase,
            patch_size=settings.denoise_patch,
            without_floor=settings.noise_floor == "auto",
            maybe_interpolated=True,
            threads=threads,
        )
        values[...] = denoised
    if size:
        degibbs(values, acquired_size=size, out=values, threads=threads)
    return values, noise, report.warnings
