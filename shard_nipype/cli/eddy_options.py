"""The command line of FSL's eddy: the options that are used, those that are not, and the rest."""

import argparse
import os
import re
from pathlib import Path

from shard_nipype import __version__
from shard_nipype.cli.run_options import named_file, positive_integer
from shard_nipype.errors import InputError

PROGRAM = "shard-eddy"

# These only tune eddy's own algorithm.
_TUNING_VALUES = (
    "slm", "b0_flm", "b0_slm", "fwhm", "niter", "interp", "nvoxhp", "ff", "covfunc", "hpcf",
    "b_range", "session", "s2v_niter", "s2v_lambda", "s2v_fwhm", "s2v_interp", "ol_nstd",
    "ol_nvox", "ol_type", "ol_ec", "ol_ss", "ol_jacut", "mbs_niter", "mbs_lambda", "mbs_ksp",
)  # fmt: skip
_TUNING_SWITCHES = (
    "fep", "initrand", "ol_pos", "ol_sqr", "peas", "dont_peas", "sep_offs_move",
    "dont_sep_offs_move", "estimate_move_by_susceptibility", "data_is_shelled", "dont_mask_output",
    "log_timings",
)  # fmt: skip
_REFUSED = {
    "no displacement or off-resonance fields are written": ("dfields", "fields"),
    "the motion cannot start from eddy's estimates": ("init", "init_s2v", "init_mbs"),
    "all the volumes are corrected together": ("dwi_only", "b0_only"),
    "no such files are written": (
        "write_predictions", "write_scatter_brain_predictions", "with_outliers", "range_cnr_maps",
        "history", "wss",
    ),
}  # fmt: skip
# For the messages that all commands share.
_REWORDED = {
    "--slice-order": "--slspec",
    "--multiband": "--mb",
    "--acqparams": "--acqp",
    "--pe-scheme": "--acqp and --index",
    "SliceEncodingDirection or PhaseEncodingDirection": "--acqp",
    "PhaseEncodingDirection": "--acqp",
    "field estimation is turned off, and no measured field applies": "no field is given",
}
_OPTION = re.compile(r"(?<![\w-])--[a-z][\w-]*")


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog=PROGRAM,
        usage=f"{PROGRAM} --imain=DWI --mask=MASK --acqp=FILE --index=FILE --bvecs=FILE "
        "--bvals=FILE --out=NAME [options]",
        description="Correct a diffusion series with SHARD, from the command line of FSL's eddy "
        "and into its files. This is not FSL's program. Images may be named without an extension.",
        epilog=f"Accepted, without effect: {_listed([*_TUNING_VALUES, *_TUNING_SWITCHES])}.",
        allow_abbrev=False,
    )
    required = parser.add_argument_group("required").add_argument
    for name, metavar, text in (
        ("imain", "DWI", "the 4-D series, as it was acquired"),
        ("mask", "MASK", "the brain in the first volume"),
        ("acqp", "FILE", "rows of a phase encoding and a readout time in s, like 0 -1 0 0.05"),
        ("index", "FILE", "each volume's row of --acqp, counted from 1"),
        ("bvecs", "FILE", "the gradient directions"),
        ("bvals", "FILE", "the b-values"),
        ("out", "NAME", "the start of the outputs' names"),
    ):
        required(f"--{name}", type=_path, required=True, metavar=metavar, help=text)
    add = parser.add_argument
    for name, metavar, text in (
        ("topup", "NAME", "topup's --out, whose first input is this first volume"),
        ("field", "IMAGE", "a B0 field in Hz, in place of --topup"),
        ("field_mat", "FILE", "a FLIRT matrix from --field to the first volume"),
        ("slspec", "FILE", "a row of slice numbers, from 0, for each excitation in time order"),
        ("json", "FILE", "a BIDS sidecar with SliceTiming, in place of --slspec"),
        ("config-file", "TOML", "settings that eddy does not have, as for shard-bids"),
    ):
        add(f"--{name}", type=_path, metavar=metavar, help=text)
    add(
        "--mporder", type=_count, default=0, metavar="N", help="above 0: a pose for each excitation"
    )
    add("--mb", type=positive_integer, default=1, metavar="N", help="the multiband factor")
    add(
        "--mb_offs",
        type=int,
        choices=(-1, 0, 1),
        default=0,
        help="-1 if the bottom slice was removed, and 1 if the top one was",
    )
    add(
        "--flm",
        choices=("movement", "linear", "quadratic", "cubic"),
        default="quadratic",
        help="the eddy-current columns of the parameters; 'movement' corrects no eddy currents",
    )
    add(
        "--nthr",
        type=positive_integer,
        metavar="N",
        help="threads (default: OMP_NUM_THREADS, or all)",
    )
    for name, text in (
        ("repol", "replace outliers by their prediction"),
        ("cnr_maps", "write each shell's contrast to noise"),
        ("residuals", "write the series less its prediction"),
    ):
        add(f"--{name}", type=_switch, nargs="?", const=True, metavar="true|false", help=text)
    add(
        "-v",
        "--verbose",
        "--very_verbose",
        action="store_true",
        help="say how the inputs were read",
    )
    add("--version", action="version", version=f"{PROGRAM} (shard-nipype) {__version__}")

    add("--resamp", choices=("jac", "lsr"), default="jac", help=argparse.SUPPRESS)
    add("--ref_scan_no", type=_count, default=0, help=argparse.SUPPRESS)
    add("--rms", action="store_true", help=argparse.SUPPRESS)  # always written
    for name in _TUNING_VALUES:
        add(f"--{name}", help=argparse.SUPPRESS)
    for name in (*_TUNING_SWITCHES, *(name for names in _REFUSED.values() for name in names)):
        add(f"--{name}", nargs="?", const="true", help=argparse.SUPPRESS)
    return parser


