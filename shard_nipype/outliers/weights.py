"""What outlier rejection finds."""

from dataclasses import dataclass

import numpy as np

from shard_nipype.geometry.acquisition import Acquisition
from shard_nipype.outliers.mixture import Mixture


@dataclass(frozen=True)
class Weights:
    shots: np.ndarray  # (shot,) inlier probabilities
    residuals: np.ndarray  # (shot,) RMSE; NaN without brain, or before any fit
    lost: np.ndarray  # (shot,) the share of its brain that is a local outlier; NaN if not sought
    mixtures: tuple[Mixture | None, ...] = ()  # per shell
    patches: list[np.ndarray] | None = None  # a layer of pixel weights, as `Series` takes it

    @classmethod
    def initial(cls, acquisition: Acquisition, shots: np.ndarray | None = None) -> "Weights":
        """Before any fit: the weights of `shots`, or else the scan's fixed ones, or else 1."""
        unknown = np.full(len(acquisition.volume_of_shot), np.nan)
        if shots is None:
            shots = np.array(acquisition.scan.supplied.weights or np.ones(len(unknown)))
        return cls(shots, unknown, unknown)
