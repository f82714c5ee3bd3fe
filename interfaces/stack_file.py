"""A user's series as a stack of slices, for the steps that come before the correction."""

import logging
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, TraitedSpec, traits
from numpy.typing import DTypeLike

from shard_nipype.errors import InputError
from shard_nipype.interfaces.base import StepInputSpec, StepInterface
from shard_nipype.io.carried import GradientTable, find_table
from shard_nipype.io.findings import Findings
from shard_nipype.io.headers import read_header
from shard_nipype.io.images import phase_to_radians
from shard_nipype.io.phase_file import check_phase_file
from shard_nipype.io.report_files import write_report
from shard_nipype.io.sidecars import beside, read_sidecar
from shard_nipype.io.workfiles import create_array, create_image, map_array, map_image
from shard_nipype.outputs.plain_series import carried, slice_direction, write_beside
from shard_nipype.planning.slices import find_slice_axis
from shard_nipype.preprocessing.arrays import check_series
from shard_nipype.preprocessing.steps import Report

logger = logging.getLogger("shard_nipype")

Labels = dict[str, Path]  # any of bval, bvec and sidecar


class StackInputSpec(StepInputSpec):
    in_file = File(
        exists=True,
        mandatory=True,
        desc="the magnitude series: NIfTI, .mif, or a finite .npy of (volume, slice, row, column)",
    )
    bval_file = File(exists=True, desc="b-values to hand on; by default, any that in_file has")
    bvec_file = File(exists=True, desc="FSL directions to hand on; likewise")
    sidecar_file = File(exists=True, desc="the BIDS sidecar; likewise")
    slice_axis = traits.Enum(
        "k",
        "i",
        "j",
        desc="the axis across the slices; by default, the sidecar's or header's, or k",
    )
    interpolation = traits.Enum(
        "none",
        "auto",
        usedefault=True,
        desc="auto treats slices that the scanner interpolated at their acquired size",
    )
    label = traits.Str(desc="what the report calls the series; by default, its file's name")


class StackOutputSpec(TraitedSpec):
    report_file = File(exists=True, desc="JSON: what the step did and found, and its warnings")
    bval_file = File(exists=True, desc="the b-values, if the input has any")
    bvec_file = File(exists=True, desc="the FSL directions, likewise")
    sidecar_file = File(exists=True, desc="the BIDS sidecar, likewise")


