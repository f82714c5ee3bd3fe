"""The values of the table of steps, read from files; and their defaults for one plain series."""

import logging
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import isdefined

from shard_nipype.errors import InputError
from shard_nipype.geometry.acquisition import Acquisition
from shard_nipype.geometry.resampling import Image, whole_grid
from shard_nipype.io.coefficient_files import read_coefficients
from shard_nipype.io.field_files import read_field
from shard_nipype.io.images import read_series
from shard_nipype.io.records import read_record
from shard_nipype.io.report_files import read_report
from shard_nipype.io.scan_files import read_acquisition, read_scan
from shard_nipype.io.scanner_files import read_gains, read_terms
from shard_nipype.io.shot_files import read_poses, read_weights
from shard_nipype.io.stack_images import (
    map_pixel_weights,
    map_runs,
    map_stack,
    read_mask,
    read_mask_on,
)
from shard_nipype.io.tsv import Table, TsvFile
from shard_nipype.io.workfiles import map_array
from shard_nipype.model.qspace import Coefficients
from shard_nipype.model.slices import Series
from shard_nipype.motion.field_pose import place_field
from shard_nipype.motion.postures import shell_means
from shard_nipype.motion.progress import History
from shard_nipype.motion.start import Start, start_at
from shard_nipype.noise import Noise
from shard_nipype.outliers.weights import Weights
from shard_nipype.pipeline.describe import describe_volumes
from shard_nipype.pipeline.loading import prepare_runs
from shard_nipype.planning.plan import plan_files
from shard_nipype.preprocessing.steps import Report, measure_noise
from shard_nipype.scan import Scan
from shard_nipype.scanner.b0 import B0Field
from shard_nipype.scanner.gains import calibrated
from shard_nipype.scanner.term import Scanner
from shard_nipype.settings import Settings

logger = logging.getLogger("shard_nipype")

FRAME = ("acquisition_file", "gains_file")  # the grid and the unit in which other files are read
_TRAITS = {
    "runs": ("in_file",),
    "slices": ("in_file",),
    "acquired": ("raw_file",),
    "noise_map": ("noise_file",),
    "raw": ("in_file", "pixel_weights_file"),
    "series": ("in_file", "pixel_weights_file"),
    "weights": ("weights_file", "patches_file"),
    "scanner": ("gains_file", "eddy_file"),
    "settled": ("skip",),
    "mask_volume": ("mask_volume",),
}


def input_traits(name: str) -> tuple[str, ...]:
    """Those that hold an argument of a step's function."""
    return _TRAITS.get(name, (f"{name}_file",))


