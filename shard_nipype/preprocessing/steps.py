"""What a run gets before the fit: what is decided from its data, and reported."""

from dataclasses import dataclass, field, replace

import numpy as np

from shard_nipype.constants import LEAST_TO_DENOISE
from shard_nipype.noise import Noise
from shard_nipype.preprocessing.denoise import denoise, independent_strides
from shard_nipype.preprocessing.interpolation import Size, acquired_size, interpolation_sentence
from shard_nipype.preprocessing.noise_floor import UntrustedFloor, find_floor, remove_floor
from shard_nipype.preprocessing.noise_level import NoiseTiles
from shard_nipype.preprocessing.ringing import LEAST_RINGING, ringing
from shard_nipype.settings import Settings


@dataclass
class Report:
    """What a step did to the series `name`, and what it found."""

    name: str
    done: dict[str, str | bool] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    assumptions: list[str] = field(default_factory=list)
    figures: dict[str, float] = field(default_factory=dict)

    def assume(self, sentence: str) -> None:
        self.assumptions.append(f"{self.name}: {sentence}")


def measure_noise(
    series: np.ndarray, settings: Settings, report: Report, *, has_phase: bool, threads: int = 1
) -> Noise:
    """The record of a run's noise, from its slices before any denoising or unringing.

    Where `settings.fits_noise` and the run `has_phase`, they are its real part.
    """
    tiles = NoiseTiles(series, acquired_size(series), threads)
    if settings.fits_noise:
        report.done["Denoising"] = "complex" if has_phase else "magnitude"
        if has_phase:
            return tiles.noise()
    try:
        noise = tiles.with_floor()
    except UntrustedFloor as reason:
        if settings.fits_floor:
            report.assume(f"the noise floor is not removed, because {reason}.")
        return tiles.noise()
    if settings.fits_floor:
        _report_channels(noise.channels, report)
    removed = settings.denoise_method == "mppca" and (has_phase or settings.noise_floor == "auto")
    return replace(noise, channels=0.0) if removed else noise


def denoise_run(
    series: np.ndarray,
    out: np.ndarray,
    report: Report,
    *,
    phase: np.ndarray | None,
    patch_size: int | None,
    without_floor: bool,
    maybe_interpolated: bool,
    threads: int,
) -> np.ndarray:
    """Fills `out`, which is not `series`, and returns the noise map."""
    size = acquired_size(series) if maybe_interpolated else None
    _, noise = denoise(
        series, phase=phase, patch_size=patch_size, acquired_size=size, out=out, threads=threads
    )
    report.done |= {"Denoising": "none", "NoiseFloor": False}
    if not (noise.any() and _differ(series, out)):
        report.assume(
            "it is not denoised, since its noise cannot be told from its signal. That takes at "
            f"least {LEAST_TO_DENOISE} volumes, each with noise of its own."
        )
        return noise
    report.done["Denoising"] = "magnitude" if phase is None else "complex"
    strides = independent_strides(series, size)
    if size and strides != (1, 1):
        report.assume(interpolation_sentence(series, size, "denoised"))
    if phase is None and without_floor:
        noise = _without_floor(series, out, noise, strides, threads, report)
    report.figures["noise_sigma"] = float(np.median(noise[noise > 0]))
    return noise


def unringing_size(
    raw: np.ndarray, size: Size | None, report: Report, *, only_if_ringing: bool
) -> Size | None:
    """The acquired size at which to unring a series, or None to leave it.

    Without the acquired `size`, it is told from `raw`, which must then not be denoised.
    """
    from shard_nipype.preprocessing.gibbs import SHORTEST  # Numba is slow to import

    size = size or acquired_size(raw)
    report.done["Unringing"] = False
    if min(size) < SHORTEST:
        report.assume(
            f"Gibbs removal is skipped, as it needs slices of {SHORTEST} pixels each way."
        )
        return None
    if only_if_ringing:
        share = report.figures["ringing"] = ringing(raw, size)
        seen = f"{share:.0%} of the ringing of an unfiltered edge" if share else "no Gibbs ringing"
        if share < LEAST_RINGING:
            report.assume(f"its edges show {seen}, so Gibbs removal, which blurs, is skipped.")
            return None
        report.assume(f"its edges show {seen}, so the ringing is removed.")
    if size != raw.shape[2:]:
        report.assume(interpolation_sentence(raw, size, "cleared of Gibbs ringing"))
    report.done["Unringing"] = True
    return size


def _differ(before: np.ndarray, after: np.ndarray) -> bool:
    """By more than rounding."""
    pairs = zip(before, after, strict=True)
    return not all(np.allclose(new, old, 1e-4, 1e-6 * np.abs(old).max()) for old, new in pairs)


def _without_floor(
    series: np.ndarray,
    denoised: np.ndarray,
    noise: np.ndarray,
    strides: Size,
    threads: int,
    report: Report,
) -> np.ndarray:
    """Removes the floor from `denoised` if it can be told, and returns the better noise map."""
    try:
        floor = find_floor(series, denoised, noise, strides)
    except UntrustedFloor as reason:
        report.assume(f"the noise floor is not removed, because {reason}.")
        return noise
    remove_floor(denoised, floor, threads)
    report.done["NoiseFloor"] = True
    report.figures["noise_floor_percent"] = 100 * floor.share
    _report_channels(floor.channels, report)
    return floor.sigma


def _report_channels(channels: float, report: Report) -> None:
    report.figures["noise_channels"] = channels
    if channels > 1:
        report.assume(
            f"its background is that of a sum of squares over {channels:.1f} independent "
            "channels, so that higher noise floor is removed."
        )