class StackFile:
    """`series` is finite, (volume, slice, row, column). Outputs get the input's format and grid."""

    def __init__(
        self, path: Path | str, slice_axis: str | None, folder: Path, given: Labels | None = None
    ) -> None:
        self.path, self._folder, self.out_file = Path(path), folder, str(path)
        self.header = None if self.path.suffix == ".npy" else read_header(self.path)
        self.missing = 0  # samples that were NaN or infinite
        self._given = given or {}
        files = [x for x in [self._given.get("sidecar") or beside(self.path, ".json")] if x]
        self._sidecar = read_sidecar(self.path, files, {}, ())
        self.slice_axis = slice_axis or self._stated_axis()
        across = "ijk".index(self.slice_axis)
        column, row = (axis for axis in range(3) if axis != across)
        self._axes = (0, 3 - across, 3 - row, 3 - column)  # of (volume, k, j, i)
        if self.header and max(self.header.shape[4:], default=1) > 1:
            raise InputError(path, f"has the shape {self.header.shape}", "Give a 3-D or 4-D image.")
        self.series = self._read(self.path)
        self._drop_missing(self.series)

    def _stated_axis(self) -> str:
        if self.header is None:
            return "k"
        return "ijk"[find_slice_axis(self.header, self._sidecar, Findings())]

    @classmethod
    def of(cls, step: StepInterface, folder: Path) -> "StackFile":
        files = {name: step.optional(f"{name}_file") for name in ("bval", "bvec", "sidecar")}
        given = {name: Path(path) for name, path in files.items() if path}
        return cls(step.inputs.in_file, step.optional("slice_axis"), folder, given)

    @property
    def has_given_labels(self) -> bool:
        return bool(self._given)

    def outputs(self) -> dict[str, str]:
        """`out_file`, with the gradients and the sidecar beside it."""
        files = self._given
        if self.header:  # an input that is handed on as it is gets nothing written beside it
            made = Path(self.out_file) != self.path
            image = Path(self.out_file) if made else self._folder / "unchanged.nii"
            files = write_beside(image, *self._labels)
        return {"out_file": self.out_file} | {f"{name}_file": str(x) for name, x in files.items()}

    @cached_property
    def _labels(self) -> tuple[GradientTable | None, dict[str, Any]]:
        assert self.header
        metadata, axis = dict(self._sidecar.values), "ijk".index(self.slice_axis)
        if axis != 2 or "SliceEncodingDirection" in metadata:
            metadata["SliceEncodingDirection"] = slice_direction(self._sidecar, axis)
        try:
            table = find_table(self.header, self._given.get("bval"), self._given.get("bvec"))
        except InputError as error:
            if self._given.keys() & {"bval", "bvec"}:
                raise
            logger.warning(str(error))  # this step does not need them
            table = None
        return table, metadata

    def read_phase(self, path: Path | str) -> np.ndarray:
        """The series' phase in radians. A sample without a phase is missing from the series too."""
        path = Path(path)
        if (path.suffix == ".npy") != (self.header is None):
            raise InputError(path, f"has another format than {self.path.name}", "Give two NIfTIs.")
        if self.header is None:
            return self._read(path)
        check_phase_file(read_header(path), self.header)
        phase = self._read(path)
        if all(np.abs(volume).max() < 7 for volume in phase):  # finite radians need no copy
            return phase
        phase = phase_to_radians(np.require(phase, np.float32, "W"))
        self._drop_missing(phase)
        return np.nan_to_num(phase, copy=False, posinf=0, neginf=0)

    def allocate(
        self, name: str, run: int, shape: tuple[int, ...], dtype: DTypeLike, scale: float
    ) -> np.ndarray:
        """An `Allocate` for one float32 series like this one, whose file becomes `out_file`."""
        stem = self._folder / name
        if self.header is None:
            self.out_file = f"{stem}.npy"
            return create_array(Path(self.out_file), shape, dtype)
        # Nipype deletes the files beside it unless they are connected, so the header has them too.
        affine = self.header.affine
        labels = carried(affine, *self._labels)
        self.out_file, out = self._create_image(stem, self.header.shape[:4], affine, labels)
        return out

    def write_map(self, stem: Path, values: np.ndarray) -> str:
        """Write (slice, row, column)."""
        if self.header is None:
            np.save(f"{stem}.npy", values)
            return f"{stem}.npy"
        name, out = self._create_image(stem, self.header.grid, self.header.affine)
        out[0] = values
        return name

    def write_report(self, path: Path, report: Report) -> str:
        if self.missing:
            report.warnings.append(
                f"{report.name}: {self.missing} samples are NaN or infinite, and became 0. Check "
                "the step that wrote it."
            )
        return write_report(path, report)

    def _read(self, path: Path) -> np.ndarray:
        if self.header is not None:
            return self._stacked(map_image(path)[0], self.header.grid)
        try:
            array = map_array(path)
        except (ValueError, EOFError) as error:
            raise InputError(path, f"is not a NumPy array ({error})", "Save it again.") from None
        check_series(array, str(path))
        return array

    def _stacked(self, image: np.ndarray, grid: tuple[int, ...]) -> np.ndarray:
        return image.reshape(-1, *grid[::-1]).transpose(self._axes)

    def _create_image(
        self,
        stem: Path,
        shape: tuple[int, ...],
        affine: np.ndarray,
        metadata: dict[str, Any] | None = None,
    ) -> tuple[str, np.ndarray]:
        path = Path(f"{stem}.nii")
        if path.exists() and path.samefile(self.path):  # a second pass in the same folder
            path = Path(f"{stem}_again.nii")
        image = create_image(path, shape[::-1], np.float32, affine, metadata=metadata)
        return str(path), self._stacked(image, shape[:3])

    def _drop_missing(self, source: np.ndarray) -> None:
        """Zero the series wherever `source` is not finite."""
        for index, volume in enumerate(source):
            if not (finite := np.isfinite(volume)).all():
                self.series = np.require(self.series, np.float32, "W")
                self.series[index][~finite] = 0
                self.missing += int((~finite).sum())
