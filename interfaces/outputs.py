"""The values of the table of steps, written to files."""

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from shard_nipype.geometry.acquisition import Acquisition
from shard_nipype.interfaces.inputs import Inputs, input_traits
from shard_nipype.io.coefficient_files import write_coefficients
from shard_nipype.io.field_files import write_field
from shard_nipype.io.records import write_record
from shard_nipype.io.report_files import write_report
from shard_nipype.io.scan_files import write_acquisition, write_scan
from shard_nipype.io.scanner_files import write_scanner
from shard_nipype.io.shot_files import write_poses, write_weights
from shard_nipype.io.stack_images import SeriesWriter, write_mask
from shard_nipype.io.workfiles import create_array
from shard_nipype.model.slices import FULL_WEIGHT
from shard_nipype.outliers.weights import Weights


def output_traits(name: str) -> list[str]:
    return ["out_file" if trait == "in_file" else trait for trait in input_traits(name)]


class Outputs:
    """A step's results. One that has no form of its own here becomes a JSON record, or a .npy."""

    def __init__(self, given: Inputs, folder: Path) -> None:
        self._given, self.folder = given, folder
        self._files: list[tuple[Any, Any]] = []  # values, with the files that already hold them
        self._acquisition: Acquisition | None = None

    def allocate(
        self, name: str, run: int, shape: tuple[int, ...], dtype: DTypeLike, scale: float
    ) -> np.ndarray:
        return self._series(name, run, shape, dtype, scale)

    def create(self, name: str, shape: tuple[int, ...]) -> np.ndarray:
        path = self.folder / f"{name}.npy"
        self._files.append((array := create_array(path, shape, np.float32), str(path)))
        return array

    def write(self, **found: Any) -> dict[str, Any]:
        """The outputs by their traits' names. What was allocated but is no result is deleted."""
        self._acquisition, outputs = found.get("acquisition"), dict[str, Any]()
        for name, value in found.items():
            if value is not None:
                files = self._file_of(value) or self._written(name, value)
                traits = output_traits(name)
                outputs |= dict(zip(traits, files if len(traits) > 1 else [files], strict=True))
                self._files.append((value, files))
        kept = {path for files in outputs.values() if isinstance(files, list) for path in files}
        for path in {path for _, path in self._made} - kept:
            Path(path).unlink()
        return outputs

    def _written(self, name: str, value: Any) -> Any:
        folder, given = self.folder, self._given
        match name:
            case "scan":
                return write_scan(folder / "scan.json", value)
            case "acquisition":
                return write_acquisition(folder / "acquisition.json", value)
            case "loaded" | "runs" | "phases" | "pixel_weights":
                return list(map(self._file_of, value))
            case "noise":
                return [write_record(folder / f"noise{n}.json", x) for n, x in enumerate(value)]
            case "report":
                reports = enumerate(value if isinstance(value, list) else [value])
                return [write_report(folder / f"report{n}.json", x) for n, x in reports]
            case "poses":
                return write_poses(folder / "poses.tsv", self._frame, value)
            case "weights":
                return write_weights(folder / "weights.tsv", self._frame, value), self._patches(
                    value
                )
            case "mask":
                return write_mask(folder / "mask.nii", self._frame, value)
            case "scanner":
                return write_scanner(folder, value)
            case "field":
                return write_field(folder, value)
            case "coefficients" | "restored":
                path, unit = folder / f"{name}.nii", given.gains.unit
                return write_coefficients(path, self._frame, value, unit, given.threads)
        if isinstance(value, bool | Path):
            return value if isinstance(value, bool) else str(value)
        if isinstance(value, np.ndarray):
            np.save(folder / f"{name}.npy", value)
            return str(folder / f"{name}.npy")
        return write_record(folder / f"{name}.json", value)

    def _patches(self, weights: Weights) -> list[str] | None:
        if not weights.patches:
            return None
        if known := self._file_of(weights.patches):
            return known
        for run, layer in enumerate(weights.patches):
            self.allocate("patches", run, layer.shape, np.uint8, 1 / FULL_WEIGHT)[...] = layer
        return self._series.files["patches"]

    def _file_of(self, value: Any) -> Any:
        known = (*self._files, *self._given.files, *self._made)
        return next((files for held, files in known if held is value), None)

    def allocated(self, name: str) -> list[str] | None:
        return self._series.files.get(name)

    @property
    def _frame(self) -> Acquisition:
        return self._acquisition or self._given.acquisition

    @property
    def _made(self) -> list[tuple[np.ndarray, str]]:
        return self._series.made if "_series" in vars(self) else []

    @cached_property
    def _series(self) -> SeriesWriter:
        given = self._given
        if given.get("scan_file") or not (given.get("in_file") or given.get("acquisition_file")):
            return SeriesWriter(self.folder, given.scan.runs)  # the head is not found yet
        windows = [stack.window for stack in given.acquisition.stacks]
        return SeriesWriter(self.folder, given.acquisition.scan.runs, windows)
