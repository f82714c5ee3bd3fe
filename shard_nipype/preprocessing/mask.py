"""A brain mask from the mean image of each shell.

Diffusion weighting leaves brain as the only large bright tissue at any age, so it finds the
brain's core; b=0 adds the fluid around it. Lengths are shares of the brain's own radius.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from shard_nipype.preprocessing.mask_shape import is_slab, mask_warnings, solidity
from shard_nipype.robust import robust_sigma

__all__ = ["brain_mask", "bright_level", "largest_component", "mask_warnings"]

_WEIGHTED = 200.0  # s/mm²; below this, fluid and eyes are still bright
_STRONG = 600.0  # s/mm²; below this, so are the face and the neck
_NOISY = (
    0.3  # of a shell's contrast: with more noise than this, a voxel's side of an edge is chance
)
_EDGE = 0.5  # of the local tissue level: where a blurred edge lies
_BRIDGE = 0.085  # of the radius: half the width of the widest link to scalp or eyes that is cut
_WIDE_BRIDGES = 0.15, 0.25  # likewise, tried where the outline is not compact
_COMPACT = 0.82  # of its convex hull: what a brain with its stem fills at least
_VERY_COMPACT = 0.88  # and usually; asked for where no strong shell has darkened the neck
_SHADING = 0.2  # of the radius: the scale on which the coil's sensitivity is followed


def brain_mask(
    shell_means: np.ndarray, bvalues: Sequence[float] | np.ndarray, voxel_size: Sequence[float]
) -> np.ndarray:
    """Brain and the fluid around it; everything, where the images show no background.

    `shell_means` is (shell, z, y, x) on any scale, and `voxel_size` is (z, y, x) in mm.
    """
    spacing = np.asarray(voxel_size, float)
    images = np.nan_to_num(np.asarray(shell_means, np.float32), posinf=0, neginf=0)
    filled = images.max(axis=(1, 2, 3)) > 0
    images, bvalues = images[filled], np.asarray(bvalues)[filled]
    if not any(_shows_background(image) for image in images):
        return np.ones(images.shape[1:], bool)

    head = _rough_head(images[bvalues.argmin()])
    images = np.stack([_normalised(image, head) for image in images])
    clear = np.array([_is_clear(image, head) for image in images])
    clear |= not clear.any()
    choices = clear & (bvalues >= _STRONG), clear & (bvalues >= _WEIGHTED), clear
    fluid = images[bvalues < _WEIGHTED].mean(0) if bvalues.min() < _WEIGHTED else None
    masks = []
    # Where one choice of shells takes in fat, face or neck, the next may not.
    for shells in dict.fromkeys(tuple(shells) for shells in choices if shells.any()):
        tissue = images[list(shells)].mean(0)
        compact = _COMPACT if bvalues[list(shells)].min() >= _STRONG else _VERY_COMPACT
        masks.append(_mask_of(tissue, tissue if fluid is None else fluid, spacing, compact))
        if not mask_warnings(masks[-1], spacing):
            return masks[-1]
    return masks[0]


def _mask_of(
    tissue: np.ndarray, fluid: np.ndarray, spacing: np.ndarray, compact: float
) -> np.ndarray:
    rough = largest_component(neighbourhood_mean(tissue) > 0.4)
    if not rough.any():
        return np.ones_like(rough)
    radius = _radius(rough, spacing)
    box = _bounding_box(rough, np.ceil(0.4 * radius / spacing).astype(int))
    mask = np.zeros_like(rough)
    mask[box] = _outline(tissue[box], fluid[box], rough[box], spacing, radius, compact)
    return mask if mask.any() else rough


def neighbourhood_mean(image: np.ndarray) -> np.ndarray:
    """Over three voxels along each axis: as SciPy's `uniform_filter`, but faster.

    >>> image = np.random.default_rng(0).random((4, 1, 6), np.float32)
    >>> np.allclose(neighbourhood_mean(image), ndimage.uniform_filter(image, 3))
    True
    """
    mean = np.pad(image / np.float32(3**image.ndim), 1, "edge")
    for axis in range(image.ndim):
        lines = mean.swapaxes(0, axis)
        mean = (lines[:-2] + lines[1:-1] + lines[2:]).swapaxes(0, axis)
    return mean


def largest_component(mask: np.ndarray) -> np.ndarray:
    labels, count = ndimage.label(mask)
    return labels == 1 + np.bincount(labels.ravel())[1:].argmax() if count else mask


def bright_level(image: np.ndarray) -> float:
    """The typical intensity of the object in an image, however much background surrounds it."""
    smooth = neighbourhood_mean(image)  # or the tail of the noise could outnumber it
    values = np.sort(smooth.ravel()[:: 1 + 2 * (image.size // 200_000)])
    floor, level = values[len(values) // 20], values[int(0.995 * (len(values) - 1))]
    for _ in range(8):
        above = values[np.searchsorted(values, floor + 0.35 * (level - floor)) :]
        level = above[len(above) // 2]
    return float(level)


def _box_edges(image: np.ndarray) -> np.ndarray:
    """The voxels on the twelve edges of the field of view, which a head leaves mostly empty."""
    ends = [np.isin(np.arange(n), (0, n - 1)).astype(np.uint8) for n in image.shape]
    return image[ends[0][:, None, None] + ends[1][:, None] + ends[2] >= 2]


def _shows_background(image: np.ndarray) -> bool:
    """Whether the edges of the field of view are far darker than tissue, or darker and flat."""
    low, middle = np.percentile(_box_edges(neighbourhood_mean(image)), (15, 50))
    level = bright_level(image)
    flat = middle - low < 0.08 * (level - middle)
    return bool(middle < 0.15 * level or (flat and middle < 0.7 * level))


def _rough_head(image: np.ndarray) -> np.ndarray:
    """What is bright in the least weighted image, which has the most contrast against the air."""
    within_zeros = image[_bounding_box(image != 0, np.zeros(3, int))]
    inner = within_zeros if _shows_background(within_zeros) else image
    floor = np.percentile(_box_edges(inner), 45)
    return _filled(neighbourhood_mean(image) > floor + 0.4 * (bright_level(inner) - floor))


def _normalised(image: np.ndarray, head: np.ndarray) -> np.ndarray:
    """0 at the noise floor, and about 1 in the brain."""
    floor = np.percentile(_box_edges(image), 45)
    # A rim of zeros hides the floor from the edges. The air within it is flat, unlike a scalp.
    air = neighbourhood_mean(image)[~head & (image != 0)]
    if air.size > 0.25 * head.sum() > 0:
        low, middle, high = np.percentile(air, (35, 50, 65))
        if high - low < 0.25 * (middle - floor):
            floor, image = middle, np.maximum(image, middle)
    contrast = bright_level(image) - floor
    return (image - floor) / contrast if contrast > 0 else np.zeros_like(image)


def _is_clear(image: np.ndarray, head: np.ndarray) -> bool:
    """Whether a normalised shell shows the head above its noise, as one high-b volume may not."""
    steps = np.diff(image, axis=2)[head[..., 1:] & head[..., :-1]]
    if not steps.size:
        return True
    noise = robust_sigma(steps) / np.sqrt(2)
    return bool(noise < _NOISY * image[head].mean())


def _radius(mask: np.ndarray, spacing: np.ndarray) -> float:
    """In mm, from the largest cross-section, which a slab of the brain still has."""
    areas = [
        mask.sum(axis=tuple({0, 1, 2} - {axis})).max() * spacing.prod() / spacing[axis]
        for axis in range(3)
    ]
    return float(np.sqrt(max(areas) / np.pi))


def _bounding_box(mask: np.ndarray, margins: np.ndarray) -> tuple[slice, ...]:
    tight = ndimage.find_objects(mask.astype(np.uint8))[0]
    return tuple(
        slice(max(part.start - margin, 0), part.stop + margin)
        for part, margin in zip(tight, margins, strict=True)
    )


def _flattened(image: np.ndarray, brain: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """The image over its local level in `brain`, which takes out the coil's shading."""

    def blurred(volume: np.ndarray) -> np.ndarray:
        width = 2 * np.round(1.2 * sigma).astype(int) + 1
        return ndimage.uniform_filter(ndimage.uniform_filter(volume, width), width)

    typical = max(float(np.median(image[brain])), 1e-3)
    weight = brain.astype(np.float32)
    trust = 0.01  # far from the brain, the level is the typical one
    level = (blurred(weight * np.minimum(image, 2 * typical)) + trust * typical) / (
        blurred(weight) + trust
    )
    # Bright fluid and piled-up signal must not raise the threshold for the tissue beside them.
    return image / np.clip(level, 0.3 * typical, 1.2 * typical)


