"""The quality measures and the warnings of a finished correction."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np

from shard_nipype.model.qspace import Coefficients
from shard_nipype.model.slices import Series
from shard_nipype.motion.progress import History
from shard_nipype.motion.registration import Measurements
from shard_nipype.outliers.weights import Weights
from shard_nipype.preprocessing.mask import mask_warnings
from shard_nipype.quality.alignment import warn_of_misaligned
from shard_nipype.quality.artefacts import check_artefacts
from shard_nipype.quality.checks import check_result
from shard_nipype.quality.encodings import check_encodings, compare_encodings
from shard_nipype.quality.gradient_axes import check_gradients
from shard_nipype.quality.leftovers import Leftovers
from shard_nipype.quality.slice_order import check_slice_order
from shard_nipype.scanner.b0 import B0Field
from shard_nipype.scanner.gains import calibrated
from shard_nipype.scanner.term import Scanner, Scene
from shard_nipype.scanner.terms import term_sizes

logger = logging.getLogger("shard_nipype")


@dataclass(frozen=True)
class Assessment:
    figures: dict[str, float]
    warnings: tuple[str, ...]  # beyond those that the scan has already


def assess(
    raw: Series,
    poses: np.ndarray,
    weights: Weights,
    mask: np.ndarray,
    coefficients: Coefficients,
    field: B0Field | None,
    scanner: Scanner,
    measurements: Measurements,
    history: History,
    leftovers: Leftovers,
    threads: int = 1,
) -> dict[str, Any]:
    """Check the result against itself and the metadata. NaN stands for what cannot be measured."""
    acquisition, scene = raw.acquisition, Scene(raw.acquisition, poses, field)
    raw, scan = calibrated(raw, scanner), acquisition.scan
    encodings = compare_encodings(raw, scene, scanner, weights.shots, mask, threads)
    warnings = (
        *warn_of_misaligned(acquisition, weights.shots, history.misaligned),
        *(field.warnings if field else ()),
        *check_artefacts(raw, poses, mask, coefficients, leftovers, history.misaligned),
        *mask_warnings(mask, acquisition.grid.spacing[::-1], (scan.mask or scan).name),
        *check_gradients(acquisition, coefficients, mask),
        *check_encodings(encodings),
        *check_slice_order(acquisition, weights.shots, measurements),
        *check_result(acquisition, poses, weights.shots, mask, history),
    )
    for warning in warnings:
        logger.warning(warning)
    sizes = term_sizes(scanner, scene, mask)
    figures = {
        "local_outlier_fraction": float(np.average(weights.lost, weights=weights.shots + 1e-9)),
        "eddy_rms_mm": sizes.pop("eddy_rms_mm"),  # the released order
        "num_volumes": len(acquisition.directions),
        "num_shots": len(weights.shots),
        "brain_volume_ml": float(mask.sum() * np.prod(acquisition.grid.spacing) / 1000),
        **sizes,
        "encoding_difference_left": encodings.remaining if encodings else np.nan,
        "misaligned_volumes": len(history.misaligned),
        "num_epochs": len(history.epochs),
    }
    return {"assessment": Assessment(figures, warnings), "encodings": encodings}
