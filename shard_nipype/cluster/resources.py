"""What a scan needs."""

import math
from dataclasses import dataclass

import numpy as np

from shard_nipype.errors import InputError
from shard_nipype.machine import MEBIBYTE
from shard_nipype.model.harmonics import coefficient_count
from shard_nipype.scan import Scan
from shard_nipype.settings import Settings

_SERIAL_SHARE = 0.2

# How SLURM tells a job what it was given.
ALLOCATION_VARIABLES = (
    "SLURM_CPUS_PER_TASK",
    "SLURM_CPUS_ON_NODE",
    "SLURM_MEM_PER_NODE",
    "SLURM_MEM_PER_CPU",
)


@dataclass(frozen=True)
class Needs:
    memory: int  # bytes
    disk: int  # bytes of work files
    cpu_seconds: float
    output: int = 0  # bytes of derivatives, if they did not compress at all

    def seconds(self, threads: int) -> float:
        return self.cpu_seconds * (_SERIAL_SHARE + (1 - _SERIAL_SHARE) / threads)


def estimate(scan: Scan, settings: Settings | None = None) -> Needs:
    """Fitted to runs with every step on, and a head that fills the field of view."""
    run = scan.runs[0]
    sizes = [acquired := abs(float(np.linalg.det(run.affine)))]  # of a voxel, on each output grid
    sizes += [math.prod(scan.anatomy.spacing)] if scan.anatomy else []
    sizes += [settings.native_resolution**3] if settings and settings.native_resolution else []
    voxels = [round(math.prod(run.shape) * acquired / size) for size in sizes]
    coefficients = sum(coefficient_count(shell.order) for shell in scan.shells)
    series = 2 if settings and settings.output_series == "measured" else 1
    images = series * len(scan.shell_of_volume) + 2 * coefficients
    harmonics = len(scan.shells) * max(coefficient_count(shell.order) for shell in scan.shells)
    # The search for the head keeps a thumbnail of each volume, and registration sums for each shot.
    shots = sum(len(each.volumes) * len(each.shots) for each in scan.runs)
    records = len(scan.shell_of_volume) * min(16 * voxels[0], 500_000) + 12_000 * shots
    records += 16 * scan.anatomy.voxels if scan.anatomy else 0
    return Needs(
        output=4 * (len(scan.shell_of_volume) + harmonics) * sum(voxels),
        memory=500_000_000 + 5 * scan.samples + records + (400 + 28 * coefficients) * max(voxels),
        disk=14 * scan.samples + 4 * images * sum(voxels) + 12_000 * shots,
        cpu_seconds=6 + 0.8e-6 * scan.samples + 0.0025 * shots,
    )


def check_memory(scan: Scan, limit: int, settings: Settings | None = None) -> None:
    needed = estimate(scan, settings).memory
    if needed > limit:
        raise InputError(
            scan.runs[0].image,
            f"correcting it needs about {format_bytes(needed)} of memory, "
            f"and there is {format_bytes(limit)}",
            "Use a larger machine or allocation, or give a higher --mem if there is more.",
        )


def format_bytes(count: float) -> str:
    """In powers of 1024, as --mem and SLURM count."""
    return f"{count / 2**30:.1f} GiB" if count >= 2**30 else f"{math.ceil(count / MEBIBYTE)} MiB"


def format_seconds(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
