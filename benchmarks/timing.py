"""What the benchmarks of speed share."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from shard_nipype.parallel import thread_map

SHARD, SHARD_BIDS = (Path(sys.executable).with_name(name) for name in ("shard", "shard-bids"))


class Cost(NamedTuple):
    wall: float  # s
    cpu: float  # s
    memory: float  # GiB, resident at the peak, mapped files included


def measure(*command: object, **options: Any) -> Cost:
    """Of a command and its children."""
    started = time.perf_counter()
    process = subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, **options)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{command[0]} failed.")
    wall = time.perf_counter() - started
    return Cost(wall, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 2**20)


def seconds_per_call(task: Callable[[], object]) -> tuple[float, float]:
    """On one thread and on two: the medians of tries that take turns, against noise."""
    task()
    times = np.empty((15, 2))
    for attempt, threads in np.ndindex(times.shape):
        started = time.perf_counter()
        thread_map(lambda _: task(), range(8), threads + 1)
        times[attempt, threads] = (time.perf_counter() - started) / 8
    one, two = np.median(times, axis=0)
    return one, two


def matrix_product(size: int = 768) -> tuple[Callable[[], object], int]:
    """A plain BLAS loop, and its multiply-adds: the most that the cores can do."""
    matrix = np.random.default_rng(0).random((size, size), np.float32)
    return (lambda: matrix @ matrix), size**3


def print_table(rows: list[list[object]]) -> None:
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in rows]
    print("", lines[0], "|---" * len(rows[0]) + "|", *lines[1:], sep="\n", flush=True)
