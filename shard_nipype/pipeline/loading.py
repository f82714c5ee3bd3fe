"""From the runs' files to data that can be fitted: finite, screened and weighted."""

import logging
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path

import numpy as np

from shard_nipype.errors import InputError
from shard_nipype.io.headers import read_header
from shard_nipype.io.images import read_image, read_joined
from shard_nipype.io.stack_images import read_mask
from shard_nipype.model.slices import FULL_WEIGHT, Allocate, in_memory, to_pixel_weights
from shard_nipype.parallel import thread_map, thread_stream
from shard_nipype.pipeline.step import Values
from shard_nipype.preprocessing.denoise import remove_phase
from shard_nipype.scan import Run, Scan
from shard_nipype.screening import screen_scan
from shard_nipype.settings import Settings

logger = logging.getLogger("shard_nipype")


def given_values(scan: Scan) -> Values:
    """Those with which the table starts, unless a user's nodes give others."""
    drawn_mask = read_mask(scan.mask) if scan.mask else None
    return {"images": scan.images, "drawn_mask": drawn_mask}


def load(
    scan: Scan, images: list[Path], settings: Settings, allocate: Allocate, threads: int
) -> Values:
    """Unpack the runs and screen them. A user's node may have made the magnitude `images`.

    Where the fit takes the real part of complex slices, that is the run, and takes the place of
    its phase.
    """
    if len(images) != len(scan.images):
        cause = f"is one of {len(images)} files, but the scan has {len(scan.images)} runs"
        raise InputError(images[0], cause, "Give a file for each run.")
    runs = [
        parts
        for image, given in zip(scan.images, images, strict=True)
        for parts in _read(scan, image, given, allocate, threads)
    ]
    screened, pixel_weights = prepare_runs(scan, runs, allocate=allocate, threads=threads)
    for warning in screened.warnings:
        if warning not in scan.warnings:
            logger.warning(warning)
    loaded, phases = [x[0] for x in runs], [x[1] if len(x) > 1 else None for x in runs]
    for magnitude, phase in zip(loaded, phases, strict=True):
        if phase is not None and settings.fits_noise:
            remove_phase(magnitude, phase, phase, threads)
    return {
        "scan": screened,
        "loaded": loaded,
        "runs": [parts[-1] for parts in runs] if settings.fits_noise else loaded,
        "phases": None if settings.fits_noise else phases,
        "pixel_weights": pixel_weights,
    }


def _with_image(run: Run, path: Path) -> Run:
    if path != run.image:
        header, own = read_header(path), read_header(run.image)
        if not header.same_grid(own) or header.volumes != own.volumes:
            cause = f"does not have the grid and the {own.volumes} volumes of {run.image.name}"
            raise InputError(path, cause, "Give a series that was made from that one.")
    return replace(run, image=path)


def _read(
    scan: Scan, image: Path, given: Path, allocate: Allocate, threads: int
) -> list[list[np.ndarray]]:
    """For each run in the file `image`: its magnitude, from the file `given`, and any phase."""
    indices = [index for index, run in enumerate(scan.runs) if run.image == image]
    runs = [_with_image(scan.runs[index], given) for index in indices]
    shapes = [(len(run.volumes), *run.stack_shape) for run in runs]
    names = ["dwi", "phase"][: 1 + bool(runs[0].phase)]

    def read(name: str) -> list[np.ndarray]:
        outs = [
            allocate(name, *each, np.float32, 1.0) for each in zip(indices, shapes, strict=True)
        ]
        read_joined(runs, outs, phase=name == "phase", threads=threads // len(names))
        return outs

    return [list(parts) for parts in zip(*thread_map(read, names, threads), strict=True)]


def prepare_runs(
    scan: Scan,
    runs: list[list[np.ndarray]],
    *,
    screen: bool = True,
    allocate: Allocate = in_memory,
    threads: int = 1,
) -> tuple[Scan, list[np.ndarray] | None]:
    """Zero what is missing in each run's magnitude and any phase, in place.

    Returns the scan as its images show it to be, and its pixel weights unless all are full.
    """
    missing = [_zero_missing(parts, threads) for parts in runs]
    if all(each.slices.all() for each in missing):
        cause = "holds no finite value other than zero"
        raise InputError(scan.runs[0].image, cause, "Convert it again.")
    volumes = [(run, index) for run, parts in enumerate(runs) for index in range(len(parts[0]))]
    given = _voxel_weights(scan)
    if scan.supplied.voxel_weights:
        _replace_excluded(scan, [runs[run][0][index] for run, index in volumes], given)
    if screen:
        scan = screen_scan(scan, [parts[0] for parts in runs], threads=threads)
    for run, index in (volumes[volume] for volume in scan.unusable_volumes):
        runs[run][0][index], missing[run].slices[index] = 0, True
    if not scan.supplied.voxel_weights and not any(missing):
        return scan, None

    weights = [
        allocate("weights", run, parts[0].shape, np.uint8, 1 / FULL_WEIGHT)
        for run, parts in enumerate(runs)
    ]
    for volume, (run, index) in enumerate(volumes):
        weights[run][index] = given[volume % len(given)] * missing[run].measured(index)
    return scan, weights


@dataclass(frozen=True)
class _Missing:
    samples: dict[int, np.ndarray]  # by volume, packed bits: not finite
    slices: np.ndarray  # (volume, slice): all zero
    background: np.ndarray  # (slice, row, column): zero in every volume

    def __bool__(self) -> bool:
        return bool(self.samples or self.slices.any() or self.background.any())

    def measured(self, index: int) -> np.ndarray:
        exists = ~(self.background | self.slices[index, :, None, None])
        if index in self.samples:
            bits = np.unpackbits(self.samples[index], count=exists.size)
            exists &= bits.reshape(exists.shape) == 0
        return exists


def _zero_missing(parts: list[np.ndarray], threads: int) -> _Missing:
    broken, empty = {}, np.empty(parts[0].shape[:2], bool)

    def zeros_of(index: int) -> np.ndarray:
        finite = np.logical_and.reduce([np.isfinite(part[index]) for part in parts])
        if not finite.all():
            broken[index] = np.packbits(~finite)
            for part in parts:
                part[index][~finite] = 0
        zero = parts[0][index] == 0
        empty[index] = zero.all(axis=(1, 2))
        return zero

    background = reduce(np.logical_and, thread_stream(zeros_of, range(len(empty)), threads))
    return _Missing(broken, empty, background)


def _replace_excluded(scan: Scan, volumes: list[np.ndarray], weights: np.ndarray) -> None:
    """What the user excludes may be anything, and must mislead neither screening nor denoising.

    It gets the values of the shell's nearest volume, or zero where that is excluded too.
    """
    shells = np.array(scan.shell_of_volume)
    for volume, values in enumerate(volumes):
        peers = np.setdiff1d(np.flatnonzero(shells == shells[volume]), volume)
        peer = peers[np.abs(peers - volume).argmin()] if len(peers) else volume
        excluded, known = weights[volume % len(weights)] == 0, weights[peer % len(weights)] > 0
        values[excluded] = np.where(known[excluded], volumes[peer][excluded], 0)


def _voxel_weights(scan: Scan) -> np.ndarray:
    """The user's, as pixel weights for each volume or one for all."""
    run, path = scan.runs[0], scan.supplied.voxel_weights
    if path is None:
        return np.full((1, 1, 1, 1), FULL_WEIGHT, np.uint8)
    image = np.nan_to_num(read_image(path)[0], copy=False)
    image /= image.max()  # only their ratios matter
    return np.array(list(map(to_pixel_weights, run.to_stack_order(image.reshape(*run.shape, -1)))))
