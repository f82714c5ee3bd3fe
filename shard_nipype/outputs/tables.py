"""The tables among the derivatives, and what their columns mean."""

from collections.abc import Iterable

import numpy as np

from shard_nipype.geometry.acquisition import Acquisition
from shard_nipype.geometry.poses import log_pose
from shard_nipype.io.shot_files import pose_columns, shot_columns
from shard_nipype.io.tsv import Table
from shard_nipype.outliers.weights import Weights
from shard_nipype.quality.metrics import HEAD_COLUMNS, head_motion
from shard_nipype.scanner.terms import TERMS
from shard_nipype.settings import ENTITIES

# By a column's name, or the start of it: its description and units.
_COLUMNS = {
    "volume": ("The volume of the corrected series, from 0.", None),
    "slices": ("The shot's slices along the input's slice axis, from 0.", None),
    "t_": ("Translation part of the se(3) pose that maps the scanner to the reconstruction.", "mm"),
    "r_": ("Rotation part of the se(3) pose that maps the scanner to the reconstruction.", "rad"),
    "weight": ("The shot's weight in the reconstruction: 1 for an inlier, 0 for an outlier.", None),
    "run": ("The run, from 0, in the order of Sources.", None),
    "bval": ("The b-value.", "s/mm^2"),
    "residual": (
        "The root-mean-square difference between the shot and its prediction, from which its "
        "weight was found.",
        None,
    ),
    "local_outlier_fraction": (
        "The fraction of the voxels in the brain that were rejected as local outliers.",
        None,
    ),
    "trans_": ("The displacement of the brain's centre from its mean, along a world axis.", "mm"),
    "rot_": ("The head's rotation vector from its mean pose, about a world axis.", "rad"),
    "framewise_displacement": (
        "The framewise displacement (Power et al., 2012) since the previous volume of the run.",
        "mm",
    ),
    "outlier_fraction": ("One minus the mean weight of the volume's shots.", None),
    "filled_fraction": (
        "The fraction of the brain that was filled in from the model, because slices were rejected "
        "or missing.",
        None,
    ),
    "translation_metric": ("The mean squared step in translation between shots.", "mm^2"),
    "rotation_metric": ("The mean squared step in rotation between shots.", "rad^2"),
    "outlier_ratio": ("One minus the mean weight of all shots.", None),
    "mean_fd": ("The mean framewise displacement.", "mm"),
    "max_fd": ("The largest framewise displacement.", "mm"),
    "snr_b": (
        "The shell's mean signal in the brain, divided by the thermal noise level, before any "
        "denoising.",
        None,
    ),
    "cnr_b": (
        "The standard deviation of the fitted signal across the shell's directions (at b=0, its "
        "mean), divided by that of the residuals, and averaged over the brain.",
        None,
    ),
    "raw_neighbor_corr": (
        "The mean correlation of each acquired volume with its nearest neighbour in q-space.",
        None,
    ),
    "raw_masked_neighbor_corr": ("As raw_neighbor_corr, within the brain mask.", None),
    "preproc_neighbor_corr": ("As raw_neighbor_corr, for the corrected series.", None),
    "preproc_masked_neighbor_corr": ("As preproc_neighbor_corr, within the brain mask.", None),
    "field_misfit_left": (
        "The misfit of the unwarped scan with an undistorted image, or between its phase "
        "encodings, as a fraction of that without a field. Above 1, the field does harm.",
        None,
    ),
    "field_uncovered_fraction": ("The share of the brain that a measured field misses.", None),
    "encoding_difference_left": (
        "The fraction of the squared difference between b=0 images of different phase encodings "
        "that remains after distortion correction.",
        None,
    ),
    "noise_sigma": ("The median noise level in the head, in the images' units.", None),
    "noise_channels": (
        "The effective number of independent coil channels in the noise; 1 means Rician noise.",
        None,
    ),
    "noise_floor_percent": (
        "The median percentage of the signal in the darkest volumes that was removed as noise "
        "floor.",
        "%",
    ),
    "ringing": (
        "The strength of Gibbs ringing next to edges, relative to that of a sharp, unfiltered "
        "edge.",
        None,
    ),
    **{x.description.column: (x.description.meaning, x.description.units) for x in TERMS},
    "misaligned_volumes": ("The number of volumes for which the correction failed.", None),
    "misaligned": ("1 where the correction failed for the volume, and otherwise 0.", None),
    "num_epochs": (
        "The number of epochs (rounds of reconstruction and registration) that were run.",
        None,
    ),
    "anat_agreement": (
        "How well the aligned scan matches the anatomical image, from 0 to 1: the fraction of the "
        "local variance that it explains, beyond what it explains when shifted by a tenth of the "
        "brain's radius.",
        None,
    ),
    "num_volumes": ("The number of volumes.", None),
    "num_shots": ("The number of shots.", None),
    "brain_volume_ml": ("The volume of the brain mask.", "mL"),
    "expected_error_percent": (
        "The expected root-mean-square error of the corrected series in the brain, in percent of "
        "the mean b=0 signal.",
        "%",
    ),
    "mean_fa": ("The brain's mean fractional anisotropy, from a log-linear tensor fit.", None),
    "mean_md": ("The brain's mean diffusivity, from the same fit.", "um^2/ms"),
    "verdict": ("pass, check or fail, by the worst severity among the scan's findings.", None),
    "verdict_reasons": ("The codes of the findings that are more than notes, worst first.", None),
    "num_warnings": ("The number of warnings.", None),
    "warnings": ("The warnings, separated by ' | '.", None),
}


