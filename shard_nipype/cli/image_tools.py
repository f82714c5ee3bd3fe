"""`shard denoise`, `degibbs` and `topup-field`. Each imports only what it runs."""

import argparse
import sys
from pathlib import Path

from shard_nipype.cli.run_options import named_file, positive_integer
from shard_nipype.cli.tool_files import (
    WrongCall,
    add_threads,
    check_outputs,
    threads_of,
)
from shard_nipype.constants import LEAST_TO_DENOISE, MIF_EXTENSIONS
from shard_nipype.errors import InputError


def add_denoise(parser: argparse.ArgumentParser) -> None:
    parser.description = (
        "Reduce thermal noise by Marchenko-Pastur PCA (MP-PCA). Do this before any other "
        "processing, because smoothing and interpolation violate the assumption that the noise is "
        "independent between voxels. The noise floor of magnitude data remains, unless the phase "
        "is given with --phase."
    )
    _add_series(parser, "a series of at least 4 volumes")
    add = parser.add_argument
    add(
        "--phase",
        type=named_file,
        metavar="IMAGE",
        help="its phase image, in radians or scanner units",
    )
    add("--noise-map", type=named_file, metavar="IMAGE", help="also write a map of the noise level")
    add(
        "--patch-size",
        type=positive_integer,
        metavar="N",
        help="the width of the patches in voxels, 2 or more (default: the smallest odd width from "
        "5 for which a patch has more voxels than there are volumes)",
    )
    parser.set_defaults(tool=_denoise)


def add_degibbs(parser: argparse.ArgumentParser) -> None:
    parser.description = (
        "Remove Gibbs ringing in the plane of the slices, by local sub-voxel shifts. Do this "
        "after denoising and before any interpolation. Ringing from partial Fourier remains."
    )
    _add_series(parser, "an image or a series")
    parser.set_defaults(tool=_degibbs)


def add_topup_field(parser: argparse.ArgumentParser) -> None:
    parser.description = "Convert the spline coefficients of FSL topup to a field map in Hz."
    add = parser.add_argument
    add("fieldcoef", type=named_file, metavar="FIELDCOEF", help="topup's _fieldcoef image")
    add(
        "reference",
        type=named_file,
        metavar="REFERENCE",
        help="the image that was given to topup, or one on its grid",
    )
    add(
        "output",
        type=named_file,
        metavar="OUT",
        help="the field map, which is written on that grid",
    )
    parser.set_defaults(tool=_topup_field)


def _add_series(parser: argparse.ArgumentParser, description: str) -> None:
    add = parser.add_argument
    add("input", type=named_file, metavar="IN", help=description)
    add("output", type=named_file, metavar="OUT", help="a .nii, .nii.gz, .mif or .mif.gz file")
    add(
        "--slice-axis",
        choices=("i", "j", "k"),
        help="the voxel axis along which the slices are stacked (default: from the .json file "
        "beside IN or from its header, otherwise k)",
    )
    add_threads(parser)


def _check_outputs(series: Path, outputs: list[Path | None], others: list[Path | None]) -> None:
    check_outputs(outputs, [series, *others], with_tables=series.name.endswith(MIF_EXTENSIONS))


def _denoise(args: argparse.Namespace) -> None:
    _check_outputs(args.input, [args.output, args.noise_map], [args.phase])
    if args.patch_size == 1:
        raise WrongCall("--patch-size", "1 is too small", "Give 2 or more voxels.")
    from shard_nipype.cli.tool_series import SeriesFile
    from shard_nipype.preprocessing.denoise import denoise

    file, threads = SeriesFile(args.input, args.slice_axis), threads_of(args)
    if (count := file.header.volumes) < LEAST_TO_DENOISE:
        cause = (
            f"has {count} volume{'s' * (count > 1)}, but MP-PCA needs at least {LEAST_TO_DENOISE}"
        )
        raise InputError(args.input, cause, "Give the whole diffusion series.")
    series, phase = file.read(args.phase)
    size = file.acquired_size(series, "denoised")
    _, noise = denoise(
        series,
        phase=phase,
        patch_size=args.patch_size,
        acquired_size=size,
        out=series,
        threads=threads,
    )
    if args.noise_map:
        file.write(args.noise_map, noise[None], threads, is_map=True)
    file.write(args.output, series, threads)


def _degibbs(args: argparse.Namespace) -> None:
    _check_outputs(args.input, [args.output], [])
    from shard_nipype.cli.tool_series import SeriesFile
    from shard_nipype.preprocessing.gibbs import SHORTEST, degibbs

    file, threads = SeriesFile(args.input, args.slice_axis), threads_of(args)
    series, _ = file.read()
    if min(series.shape[2:]) < SHORTEST:
        cause = "has slices of {} × {} pixels, but Gibbs removal needs at least {} each way"
        raise InputError(
            args.input, cause.format(*series.shape[:1:-1], SHORTEST), "Check --slice-axis."
        )
    if (fraction := file.sidecar.number("PartialFourier")) and fraction < 1:
        print(
            f"{args.input.name}: with partial Fourier ({fraction:g}), the wider ringing along the "
            "phase encoding remains.",
            file=sys.stderr,
        )
    size = file.acquired_size(series, "cleared of Gibbs ringing")
    file.write(
        args.output, degibbs(series, acquired_size=size, out=series, threads=threads), threads
    )


def _topup_field(args: argparse.Namespace) -> None:
    check_outputs([args.output], [args.fieldcoef, args.reference], nifti_only=True)
    from shard_nipype.io.images import write_image
    from shard_nipype.io.topup import topup_field
    from shard_nipype.outputs.publish import replacing

    field, affine = topup_field(args.fieldcoef, args.reference)
    with replacing(args.output) as path:
        write_image(path, field, affine)
