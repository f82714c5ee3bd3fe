"""How well opposite phase encodings agree, before and after unwarping."""

from dataclasses import dataclass, replace

import numpy as np

from shard_nipype.finding import Finding
from shard_nipype.geometry.resampling import Image, covered, embed, resample, whole_grid
from shard_nipype.model.slices import Series
from shard_nipype.parallel import thread_map
from shard_nipype.scanner.field_views import encoding_classes
from shard_nipype.scanner.term import Scanner, Scene
from shard_nipype.scanner.unwarp import Unwarper

_VOLUMES = 3  # per encoding


@dataclass(frozen=True)
class EncodingImages:
    """The mean b=0 of each encoding, (encoding, z, y, x) on the first run's whole grid."""

    labels: list[str]
    before: np.ndarray  # aligned, but still distorted
    after: np.ndarray
    remaining: float  # of the squared difference in the brain


def compare_encodings(
    raw: Series,
    scene: Scene,
    scanner: Scanner,
    weights: np.ndarray,
    mask: np.ndarray,
    threads: int = 1,
) -> EncodingImages | None:
    """None without a field, or without b=0 volumes of two encodings."""
    acquisition, scan = raw.acquisition, raw.acquisition.scan
    unweighted = np.flatnonzero(np.array(scan.shell_of_volume) == 0)
    classes = encoding_classes(acquisition.encoding_shifts)[unweighted]
    if (
        scene.field is None
        or scan.shells[0].bvalue
        or len(set(classes)) < 2
        or not acquisition.encodings_differ
    ):
        return None
    poses, whole = acquisition.volume_poses(scene.poses), whole_grid(scan.runs[0])
    unwarper = Unwarper(scene, scanner)
    raw = replace(raw, weights=[])
    total_weights = np.bincount(acquisition.volume_of_shot, weights)
    encodings = [encoding for run in scan.runs for encoding in run.encodings]
    labels, pairs = [], []
    inside = embed(mask, acquisition.grid, scan.runs[0])

    def aligned(volume: int) -> np.ndarray:
        """The volume as it was, unwarped, and its field of view."""
        window = acquisition.stack_of(volume).window
        versions = raw.read(volume, np.arange(window.shape[0])), unwarper.unwarp(raw, volume)[0]
        affine = poses[volume] @ window.affine
        seen = covered(Image(np.ones(window.shape), affine), whole)
        return np.array([*(resample(Image(values, affine), whole) for values in versions), seen])

    by_encoding = [unweighted[classes == label] for label in np.unique(classes)]
    best = [
        own[np.argsort(-total_weights[own].round(1), kind="stable")[:_VOLUMES]]
        for own in by_encoding
    ]
    found = iter(thread_map(aligned, np.concatenate(best), threads))
    for own in best:
        images = np.array([next(found) for _ in own])
        inside &= images[:, 2].all(axis=0)
        pairs.append(images[:, :2].mean(axis=0))
        encoding = encodings[own[0]]
        labels.append("ijk"[encoding.axis] + "-" * (encoding.sign < 0) if encoding else "unknown")
    before, after = np.swapaxes(pairs, 0, 1)
    spread = [float(images[:, inside].var(axis=0).sum()) for images in (before, after)]
    return EncodingImages(labels, before, after, spread[1] / (spread[0] + 1e-12))


def check_encodings(images: EncodingImages | None) -> list[str]:
    if images is None or images.remaining <= 1.05:
        return []
    return [
        Finding(
            "field-harmful",
            "fail",
            "The B0 field makes the phase encodings agree less: distortion correction increases "
            f"the squared difference between their b=0 images {images.remaining:.1f}-fold. Check "
            "the field's sign and units, PhaseEncodingDirection and TotalReadoutTime, or pass "
            "--ignore fieldmaps.",
        )
    ]
