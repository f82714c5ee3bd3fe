"""What the steps of the correction share: the files that they can be given, and their defaults."""

import logging
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, InputMultiObject, isdefined, traits

from shard_nipype.errors import InputError
from shard_nipype.geometry.acquisition import Acquisition
from shard_nipype.geometry.resampling import Image, whole_grid
from shard_nipype.interfaces.base import Step, StepInputSpec
from shard_nipype.io.coefficient_files import read_coefficients
from shard_nipype.io.field_files import read_field
from shard_nipype.io.images import read_series
from shard_nipype.io.names import stem_of
from shard_nipype.io.records import read_record
from shard_nipype.io.scan_files import read_acquisition
from shard_nipype.io.shot_files import read_poses, read_weights
from shard_nipype.io.stack_images import map_pixel_weights, map_runs, read_mask, read_mask_on
from shard_nipype.model.qspace import Coefficients
from shard_nipype.model.slices import Series
from shard_nipype.motion.field_pose import place_field
from shard_nipype.motion.filtering import Motion
from shard_nipype.motion.places import shell_means
from shard_nipype.motion.progress import History
from shard_nipype.motion.registration import Measurements
from shard_nipype.motion.start import Start, start_at
from shard_nipype.noise import Noise
from shard_nipype.outliers.weights import Weights
from shard_nipype.pipeline.describe import describe_volumes
from shard_nipype.pipeline.loading import prepare_runs
from shard_nipype.planning.plan import plan_files
from shard_nipype.preprocessing.steps import Report, measure_noise
from shard_nipype.scan import Scan
from shard_nipype.scanner.b0 import B0Field
from shard_nipype.scanner.eddy import EddyCurrents
from shard_nipype.scanner.gains import Gains, calibrated
from shard_nipype.settings import Settings

logger = logging.getLogger("shard_nipype")

_FILES = {
    "acquisition": "JSON from FindStart: the scan's description and its grid",
    "poses": "TSV of t_x, t_y, t_z (mm) and r_x, r_y, r_z (rad), by shot or by volume",
    "weights": "TSV with a weight from 0 to 1, by shot or by volume",
    "mask": "the brain mask, in the space of the reconstruction",
    "drawn_mask": "a mask that was drawn on the acquired images",
    "coefficients": "spherical harmonics of each shell, with a JSON sidecar",
    "restored": "those harmonics without the noise floor and the ringing",
    "gains": "JSON: the intensity gains of the scanner",
    "field": "the B0 field in Hz, from ImportField",
    "eddy": "JSON: the eddy currents",
    "measurements": "JSON: each measured pose, its information matrix and its intensity scale",
    "history": "JSON: what each epoch so far has changed",
}


def file_of(name: str, default: str = "", **options: Any) -> File:
    """The trait for one of the files that the steps hand to each other."""
    return File(
        exists=True, desc=_FILES[name] + f"; by default, {default}" * bool(default), **options
    )


def files_per_run(desc: str, **options: Any) -> InputMultiObject:
    return InputMultiObject(File(exists=True), desc=f"{desc}; a list has one per run", **options)


class ScanInputSpec(StepInputSpec):
    acquisition_file = file_of("acquisition", mandatory=True)
    settings = traits.Instance(Settings, desc="from load_settings; without it, the defaults apply")
    skip = traits.Bool(
        False,
        usedefault=True,
        desc="do nothing, and return the inputs as the outputs of the same names",
    )


class PlainSeriesInputSpec(ScanInputSpec):
    in_file = files_per_run("the 4-D series", mandatory=True)
    bval_file = File(exists=True, desc="the b-values; by default, the .bval beside the series")
    bvec_file = File(
        exists=True, desc="the FSL directions; by default, the .bvec beside the series"
    )
    sidecar_file = File(
        exists=True, desc="the BIDS sidecar; by default, any .json beside the series"
    )
    acquisition_file = file_of("acquisition", "both follow from the series and its sidecar")


