"""A simulated head in memory, which tests spoil, cut or move, and then correct."""

import json
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import nibabel as nib
import numpy as np
from whole_scans import SHORT, simulate

from shard_nipype import correct, load_settings
from shard_nipype.simulation.dataset import Simulation

QUICK = load_settings(denoise_method="none", unringing_method="none", method=SHORT)


@cache
def still_head(protocol="demo"):
    """The arguments of `correct`. They are shared, so the series is read-only."""
    with TemporaryDirectory() as folder:
        spec = Simulation(protocol=protocol, motion="still", noise="rician", snr=40)
        (path,) = simulate(Path(folder), spec).glob("bids/sub-01/dwi/*.nii.gz")
        image, stem = nib.load(path), str(path).removesuffix(".nii.gz")
        data = image.get_fdata(dtype=np.float32)
        data.flags.writeable = False
        return {
            "data": data,
            "affine": image.affine,
            "bvals": np.loadtxt(f"{stem}.bval"),
            "bvecs": np.loadtxt(f"{stem}.bvec"),
            "metadata": json.loads(Path(f"{stem}.json").read_text()),
        }


def corrected(protocol="demo", **changes):
    return correct(**still_head(protocol) | {"settings": QUICK} | changes)


def codes(result):
    return [getattr(warning, "code", warning) for warning in result.warnings]