def _ball(radius: float, spacing: np.ndarray) -> np.ndarray:
    axes = [np.arange(-(radius // step), radius // step + 1) * step for step in spacing]
    return axes[0][:, None, None] ** 2 + axes[1][:, None] ** 2 + axes[2] ** 2 <= radius**2


def _filled(mask: np.ndarray) -> np.ndarray:
    """Without holes, also those that the field of view cuts open, as a slab does the ventricles."""
    labels, _ = ndimage.label(~mask)
    outside = np.zeros(labels.max() + 1, bool)
    outside[_box_edges(labels)] = True
    return mask | ~outside[labels]


def _without_face(
    mask: np.ndarray, radius: float, spacing: np.ndarray, compact: float
) -> np.ndarray:
    """Cut ever wider links until the outline is compact. Low b-values leave the face bright."""
    if not mask.any() or is_slab(mask, spacing) or (before := solidity(mask)) >= compact:
        return mask
    depth = ndimage.distance_transform_edt(mask, spacing)
    for width in radius * np.array(_WIDE_BRIDGES):
        if not (core := largest_component(depth > width)).any():
            break
        # Reaching further than the erosion went gives back the poles and the brainstem.
        near = ndimage.distance_transform_edt(~core, spacing) <= width + _BRIDGE * radius
        cut = largest_component(mask & near)
        if solidity(cut) >= max(_COMPACT, before + 0.03) and cut.sum() > 0.5 * mask.sum():
            return cut
    return mask


def _outline(
    tissue: np.ndarray,
    fluid: np.ndarray,
    rough: np.ndarray,
    spacing: np.ndarray,
    radius: float,
    compact: float,
) -> np.ndarray:
    sigma = _SHADING * radius / spacing
    for _ in range(2):  # the first pass finds the brain that the shading hid
        flat = _flattened(tissue, rough, sigma)
        rough = _filled(largest_component(neighbourhood_mean(flat) > _EDGE))
        if not rough.any():
            return rough
    either = np.maximum(flat, _flattened(fluid, rough, sigma)) > _EDGE

    ball = _ball(max(_BRIDGE * radius, spacing.min()), spacing)
    solid = _filled(rough & either)
    core = largest_component(ndimage.binary_erosion(solid, ball, border_value=1))
    opened = _without_face(ndimage.binary_dilation(core, ball), radius, spacing, compact)
    steps = max(round(0.08 * radius / spacing.mean()), 1)
    grown = ndimage.binary_dilation(opened, iterations=steps, mask=either | opened)
    # A majority vote drops the whiskers that grew into the scalp, and closes narrow sulci.
    voted = ndimage.gaussian_filter(grown.astype(np.float32), 0.035 * radius / spacing) > 0.45
    return _filled(largest_component(voted | opened))
