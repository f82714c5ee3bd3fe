"""The authors' `dwimotioncorrect`, with its result stored under the names that ours has."""

import shutil
import tempfile
from pathlib import Path

import numpy as np
from timing import Cost, measure

from shard_nipype.io.shot_files import TWIST_COLUMNS
from shard_nipype.io.tsv import write_table
from shard_nipype.simulation.protocols import Protocol

NAME = "dwimotioncorrect"


def is_installed() -> bool:
    return all(map(shutil.which, (NAME, "mssh2amp", "mrconvert", "mrgrid", "dwidenoise")))


def options_for(protocol: Protocol) -> list[object]:
    """The true shots and slice profile of a simulated scan."""
    order = ",".join(map(str, protocol.order))
    width = protocol.thickness / protocol.voxel
    return ["-mb", protocol.multiband, "-sorder", order, "-sspwidth", width]


def correct(case: Path, mask: Path, out: Path, options: list[object], threads: int) -> Cost:
    """Denoise `case`/bids, and correct it with the default schedule. Only the latter is timed."""
    given, folder = case / "bids/sub-01/dwi/sub-01_dwi", out / "sub-01/dwi"
    result = folder / "sub-01_desc-preproc_dwi"
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:

        def run(*command: object) -> Cost:
            return measure(*command, "-quiet", "-force", "-nthreads", threads, cwd=scratch)

        gradients = "-fslgrad", f"{given}.bvec", f"{given}.bval", "-export_grad_mrtrix", "table.b"
        run("mrconvert", f"{given}.nii.gz", "raw.mif", *gradients)
        run("dwidenoise", "raw.mif", "dwi.mif")
        # Ours may lie on a wider grid.
        run("mrgrid", mask, "regrid", "-template", "raw.mif", "-interp", "nearest", "mask.mif")
        tables = "-export_motion", "poses.txt", "-export_weights", "weights.txt"
        cost = run(NAME, "dwi.mif", "fit.mif", "-mask", "mask.mif", *options, *tables)
        run("mssh2amp", "fit.mif", "table.b", "series.mif", "-nonnegative")
        gradients = "-export_grad_fsl", f"{result}.bvec", f"{result}.bval"
        run("mrconvert", "series.mif", f"{result}.nii.gz", "-strides", "dwi.mif", *gradients)
        twists, weights = (np.loadtxt(Path(scratch, name)) for name in tables[1::2])

    # Its poses are by volume, and within that by each shot's lowest slice.
    slices, volumes = weights.shape
    shots = len(twists) // volumes
    volume, lowest = np.divmod(np.arange(len(twists)), shots)
    table = {
        "volume": volume,
        "slices": [",".join(map(str, range(first, slices, shots))) for first in lowest],
        **dict(zip(TWIST_COLUMNS, twists.T, strict=True)),
        "weight": weights[lowest, volume],
    }
    write_table(folder / "sub-01_desc-shots_timeseries.tsv", table)
    return cost