class SeriesInputSpec(PlainSeriesInputSpec):
    pixel_weights_file = files_per_run("a weight from 0 to 1 for each sample of the series")
    poses_file = file_of("poses", "the head is at rest")


class FitInputSpec(SeriesInputSpec):
    weights_file = file_of("weights", "all are 1")
    patches_file = files_per_run("weights of local outliers, from WeighOutliers")
    mask_file = file_of("mask", "it is found in the series")
    gains_file = file_of("gains", "none")


class ScanStep(Step):
    """A step whose `correct` reads what it needs from `Inputs`."""

    def correct(self, given: "Inputs", folder: Path) -> dict[str, Any]:
        raise NotImplementedError

    def needs_gradients(self) -> bool:
        return True

    def run_step(self, folder: Path) -> dict[str, Any]:
        given = Inputs(self.inputs, gradients=self.needs_gradients())
        if self.inputs.skip:
            return {name: given.get(name) for name in self.output_spec().copyable_trait_names()}
        return self.correct(given, folder)


class Inputs:
    """A step's input files, read on first use. It lives only while the step runs."""

    def __init__(self, inputs: Any, *, gradients: bool = True) -> None:
        self._gradients = gradients
        self._inputs, self.threads = inputs, int(inputs.num_threads)
        self.settings: Settings = self.get("settings") or Settings()
        self.method = self.settings.method
        self.alone = not self.get("acquisition_file")  # on one plain series, and its whole grid

    def get(self, name: str) -> Any:
        """An input's value, or None where it was not given."""
        value = getattr(self._inputs, name, None)
        return value if isdefined(value) else None

    def plan(self) -> Scan:
        """The scan in one plain series."""
        image, *others = map(Path, self.get("in_file"))
        if others:
            raise InputError(others[0], "is a second series", "Give one, or an acquisition_file.")
        sidecar = self.get("sidecar_file") and Path(self.get("sidecar_file"))
        if not self._gradients:
            return describe_volumes(image, sidecar, self.settings)
        bval, bvec = (
            Path(self.get(f"{end}_file") or image.with_name(f"{stem_of(image)}.{end}"))
            for end in ("bval", "bvec")
        )
        for path in (bval, bvec):
            if not path.exists():
                raise InputError(image, f"has no {path.name}", "Give bval_file and bvec_file.")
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
            values, scales = map_runs(self.get("in_file"), self.acquisition)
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
        return replace(shots, patches=self._layer("patches_file"))

    @cached_property
    def mask(self) -> np.ndarray:
        if self.alone:
            return self._start.mask
        return read_mask_on(self._needed("mask_file"), self.acquisition.grid)

    @cached_property
    def drawn_mask(self) -> Image | None:
        return read_mask(path) if (path := self.get("drawn_mask_file")) else None

    @cached_property
    def gains(self) -> Gains:
        if self.alone and not self.get("gains_file"):
            return self._start.gains
        return read_record(self._needed("gains_file"), Gains)

    @cached_property
    def coefficients(self) -> Coefficients:
        path = self._needed("coefficients_file")
        return read_coefficients(path, self.acquisition, self.gains.unit)

    @cached_property
    def restored(self) -> Coefficients:
        if not (path := self.get("restored_file")):
            return self.coefficients
        return read_coefficients(path, self.acquisition, self.gains.unit)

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
    def motion(self) -> Motion:
        eddy = read_record(path, EddyCurrents) if (path := self.get("eddy_file")) else None
        return Motion(self.poses, self.field, eddy or EddyCurrents())

    @cached_property
    def measurements(self) -> Measurements:
        return read_record(self._needed("measurements_file"), Measurements)

    @cached_property
    def history(self) -> History:
        return read_record(path, History) if (path := self.get("history_file")) else History()

    def _layer(self, name: str) -> list[np.ndarray] | None:
        return map_pixel_weights(paths, self.acquisition) if (paths := self.get(name)) else None

    def _needed(self, name: str) -> Any:
        if not self.get(name):
            remedy = "With an acquisition_file, connect the other outputs of FindStart too."
            raise InputError(name, "is not given", remedy)
        return self.get(name)
