"""What this process may use, and what a scan needs."""

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from shard_nipype.errors import InputError
from shard_nipype.model.harmonics import coefficient_count
from shard_nipype.scan import Scan
from shard_nipype.settings import Settings

_SERIAL_SHARE = 0.2

MEBIBYTE = 2**20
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
    return Needs(
        output=4 * (len(scan.shell_of_volume) + harmonics) * sum(voxels),
        memory=500_000_000 + 5 * scan.samples + (400 + 28 * coefficients) * max(voxels),
        disk=14 * scan.samples + 4 * images * sum(voxels),
        cpu_seconds=10 + 1.6e-6 * scan.samples,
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


def available_cores(root: Path = Path("/")) -> int:
    """The least of the processor affinity, the cgroup's quota and SLURM's allocation."""
    affinity = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [affinity, _slurm_cores()]
    for folder in _cgroups("cpu", root):
        quota = _numbers(folder / "cpu.max") or (
            _numbers(folder / "cpu.cfs_quota_us") + _numbers(folder / "cpu.cfs_period_us")
        )
        if len(quota) == 2:
            limits.append(math.ceil(quota[0] / quota[1]))
    return min((limit for limit in limits if limit), default=1)


def available_memory(root: Path = Path("/")) -> int:
    """In bytes: the least of the machine's memory, the cgroup's limit and SLURM's allocation."""
    limits = [
        os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"),
        _variable("SLURM_MEM_PER_NODE") * MEBIBYTE,
        _variable("SLURM_MEM_PER_CPU") * (_variable("SLURM_CPUS_ON_NODE") or 1) * MEBIBYTE,
    ]
    for folder in _cgroups("memory", root):
        limits += _numbers(folder / "memory.max") + _numbers(folder / "memory.limit_in_bytes")
    return min(limit for limit in limits if limit)


def format_bytes(count: float) -> str:
    """In powers of 1024, as --mem and SLURM count."""
    return f"{count / 2**30:.1f} GiB" if count >= 2**30 else f"{math.ceil(count / MEBIBYTE)} MiB"


def format_seconds(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def _slurm_cores() -> int:
    return _variable("SLURM_CPUS_PER_TASK") or _variable("SLURM_CPUS_ON_NODE")


def _variable(name: str) -> int:
    value = os.environ.get(name, "")
    return int(value) if value.isdecimal() else 0


def _numbers(path: Path) -> list[int]:
    """A cgroup file's numbers. "max" and -1, which mean no limit, are left out."""
    try:
        return [int(word) for word in path.read_text().split() if word.isdecimal()]
    except OSError:
        return []


def _cgroups(controller: str, root: Path) -> Iterator[Path]:
    """This process's cgroup folders, version 1 or 2, and their parents, whose limits bind too."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            group = Path(path.lstrip("/"))
            mount = root / "sys/fs/cgroup" / controllers
            yield from (mount / folder for folder in (group, *group.parents))
