"""Draws the edges of the anatomical image, and the brain mask, over both it and the scan."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from shard_nipype.geometry.resampling import Image
from shard_nipype.geometry.smooth_image import voxel_sizes
from shard_nipype.io.workfiles import map_image
from shard_nipype.reports.figures import Figure
from shard_nipype.reports.mosaic import bright_end, draw, grey
from shard_nipype.reports.planes import AXIAL, CORONAL, SAGITTAL, View, view_of
from shard_nipype.scanner.field_check import FieldCheck

_CUTS = {
    "axial": [(AXIAL, fraction) for fraction in (0.3, 0.55, 0.75)],
    "upright": [(CORONAL, 0.4), (CORONAL, 0.65), (SAGITTAL, 0.57)],
}
_FIELD_CUTS = [(AXIAL, 0.3), (AXIAL, 0.5), (SAGITTAL, 0.55)]
_PIXELS = 4  # per voxel of the scan, so that an edge is a thin line
_EDGE = (255, 60, 60)
_STRONG, _WEAK = 0.8, 0.65  # quantiles of the gradient in the brain: an edge starts, and goes on


def anatomy_figures(stem: Path, anatomy: Image, label: str) -> Iterator[Figure]:
    """`stem` starts the names of the scan's files in that space."""
    mask, reference = (
        Image(*map_image(f"{stem}_{x}.nii.gz")) for x in ("desc-brain_mask", "dwiref")
    )
    for name, cuts in _CUTS.items():
        panes = _with_edges({label: anatomy, "Diffusion": reference}, anatomy, mask, cuts)
        yield Figure("anatomy", f"anatomy{name}", "", "", panes)


def field_figure(check: FieldCheck) -> Figure:
    """The scan without and with the field, under the edges of the image that checked it."""
    before, after, undistorted, mask = check.pictures
    panes = _with_edges({"Before": before, "After": after}, undistorted, mask, _FIELD_CUTS)
    title = "Unwarping" if check.source != "none" else "What the refused field would have done"
    return Figure("undistorted", "undistorted", title, f"with the edges of {check.against}", panes)


def _with_edges(
    images: dict[str, Image], edged: Image, mask: Image, cuts: list[Any]
) -> dict[str, Any]:
    # `view_of` puts its pixels on a grid's voxels, and needs only the brain's extent of it.
    zoom = np.rint(_PIXELS * voxel_sizes(mask.affine) / voxel_sizes(mask.affine).min())
    ends = np.zeros((np.array(mask.values.shape) * zoom[::-1]).astype(int), bool)
    voxels = np.argwhere(mask.values if mask.values.any() else np.ones(mask.values.shape))
    for end in (voxels.min(axis=0), voxels.max(axis=0)):
        ends[tuple((end * zoom[::-1]).astype(int))] = True
    view = view_of(ends, mask.affine / [*zoom, 1], cuts, margin=0.1)
    brain = view.sample(mask.values, mask.affine) > 0.5
    edges = _edges(view, np.nan_to_num(view.sample(edged.values, edged.affine)), brain)
    panes = {}
    for title, image in images.items():
        values = np.nan_to_num(view.sample(image.values, image.affine))
        pixels = np.repeat(grey(values, 1.15 * bright_end(values[brain]))[:, None], 3, axis=1)
        pixels[edges] = _EDGE
        panes[title] = draw(view, pixels, brain)
    return panes


def _edges(view: View, values: np.ndarray, brain: np.ndarray) -> np.ndarray:
    """The strongest edges in and just around the brain, at about the scan's resolution."""
    from skimage.feature import canny  # Most scans have no such figure.

    found = []
    for picture, inside in zip(view.split(values), view.split(brain), strict=True):
        near = ndimage.binary_dilation(inside, iterations=_PIXELS)
        smooth = ndimage.gaussian_filter(picture, _PIXELS / 2)
        slopes = np.hypot(ndimage.sobel(smooth, 0), ndimage.sobel(smooth, 1))[near]
        weak, strong = np.quantile(slopes, (_WEAK, _STRONG)) if near.any() else (0, 0)
        found.append((canny(smooth, 0, weak, strong) & near).ravel())
    return np.concatenate(found)