def shots_table(
    acquisition: Acquisition, poses: np.ndarray, weights: Weights, unit: float
) -> Table:
    motion, shots = head_motion(poses, acquisition.pivot.centre), shot_columns(acquisition)
    run = shots.pop("run")
    return {
        **shots,
        **pose_columns(poses),
        "weight": weights.shots.round(6),
        "run": run,
        "bval": acquisition.scan.bvalues[acquisition.volume_of_shot],
        "residual": weights.residuals * unit,
        "local_outlier_fraction": weights.lost.round(5),
        **dict(zip(HEAD_COLUMNS, motion.T, strict=True)),
    }


def describe_columns(table: Iterable[str]) -> dict[str, dict[str, str]]:
    sidecar = {}
    for name in table:
        key = name if name in _COLUMNS else next(key for key in _COLUMNS if name.startswith(key))
        text, units = _COLUMNS[key]
        # pybids takes a sidecar's key that is named like an entity for that entity's value.
        sidecar[f"{name} column" if name in ENTITIES else name] = {"Description": text} | (
            {"Units": units} if units else {}
        )
    return sidecar


def write_release_files(
    stem: str, acquisition: Acquisition, poses: np.ndarray, weights: np.ndarray
) -> None:
    """Motion and slice weights as the dHCP release has them, where the shots allow it."""
    runs = acquisition.scan.runs
    count, length = len(runs[0].shots), runs[0].stack_shape[0]
    regular = {tuple(range(first, length, count)) for first in range(count)}
    if length % count or any(
        {tuple(sorted(shot)) for shot in run.shots} != regular for run in runs
    ):
        return
    lowest = np.array([min(slices) for slices in acquisition.slices_of_shot])
    order = np.lexsort((lowest, acquisition.volume_of_shot))
    weights = weights[order].reshape(-1, count).T[np.arange(length) % count]
    supplied = np.array(acquisition.scan.supplied.slice_weights or [1.0])
    np.savetxt(f"{stem}_desc-shard_motion.txt", log_pose(poses[order]), fmt="%.8g")
    np.savetxt(f"{stem}_desc-shard_sliceweights.txt", weights * supplied[:, None], fmt="%.6f")
