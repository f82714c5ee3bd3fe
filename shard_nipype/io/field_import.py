"""A measured B0 field of any kind, as Hz at every voxel of its own grid."""

from pathlib import Path

import numpy as np
from scipy import ndimage

from shard_nipype.errors import InputError
from shard_nipype.finding import Finding
from shard_nipype.geometry.resampling import Image
from shard_nipype.geometry.smooth_image import finite, voxel_sizes
from shard_nipype.io.images import phase_to_radians, read_image
from shard_nipype.io.topup import topup_field
from shard_nipype.scan import MeasuredField
from shard_nipype.scanner.b0 import B0Field
from shard_nipype.scanner.extrapolate import extrapolate
from shard_nipype.scanner.phasediff import field_from_phase, reliable_phase

_PLAUSIBLE_HZ = (0.5, 1500.0)  # for the spread of a head's field, from 1.5 T to 7 T and beyond
_IGNORE = "Replace it, or pass --ignore fieldmaps."


def load_field(source: MeasuredField) -> B0Field:
    """Read a field, and continue it smoothly wherever it was not measured."""
    magnitude, magnitude_affine = None, None
    if source.magnitude:
        magnitude, magnitude_affine = first_volume(source.magnitude)
        magnitude = finite(magnitude)
    if source.kind == "topup":
        hz, affine = _from_topup(source)
    elif source.kind == "phasediff":
        hz, affine = _from_phase(source, magnitude, magnitude_affine)
    else:
        hz, affine = _from_map(source)
    hz = np.ascontiguousarray(hz, np.float32)
    image = None
    if source.volume is None and magnitude is not None and magnitude_affine is not None:
        image = Image(magnitude, magnitude_affine)
    warnings = _implausible_field_warnings(source.images[0], hz)
    return B0Field(Image(hz, affine), volume=source.volume, magnitude=image, warnings=warnings)


def first_volume(path: Path) -> tuple[np.ndarray, np.ndarray]:
    image, affine = read_image(path)
    return np.ascontiguousarray(image.reshape(*image.shape[:3], -1)[..., 0].T), affine


def _from_topup(source: MeasuredField) -> tuple[np.ndarray, np.ndarray]:
    assert source.reference is not None
    hz, affine = topup_field(source.images[0], source.reference)
    return hz.T, affine


def _from_map(source: MeasuredField) -> tuple[np.ndarray, np.ndarray]:
    values, affine = first_volume(source.images[0])
    known = np.isfinite(values) & ~_masked_out(values)
    hz = finite(values) * np.float32(source.hz_per_unit)
    return extrapolate(hz, known, voxel_sizes(affine)[::-1]), affine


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


def _from_phase(
    source: MeasuredField, magnitude: np.ndarray | None, magnitude_affine: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    assert source.echo_times is not None
    images = [first_volume(path) for path in source.images]
    affine = images[0][1]
    if not any(finite(image).any() for image, _ in images):
        return np.zeros_like(images[0][0]), affine
    phases = [phase_to_radians(image) for image, _ in images]
    phase = phases[0] if len(phases) == 1 else phases[1] - phases[0]
    if magnitude is not None and magnitude_affine is not None:
        to_magnitude = np.linalg.solve(magnitude_affine, affine)
        magnitude = ndimage.affine_transform(
            magnitude.T, to_magnitude, output_shape=phase.T.shape, order=1, mode="grid-constant"
        ).T
    reliable = reliable_phase(phase, magnitude)
    if reliable.mean() < 0.005:
        raise InputError(source.images[0], "has no region where the phase is smooth", _IGNORE)
    spacing = source.echo_times[1] - source.echo_times[0]
    return field_from_phase(phase, reliable, spacing, voxel_sizes(affine)[::-1]), affine


def _implausible_field_warnings(path: Path, hz: np.ndarray) -> tuple[str, ...]:
    if not hz.any():
        return (
            Finding(
                "field-implausible",
                "check",
                f"{path.name} is zero everywhere, so it corrects nothing. Check that it is the "
                "right file.",
            ),
        )
    low, high = np.percentile(hz, (1, 99))
    if _PLAUSIBLE_HZ[0] <= high - low <= _PLAUSIBLE_HZ[1]:
        return ()
    return (
        Finding(
            "field-implausible",
            "check",
            f"{path.name} gives a field from {low:.3g} to {high:.3g} Hz, which is implausible for "
            "a head. Check its units, or its echo times.",
        ),
    )
