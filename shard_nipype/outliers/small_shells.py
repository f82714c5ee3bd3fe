"""Dropouts in shells of one or two volumes, which have too few shots for the mixture.

Over another shell's mean, an intact volume's brightness changes slowly from slice to slice, since
tissue has much the same diffusivity throughout. A dropout is a dip in that profile.
"""

import numpy as np

from shard_nipype.model.gaps import brain_in_slices, guide_slices
from shard_nipype.model.qspace import Coefficients
from shard_nipype.model.slices import Series
from shard_nipype.outliers.mixture import weight_below

_REACH = 5  # slices on each side of a slice, that say how bright it should be
_LEAST_SLICE_AREA, _ENOUGH_AREA = 0.1, 0.4  # of the fullest: to be judged at all, and in full
_TISSUE = 0.2  # the quantile of a slice that is still tissue where most of it is fluid
_DIP = 0.18  # the least share of its signal that a shot must lack; real, clean scans stay under it
# Of that: a dip and a loss against the other volume that suffice together, and that loss alone.
_SHALLOW_DIP, _CONFIRMING_LOSS, _CERTAIN_LOSS = 0.35, 0.7, 2.0
_LEAST_SHARE = 0.33  # of its dip, that counts for a volume which is much darker than its guide


def dips(
    series: Series, poses: np.ndarray, mask: np.ndarray, coefficients: Coefficients, volume: int
) -> np.ndarray:
    """For each shot of a volume, the share of its signal that it lacks beside its neighbours.

    It counts for less in a shot with little brain.
    """
    acquisition = series.acquisition
    slices, owners = acquisition.expand(acquisition.shots_of(volume))
    guide = guide_slices(acquisition, poses, coefficients, volume)
    brain = brain_in_slices(acquisition, poses, mask, volume) & (guide > 0)
    brain &= series.pixel_weights(volume, slices) > 0
    values, sizes = series.read(volume, slices), brain.sum(axis=(1, 2))
    sizes[sizes <= _LEAST_SLICE_AREA * sizes.max()] = 0
    judged, loss = np.flatnonzero(sizes), np.zeros(len(slices))
    if len(judged) > _REACH:
        ratios = [values[k][brain[k]] / guide[k][brain[k]] for k in judged]
        # Fluid lies in the upper tail of the ratios if the guide is the darker, else in the lower.
        overall = np.median(np.concatenate(ratios))
        levels = np.array([np.quantile(x, _TISSUE if overall > 1 else 1 - _TISSUE) for x in ratios])
        loss[judged] = 1 - levels / np.maximum(_expected(levels), 1e-9)
        # The darker a volume is than its guide, the more anisotropy and noise shape its profile.
        loss *= np.clip(overall, _LEAST_SHARE, 1)
    totals = np.bincount(owners, sizes)
    certainty = np.sqrt(np.minimum(totals / max(_ENOUGH_AREA * totals.max(), 1), 1))
    return certainty * np.bincount(owners, sizes * loss) / np.maximum(totals, 1)


def weights_from_dips(dip: np.ndarray, loss: np.ndarray) -> np.ndarray:
    """Near 0 for shots with a deep dip, or with a shallow one that the other volume confirms.

    `loss` is the share of signal that a shot lacks against that volume. Alone it cannot
    tell a dark shot from a bright one there, unless it is more than spin history can add.
    """
    confirmed = np.minimum(loss / (_CONFIRMING_LOSS * _DIP), dip / (_SHALLOW_DIP * _DIP))
    evidence = np.maximum.reduce([dip / _DIP, confirmed, loss / (_CERTAIN_LOSS * _DIP)])
    return weight_below(evidence)


def _expected(levels: np.ndarray) -> np.ndarray:
    """The lower of the two sides' levels, so that a slope is no dip.

    A side's level is its second highest: it may hold other dropouts, or one bright slice.
    """
    expected = np.empty(len(levels))
    for index in range(len(levels)):
        sides = levels[max(index - _REACH, 0) : index], levels[index + 1 : index + 1 + _REACH]
        expected[index] = min(
            np.sort(side)[-2 if len(side) >= _REACH - 1 else -1] for side in sides if len(side)
        )
    return expected
