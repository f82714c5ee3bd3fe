"""The serial share of a correction, and what more cores could do at best.

    python benchmarks/scaling.py BIDS_DIR [options of shard-bids]

The scan is corrected as for 16 threads, but with every task of a parallel section run and timed in
turn. Replaying those times on more threads shows the limit that the design sets. It leaves out
what threads cost each other: memory bandwidth, and waiting for the interpreter's lock. Linux only.
"""

import json
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO, Any

from shard_nipype import parallel
from shard_nipype.cli.bids import main as shard_bids

THREADS = (2, 4, 8, 16)


def record_sections(log: IO[str]) -> None:
    """Must precede the import of whatever uses threads. The scan's process inherits it."""
    inside = False

    def stream(function: Callable[[Any], Any], items: Iterable[Any], threads: int) -> Iterator[Any]:
        nonlocal inside
        if inside or threads <= 1:
            yield from map(function, items)
            return
        tasks, opened = [], time.perf_counter()
        for item in items:
            inside, started = True, time.perf_counter()
            result = function(item)
            inside = False
            tasks.append(time.perf_counter() - started)
            yield result
        print(json.dumps([tasks, time.perf_counter() - opened - sum(tasks)]), file=log, flush=True)

    def mapped(function: Callable[[Any], Any], items: Iterable[Any], threads: int) -> list[Any]:
        items = list(items)
        return list(stream(function, items, min(threads, len(items))))

    parallel.thread_stream, parallel.thread_map = stream, mapped


def shared_out(tasks: list[float], beside: float, threads: int) -> float:
    """How long a section takes if each task goes to the first thread that is free.

    `beside` is the caller's serial work meanwhile, such as unpacking or writing a file.
    """
    busy = [beside] + [0.0] * (threads - 1)
    for task in tasks:
        busy[busy.index(min(busy))] += task
    return max(busy)


def main() -> None:
    bids_dir, *options = sys.argv[1:] or sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as folder, Path(folder, "log").open("a+") as log:
        record_sections(log)
        started = time.perf_counter()
        if shard_bids([bids_dir, f"{folder}/out", "participant", "--nprocs", "16", *options]):
            sys.exit("The correction failed.")
        whole = time.perf_counter() - started
        log.seek(0)
        sections = list(map(json.loads, log))
    alone = whole - sum(sum(tasks) + beside for tasks, beside in sections)
    beside = sum(beside for _, beside in sections)
    print(f"{whole:.1f} s, of which {(alone + beside) / whole:.1%} are serial:")
    print(f"{alone:.1f} s alone, and {beside:.1f} s beside tasks")
    for threads in THREADS:
        seconds = alone + sum(shared_out(*section, threads) for section in sections)
        print(f"{threads} threads: at best {seconds:.1f} s, {whole / seconds:.1f} times as fast")


if __name__ == "__main__":
    main()
