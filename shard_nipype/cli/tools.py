"""`shard`: the commands that work on plain files."""

import argparse
import sys
from collections.abc import Callable, Sequence

from shard_nipype import __version__
from shard_nipype.cli import correct, image_tools, resample, simulation_tools
from shard_nipype.cli.exits import FAILURE, SUCCESS, WRONG_CALL, guarded
from shard_nipype.cli.tool_files import WrongCall
from shard_nipype.cluster.environment import limit_library_threads
from shard_nipype.errors import InputError


def main(argv: Sequence[str] | None = None) -> int:
    parser = build_parser()
    try:
        args, rest = parser.parse_known_args(argv)
        if args.command == "correct":  # whose paths may stand between its options
            args.files += [word for word in rest if not word.startswith("-")]
            rest = [word for word in rest if word.startswith("-")]
        if rest:
            parser.error(f"unrecognized arguments: {' '.join(rest)}")
    except SystemExit as stop:
        return int(stop.code or 0)
    if args.command == "correct":
        return correct.run(args)
    limit_library_threads()
    program = f"shard {args.command}"
    return guarded(program, lambda: _run(program, args.tool, args))


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="shard",
        description="Motion correction of diffusion MRI, and related tools, for files outside a "
        "BIDS dataset. For a BIDS dataset, use shard-bids.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"shard-nipype {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary, add_arguments in (
        ("correct", "correct one scan for motion", correct.add_arguments),
        ("denoise", "remove noise by MP-PCA", image_tools.add_denoise),
        ("degibbs", "remove Gibbs ringing", image_tools.add_degibbs),
        (
            "topup-field",
            "convert topup's coefficients to a field map in Hz",
            image_tools.add_topup_field,
        ),
        (
            "resample",
            "compute the corrected signal for another gradient table",
            resample.add_resample,
        ),
        ("simulate", "make a BIDS dataset with known motion", simulation_tools.add_simulate),
        ("score", "compare a correction with a simulation's truth", simulation_tools.add_score),
    ):
        add_arguments(commands.add_parser(name, help=summary, allow_abbrev=False))
    return parser


def _run(program: str, tool: Callable[[argparse.Namespace], None], args: argparse.Namespace) -> int:
    try:
        tool(args)
    except InputError as error:
        print(f"{program}: error: {error}", file=sys.stderr)
        return WRONG_CALL if isinstance(error, WrongCall) else FAILURE
    except MemoryError:
        print(f"{program}: error: the data do not fit in memory.", file=sys.stderr)
        return FAILURE
    return SUCCESS
