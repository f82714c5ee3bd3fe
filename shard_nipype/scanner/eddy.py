"""Eddy currents: the fields that the diffusion gradients leave behind."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from shard_nipype.geometry.acquisition import Acquisition
from shard_nipype.method import Epoch, Method
from shard_nipype.scan import Scan
from shard_nipype.scanner.shot_fields import (
    CONSTANT,
    Part,
    ShotFields,
    brain_products,
    displacement,
)
from shard_nipype.scanner.term import Description, Scene

# Time constants, in volumes. Together they fit any decay from a fifth of a volume to two.
_DECAYS = (0.3, 1.2)


def volume_strengths(acquisition: Acquisition) -> np.ndarray:
    """(volume, 3): G = g √(b/1000)."""
    return acquisition.directions * np.sqrt(acquisition.scan.bvalues / 1000)[:, None]


def gradient_strengths(acquisition: Acquisition) -> np.ndarray:
    """G for each shot."""
    return volume_strengths(acquisition)[acquisition.volume_of_shot]


def gradient_lags(acquisition: Acquisition) -> np.ndarray:
    """(shot, 3 × decay): how far slow currents lag behind G.

    Each step ΔG from one volume to the next leaves -ΔG exp(-t/τ). A run starts from rest.
    """
    strengths, lags, decays = volume_strengths(acquisition), [], np.array(_DECAYS)[:, None]
    for stack in acquisition.stacks:
        count = len(stack.run.shots)
        left = np.exp(-(np.arange(count) + 0.5)[:, None, None] / count / decays)
        if not stack.run.timed:
            left[:] = left.mean(axis=0)
        lag = np.zeros((len(decays), 3))
        for step in np.diff(strengths[stack.volumes], axis=0, prepend=0):
            lag = lag * np.exp(-1 / decays) - step
            lags.append((left * lag).reshape(count, -1))
    return np.vstack(lags)


def _volume_drivers(acquisition: Acquisition) -> sparse.csr_array:
    return sparse.eye_array(len(acquisition.directions), format="csr")[acquisition.volume_of_shot]


LINEAR = Part("matrix", [0, 1, 2, CONSTANT], gradient_strengths)
VOLUME_SHIFTS = Part("volume_shifts", [CONSTANT], _volume_drivers)


@dataclass(frozen=True)
class EddyCurrents(ShotFields):
    # From G to the field: its slopes along the scanner's x, y and z in Hz/mm, then its value at the
    # brain's centre in Hz.
    matrix: np.ndarray | None = None
    curvature: np.ndarray | None = None  # likewise, to the harmonics of second order
    long_term_shift: np.ndarray | None = None  # from `gradient_lags` to the field at the centre
    long_term_shape: np.ndarray | None = None  # and to the other harmonics
    volume_shifts: np.ndarray | None = None  # (1, volume) Hz: see `motion/volume_shifts.py`

    parts = (
        LINEAR,
        Part("curvature", [4, 5, 6, 7, 8], gradient_strengths),
        Part("long_term_shift", [CONSTANT], gradient_lags),
        Part("long_term_shape", [0, 1, 2, 4, 5, 6, 7, 8], gradient_lags),
        VOLUME_SHIFTS,
    )
    description = Description(
        "Eddy currents",
        "eddy_rms_mm",
        "The root-mean-square eddy-current displacement that was corrected.",
        "mm",
    )

    @classmethod
    def is_due(cls, scan: Scan, epoch: Epoch, method: Method) -> bool:
        return bool(epoch.eddy_currents) and super().is_due(scan, epoch, method)

    @classmethod
    def is_forced(cls, method: Method) -> bool:
        return method.eddy_currents == "on"

    def size(self, scene: Scene, mask: np.ndarray) -> float:
        acquisition = scene.acquisition
        products = brain_products(acquisition, mask)
        return displacement(acquisition, products, self.harmonics(acquisition))
