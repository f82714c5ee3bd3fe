"""A series in a plain file, as `shard denoise` and `shard degibbs` read and write it."""

import shlex
import sys
from pathlib import Path
from typing import Any

import numpy as np

from shard_nipype.cli.tool_files import is_same_file
from shard_nipype.errors import InputError
from shard_nipype.io.carried import find_table
from shard_nipype.io.findings import Findings
from shard_nipype.io.headers import read_header
from shard_nipype.io.images import phase_to_radians, read_image
from shard_nipype.io.mif import is_mif, with_history
from shard_nipype.io.names import with_extension
from shard_nipype.io.phase_file import check_phase_file
from shard_nipype.io.sidecars import sidecar_beside
from shard_nipype.outputs.plain_series import slice_direction, write_series
from shard_nipype.planning.slices import find_slice_axis
from shard_nipype.preprocessing.interpolation import Size, acquired_size, interpolation_sentence

_SECONDS_PER_UNIT = {16: 1e-3, 24: 1e-6}  # by NIfTI's codes


class SeriesFile:
    def __init__(self, path: Path, slice_axis: str | None) -> None:
        self.header = read_header(path)
        if max(self.header.shape[4:], default=1) > 1:
            raise InputError(path, f"has the shape {self.header.shape}", "Give a 3-D or 4-D image.")
        self.sidecar = sidecar_beside(path)
        self._slice_axis = (
            "ijk".index(slice_axis)
            if slice_axis
            else find_slice_axis(self.header, self.sidecar, Findings())
        )
        column, row = (axis for axis in range(3) if axis != self._slice_axis)
        self._stack_order = (3, self._slice_axis, row, column)

    def read(self, phase_file: Path | None = None) -> tuple[np.ndarray, np.ndarray | None]:
        """The series in stack order and its phase in radians. What is not finite becomes zero."""
        if phase_file:
            check_phase_file(read_header(phase_file), self.header)
        series = self._read(self.header.path)
        phase = phase_to_radians(self._read(phase_file)) if phase_file else None
        arrays = [series] if phase is None else [series, phase]
        missing = 0
        for volumes in zip(*arrays, strict=True):
            unusable = ~np.isfinite(volumes).all(axis=0)
            missing += int(unusable.sum())
            for volume in volumes:
                volume[unusable] = 0
        if missing:
            print(
                f"{self.header.path.name}: {missing} samples are NaN or infinite, and are set to "
                "0.",
                file=sys.stderr,
            )
        return series, phase

    def acquired_size(self, series: np.ndarray, done: str) -> Size:
        """The slices' acquired size. The user is told if the scanner interpolated them."""
        if (size := acquired_size(series)) != series.shape[2:]:
            sentence = interpolation_sentence(series, size, done)
            print(f"{self.header.path.name}: {sentence}", file=sys.stderr)
        return size

    def write(self, path: Path, stack: np.ndarray, threads: int, *, is_map: bool = False) -> None:
        """Write (volume, slice, row, column) on the series' grid.

        Between a .mif and either format, the gradients and metadata go with the series.
        """
        header, image = self.header, stack.transpose(np.argsort(self._stack_order))
        interval = float(header.nifti["pixdim"][4])
        interval *= _SECONDS_PER_UNIT.get(int(header.nifti["xyzt_units"]) & 56, 1)
        table, metadata = None, dict[str, Any]()
        direction = {"SliceEncodingDirection": slice_direction(self.sidecar, self._slice_axis)}
        if is_mif(path) or header.strides:
            table = None if is_map else find_table(header)
            metadata = ({} if is_map else self.sidecar.values) | direction
            metadata = with_history(metadata, shlex.join(["shard", *sys.argv[1:]]))
        elif self._slice_axis != 2 and not is_same_file(_json_of(path), _json_of(header.path)):
            metadata = self.sidecar.values | direction  # or the next command would assume k
        write_series(
            path,
            lambda index: image[..., index],
            shape=image.shape if len(stack) > 1 else image.shape[:3],
            affine=header.affine,
            table=table,
            metadata=metadata,
            strides=header.strides,
            interval=interval,
            threads=threads,
        )

    def _read(self, path: Path) -> np.ndarray:
        image = read_image(path)[0].reshape((*self.header.grid, -1), order="F")
        return np.ascontiguousarray(image.transpose(self._stack_order))


def _json_of(image: Path) -> Path:
    return with_extension(image, ".json")
