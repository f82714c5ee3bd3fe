"""Time, memory and work files of whole `shard-bids` processes, with the time per step.

    python benchmarks/speed.py FOLDER [--only PART ...] [--beside PROGRAM]

The scans are simulated into FOLDER/small and large, unless those already hold a `bids`. They are
raw, and get the defaults. Run nothing else meanwhile.
"""

import argparse
import os
import re
import shutil
import subprocess
import tempfile
from collections import Counter
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import numpy as np
from timing import SHARD_BIDS, Cost, matrix_product, measure, print_table, seconds_per_call

from shard_nipype.simulation.dataset import Simulation, simulate_dataset

CASES = {
    "small": Simulation("neonatal", motion="severe", snr=15, noise="rician", detailed=True),
    "large": Simulation("dhcp", snr=15, noise="complex", distortion="interleaved"),
    # Some of its slices are too steep to be sheared, so it needs every kernel.
    "micro": Simulation(
        "micro", motion="severe", noise="complex", distortion="interleaved", fieldmap=False
    ),
}
# Each column's case and threads.
RUNS = {"small": ("small", 2), "large": ("large", 2), "one-thread": ("large", 1)}
FINISHED = r'(?m)^(\S+ \S+) .*Finished "(\w+?)(?:_\d+)?", elapsed time ([\d.]+)s'
OUTSIDE_STEPS = "start-up, Nipype, publishing, page"


@dataclass
class Result:
    cost: Cost
    disk: float  # GB
    steps: Counter[str]


def simulated(folder: Path, name: str) -> Path:
    if not (folder / name / "bids").exists():
        simulate_dataset(folder / name, CASES[name])
    return folder / name


def size_of(folder: Path) -> int:
    """A file with several links counts once."""
    try:
        files = (Path(at, name).stat() for at, _, names in os.walk(folder) for name in names)
        return sum({file.st_ino: file.st_size for file in files}.values())
    except FileNotFoundError:  # the run has just removed one
        return 0


def correct(case: Path, threads: int, program: Path = SHARD_BIDS, **process: object) -> Result:
    out = case / "out"
    shutil.rmtree(out, ignore_errors=True)
    os.sync()  # or the last run's files would be written during this one
    for image in case.glob("bids/sub-01/*/*.gz"):
        image.read_bytes()  # into the page cache, so that all runs start alike
    command = [program, case / "bids", out, "participant", "--nprocs", threads]
    with ThreadPoolExecutor() as pool:
        running = pool.submit(measure, *command, stderr=subprocess.DEVNULL, **process)
        disk = 0
        while not wait([running], timeout=0.5).done:
            disk = max(disk, size_of(out / ".work"))
    cost = running.result()
    steps, log = Counter[str](), (out / "logs" / "sub-01.log").read_text()
    ended = 0.0
    for clock, name, seconds in re.findall(FINISHED, log):
        # Of two steps side by side, the one that ends later counts from the other's end.
        end = datetime.fromisoformat(clock.replace(",", ".")).timestamp()
        steps[name] += min(float(seconds), end - ended)
        ended = end
    steps[OUTSIDE_STEPS] = cost.wall - steps.total()
    return Result(cost, disk / 1e9, steps)


def print_results(results: dict[str, Result]) -> None:
    columns = results.values()
    steps = {name: None for result in list(columns)[::-1] for name in result.steps}
    rows: list[list[object]] = [["", *results]]
    for name in steps:
        if any(result.steps[name] >= 0.5 for result in columns):
            rows.append([name, *(f"{x.steps[name]:.1f}" * (name in x.steps) for x in columns)])
    rows.append(["wall s", *(f"{result.cost.wall:.1f}" for result in columns)])
    rows.append(["CPU s", *(f"{result.cost.cpu:.0f}" for result in columns)])
    rows.append(["memory, GiB", *(f"{result.cost.memory:.2f}" for result in columns)])
    rows.append(["work files, GB", *(f"{result.disk:.2f}" for result in columns)])
    print_table(rows)
    if {"one-thread", "large"} <= results.keys():
        one, two = (results[name].cost.wall for name in ("one-thread", "large"))
        print(f"two threads over one: {one / two:.2f}")


def print_start(case: Path) -> None:
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        first, second = (correct(case, 2, env=environment).cost.wall for _ in range(2))
    asking = np.median([measure(SHARD_BIDS, "--help").wall for _ in range(9)])
    print(f"\ncompiling: {first - second:.0f} s; --help: {asking:.2f} s")


def main() -> None:
    parts = [*RUNS, "start"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=lambda name: Path(name).resolve())
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--beside", type=Path, help="another install's shard-bids, to run in turn")
    args = parser.parse_args()
    runs = {name: run for name, run in RUNS.items() if name in args.only}
    cases = {
        name: simulated(args.folder, name) for name in ("micro", *(c for c, _ in runs.values()))
    }
    for program in filter(None, (SHARD_BIDS, args.beside)):
        correct(cases["micro"], 2, program)  # compiles

    results, others = {}, {}
    for name, (case, threads) in runs.items():
        if args.beside and threads > 1:
            others[name] = correct(cases[case], threads, args.beside)
        results[name] = correct(cases[case], threads)
        if threads == 1:
            one, two = seconds_per_call(matrix_product()[0])
            print(f"BLAS on two threads over one: {one / two:.2f}")
    if results:
        print_results(results)
    if others:
        print(f"\n{args.beside}:")
        print_results(others)
        ratios = (f"{x} {results[x].cost.wall / others[x].cost.wall:.2f}" for x in others)
        print("wall time over that install's:", ", ".join(ratios))
    if "start" in args.only:
        print_start(cases["micro"])


if __name__ == "__main__":
    main()
