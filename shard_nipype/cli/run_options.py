"""The options that say how to run, shared by `shard-bids` and `shard correct`."""

import argparse
import os
import re
from pathlib import Path

PLUGINS = ("MultiProc", "Linear", "SLURM", "SLURMGraph")


def absolute_path(text: str) -> Path:
    if not text:
        raise argparse.ArgumentTypeError("the path is empty")
    return Path(os.path.realpath(os.path.expanduser(text)))


def named_file(text: str) -> Path:
    """Absolute, but under its own name: a DataLad link's target has none that means anything."""
    return absolute_path(os.path.dirname(text) or ".") / os.path.basename(text)


def positive_integer(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def memory_size(text: str) -> int:
    """Bytes, from megabytes or a number with K, M, G or T."""
    match = re.fullmatch(r"(\d{1,15}(?:\.\d*)?) ?(?:([KMGT])(?:I?B)?)?", text.strip().upper())
    if not match or float(match[1]) == 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a size such as 8000 (MB) or 8G")
    return max(1, int(float(match[1]) * 1024 ** (1 + "KMGT".index(match[2] or "M"))))


def add_running_options(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("running")
    add = group.add_argument
    add(
        "-w",
        "--work-dir",
        type=absolute_path,
        metavar="DIR",
        help="for intermediate files, from which a stopped scan resumes (default: OUT_DIR/.work)",
    )
    add("--keep-work", action="store_true", help="keep a scan's work files once it is done")
    add(
        "--nprocs",
        "--nthreads",
        "--n-cpus",
        "--n_cpus",
        type=positive_integer,
        metavar="N",
        help="cores for all scans together (default: those of the allocation or container)",
    )
    add(
        "--omp-nthreads",
        type=positive_integer,
        metavar="N",
        help="cores for each scan (default: shared out; on SLURM, from the scan's size)",
    )
    add(
        "--mem",
        "--mem-mb",
        "--mem_mb",
        type=memory_size,
        metavar="SIZE",
        help="memory for all scans together, in MB or such as 16G (default: that of the "
        "allocation or container); a scan that needs more is refused",
    )
    add(
        "--dry-run",
        action="store_true",
        help="only say what would be done and why, what it would take, and every problem",
    )
    add("--write-graph", action="store_true", help="draw each scan's workflow into OUT_DIR/logs")
    add(
        "-v",
        "--verbose",
        action="count",
        default=0,
        help="show what each step finds; twice, also Nipype's messages and tracebacks",
    )
    return group


def add_cluster_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("clusters").add_argument
    add(
        "--plugin",
        choices=PLUGINS,
        help="MultiProc (default) runs scans side by side here, Linear one by one; SLURM submits "
        "a job per scan and waits; SLURMGraph submits and returns",
    )
    add(
        "--use-plugin",
        "--nipype-plugin-file",
        type=absolute_path,
        metavar="FILE",
        help="YAML with `plugin` and `plugin_args`, as for fMRIPrep; options override it",
    )
    add("--sbatch-args", metavar="TEXT", help='for sbatch, such as "--partition=long -A lab"')
    add(
        "--max-jobs",
        type=positive_integer,
        metavar="N",
        help="the most jobs that are queued or running at once (default: 100)",
    )
    add(
        "--container-image",
        type=absolute_path,
        metavar="SIF",
        help="run each job in this Apptainer or Singularity image, of the same version",
    )
