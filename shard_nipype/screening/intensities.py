"""Finds corrupt intensities: overflowed, clipped, negative or implausibly large."""

from contextlib import suppress

import numpy as np
from scipy import ndimage

from shard_nipype.errors import InputError
from shard_nipype.finding import Finding
from shard_nipype.io.headers import read_header
from shard_nipype.parallel import thread_map
from shard_nipype.screening.series import ScreenedRun

_SAMPLES = 200_000  # of a volume; enough for its quantiles
_SPIKE = 100  # times the brightest thousandth of any typical volume
# Times the median size of the negative values; over 8 σ of the noise, even with a noise floor.
_NOISE_REACH = 20
_FEWEST_CLIPPED = 10  # voxels at one top value; a natural maximum is one or two
_RANGE_FILLED = 0.9  # of the values' range: its top, where they overflow or are clipped
_CONVERT = "Convert or export the series again as floating point, or with a lower gain."


def check_intensities(screened: ScreenedRun) -> None:
    """Repairs the series in place where the true values are evident."""
    lows, highs = _extremes(screened)
    samples = screened.series.reshape(len(lows), -1)
    samples = samples[:, :: (samples.shape[1] // _SAMPLES) | 1]
    repaired = _remove_spikes(screened, samples, np.maximum(highs, -lows))
    if repaired:
        lows, highs = _extremes(screened)
    if lows.min() < 0 and _check_negative(screened, samples, lows, float(highs.max())):
        return
    _check_clipped(screened, highs)
    _check_holes(screened, highs)


def _remove_spikes(screened: ScreenedRun, samples: np.ndarray, sizes: np.ndarray) -> bool:
    def limit_of(index: int) -> float:
        return _SPIKE * float(np.quantile(np.abs(samples[index]), 0.999))

    limit = limit_of(np.argsort(sizes)[len(sizes) // 2])
    affected, count = [], 0
    for index in np.flatnonzero(sizes > limit).tolist():
        volume = screened.series[index]
        spikes = np.abs(volume) > max(limit, limit_of(index))
        if limit > 0 and spikes.any():
            volume[spikes] = 0
            volume[spikes] = ndimage.median_filter(volume, (1, 3, 3))[spikes]
            affected.append(index)
            count += int(spikes.sum())
    if affected:
        screened.warn(
            affected,
            Finding(
                "spikes-replaced",
                "note",
                f"{count} values are over {_SPIKE} times as large as the brightest tissue, and "
                "were replaced by the median of their neighbours. Check the conversion to NIfTI.",
            ),
        )
    return bool(affected)


def _check_negative(
    screened: ScreenedRun, samples: np.ndarray, lows: np.ndarray, high: float
) -> bool:
    """Whether there are negative values that noise and interpolation cannot explain."""
    if lows.min() > -high / 2:
        return False
    negative = -samples[samples < 0]
    typical = float(np.median(negative)) if negative.size else high
    is_noise = typical < high / _NOISE_REACH or negative.size > samples.size / 4
    reach = _NOISE_REACH * typical if is_noise else 0.0
    if -lows.min() <= reach and np.mean(samples, dtype=float) > typical / _NOISE_REACH:
        return False
    half = _half_range(screened, high)
    if not (min(high, -lows.min()) > _RANGE_FILLED * half > reach and -lows.min() <= 1.001 * half):
        screened.warn(
            np.flatnonzero(lows < -high / 2),
            Finding(
                "negative-values",
                "fail",
                f"there are negative values as large as the signal (down to {lows.min():g}), which "
                "a magnitude image cannot hold. Check that this is not a phase or real image, and "
                "that it did not overflow when it was converted.",
            ),
        )
        return True
    volumes, count = np.flatnonzero(lows < -reach), 0
    for index in volumes:
        wrapped = screened.series[index] < -reach
        screened.series[index][wrapped] += 2 * half
        count += int(wrapped.sum())
    screened.warn(
        volumes,
        Finding(
            "overflow-restored",
            "note",
            f"{count} bright voxels have negative values (down to {lows.min():g}), as they "
            f"overflowed a signed integer type. They were restored by adding {2 * half:g}. "
            f"{_CONVERT}",
        ),
    )
    return True


def _half_range(screened: ScreenedRun, high: float) -> float:
    """The least power of two above the stored values, in the units of the series."""
    slope = 1.0
    with suppress(InputError):  # arrays in memory have no file
        slope = abs(read_header(screened.run.image).slope)
    return slope * 2.0 ** np.ceil(np.log2(max(high / slope, 1)))


def _extremes(screened: ScreenedRun) -> np.ndarray:
    """Each volume's lowest value, and its highest."""
    return np.transpose(thread_map(lambda x: (x.min(), x.max()), screened.series, screened.threads))


def _check_clipped(screened: ScreenedRun, highs: np.ndarray) -> None:
    """Clipping piles voxels up at the top, where natural values thin out."""
    clipped, count = [], 0
    pairs = list(zip(screened.series, highs, strict=True))
    tops = thread_map(lambda x: int(np.count_nonzero(x[0] == x[1])), pairs, screened.threads)
    for index, ((volume, high), at_top) in enumerate(zip(pairs, tops, strict=True)):
        if high <= 0 or not _FEWEST_CLIPPED <= at_top < volume.size / 2:
            continue
        # Without noise a tissue has one value too, but then few others lie just below it.
        below, repeats = np.unique(
            volume[(volume > _RANGE_FILLED * high) & (volume < high)], return_counts=True
        )
        if len(below) >= _FEWEST_CLIPPED and at_top > 3 * repeats.max() and _is_noisy(volume):
            clipped.append(index)
            count += at_top
    if clipped:
        screened.warn(
            clipped,
            Finding(
                "bright-values-lost",
                "check",
                f"{count} voxels are clipped (saturated) at {highs[clipped].max():g}. Their true "
                f"values are lost, so diffusivities there will be too low. {_CONVERT}",
            ),
        )


def _is_noisy(volume: np.ndarray) -> bool:
    """Whether the voxels below the top go up and down from one to the next."""
    steps = np.diff(volume[len(volume) // 2], axis=1)
    turns = steps[:, 1:] * steps[:, :-1].astype(float)
    return bool(np.count_nonzero(turns < 0) > 0.3 * np.count_nonzero(turns))


def _check_holes(screened: ScreenedRun, highs: np.ndarray) -> None:
    """In an unsigned type, what overflows comes back as dark holes amid the brightest voxels."""
    if highs.max() <= 0 or highs.max() < 0.99 * (top := _half_range(screened, highs.max())):
        return
    holed = []
    for index in np.flatnonzero(highs > _RANGE_FILLED * top).tolist():
        volume = screened.series[index]
        bright = volume > _RANGE_FILLED * top
        beside_dark = ndimage.binary_dilation(volume < (1 - _RANGE_FILLED) * top) & bright
        if beside_dark.sum() >= max(_FEWEST_CLIPPED, bright.sum() / 4) and _is_noisy(volume):
            holed.append(index)
    if holed:
        screened.warn(
            holed,
            Finding(
                "bright-values-lost",
                "check",
                f"the values end at {top:g}, and there are dark holes among the brightest voxels, "
                "so they seem to have overflowed and wrapped around. The result is wrong in those "
                f"voxels. {_CONVERT}",
            ),
        )
