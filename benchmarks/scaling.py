"""The serial share of a correction, and what more cores could do at best.

    python benchmarks/scaling.py BIDS_DIR [options of shard-bids]

The scan is corrected as for 16 threads, but with every step, and every task of a parallel section,
run and timed in turn. Replaying those times on more threads shows the limit that the design
sets. It leaves out what threads cost each other: memory bandwidth, and waiting for the
interpreter's lock. Linux only.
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
from shard_nipype.cluster.environment import limit_library_threads, load_nipype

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


def record_steps(log: IO[str]) -> int:
    """Each after its sections: its name, those that it waits for, and its seconds.

    Returns how many would run side by side.
    """
    load_nipype()
    from shard_nipype.cluster import thrifty

    timed, lanes = thrifty.ThriftyPlugin._timed, thrifty._STEPS_AT_ONCE

    def recorded(plugin: Any, node: Any) -> Any:
        started, outputs = time.perf_counter(), timed(plugin, node)
        before = [each.fullname for each in plugin._graph.pred[node]]
        print(
            json.dumps([node.fullname, before, time.perf_counter() - started]), file=log, flush=True
        )
        return outputs

    thrifty.ThriftyPlugin._timed, thrifty._STEPS_AT_ONCE = recorded, 1
    return lanes


def overlap(records: list[list[Any]], lanes: int) -> float:
    """The serial seconds that pass beside those of another step, if parallel work took no time."""
    free, ends, in_tasks, serial = [0.0] * lanes, dict[str, float](), 0.0, 0.0
    for record in records:
        if len(record) == 2:
            in_tasks += sum(record[0])
            continue
        name, before, seconds = record
        start = max([min(free), *(ends[each] for each in before)])
        lane = free.index(max(each for each in free if each <= start))
        free[lane] = ends[name] = start + seconds - in_tasks
        serial, in_tasks = serial + seconds - in_tasks, 0.0
    return serial - max(free)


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
        started = time.perf_counter()
        limit_library_threads()
        record_sections(log)
        lanes = record_steps(log)
        if shard_bids([bids_dir, f"{folder}/out", "participant", "--nprocs", "16", *options]):
            sys.exit("The correction failed.")
        whole = time.perf_counter() - started
        log.seek(0)
        records = list(map(json.loads, log))
    sections, hidden = [x for x in records if len(x) == 2], overlap(records, lanes)
    alone = whole - sum(sum(tasks) + beside for tasks, beside in sections)
    beside = sum(beside for _, beside in sections)
    print(f"{whole:.1f} s, of which {(alone + beside) / whole:.1%} are serial:")
    print(f"{alone:.1f} s alone, and {beside:.1f} s beside tasks")
    left = (alone + beside - hidden) / whole
    print(f"{hidden:.1f} s of that pass beside another step's, which leaves {left:.1%}")
    for threads in THREADS:
        seconds = alone + sum(shared_out(*section, threads) for section in sections)
        seconds -= hidden * (1 - 1 / threads)
        print(f"{threads} threads: at best {seconds:.1f} s, {whole / seconds:.1f} times as fast")


if __name__ == "__main__":
    main()
