"""Where a map in Hz can be relied on.

Many such maps are a phase difference in other units, with its noise and its wraps. Those are
treated as phase is. One that another program has already made smooth is left as it is.
"""

import numpy as np
from scipy import ndimage

from shard_nipype.geometry.smooth_image import finite
from shard_nipype.scanner.extrapolate import extrapolate
from shard_nipype.scanner.phasediff import cleaned, has_signal, main_region, unwrapped_phase

# Hz from the mean of a voxel's neighbours. A head's field is harmonic, so it has almost none.
_NOISE, _FAINT_NOISE, _SPIKE = 12.0, 1.5, 30.0
_NOISIER = 3.0  # times the roughness in the head
_WRAP = 0.75  # of the map's range: no field steps this far from one voxel to the next
_FEWEST = 0.002  # of the voxels: a flaw in fewer is left alone, and fewer are no measurement


def field_from_map(
    values: np.ndarray, magnitude: np.ndarray | None, voxel_size: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Hz everywhere, and where they were measured reliably. `magnitude` is on the map's grid."""
    known = np.isfinite(values) & ~_masked_out(values)
    hz = extrapolate(finite(values), known, voxel_size)
    if not known.any():
        return hz, ~known
    roughness = np.abs(ndimage.laplace(hz, mode="nearest")) / 6
    # A wrap is a surface and noise fills a region, so only noise outlasts a median.
    local = ndimage.median_filter(np.where(known, roughness, np.inf), 3)
    if not np.isfinite(local).all():
        local = np.where(np.isfinite(local), local, ndimage.median_filter(roughness, 3))
    noise = known & (ndimage.binary_opening(local > _NOISE, np.ones((2, 3, 3))))
    signal = known if magnitude is None else known & has_signal(magnitude)
    if signal.any() and (dark := known & ~signal).any():
        usual = max(_FAINT_NOISE, _NOISIER * np.median(roughness[signal]))
        noise |= dark & (np.median(roughness[dark]) > usual)
    grainy = signal.any() and np.median(roughness[signal]) > _FAINT_NOISE
    is_raw = grainy or noise.mean() > _FEWEST
    reliable = main_region(signal & ~noise) if is_raw else known
    if reliable.mean() < _FEWEST:
        return hz, known  # it is no field; the check against the images will say so
    if period := _period(hz, reliable):
        reliable = main_region(reliable)
        hz = unwrapped_phase(2 * np.pi * hz / period, reliable) * period / (2 * np.pi)
    elif not is_raw and np.mean(known & (roughness > 3 * _SPIKE)) < _FEWEST / 10:
        return hz, known
    return cleaned(hz, reliable, _SPIKE, voxel_size), reliable


def _period(hz: np.ndarray, reliable: np.ndarray) -> float:
    """The range within which a map wraps, or 0. A wrapped map reaches both of its ends."""
    inner = ndimage.binary_erosion(reliable, border_value=1)
    if not inner.any():
        return 0.0
    span, within = float(np.ptp(hz[inner])), np.where(reliable, hz, np.nan)
    if span < 2 * _SPIKE:
        return 0.0
    wraps = sum(np.sum(np.abs(np.diff(within, axis=axis)) > _WRAP * span) for axis in range(3))
    return span if wraps > 6 else 0.0  # a lone spike has six neighbours


def _masked_out(values: np.ndarray) -> np.ndarray:
    """Zeros that fill a region, unlike those where a measured field changes sign."""
    zero = values == 0
    solid = ndimage.binary_erosion(zero, border_value=1)
    # A map stored as integers has patches of true zeros, with values next to zero around them.
    labels, count = ndimage.label(zero)
    sizes = np.abs(finite(values))
    if not solid.any() or not sizes.any():
        return zero & solid
    beside = ndimage.maximum_filter(sizes, footprint=ndimage.generate_binary_structure(3, 1))
    steps = ndimage.maximum(beside, labels, np.arange(count + 1))
    regions = np.zeros(count + 1, bool)
    regions[labels[solid]] = True
    return (regions & (steps > 2 * sizes[sizes > 0].min()))[labels]
