"""Where the correction starts, and the mask that follows it."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, OutputMultiObject, TraitedSpec, traits

from shard_nipype.errors import InputError
from shard_nipype.geometry.acquisition import Acquisition
from shard_nipype.geometry.resampling import whole_grid
from shard_nipype.interfaces.scan_step import (
    Inputs,
    PlainSeriesInputSpec,
    ScanInputSpec,
    ScanStep,
    file_of,
    files_per_run,
    logger,
)
from shard_nipype.io.records import read_record, write_record
from shard_nipype.io.scan_files import read_scan, write_acquisition
from shard_nipype.io.shot_files import write_poses
from shard_nipype.io.stack_images import SeriesWriter, map_runs, write_mask
from shard_nipype.model.slices import FULL_WEIGHT
from shard_nipype.motion.masks import remask
from shard_nipype.motion.start import find_start
from shard_nipype.noise import Noise
from shard_nipype.planning.fieldmaps import check_volume_number
from shard_nipype.scan import Scan


class FindStartInputSpec(PlainSeriesInputSpec):
    scan_file = File(
        exists=True,
        desc="JSON: the scan's description, in place of the gradient files and the sidecar",
    )
    noise_file = files_per_run("JSON: the record of the noise; by default, it is measured")
    drawn_mask_file = file_of("drawn_mask", "the brain is found in the series")
    mask_volume = traits.Range(0, desc="the volume on which that mask was drawn")


class FindStartOutputSpec(TraitedSpec):
    acquisition_file = file_of("acquisition")
    poses_file = file_of("poses")
    mask_file = file_of("mask")
    gains_file = file_of("gains")
    out_file = OutputMultiObject(File(exists=True), desc="each run, ready for the later steps")
    pixel_weights_file = OutputMultiObject(
        File(exists=True), desc="each sample's weight, if any samples are missing"
    )


class FindStart(ScanStep):
    """Find each volume's rough pose and the brain, and set up a grid around it.

    Examples
    --------
    In a folder with `dwi.nii.gz`, `dwi.bval`, `dwi.bvec` and `dwi.json`:

    >>> start = FindStart(in_file="dwi.nii.gz").run().outputs
    >>> Path(start.poses_file).read_text().split()[:5]
    ['volume', 'slices', 'run', 't_x', 't_y']
    """

    input_spec = FindStartInputSpec
    output_spec = FindStartOutputSpec

    def correct(self, given: Inputs, folder: Path) -> dict[str, Any]:
        files = {"dwi": given.get("in_file")}
        if path := given.get("scan_file"):
            scan = read_scan(path)
            values, _ = map_runs(files["dwi"], Acquisition(scan, whole_grid(scan.runs[0])))
        else:
            scan, values = given.plain.acquisition.scan, given.plain.values
            allocate = SeriesWriter(folder, scan.runs)
            allocate("dwi", 0, values[0].shape, np.float32, 1.0)[...] = values[0]
            for (layer,) in given.plain.weights:
                allocate("weights", 0, layer.shape, np.uint8, 1 / FULL_WEIGHT)[...] = layer
            files = allocate.files
        scan = _with_mask(scan, given.get("drawn_mask_file"), given.get("mask_volume"))
        search = given.method.start == "search"
        records = [read_record(path, Noise) for path in given.get("noise_file") or ()]
        noise = records or list(map(given.noise_of, values))
        start = find_start(
            scan, values, given.drawn_mask, noise=noise, search=search, threads=given.threads
        )
        acquisition = start.acquisition
        for warning in acquisition.scan.warnings[len(scan.warnings) :]:
            logger.warning(warning)
        return {
            "acquisition_file": write_acquisition(folder / "acquisition.json", acquisition),
            "poses_file": write_poses(folder / "poses.tsv", acquisition, start.poses),
            "mask_file": write_mask(folder / "mask.nii", acquisition, start.mask),
            "gains_file": write_record(folder / "gains.json", start.gains),
            "out_file": files["dwi"],
            "pixel_weights_file": files.get("weights"),
        }


def _with_mask(scan: Scan, mask: str | None, volume: int | None) -> Scan:
    """A user's node may give a mask that the plan knew nothing of."""
    if volume is not None:
        if mask is None:
            raise InputError("mask_volume", "describes a mask, but none is given", "Connect one.")
        check_volume_number("mask_volume", volume, len(scan.shell_of_volume))
        scan = replace(scan, mask_volume=volume)
    return replace(scan, mask=Path(mask)) if mask else scan


class RemaskInputSpec(ScanInputSpec):
    coefficients_file = file_of("coefficients", mandatory=True)
    gains_file = file_of("gains", mandatory=True)
    poses_file = file_of("poses", mandatory=True)
    weights_file = file_of("weights")
    drawn_mask_file = file_of("drawn_mask")
    mask_file = file_of("mask", mandatory=True)


class RemaskOutputSpec(TraitedSpec):
    mask_file = file_of("mask")


class Remask(ScanStep):
    """Recompute the brain mask from the reconstruction, or move the user's mask with the head."""

    input_spec = RemaskInputSpec
    output_spec = RemaskOutputSpec

    def correct(self, given: Inputs, folder: Path) -> dict[str, Any]:
        acquisition, means = given.acquisition, given.coefficients.shell_means()
        mask = remask(
            acquisition, given.poses, given.weights.shots, means, given.drawn_mask, given.mask
        )
        return {"mask_file": write_mask(folder / "mask.nii", acquisition, mask)}
