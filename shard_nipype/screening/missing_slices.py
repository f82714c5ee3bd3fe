"""Slices of the head that are zero in every volume of a b-value, as after a broken transfer."""

import numpy as np

from shard_nipype.finding import Finding
from shard_nipype.screening.series import ScreenedRun, bvalue_groups

_IN_HEAD = 0.3  # of the brightest slice's signal


def check_missing_slices(screened: ScreenedRun) -> None:
    """No other volume can predict such slices. Empty ones outside the head do not matter."""
    usable, profiles = screened.usable, screened.thumbnails.profiles
    if not usable.any() or (signal := profiles[usable].mean(axis=0)).max() <= 0:
        return
    bright = np.flatnonzero(signal > _IN_HEAD * signal.max())
    within = (np.arange(len(signal)) >= bright.min()) & (np.arange(len(signal)) <= bright.max())
    volumes, slices = list[int](), np.zeros(len(signal), bool)
    for group in (group[usable[group]] for group in bvalue_groups(screened.bvalues)):
        if len(group) and (missing := within & ~profiles[group].any(axis=0)).any():
            volumes, slices = [*volumes, *group.tolist()], slices | missing
    if volumes:
        screened.warn(
            volumes,
            Finding(
                "missing-slices",
                "fail",
                f"slices {np.flatnonzero(slices).tolist()} lie within the head, but are zero in "
                "every volume of their b-value. The result there is not based on measurements, and "
                "may be far off. Transfer and convert the series again.",
            ),
        )