def check_options(args: argparse.Namespace) -> None:
    """Refuses what contradicts itself, and what asks for a result that cannot be given."""
    for reason, names in _REFUSED.items():
        for name in names:
            if getattr(args, name) is not None:
                raise InputError(f"--{name}", f"is not supported: {reason}", "Leave it out.")
    if args.resamp == "lsr":
        cause = "is not supported: volumes of opposite phase encodings are not combined"
        raise InputError("--resamp=lsr", cause, "Give --resamp=jac, which keeps all the volumes.")
    if args.ref_scan_no:
        cause = "is not supported: the result lies in the frame of the first volume"
        raise InputError("--ref_scan_no", cause, "Leave it out.")
    if args.niter is not None and args.niter.strip("0") == "":
        cause = "is not supported: the motion is always estimated"
        raise InputError(
            "--niter=0", cause, "Leave it out. To apply a field alone, use applytopup."
        )
    for one, other in (("topup", "field"), ("slspec", "json")):
        if getattr(args, one) and getattr(args, other):
            raise InputError(f"--{one}", f"says the same as --{other}", "Give only one of them.")
    if args.field_mat and not args.field:
        raise InputError("--field_mat", "places a field, but none is given", "Give --field too.")


def unused_options(args: argparse.Namespace) -> str:
    names = (*_TUNING_VALUES, *_TUNING_SWITCHES)
    return _listed([name for name in names if getattr(args, name) is not None])


def in_these_options(message: str, parser: argparse.ArgumentParser) -> str:
    """A message of the other commands, without its advice to use options that this one lacks."""
    known = set(_OPTION.findall(parser.format_help()))
    for theirs, ours in _REWORDED.items():
        message = message.replace(theirs, ours)
    lines = []
    for line in message.splitlines():
        first, *advice = re.split(r"(?<=\.) (?=[A-Z])", line)
        if "not supported" not in first:
            advice = [text for text in advice if known >= set(_OPTION.findall(text))]
        lines.append(" ".join([first, *advice]))
    return "\n".join(lines)


def _listed(names: list[str]) -> str:
    return ", ".join(f"--{name}" for name in names)


def _path(text: str) -> Path:
    if os.path.basename(text) in ("", ".", ".."):
        raise argparse.ArgumentTypeError(f"'{text}' is not a file's name")
    return named_file(text)


def _count(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"'{text}' is not a whole number from 0")
    return int(text)


def _switch(text: str) -> bool:
    if text.lower() not in ("true", "false", "1", "0"):
        raise argparse.ArgumentTypeError(f"'{text}' is neither true nor false")
    return text.lower() in ("true", "1")
