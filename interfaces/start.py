"""Where the correction starts."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, OutputMultiObject, TraitedSpec, traits

from shard_nipype.interfaces.inputs import Inputs
from shard_nipype.interfaces.outputs import Outputs
from shard_nipype.interfaces.scan_step import PlainSeriesInputSpec, ScanStep, file_of, files_per_run
from shard_nipype.io.stack_images import SeriesWriter
from shard_nipype.model.slices import FULL_WEIGHT
from shard_nipype.pipeline.start import find_start


class FindStartInputSpec(PlainSeriesInputSpec):
    scan_file = File(
        exists=True,
        desc="JSON: the scan's description, in place of the gradient files and the sidecar",
    )
    noise_file = files_per_run("JSON: the record of the noise; by default, it is measured")
    pixel_weights_file = files_per_run("with `scan_file`, each sample's weight; it is handed on")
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

    def correct(self, given: Inputs, out: Outputs) -> dict[str, Any]:
        files = {"dwi": given.get("in_file"), "weights": given.get("pixel_weights_file")}
        if given.get("scan_file"):
            scan, runs = given.scan, given.runs
        else:
            scan, runs = given.plain.acquisition.scan, given.plain.values
            allocate = SeriesWriter(out.folder, scan.runs)
            allocate("dwi", 0, runs[0].shape, np.float32, 1.0)[...] = runs[0]
            for (layer,) in given.plain.weights:
                allocate("weights", 0, layer.shape, np.uint8, 1 / FULL_WEIGHT)[...] = layer
            files = allocate.files
        found = find_start(
            scan=replace(scan, mask=Path(path)) if (path := given.get("drawn_mask_file")) else scan,
            runs=runs,
            pixel_weights=None,
            noise=given.noise or list(map(given.noise_of, runs)),
            drawn_mask=given.drawn_mask,
            mask_volume=given.get("mask_volume"),
            method=given.method,
            threads=given.threads,
        )
        outputs = out.write(**{x: found[x] for x in ("acquisition", "poses", "mask", "scanner")})
        return outputs | {"out_file": files["dwi"], "pixel_weights_file": files.get("weights")}
