"""Runs whose gradient tables disagree in their axes, which a joint reconstruction would hide."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from shard_nipype.finding import Finding
from shard_nipype.model.directions import supported_order
from shard_nipype.model.harmonics import sh_basis
from shard_nipype.quality.gradient_axes import AxisChange, straightest_axes
from shard_nipype.screening.series import ScreenedRun, bvalue_groups
from shard_nipype.screening.thumbnails import dark_and_bright

_MOST_VOLUMES = 24  # volumes of a run that are fitted; over more, the head is likelier to move
_BRAIN = 0.4  # of the way from the background to the brightest tissue


def compare_axes(runs: Sequence[ScreenedRun]) -> None:
    """Corrects a run's flipped or swapped axis where another run of the head is clearly right.

    A fault that all runs share is easier to see after motion correction, and is checked then.
    """
    weighted = [screened for screened in runs if screened.bvalues.any()]
    if len(weighted) < 2 or len(set(changes := list(map(_axes_of, weighted)))) < 2:
        return
    for screened, change in zip(weighted, changes, strict=True):
        if change is None or change == AxisChange():
            continue
        outcome = "The directions in the outputs are wrong until the .bvec file is corrected"
        if AxisChange() in changes:
            right = weighted[changes.index(AxisChange())].run.image.name
            outcome = (
                f"The table of {right} is right as it stands, so this change was applied, "
                "also in the outputs. Correct the .bvec file"
            )
            axes = screened.run.stack_affine[:3, :3]
            axes = axes / np.linalg.norm(axes, axis=0)
            changed = change.of(screened.directions @ np.linalg.inv(axes).T) @ axes.T
            lengths = np.linalg.norm(changed, axis=1, keepdims=True)
            screened.relabel(screened.bvalues, changed / np.where(lengths > 0, lengths, 1))
        screened.warnings.append(
            Finding(
                "bvec-axes-of-run",
                "check" if AxisChange() in changes else "fail",
                f"The gradient table of {screened.run.image.name} has a flipped or swapped axis: "
                "fibres are clearly more continuous with its rows taken as "
                f"{change.bvec_rows(screened.run)}. {outcome}.",
            )
        )


def _axes_of(screened: ScreenedRun) -> AxisChange | None:
    """From the uncorrected volumes of the largest shell."""
    reliable = screened.reliable & (screened.bvalues > 0)
    groups = [group[reliable[group]][:_MOST_VOLUMES] for group in bvalue_groups(screened.bvalues)]
    volumes = max(groups[::-1], key=len)
    directions = screened.directions[volumes]
    if supported_order(directions, 2) < 2:
        return None
    fit = np.linalg.pinv(sh_basis(directions, 2)).astype(np.float32)
    harmonics = np.tensordot(fit, screened.series[volumes], 1)
    mean = ndimage.uniform_filter(harmonics[0], 3)
    low, high = dark_and_bright(mean)
    # The edge is left out: there, motion and eddy currents look like anisotropy.
    brain = ndimage.binary_erosion(mean > low + _BRAIN * (high - low), iterations=2)
    return straightest_axes(harmonics[1:], brain, screened.run.stack_affine)
