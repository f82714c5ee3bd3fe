"""Finds a gradient table that is shifted or reversed, or has two shells swapped."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path

import numpy as np

from shard_nipype.finding import Finding
from shard_nipype.io.images import read_volumes
from shard_nipype.screening.anisotropy import anisotropy_of, follows_directions
from shard_nipype.screening.brightness import B0_BRIGHTER, misfits, tolerance
from shard_nipype.screening.series import ScreenedRun, bvalue_groups
from shard_nipype.screening.thumbnails import thumbnails_of

_CLEARLY_BETTER = 1.5  # times the runner-up's F ratio
_EXPLAINED = 4  # an F ratio; in real heads right directions give 10 to 30, and wrong ones up to 4
_FAR_BETTER = 2.5  # the same, where the b-values give no sign of a mistake
_MOST_TRIED = 24  # arrangements of the directions; the slightest shifts come first
_COMPARED = 5  # weighted volumes that are read, of the lowest b-value and of the first
_MOST_SHELLS = 6  # among which swaps are tried


@dataclass(frozen=True, eq=False)
class Arrangement:
    bvalues: np.ndarray
    rows: np.ndarray | None  # the table's row for each volume, where rows were moved
    cause: str


def arrangements(bvalues: np.ndarray) -> Iterator[Arrangement]:
    """The tables that a common mistake would turn into this one, the likeliest first."""
    groups, count = bvalue_groups(bvalues), len(bvalues)
    for one, other in combinations(groups if len(groups) <= _MOST_SHELLS else [], 2):
        swapped = bvalues.copy()
        swapped[one], swapped[other] = np.median(bvalues[other]), np.median(bvalues[one])
        cause = f"b={swapped[other[0]]:.0f} and b={swapped[one[0]]:.0f} are swapped"
        yield Arrangement(swapped, None, cause)
    yield Arrangement(bvalues[::-1], np.arange(count)[::-1], "the b-values are in reverse order")
    for shift in sorted(range(-((count - 1) // 2), count // 2 + 1), key=abs)[1:]:
        rows = np.roll(np.arange(count), shift)
        yield Arrangement(bvalues[rows], rows, f"the b-values are shifted by {abs(shift)}")


def bvalues_of_undirected(
    image: Path, bvalues: np.ndarray, undirected: np.ndarray
) -> Arrangement | None:
    """Corrected b-values, where volumes with a b-value but no vector are as bright as b=0.

    None where they are dark, as a scanner's trace images are. Only a few volumes are read.
    """
    suspects = np.flatnonzero(undirected & (bvalues > 0))
    weighted = np.flatnonzero(~undirected & (bvalues > 0))
    if not len(weighted):
        return None
    lowest = weighted[np.argsort(bvalues[weighted], kind="stable")[:_COMPARED]]
    compared = np.union1d(lowest, weighted[:_COMPARED])
    images = read_volumes(image, [*suspects, *compared]).T
    levels = thumbnails_of(images, np.eye(4)).levels
    bright = suspects[levels[: len(suspects)] > B0_BRIGHTER * levels[len(suspects) :].max()]
    if not len(bright):
        return None
    for each in arrangements(bvalues) if len(bright) == len(suspects) else ():
        if np.array_equal(each.bvalues == 0, undirected):
            return each
    corrected = np.where(np.isin(np.arange(len(bvalues)), bright), 0.0, bvalues)
    return Arrangement(corrected, None, "their b-values are 0")


def realign_table(screened: ScreenedRun) -> None:
    """Takes the arrangement that fits every reliable volume, where the given one does not."""
    bvalues, directions = screened.bvalues, screened.directions
    if screened.reliable.sum() < 3:
        return
    if _fits(screened, bvalues):
        _realign_directions(screened)
        return
    fitting = [
        each
        for each in arrangements(bvalues)
        if _fits(screened, each.bvalues) and _attenuates(screened, each.bvalues)
    ]
    if not fitting:
        return
    # The .bvec file may or may not have the same mistake as the .bval file.
    kept = Arrangement(fitting[0].bvalues, None, fitting[0].cause)
    options = [kept, *(each for each in fitting[:_MOST_TRIED] if each.rows is not None)]
    tables = [directions if each.rows is None else directions[each.rows] for each in options]
    scores = [_f_ratio(screened, x.bvalues, y) for x, y in zip(options, tables, strict=True)]
    chosen, vectors = options[best := int(np.argmax(scores))], tables[best]
    outcome = "were left as they are" if chosen.rows is None else "were moved with them"
    if len(options) > 1 and scores[best] <= _CLEARLY_BETTER * max(sorted(scores)[-2], 1):
        outcome += ", although the images cannot confirm that this is right"
    screened.warn(
        np.flatnonzero(np.abs(chosen.bvalues - bvalues) > 0.1 * bvalues),
        Finding(
            "bvalues-corrected",
            "check",
            f"their brightness does not fit their b-values, which is explained if {chosen.cause}. "
            f"The b-values were corrected, and the directions {outcome}. The outputs have the "
            "corrected table. Check the .bval and .bvec files.",
        ),
    )
    # A volume that is left without a direction is labelled b=0, and `find_misfits` rejects it.
    screened.relabel(np.where(vectors.any(axis=1), chosen.bvalues, 0.0), vectors)


def _realign_directions(screened: ScreenedRun) -> None:
    """Finds a shift or reversal that leaves the b-values unchanged, from the directions alone."""
    bvalues, directions = screened.bvalues, screened.directions
    if not 0 < (given := _f_ratio(screened, bvalues, directions)) < _EXPLAINED:
        return
    weighted, reliable = np.flatnonzero(bvalues), screened.reliable & (bvalues > 0)
    shell = max((group[reliable[group]] for group in bvalue_groups(bvalues)), key=len)
    signals = screened.thumbnails.in_head[shell]
    mistakes = {"in reverse order": weighted[::-1], "one volume early": np.roll(weighted, 1)}
    for cause, rows in (mistakes | {"one volume late": np.roll(weighted, -1)}).items():
        vectors = directions.copy()
        vectors[weighted] = directions[rows]
        better = _f_ratio(screened, bvalues, vectors) > max(_FAR_BETTER * given, _EXPLAINED)
        if better and follows_directions(signals, vectors[shell]):
            screened.warn(
                weighted,
                Finding(
                    "directions-corrected",
                    "check",
                    "their directions do not explain their signal, because they are listed "
                    f"{cause}. The order was corrected, also in the outputs. Check the .bvec file.",
                ),
            )
            screened.relabel(bvalues, vectors)
            return


def _fits(screened: ScreenedRun, bvalues: np.ndarray) -> bool:
    """Whether brightness is alike within each b-value, and never rises from one to the next."""
    levels, reliable = screened.thumbnails.levels, screened.reliable
    dimmest = np.inf
    for group in bvalue_groups(bvalues):
        if len(own := np.log(levels[group[reliable[group]]])):
            if np.median(own) > dimmest + tolerance(bvalues[group[0]]) / 2:
                return False
            dimmest = min(dimmest, np.median(own))
    return not misfits(screened, bvalues).any()


def _attenuates(screened: ScreenedRun, bvalues: np.ndarray) -> bool:
    """Whether the lowest b-value is clearly brighter than any volume of the highest."""
    groups = [group[screened.usable[group]] for group in bvalue_groups(bvalues)]
    lowest, highest = screened.thumbnails.levels[groups[0]], screened.thumbnails.levels[groups[-1]]
    return bool(len(lowest) and len(highest) and np.median(lowest) > B0_BRIGHTER * highest.max())


def _f_ratio(screened: ScreenedRun, bvalues: np.ndarray, directions: np.ndarray) -> float:
    """How well the directions explain the differences between the volumes of each shell."""
    usable = screened.reliable & directions.any(axis=1) & (bvalues > 0)
    signals = screened.thumbnails.in_head
    groups = (group[usable[group]] for group in bvalue_groups(bvalues))
    fits = [fit for x in groups if (fit := anisotropy_of(signals[x], directions[x]))]
    return float(np.mean([fit.f_ratio for fit in fits])) if fits else 0.0
