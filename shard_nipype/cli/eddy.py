"""`shard-eddy`: the correction behind the command line and the files of FSL's eddy."""

import argparse
import logging
import os
import shlex
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields
from itertools import takewhile
from pathlib import Path

from shard_nipype import __version__
from shard_nipype.cli.eddy_options import (
    PROGRAM,
    build_parser,
    check_options,
    in_these_options,
    unused_options,
)
from shard_nipype.cli.exits import FAILURE, SUCCESS, WRONG_CALL, guarded
from shard_nipype.cli.tool_files import check_outputs
from shard_nipype.cluster.environment import limit_library_threads, provide_caches
from shard_nipype.cluster.logs import logger
from shard_nipype.errors import InputError

_EXTENSIONS = {"NIFTI": ".nii", "NIFTI2": ".nii", "NIFTI_GZ": ".nii.gz", "NIFTI2_GZ": ".nii.gz"}


class _Log(logging.Handler):
    """Says each thing once, in this command's options, and keeps it for the outputs."""

    def __init__(self, reword: Callable[[str], str]) -> None:
        super().__init__(logging.WARNING)
        self.lines: list[str] = []
        self._reword = reword

    def emit(self, record: logging.LogRecord) -> None:
        self.say("warning", record.getMessage())

    def say(self, kind: str, text: str) -> None:
        if (line := f"{PROGRAM}: {kind}: {self._reword(text)}") not in self.lines:
            self.lines.append(line)
            print(line, file=sys.stdout if kind == "note" else sys.stderr, flush=True)


def main(argv: Sequence[str] | None = None) -> int:
    words, parser = list(sys.argv[1:] if argv is None else argv), build_parser()
    try:
        args = parser.parse_args(words or ["--help"])
    except SystemExit as stop:
        return int(stop.code or 0) if words else WRONG_CALL
    asked = os.environ.get("OMP_NUM_THREADS", "")  # before it is set for the libraries
    args.nthr = args.nthr or (int(asked) if asked.isdecimal() else None)
    limit_library_threads()
    log = _Log(lambda text: in_these_options(text, parser))

    def run() -> int:
        logger.addHandler(log)
        try:
            _correct(args, words, log)
        except InputError as error:
            log.say("error", str(error))
            return WRONG_CALL
        except MemoryError:
            log.say("error", "the data do not fit in memory. shard correct needs less.")
            return FAILURE
        finally:
            logger.removeHandler(log)
        return SUCCESS

    return guarded(PROGRAM, run)


def _correct(args: argparse.Namespace, words: list[str], log: _Log) -> None:
    check_options(args)
    provide_caches(args.out.parent)
    from shard_nipype.io.names import IMAGE_EXTENSIONS
    from shard_nipype.machine import available_cores
    from shard_nipype.outputs.eddy_files import write_images, write_series, write_tables
    from shard_nipype.parallel import serial_blas
    from shard_nipype.pipeline.as_eddy import correct_as_eddy
    from shard_nipype.planning.describe import describe_scan
    from shard_nipype.planning.eddy_inputs import EddyInputs, plan_eddy

    extension = _extension()
    image = args.out if args.out.name.endswith(IMAGE_EXTENSIONS) else Path(f"{args.out}{extension}")
    with serial_blas():
        plan = plan_eddy(EddyInputs(**{x.name: getattr(args, x.name) for x in fields(EddyInputs)}))
    check_outputs([image], plan.scan.files)
    log.say("note", f"this is shard-nipype {__version__}, not FSL's eddy. Cite SHARD for it.")
    if unused := unused_options(args):
        log.say("note", f"these options tune eddy's algorithm, and have no effect: {unused}.")
    if not args.mporder:
        log.say("note", "without --mporder, motion is corrected per volume, not per slice.")
    if args.verbose:
        inputs = describe_scan(plan.scan, plan.settings).splitlines()[1:]
        print(*takewhile(lambda line: "steps:" not in line[:9], inputs), sep="\n")
        for assumption in plan.scan.assumptions:
            log.say("note", assumption)
    for warning in plan.scan.warnings:
        log.say("warning", warning)

    found = correct_as_eddy(
        plan,
        replace_outliers=bool(args.repol),
        with_residuals=bool(args.residuals),
        threads=min(args.nthr or available_cores(), available_cores()),
    )
    for warning in found.result.warnings:
        log.say("warning", warning)
    with _published(image) as folder:
        stem = str(folder / args.out.name)
        write_series(found, folder / image.name, found.series)
        write_images(found, stem, extension, cnr_maps=bool(args.cnr_maps))
        write_tables(found, stem, plan.table[1], args.flm)
        given = {name: x for name, x in vars(args).items() if x is not None}
        for name, lines in {
            "eddy_command_txt": [shlex.join([PROGRAM, *words])],
            "eddy_values_of_all_input_parameters": [f"--{x}={y}" for x, y in given.items()],
            "shard_log": log.lines,
        }.items():
            text = "".join(f"{line}\n" for line in lines)
            Path(f"{stem}.{name}").write_text(text, "utf-8", "surrogateescape")


def _extension() -> str:
    kind = os.environ.get("FSLOUTPUTTYPE") or "NIFTI_GZ"
    if kind not in _EXTENSIONS:
        raise InputError(
            "FSLOUTPUTTYPE", f"{kind} cannot be written", "Set it to NIFTI_GZ or NIFTI."
        )
    return _EXTENSIONS[kind]


@contextmanager
def _published(image: Path) -> Iterator[Path]:
    """A folder whose files then move beside `image`. Scripts wait for that one, so it goes last."""
    image.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=f".{PROGRAM}-", dir=image.parent) as folder:
        yield Path(folder)
        for path in sorted(Path(folder).iterdir(), key=lambda path: path.name == image.name):
            path.replace(image.with_name(path.name))
