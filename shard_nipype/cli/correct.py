"""`shard correct`: one scan in plain files, through the same workflow as a dataset's."""

import argparse
import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from shard_nipype.cli.exits import SUCCESS, guarded
from shard_nipype.cli.options import add_setting_options, settings_from
from shard_nipype.cli.run_options import absolute_path, add_running_options, named_file
from shard_nipype.cli.tool_files import check_outputs, is_image_name
from shard_nipype.cluster.environment import importing, limit_library_threads
from shard_nipype.cluster.logs import to_terminal
from shard_nipype.errors import InputError

if TYPE_CHECKING:
    from shard_nipype.planning.plain import PlainRun
    from shard_nipype.scan import Scan

_USAGE = "DWI [BVAL BVEC] [DWI [BVAL BVEC] ...] OUT"
# They describe the acquired slices, and would mislead a later correction.
_OF_THE_ACQUISITION = ("TotalReadoutTime", "EffectiveEchoSpacing", "MultibandAccelerationFactor")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = f"%(prog)s [options] {_USAGE}"
    parser.description = (
        "Correct one diffusion scan for head motion, as shard-bids does for a whole dataset. The "
        "results and the report are the same. If OUT is named like an image, it gets the corrected "
        "series, and the folder <name>_shard beside it gets all the results. Otherwise OUT is "
        "that folder."
    )
    add = parser.add_argument
    add(
        "files",
        nargs="+",
        metavar="DWI [BVAL BVEC] ... OUT",
        help="each run as a 4-D NIfTI or .mif image, in the order of acquisition. Its FSL .bval "
        "and .bvec may follow it (default: the table in a .mif, or the files beside a NIfTI)",
    )
    repeated: dict[str, Any] = {"type": named_file, "action": "append", "default": []}
    for option, metavar, text in (
        ("--grad", "FILE", "a run's gradient table in MRtrix3's format"),
        ("--sidecar", "JSON", "a run's BIDS sidecar (default: any .json file beside it)"),
        ("--phase", "IMAGE", "a run's phase image, which allows denoising of the complex data"),
    ):
        add(option, metavar=metavar, help=f"{text}; give it once for each run", **repeated)
    add(
        "--reversed-b0",
        metavar="IMAGE",
        help="b=0 volumes with the opposite phase encoding, from which the B0 field is estimated; "
        "may be repeated. Unless its sidecar or header says otherwise, it has the first run's "
        "readout time and the opposite direction",
        **repeated,
    )
    add_setting_options(parser)
    add_running_options(parser)


def run(args: argparse.Namespace) -> int:
    limit_library_threads()
    with to_terminal(args.verbose):
        return guarded("shard correct", lambda: _correct(args))


def _correct(args: argparse.Namespace) -> int:
    with importing():
        from shard_nipype.cli.cohort import Call, correct_scans
    from shard_nipype.cli.execution import execution_from
    from shard_nipype.io.names import stem_of
    from shard_nipype.outputs.output_folder import check_name_is_free, check_ours, check_writable
    from shard_nipype.planning.plain import PlainRun, with_images
    from shard_nipype.planning.plan import Plan, plan_runs

    runs, out = _runs(args), named_file(args.files[-1])
    image = out if is_image_name(out) and not out.is_dir() else None
    args.out_dir = absolute_path(str(out.with_name(f"{stem_of(out)}_shard") if image else out))
    if image and image.exists() and not args.out_dir.is_dir():  # it may be a run, and OUT forgotten
        cause = "exists, and is no earlier result of this command"
        raise InputError(image, cause, "The last path is OUT. Remove it, or choose another name.")
    check_writable(args.out_dir, "the output folder")
    check_ours(args.out_dir)
    if args.work_dir:
        check_writable(args.work_dir, "the work folder")
    # Outside a dataset, naming an anatomical image is enough to ask for its space.
    anat = None
    if args.anat and not args.output_spaces:
        anat, args.anat = named_file(str(args.anat)), None
    settings = with_images(settings_from(args), mask=None, field=None, anat=anat)
    scan = plan_runs(runs, settings, list(map(PlainRun, args.reversed_b0)))
    named = [x for each in runs for x in (each.bval, each.bvec, each.sidecar)]
    check_outputs([image], [*scan.files, *named], with_tables=True)
    check_name_is_free(scan, args.out_dir)
    call = Call(args, execution_from(args), shlex.join(["shard", *sys.argv[1:]]))
    status = correct_scans(Plan((scan,), (), ()), settings, call)
    if image and status == SUCCESS and not args.dry_run:
        _export(scan, args.out_dir, image, call.command)
    return status


def _runs(args: argparse.Namespace) -> "list[PlainRun]":
    from shard_nipype.arguments import per_run
    from shard_nipype.planning.plain import PlainRun

    *inputs, out = args.files
    if not all(args.files):
        raise InputError(_USAGE, "one of the paths is empty", "Check your script's variables.")
    if not inputs or (Path(out).is_file() and not is_image_name(Path(out))):
        raise InputError(out, "is the last path, but is no place for results", f"Give {_USAGE}.")
    groups: list[list[Path]] = []
    for path in map(named_file, inputs):
        if is_image_name(path) or not groups:
            groups.append([])
        groups[-1].append(path)
    options = {
        x: per_run(f"--{x}", vars(args)[x], len(groups)) for x in ("grad", "sidecar", "phase")
    }
    runs = []
    for index, (image, *tables) in enumerate(groups):
        if len(tables) not in (0, 2):
            cause = f"is followed by {', '.join(path.name for path in tables)}"
            raise InputError(image, cause, "Give its .bval and then its .bvec, or neither.")
        if tables and args.grad:
            raise InputError("--grad", f"{image.name} has a .bval and .bvec too", "Give one table.")
        bval, bvec = tables or (None, None)
        runs.append(PlainRun(image, bval, bvec, **{x: y[index] for x, y in options.items()}))
    return runs


def _export(scan: "Scan", folder: Path, path: Path, command: str) -> None:
    """The corrected series under the user's name, with its gradients."""
    from shard_nipype.io.carried import find_table
    from shard_nipype.io.headers import read_header
    from shard_nipype.io.images import each_volume
    from shard_nipype.io.mif import AXIS_KEYS, is_mif, with_history
    from shard_nipype.io.text import read_json
    from shard_nipype.outputs.plain_series import write_series

    stem = folder / scan.folder / f"{scan.name}_desc-preproc_dwi"
    series, first = read_header(f"{stem}.nii.gz"), read_header(scan.runs[0].image)
    if is_mif(path):
        stale = (*AXIS_KEYS, *_OF_THE_ACQUISITION)
        metadata = with_history(
            {x: y for x, y in first.metadata.items() if x not in stale}, command
        )
    else:
        metadata = read_json(Path(f"{stem}.json"))
    volumes = each_volume(series)
    write_series(
        path,
        lambda _: next(volumes),
        shape=series.shape,
        affine=series.affine,
        table=find_table(series),
        metadata=metadata,
        strides=first.strides,
        interval=scan.runs[0].repetition_time,
    )
    print(f"The corrected series is {path}")
