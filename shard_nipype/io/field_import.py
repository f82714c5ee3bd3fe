"""A measured B0 field of any kind, as Hz at every voxel of its own grid."""

from pathlib import Path

import numpy as np
from scipy import ndimage

from shard_nipype.errors import InputError
from shard_nipype.finding import Finding
from shard_nipype.geometry.resampling import Image
from shard_nipype.geometry.smooth_image import finite, voxel_sizes
from shard_nipype.geometry.straighten import straightened
from shard_nipype.io.images import phase_to_radians, read_image
from shard_nipype.io.topup import topup_field
from shard_nipype.scan import MeasuredField
from shard_nipype.scanner.b0 import B0Field
from shard_nipype.scanner.field_map import field_from_map
from shard_nipype.scanner.phasediff import field_from_phase, reliable_phase

_PLAUSIBLE_HZ = (0.5, 1500.0)  # for the spread of a head's field, from 1.5 T to 7 T and beyond
_IGNORE = "Replace it, or pass --ignore fieldmaps."


def load_field(source: MeasuredField) -> B0Field:
    """Read a field, and continue it smoothly wherever it was not measured reliably."""
    magnitude = None
    if source.magnitude:
        values, affine = first_volume(source.magnitude)
        magnitude = Image(finite(values), affine)
    if source.kind == "topup":
        hz, reliable, affine = _from_topup(source)
    elif source.kind == "phasediff":
        hz, reliable, affine = _from_phase(source, magnitude)
    else:
        values, affine = first_volume(source.images[0])
        signal, size = _on_grid(magnitude, values, affine), voxel_sizes(affine)[::-1]
        hz, reliable = field_from_map(values * np.float32(source.hz_per_unit), signal, size)
    hz = np.ascontiguousarray(hz, np.float32)
    bent = source.nonlinearity
    reliability = straightened(Image(reliable.astype(np.float32), affine), bent, signal=False)
    return B0Field(
        straightened(Image(hz, affine), bent, signal=False),
        volume=source.volume,
        magnitude=straightened(magnitude, bent) if magnitude and source.volume is None else None,
        warnings=_implausible_field_warnings(source.images[0], hz),
        reliability=Image(reliability.values.clip(0, 1), affine),
    )


def first_volume(path: Path) -> tuple[np.ndarray, np.ndarray]:
    image, affine = read_image(path)
    return np.ascontiguousarray(image.reshape(*image.shape[:3], -1)[..., 0].T), affine


def _on_grid(magnitude: Image | None, values: np.ndarray, affine: np.ndarray) -> np.ndarray | None:
    if magnitude is None:
        return None
    matrix = np.linalg.solve(magnitude.affine, affine)
    return ndimage.affine_transform(
        magnitude.values.T, matrix, output_shape=values.T.shape, order=1, mode="grid-constant"
    ).T


def _from_topup(source: MeasuredField) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    assert source.reference is not None
    hz, affine = topup_field(source.images[0], source.reference)
    return hz.T, np.ones(hz.T.shape, bool), affine


def _from_phase(
    source: MeasuredField, magnitude: Image | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    assert source.echo_times is not None
    images = [first_volume(path) for path in source.images]
    first, affine = images[0]
    if not any(finite(image).any() for image, _ in images):
        return np.zeros_like(first), np.ones(first.shape, bool), affine
    phases = [phase_to_radians(image) for image, _ in images]
    phase = phases[0] if len(phases) == 1 else phases[1] - phases[0]
    reliable = reliable_phase(phase, _on_grid(magnitude, phase, affine))
    if reliable.mean() < 0.005:
        raise InputError(source.images[0], "has no region where the phase is smooth", _IGNORE)
    spacing = source.echo_times[1] - source.echo_times[0]
    return field_from_phase(phase, reliable, spacing, voxel_sizes(affine)[::-1]), reliable, affine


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