class Inputs:
    """A step's input files, read on first use. It lives only while the step runs."""

    def __init__(self, inputs: Any, *, gradients: bool = True, scan: Scan | None = None) -> None:
        self._gradients, self._scan = gradients, scan
        self.files: list[tuple[Any, Any]] = []  # values that a step may hand on, with their files
        self._inputs, self.threads = inputs, int(inputs.num_threads)
        self.settings: Settings = self.get("settings") or Settings()
        self.method = self.settings.method
        self.alone = not self.get("acquisition_file")  # on one plain series, and its whole grid

    def get(self, name: str) -> Any:
        """An input's value, or None where it was not given."""
        value = getattr(self._inputs, name, None)
        return value if isdefined(value) else None

    def paths(self, name: str) -> list[str]:
        value = self.get(name) or []
        return list(value) if isinstance(value, list) else [value]

    def read(self, name: str, kind: Any) -> Any:
        """An argument of a step's function. Without a property here, it is such a record."""
        if hasattr(Inputs, name):
            return getattr(self, name)
        if name in ("loaded", "phases", "denoised", "noise_maps"):
            return self._stacks(f"{name}_file")
        if not (path := self.get(f"{name}_file")) or kind in (Path, Path | None):
            return path and Path(path)
        return map_array(path) if path.endswith(".npy") else read_record(path, kind)

    @property
    def images(self) -> list[Path]:
        return list(map(Path, self.paths("images_file")))

    @cached_property
    def scan(self) -> Scan:
        if path := self.get("scan_file"):
            return read_scan(path)
        return self._scan or self.acquisition.scan

    @cached_property
    def runs(self) -> list[np.ndarray]:
        """Before there is a grid around the head."""
        paths = self.paths("in_file")
        values, _ = map_runs(paths, Acquisition(self.scan, whole_grid(self.scan.runs[0])))
        self.files += zip(values, paths, strict=True)
        return values

    @cached_property
    def noise(self) -> list[Noise]:
        return [read_record(path, Noise) for path in self.paths("noise_file")]

    def plan(self) -> Scan:
        """The scan in one plain series."""
        image, *others = map(Path, self.get("in_file"))
        if others:
            raise InputError(others[0], "is a second series", "Give one, or an acquisition_file.")
        sidecar = self.get("sidecar_file") and Path(self.get("sidecar_file"))
        if not self._gradients:
            return describe_volumes(image, sidecar, self.settings)
        bval, bvec = self.get("bval_file"), self.get("bvec_file")
        scan = plan_files(image, bval, bvec, self.settings, sidecar=sidecar)
        for warning in scan.warnings:
            logger.warning(warning)
        return scan

    @cached_property
    def plain(self) -> Series:
        """That scan's data."""
        scan = self.plan()
        values = read_series(scan.runs[0], threads=self.threads)
        scan, weights = prepare_runs(scan, [[values]], screen=False, threads=self.threads)
        return Series.of(Acquisition(scan, whole_grid(scan.runs[0])), [values], weights)

    def noise_of(self, values: np.ndarray) -> Noise:
        """For a run that came without the record of its noise."""
        settings = self.settings.model_copy(update={"denoise_method": "none"})
        return measure_noise(values, settings, Report(""), has_phase=False, threads=self.threads)

    @cached_property
    def _start(self) -> Start:
        """The brain's place and brightness in that scan, at the poses given."""
        whole, path = self.plain.acquisition, self.get("mask_file")
        mask = read_mask_on(path, whole.grid) if path else None
        whole = replace(whole, noise=(self.noise_of(self.plain.values[0]),))
        return start_at(whole, self.plain.values[0], self.poses, mask)

    @cached_property
    def acquisition(self) -> Acquisition:
        if self.alone:
            return self._start.acquisition
        return read_acquisition(self.get("acquisition_file"))

    @cached_property
    def raw(self) -> Series:
        """The series in its own intensities."""
        if self.alone:
            series = replace(self.plain, acquisition=self.acquisition)
        else:
            values, scales = map_runs(self.paths("in_file"), self.acquisition)
            series = Series.of(self.acquisition, values, scales=scales)
        return series.weighted(self._layer("pixel_weights_file"))

    @cached_property
    def series(self) -> Series:
        """As it is fitted, but for the weights of patches."""
        return calibrated(self.raw, self.gains)

    @cached_property
    def poses(self) -> np.ndarray:
        acquisition = self.plain.acquisition if self.alone else self.acquisition
        if path := self.get("poses_file"):
            return read_poses(path, acquisition)
        return np.tile(np.eye(4), (len(acquisition.volume_of_shot), 1, 1))

    @cached_property
    def weights(self) -> Weights:
        path = self.get("weights_file")
        shots = read_weights(path, self.acquisition) if path else Weights.initial(self.acquisition)
        patches = self._layer("patches_file")
        self.files.append((patches, self.paths("patches_file")))
        return replace(shots, patches=patches)

    @cached_property
    def mask(self) -> np.ndarray:
        if self.alone:
            return self._start.mask
        return read_mask_on(self._needed("mask_file"), self.acquisition.grid)

    @cached_property
    def drawn_mask(self) -> Image | None:
        return read_mask(path) if (path := self.get("drawn_mask_file")) else None

    @cached_property
    def gains(self) -> Scanner:
        """The scanner without its fields."""
        if self.alone and not self.get("gains_file"):
            return self._start.scanner
        return read_gains(self._needed("gains_file"))

    @cached_property
    def scanner(self) -> Scanner:
        """Without a `gains_file`, it changes no intensity."""
        fields = read_terms(path) if (path := self.get("eddy_file")) else ()
        gains = self.gains if self.get("gains_file") else Scanner(np.ones(len(self.scan.runs)))
        return replace(gains, terms=gains.terms + fields)

    @cached_property
    def coefficients(self) -> Coefficients | None:
        return self._coefficients("coefficients_file")

    @cached_property
    def restored(self) -> Coefficients | None:
        return self._coefficients("restored_file")

    @cached_property
    def field(self) -> B0Field | None:
        if not (path := self.get("field_file")):
            return None
        acquisition, stored = self.acquisition, read_field(path)
        b0 = stored.placed(acquisition, self.poses)
        if not self.alone or stored.pose is not None:
            return b0
        # No epoch follows that would register its magnitude image.
        mean = shell_means(
            self.plain.values[0],
            acquisition.grid.affine,
            np.array(acquisition.scan.shell_of_volume),
            acquisition.volume_poses(self.poses),
            acquisition.grid,
        )[0]
        return place_field(acquisition, b0, self.poses, self.mask, mean, coarse=True)

    @cached_property
    def history(self) -> History:
        return read_record(path, History) if (path := self.get("history_file")) else History()

    @property
    def of_fit(self) -> dict[str, Any]:
        """The arguments of the steps that compare the slices with the reconstruction."""
        names = "series", "poses", "weights", "mask", "coefficients", "method", "threads"
        return {name: getattr(self, name) for name in names}

    @property
    def confounds(self) -> Table:
        table = TsvFile(self.get("confounds_file"))
        return {name: table.numbers(name, complete=False) for name in table}

    @property
    def reports(self) -> list[Report]:
        return list(map(read_report, self.paths("reports_file")))

    def _coefficients(self, name: str) -> Coefficients | None:
        path = self.get(name)
        return path and read_coefficients(path, self.acquisition, self.gains.unit)

    def _stacks(self, name: str) -> list[np.ndarray | None] | None:
        pairs = zip(self.paths(name), self.scan.runs, strict=False)
        return [map_stack(path, run)[0] if path else None for path, run in pairs] or None

    def _layer(self, name: str) -> list[np.ndarray] | None:
        return map_pixel_weights(paths, self.acquisition) if (paths := self.paths(name)) else None

    def _needed(self, name: str) -> Any:
        if not self.get(name):
            remedy = "With an acquisition_file, connect the other outputs of FindStart too."
            raise InputError(name, "is not given", remedy)
        return self.get(name)
