"""What `shard`'s commands share: the option for threads, and the checks of output paths."""

import argparse
import os
from collections.abc import Iterable
from pathlib import Path

from shard_nipype.cli.run_options import positive_integer
from shard_nipype.constants import MIF_EXTENSIONS
from shard_nipype.errors import InputError
from shard_nipype.machine import available_cores

_NIFTI_EXTENSIONS = (".nii", ".nii.gz")


class WrongCall(InputError):
    """A fault in the command line itself, rather than in a file that it names."""


def add_threads(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--nthreads",
        "--nprocs",
        type=positive_integer,
        metavar="N",
        help="the number of cores to use (default: all that are available)",
    )


def threads_of(args: argparse.Namespace) -> int:
    return args.nthreads or available_cores()


def is_image_name(path: Path) -> bool:
    return path.name.endswith((*_NIFTI_EXTENSIONS, *MIF_EXTENSIONS))


def check_outputs(
    outputs: Iterable[Path | None],
    inputs: Iterable[Path | None],
    *,
    with_tables: bool = False,
    nifti_only: bool = False,
) -> None:
    """Before any work: each output is an image's name of its own, in a folder that can be written.

    `with_tables` means that a NIfTI gets a .bval, a .bvec and a .json beside it.
    """
    taken = [path for path in inputs if path]
    ends = _NIFTI_EXTENSIONS + (() if nifti_only else MIF_EXTENSIONS)
    for path in filter(None, outputs):
        if not path.name.endswith(ends) or path.is_dir():
            remedy = f"Give a name that ends in {', '.join(ends[:-1])} or {ends[-1]}."
            raise WrongCall(path, "is not an image's file name", remedy)
        if with_tables and path.name.endswith(_NIFTI_EXTENSIONS):
            _check_tables_are_free(path, taken)
        if any(is_same_file(path, other) for other in taken):
            raise WrongCall(path, "is also an input or another output", "Choose another name.")
        folder = next(parent for parent in path.parents if parent.exists())
        if not (folder.is_dir() and os.access(folder, os.W_OK | os.X_OK)):
            raise InputError(path, f"cannot be written into {folder}", "Choose another folder.")
        taken.append(path)


def _check_tables_are_free(path: Path, inputs: list[Path]) -> None:
    stem = path.name.removesuffix(".gz").removesuffix(".nii")
    tables = [path.with_name(stem + end) for end in (".bval", ".bvec", ".json")]
    owners = [path.with_name(stem + end) for end in _NIFTI_EXTENSIONS if stem + end != path.name]
    owners = [x for x in owners if x.exists()] + [x for x in inputs if x in tables]
    if owners:
        cause = f"its .bval, .bvec and .json would replace {owners[0].name} or its files"
        raise WrongCall(path, cause, "Choose another name.")


def is_same_file(first: Path, second: Path) -> bool:
    if first.exists() and second.exists():
        return first.samefile(second)
    return os.path.realpath(first) == os.path.realpath(second)
