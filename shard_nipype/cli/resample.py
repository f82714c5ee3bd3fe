"""`shard resample`. Slow imports wait until the command runs."""

import argparse
import sys
from pathlib import Path

from shard_nipype.cli.run_options import named_file
from shard_nipype.cli.tool_files import add_threads, check_outputs, threads_of

_UNCERTAIN = 0.01  # of the b=0 signal


def add_resample(parser: argparse.ArgumentParser) -> None:
    parser.description = (
        "Compute the corrected signal for another gradient table, from the fitted coefficients. "
        "Any directions can be given, and any b-values within the acquired range. The values are "
        "not clipped, so some may be negative."
    )
    add = parser.add_argument
    add("input", type=named_file, metavar="MSSH", help="a _desc-shard_mssh image, with its .json")
    add(
        "output",
        type=named_file,
        metavar="OUT",
        help="the output, with a volume for each entry of the table; a .mif holds that table too",
    )
    table = parser.add_mutually_exclusive_group(required=True).add_argument
    table(
        "--fslgrad",
        nargs=2,
        type=named_file,
        metavar=("BVEC", "BVAL"),
        help="the gradient table in FSL's format, relative to the voxel axes of MSSH",
    )
    table(
        "--grad",
        type=named_file,
        metavar="FILE",
        help="the gradient table in MRtrix3's format: rows of x y z b, in scanner axes",
    )
    add_threads(parser)
    parser.set_defaults(tool=_resample)


def _resample(args: argparse.Namespace) -> None:
    check_outputs([args.output], [args.input, args.grad, *(args.fslgrad or ())])
    import numpy as np

    from shard_nipype.errors import volumes_named
    from shard_nipype.io import gradients
    from shard_nipype.io.carried import GradientTable
    from shard_nipype.io.mif import is_mif
    from shard_nipype.io.mssh import read_mssh
    from shard_nipype.outputs.plain_series import write_series
    from shard_nipype.settings import B0_THRESHOLD

    mssh = read_mssh(args.input)
    highest = gradients.NEARLY_ZERO if mssh.continuous else B0_THRESHOLD
    threshold = min([highest, *(b / 2 for b in mssh.shells if b > 0)])
    source: Path
    if args.grad:
        source = args.grad
        table = gradients.read_mrtrix_gradients(source, b0_threshold=threshold)
    else:
        bvec, source = sorted(args.fslgrad, key=lambda path: path.suffix.startswith(".bval"))
        table = gradients.read_gradients(source, bvec, mssh.affine, b0_threshold=threshold)
    mssh.check_table(*table, source)
    if (errors := mssh.uncertainty(table[0])).max() > _UNCERTAIN:
        print(
            f"{source.name}, {volumes_named(np.flatnonzero(errors > _UNCERTAIN))}: far from the "
            f"acquired b-values, so the signal may be off by {errors.max():.0%} of the b=0 signal. "
            "Fit models to the acquired b-values only.",
            file=sys.stderr,
        )
    bvalues, directions = table
    rows = np.column_stack([directions, bvalues])
    write_series(
        args.output,
        lambda volume: mssh.amplitudes(bvalues[volume], directions[volume]),
        shape=(*mssh.coefficients.shape[:3], len(bvalues)),
        affine=mssh.affine,
        table=GradientTable.of_rows(rows, mssh.affine, source) if is_mif(args.output) else None,
        metadata={},
        threads=threads_of(args),
    )
