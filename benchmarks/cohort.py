"""What a large cohort costs beyond its scans' own correction.

python benchmarks/cohort.py plan [--scans 650]    --dry-run; one participant of 10 times as many
python benchmarks/cohort.py slurm [--scans 650]   every scan through a private, real SLURM
python benchmarks/cohort.py local [--scans 8] [--nprocs 1] [--rounds 3] [--beside PROGRAM]
                                                  tiny scans with the defaults, in one call
"""

import argparse
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from shard_nipype.outputs.status import read_statuses

TESTS = Path(__file__).resolve().parents[1] / "tests"
sys.path.insert(0, str(TESTS))

from cohorts import SHARD_BIDS, copy_subject, quick_options  # noqa: E402
from private_cluster import private_cluster, why_unavailable  # noqa: E402


@dataclass
class Cost:
    wall: float
    cpu: float
    peak_mib: float

    def __str__(self) -> str:
        return f"{self.wall:.1f} s, {self.cpu:.1f} s of CPU, peak {self.peak_mib:.0f} MiB"


def measure(
    *arguments: object, environment: dict[str, str] | None = None, program: str = SHARD_BIDS
) -> Cost:
    """Of a call and its children."""
    with tempfile.TemporaryFile("w+") as log:
        started = time.monotonic()
        command = [program, *map(str, arguments)]
        process = subprocess.Popen(command, stdout=log, stderr=log, env=environment)
        _, code, usage = os.wait4(process.pid, 0)
        wall = time.monotonic() - started
        if code:
            log.seek(0)
            sys.exit(log.read()[-4000:])
    return Cost(wall, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024)


def simulate(folder: Path, protocol: str) -> Path:
    """In another process: a child's peak memory starts from that of its parent."""
    shard = Path(SHARD_BIDS).with_name("shard")
    command = [shard, "simulate", folder / protocol, "--protocol", protocol]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return folder / protocol / "bids"


def cohort(source: Path, bids: Path, count: int) -> Path:
    return copy_subject(source, bids, [f"{number:04}" for number in range(count)])


def plan(folder: Path, scans: int) -> None:
    source, out = simulate(folder, "micro"), folder / "out"
    cost = measure(cohort(source, folder / "all", scans), out, "participant", "--dry-run")
    print(f"--dry-run on {scans} scans: {cost}")
    for count in (10, 10 * scans):
        bids = cohort(source, folder / f"of{count}", count)
        call = (bids, out, "participant", "--dry-run", "--participant-label", "0007")
        best = min((measure(*call) for _ in range(3)), key=lambda cost: cost.cpu)
        print(f"--dry-run on one participant of {count}, best of 3: {best}")
        shutil.rmtree(bids)


def local(folder: Path, scans: int, cores: int, rounds: int, beside: str | None) -> None:
    source, out = simulate(folder, "micro"), folder / "out"
    programs = [SHARD_BIDS, *filter(None, [beside])]

    def correct(bids: Path, program: str) -> Cost:
        cost = measure(bids, out, "participant", "--nprocs", cores, program=program)
        shutil.rmtree(out)
        return cost

    for program in programs:
        correct(source, program)  # compiles
    for count in (1, scans):
        bids = cohort(source, folder / f"of{count}", count)
        costs = [[correct(bids, program) for program in programs] for _ in range(rounds)]
        print(f"{count} in a call with --nprocs {cores}, per scan; the median of {rounds} rounds")
        for name in ("cpu", "wall"):
            seconds = [[getattr(cost, name) / count for cost in turn] for turn in costs]
            medians = (f"{statistics.median(own):.2f} s" for own in zip(*seconds, strict=True))
            ratios = [f"{ours / theirs:.2f}" for ours, *others in seconds for theirs in others]
            print(f"  {name}:", ", beside ".join(medians) + "; ratios" * bool(ratios), *ratios)
        shutil.rmtree(bids)


def slurm(folder: Path, scans: int) -> None:
    if reason := why_unavailable():
        sys.exit(reason)
    bids, out = cohort(simulate(folder, "micro"), folder / "bids", scans), folder / "out"
    options = quick_options(folder)
    for name in ("compiled", "alone"):
        one = ("--participant-label", "0000", "--nprocs", 1)
        alone = measure(bids, folder / name, "participant", *one, *options)
    print(f"one scan without SLURM: {alone}")

    with private_cluster() as cluster:
        call = (bids, out, "participant", "--plugin", "SLURM", *options)
        submitter = measure(*call, environment=cluster.environment)
        again = measure(*call, environment=cluster.environment)
        cluster.drain()
        jobs = cluster.history()

    statuses = read_statuses(out)
    per_scan = Counter(job["Name"].split(".")[0] for job in jobs)
    logs = (log.read_text() for log in out.glob("logs/sub-*.log"))
    attempts = [log.count('Executing "scan_wf.load"') for log in logs]
    results = len(list(out.glob("sub-*/dwi/*_desc-preproc_dwi.nii.gz")))
    cores = len(os.sched_getaffinity(0))
    slot = submitter.wall * cores / scans
    inside = statistics.mean(status.seconds or 0 for status in statuses)
    print(f"{scans} scans on {cores} cores; the submitter: {submitter}")
    print(f"a second call, with nothing to do: {again}")
    print(f"jobs {dict(Counter(job['JobState'] for job in jobs))}, results {results}")
    print(f"per scan and core: {slot:.1f} s, of which the workflow {inside:.1f} s")
    print(
        f"overhead per scan: {slot - inside:.1f} s; beyond a local call: {slot - alone.wall:.1f} s"
    )
    once = set(per_scan.values()) == set(attempts) == {1}
    done = sum(status.state == "done" for status in statuses)
    if not (once and len(per_scan) == len(attempts) == results == done == scans):
        sys.exit("A scan was lost or done twice.")
    print("None was lost or done twice.")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("part", choices=("plan", "slurm", "local"))
    parser.add_argument("--scans", type=int)
    parser.add_argument("--nprocs", type=int, default=1)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--beside", help="another install's shard-bids, to run in turn")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="shard-cohort-") as folder:
        if args.part == "local":
            local(Path(folder), args.scans or 8, args.nprocs, args.rounds, args.beside)
        else:
            (plan if args.part == "plan" else slurm)(Path(folder), args.scans or 650)


if __name__ == "__main__":
    main()
