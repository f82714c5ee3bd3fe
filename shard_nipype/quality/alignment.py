"""Finds volumes that are still misaligned, without relying on the reconstruction.

A reconstruction can agree with wrong poses, because it can explain a rotation of half the scan as
anisotropy. So each volume is aligned again, to a target that starts as a single volume and has no
directional terms.
"""

from dataclasses import replace

import numpy as np

from shard_nipype.errors import volumes_named
from shard_nipype.finding import Finding
from shard_nipype.geometry.acquisition import Acquisition, Pivot
from shard_nipype.geometry.poses import mean_poses
from shard_nipype.geometry.resampling import Image
from shard_nipype.method import ROUGHLY_STILL, Method
from shard_nipype.model.slices import Series
from shard_nipype.motion.postures import SAME_POSTURE, clustered, commonest
from shard_nipype.motion.progress import History
from shard_nipype.motion.tracking import MODEL_ERROR, Tracker, contrast_classes
from shard_nipype.outliers.weights import Weights

_CLEARLY_WORSE = 1.25  # times the cost at the newly found pose
# The limit is this many times wider between contrasts, because the rough alignment can misplace all
# the volumes of one, such as b=0.
_ACROSS_CONTRASTS = 2.0


def needs_check(acquisition: Acquisition, history: History, method: Method) -> bool:
    """Not if the head stayed where the start found it: the check would repeat that very search."""
    if method.start != "search" or acquisition.scan.supplied.motion or not history.epochs:
        return True
    furthest = max(epoch.displacement for epoch in history.epochs)
    return furthest > ROUGHLY_STILL * acquisition.grid.voxel_size


def find_misaligned(
    series: Series, poses: np.ndarray, weights: np.ndarray, mask: np.ndarray, threads: int = 1
) -> tuple[int, ...]:
    """The volumes that keep their weight, yet fit clearly better at a pose far from theirs."""
    acquisition, pivot = series.acquisition, series.acquisition.pivot
    if mask.all():  # no outline to go by
        return ()
    volumes, scan = acquisition.volume_of_shot, acquisition.scan
    ours = mean_poses(poses, volumes, pivot.centre)
    kept = np.bincount(volumes, weights) / np.bincount(volumes) > 0.5
    # A volume during which the head moved is allowed its own spread of poses.
    squares = pivot.distances(poses, ours[volumes]) ** 2
    spread = np.sqrt(np.bincount(volumes, squares) / np.bincount(volumes))

    def read(volume: int) -> Image:
        window = acquisition.stack_of(volume).window
        return Image(series.read(volume, np.arange(window.shape[0])), window.affine)

    brain, outline = Image(mask, acquisition.grid.affine), scan.mask_volume is None
    tracker = Tracker(read, scan.bvalues, brain, outline=outline, threads=threads)
    limit = max(SAME_POSTURE * pivot.radius, acquisition.grid.voxel_size / 2)
    still = kept & (spread < limit)
    track = tracker.track(tracker.most_typical(ours, still), ours)
    judged = kept & track.fits_well
    if not judged.any():
        return ()
    # The target lies where its first volume did, which may be one of the misaligned ones.
    offsets, contrasts = track.poses @ np.linalg.inv(ours), contrast_classes(scan.bvalues)
    common = _commonest_pose(offsets[judged], pivot)
    expected = common @ ours
    for own in (contrasts == contrast for contrast in np.unique(contrasts[judged])):
        offset = _commonest_pose(offsets[judged & own], pivot)
        if pivot.distances(offset, common) < _ACROSS_CONTRASTS * limit:
            expected[own] = offset @ ours[own]
    far = pivot.distances(track.poses, expected) > limit + spread
    misaligned = []
    for volume in np.flatnonzero(judged & far).tolist():
        here, there = tracker.compare(volume, np.array([expected[volume], track.poses[volume]]))
        if here > _CLEARLY_WORSE * there + MODEL_ERROR:
            misaligned.append(volume)
    return tuple(misaligned)


def _commonest_pose(poses: np.ndarray, pivot: Pivot) -> np.ndarray:
    return commonest(clustered(poses, np.ones(len(poses), bool), pivot))


def rejects_misaligned(acquisition: Acquisition, method: Method) -> bool:
    """Poses and weights that the user fixed stay as they are."""
    supplied = acquisition.scan.supplied
    return method.misaligned == "reject" and not (supplied.motion or supplied.weights)


def without_misaligned(
    acquisition: Acquisition, weights: Weights, misaligned: tuple[int, ...], method: Method
) -> Weights:
    """Their shots lose their weight, unless that would leave a shell with nothing."""
    if not rejects_misaligned(acquisition, method):
        return weights
    shots = weights.shots * ~np.isin(acquisition.volume_of_shot, misaligned)
    left = np.bincount(acquisition.shell_of_shot, shots > 0.5) > 0
    return replace(weights, shots=np.where(left[acquisition.shell_of_shot], shots, weights.shots))


def warn_of_misaligned(
    acquisition: Acquisition, weights: np.ndarray, misaligned: tuple[int, ...]
) -> list[str]:
    has_weight = np.bincount(acquisition.volume_of_shot, weights) > 0
    outcomes = {
        False: "These volumes were left out, so the result is based on fewer directions. Look at "
        "the acquired series before using this scan.",
        True: "These volumes are part of the result, which is therefore wrong: do not use it. If "
        "you chose a preset or your own epochs, try the default settings.",
    }
    return [
        Finding(
            "misaligned-volumes",
            "fail" if weighted else "check",
            f"{acquisition.scan.run_names}: the correction failed for {volumes_named(own)}, which "
            f"remain{'s' * (len(own) == 1)} misaligned by several degrees or millimetres. "
            f"{outcome}",
        )
        for weighted, outcome in outcomes.items()
        if (own := [volume for volume in misaligned if has_weight[volume] == weighted])
    ]
