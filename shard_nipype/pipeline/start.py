"""The steps that find the head and read its field map, before the first epoch."""

import logging
from dataclasses import replace

import numpy as np

from shard_nipype.errors import InputError
from shard_nipype.geometry.acquisition import Acquisition
from shard_nipype.geometry.resampling import Image
from shard_nipype.io.field_import import load_field
from shard_nipype.method import Method
from shard_nipype.model.slices import Series
from shard_nipype.motion import start
from shard_nipype.motion.progress import History
from shard_nipype.noise import Noise
from shard_nipype.outliers.weights import Weights
from shard_nipype.pipeline.step import Values
from shard_nipype.planning.fieldmaps import check_volume_number
from shard_nipype.scan import MeasuredField, Scan
from shard_nipype.scanner.b0 import B0Field

logger = logging.getLogger("shard_nipype")


def find_start(
    scan: Scan,
    runs: list[np.ndarray],
    pixel_weights: list[np.ndarray] | None,
    noise: list[Noise],
    drawn_mask: Image | None,
    mask_volume: int | None,
    method: Method,
    threads: int,
) -> Values:
    if mask_volume is not None:  # from a user's node, of which the plan knew nothing
        if drawn_mask is None:
            raise InputError("mask_volume", "describes a mask, but none is given", "Connect one.")
        check_volume_number("mask_volume", mask_volume, len(scan.shell_of_volume))
        scan = replace(scan, mask_volume=mask_volume)
    search = method.start == "search"
    found = start.find_start(scan, runs, drawn_mask, noise=noise, search=search, threads=threads)
    acquisition = found.acquisition
    for warning in acquisition.scan.warnings[len(scan.warnings) :]:
        logger.warning(warning)
    return {
        "acquisition": acquisition,
        "raw": Series.of(acquisition, runs, pixel_weights),
        "poses": found.poses,
        "weights": Weights.initial(acquisition),
        "mask": found.mask,
        "scanner": found.scanner,
        "history": History(),
    }


def import_field(acquisition: Acquisition) -> B0Field | None:
    """None if the images did not bear out their phase encodings."""
    source = acquisition.scan.field
    return load_field(source) if isinstance(source, MeasuredField) else None
