"""`shard-bids`, the BIDS-App. Slow imports wait until the arguments have been parsed."""

import argparse
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path

from shard_nipype import __version__
from shard_nipype.cli.exits import guarded
from shard_nipype.cli.options import add_setting_options
from shard_nipype.cli.run_options import absolute_path, add_cluster_options, add_running_options
from shard_nipype.cluster.environment import importing, limit_library_threads
from shard_nipype.cluster.logs import to_terminal


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    parser = build_parser()
    try:
        args = parser.parse_args(_join_sbatch_args(words))
    except SystemExit as stop:
        return int(stop.code or 0)
    limit_library_threads()

    def run() -> int:
        with importing():
            from shard_nipype.cli.levels import run_level

        with to_terminal(args.verbose):
            return run_level(args, shlex.join([parser.prog, *words]))

    return guarded(parser.prog, run)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="shard-bids",
        usage="%(prog)s BIDS_DIR OUT_DIR {participant,group} [options]",
        description="Correct the diffusion MRI of a BIDS dataset for head motion, slice by slice, "
        "with SHARD reconstruction. It also denoises the data, rejects outlier slices, and "
        "corrects susceptibility and eddy-current distortion where the data allow. A complete "
        "dataset needs no options. Repeating a command corrects only the scans that are missing or "
        "out of date.",
        epilog="A scan is the set of runs of one session that are corrected together. A shot is "
        "the slices that are excited together. Exit status: 0 if every scan was corrected, 1 if "
        "any failed, 2 for wrong arguments.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add(
        "bids_dir",
        type=absolute_path,
        metavar="BIDS_DIR",
        help="the raw BIDS dataset, which is never changed",
    )
    add("out_dir", type=absolute_path, metavar="OUT_DIR", help="the folder for the results")
    add(
        "analysis_level",
        choices=("participant", "group"),
        help="'participant' corrects the scans; 'group' then compares their quality in one report",
    )
    add("--version", action="version", version=f"%(prog)s {__version__}")
    _add_selection_options(parser)
    add_setting_options(parser)
    _add_cohort_options(add_running_options(parser))
    add_cluster_options(parser)
    return parser


def _add_selection_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("selection").add_argument
    for level, prefix in (("participant", "sub-"), ("session", "ses-")):
        add(
            f"--{level}-label",
            f"--{level}_label",
            action="extend",
            nargs="+",
            default=[],
            metavar="LABEL",
            help=f"process only these {level}s; the prefix {prefix} is optional",
        )
    add(
        "--bids-filter-file",
        type=absolute_path,
        metavar="FILE",
        help="a JSON file of pybids queries that select the input files, as for fMRIPrep",
    )
    add(
        "--bids-database-dir",
        type=absolute_path,
        metavar="DIR",
        help="use this pybids index instead of searching the dataset",
    )
    add(
        "--skip-bids-validation",
        "--skip_bids_validation",
        action="store_true",
        help="also process files whose names are not valid in BIDS",
    )
    add(
        "-d",
        "--derivatives",
        type=_derivatives_folder,
        action="extend",
        nargs="+",
        default=[],
        metavar="DIR",
        help="derivative datasets in which to look for brain masks, field maps and anatomical "
        "images",
    )


def _add_cohort_options(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    add("--stop-on-first-crash", action="store_true", help="stop all scans when one fails")
    add("--status", action="store_true", help="print the status of each scan, and do nothing else")
    add(
        "--reports-only",
        action="store_true",
        help="rebuild the HTML reports from the results in OUT_DIR, and do nothing else",
    )
    add(
        "--split-by",
        metavar="COLUMN",
        help="at the group level, split the plots by this column of participants.tsv or "
        "sessions.tsv",
    )
    add(
        "--adjust-for",
        nargs="+",
        action="extend",
        default=[],
        metavar="COLUMN",
        help="at the group level, allow for these columns, such as age, when relating FA and MD "
        "to motion",
    )


def _derivatives_folder(text: str) -> Path:
    """fMRIPrep also takes NAME=PATH."""
    whole = absolute_path(text)
    return absolute_path(text.partition("=")[2]) if "=" in text and not whole.exists() else whole


def _join_sbatch_args(words: list[str]) -> list[str]:
    """argparse would take a value such as "--partition=long" for an option of ours."""
    joined: list[str] = []
    for word in words:
        if joined[-1:] == ["--sbatch-args"]:
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined
