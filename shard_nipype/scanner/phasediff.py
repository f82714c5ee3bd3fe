"""A field in Hz from the phase that builds up between two echoes."""

import numpy as np
from scipy import ndimage

from shard_nipype.preprocessing.mask import bright_level, largest_component
from shard_nipype.scanner.extrapolate import extrapolate

_TURN = 2 * np.pi
_COHERENT = 0.7  # of neighbouring phase steps; pure noise has about 0.2
_SPIKE = 0.5  # radians from the local median
_LEAST_SIGNAL = 0.25  # of the tissue's magnitude: below it, the phase is mostly noise
_SIGMA = 0.6  # voxels of smoothing


def reliable_phase(phase: np.ndarray, magnitude: np.ndarray | None) -> np.ndarray:
    """The largest region that has signal, and a phase that is not noise.

    It is a single region because nothing ties the turns of separate ones together.
    """
    usable = np.isfinite(phase)
    phasor = np.exp(1j * np.where(usable, phase, 0)).astype(np.complex64)
    axes = [axis for axis in range(3) if phase.shape[axis] > 1]
    coherence = np.zeros(phase.shape, np.float32)
    for axis in axes:  # steps, unlike the phase itself, also agree where the field is steep
        steps = phasor * np.roll(phasor, 1, axis).conj()
        coherence += np.abs(ndimage.uniform_filter(steps, 3)) / len(axes)
    if magnitude is None:
        blank = ndimage.maximum_filter(phasor.imag, 3) == ndimage.minimum_filter(phasor.imag, 3)
        usable &= (coherence > _COHERENT) & ~ndimage.binary_dilation(blank, np.ones((3, 3, 3)))
    else:
        usable &= (coherence > _COHERENT / 2) & has_signal(magnitude)
    return main_region(usable)


def has_signal(magnitude: np.ndarray) -> np.ndarray:
    return magnitude > _LEAST_SIGNAL * bright_level(magnitude)


def main_region(usable: np.ndarray) -> np.ndarray:
    return largest_component(ndimage.binary_opening(usable) if min(usable.shape) > 2 else usable)


def unwrapped_phase(phase: np.ndarray, reliable: np.ndarray) -> np.ndarray:
    """Continuous where `reliable`, and as given in most of that region."""
    from skimage.restoration import unwrap_phase

    phase = np.where(reliable, phase, 0).astype(float)
    wrapped = (phase + np.pi) % _TURN - np.pi
    # The unwrapper treats the faces of its array as unreliable.
    padded = np.ma.masked_array(np.pad(wrapped, 1), np.pad(~reliable, 1, constant_values=True))
    unwrapped = np.ma.getdata(unwrap_phase(padded, rng=0))[1:-1, 1:-1, 1:-1]
    return unwrapped - _TURN * np.round(np.median((unwrapped - phase)[reliable]) / _TURN)


def field_from_phase(
    phase: np.ndarray, reliable: np.ndarray, echo_spacing: float, voxel_size: np.ndarray
) -> np.ndarray:
    """Hz everywhere, from the second echo's phase less the first's, in radians.

    Of the fields that differ by whole turns, this is the one whose median is nearest to zero,
    where the scanner's frequency adjustment puts it.
    """
    unwrapped = unwrapped_phase(phase, reliable)
    unwrapped -= _TURN * np.round(np.median(unwrapped[reliable]) / _TURN)
    hz_per_radian = 1 / (_TURN * echo_spacing)
    return cleaned(unwrapped, reliable, _SPIKE, voxel_size) * np.float32(hz_per_radian)


def cleaned(
    values: np.ndarray, reliable: np.ndarray, spike: float, voxel_size: np.ndarray
) -> np.ndarray:
    """A measured field, continued where it is unreliable or a `spike` from the local median."""
    filled = extrapolate(values, reliable, voxel_size)
    spikes = np.abs(filled - ndimage.median_filter(filled, 3, mode="nearest")) > spike
    filled = extrapolate(values, reliable & ~spikes, voxel_size)
    # Unwarping differentiates the field, which would amplify its noise.
    return ndimage.gaussian_filter(filled, _SIGMA * voxel_size.min() / voxel_size, mode="nearest")
