"""The steps on the slices as they were acquired."""

import numpy as np

from shard_nipype.model.slices import Allocate
from shard_nipype.pipeline.step import Values
from shard_nipype.preprocessing import steps
from shard_nipype.preprocessing.steps import Report
from shard_nipype.scan import Scan
from shard_nipype.settings import Settings


def measure_noise(scan: Scan, runs: list[np.ndarray], settings: Settings, threads: int) -> Values:
    reports = [Report(run.image.name) for run in scan.runs]
    noise = [
        steps.measure_noise(values, settings, report, has_phase=bool(run.phase), threads=threads)
        for run, values, report in zip(scan.runs, runs, reports, strict=True)
    ]
    return {"noise": noise, "report": reports}


def denoise(
    slices: np.ndarray,
    phase: np.ndarray | None = None,
    *,
    patch_size: int | None,
    noise_floor: str,
    interpolation: str,
    label: str,
    allocate: Allocate,
    threads: int,
) -> Values:
    report, out = Report(label), allocate("denoised", 0, slices.shape, np.float32, 1.0)
    noise_map = steps.denoise_run(
        slices,
        out,
        report,
        phase=phase,
        patch_size=patch_size,
        without_floor=noise_floor == "auto",
        maybe_interpolated=interpolation == "auto",
        threads=threads,
    )
    return {"slices": out, "noise_map": noise_map, "report": report}


def degibbs(
    slices: np.ndarray,
    acquired: np.ndarray,
    *,
    method: str,
    interpolation: str,
    label: str,
    allocate: Allocate,
    threads: int,
) -> Values:
    """Ringing and interpolation are looked for in the slices as they were `acquired`."""
    from shard_nipype.preprocessing import gibbs  # Numba is slow to import

    report = Report(label)
    given = None if interpolation == "auto" else (acquired.shape[2], acquired.shape[3])
    if size := steps.unringing_size(acquired, given, report, only_if_ringing=method == "auto"):
        out = allocate("unringed", 0, slices.shape, np.float32, 1.0)
        slices = gibbs.degibbs(slices, acquired_size=size, out=out, threads=threads)
    return {"slices": slices, "report": report}
