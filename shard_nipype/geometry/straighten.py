"""Whole images without the gradients' warp. The fitted slices are never resampled so."""

import numpy as np
from scipy import ndimage

from shard_nipype.geometry.acquisition import slice_planes
from shard_nipype.geometry.resampling import Image
from shard_nipype.geometry.warp import Warp, on_voxels
from shard_nipype.scan import Nonlinearity


def straightened(image: Image, source: Nonlinearity | None, *, signal: bool = True) -> Image:
    """On its own voxels, as a linear scanner would have shown it.

    A `signal` is multiplied by the Jacobian, and is zero where it was not measured. Anything else,
    such as a field, keeps its values and goes on beyond the edges.
    """
    if source is None or not source.bent_axes:
        return image
    from shard_nipype.kernels.cubic import BSPLINE, PAD  # Numba is slow to import
    from shard_nipype.kernels.slices import sample_slices

    warp, values, shape = Warp.of(source), image.values, image.values.shape
    found = sample_slices(
        volume=ndimage.spline_filter(np.pad(values.astype(np.float32), PAD, "edge"), output="f4"),
        cubic=BSPLINE,
        planes=slice_planes(np.tile(np.eye(4), (shape[0], 1, 1)), np.arange(shape[0])),
        taps=np.array([[0, 1]], np.float32),
        weights=np.ones(shape, np.uint8),
        extend=not signal,
        bends=warp.straightening(image.affine, shape),
    )
    if signal:
        np.maximum(found, min(values.min(), 0), out=found)
        found *= np.maximum(on_voxels(warp.stretch, image.affine, shape)[0], 0)
    return Image(found, image.affine)
