"""Dividing a cohort into a few groups, by the values of a column."""

from collections import Counter

import numpy as np

from shard_nipype.reports.study import UNKNOWN, amount

_MOST_GROUPS = 7


def as_groups(name: str, values: list[str]) -> tuple[list[str], list[str]]:
    """Each value's group, and the known groups in order.

    A column with too many values to draw is cut at its median, or keeps its commonest names.
    """
    counts = Counter(value for value in values if value != UNKNOWN)
    numeric = not any(np.isnan(amount(value)) for value in counts)
    if len(counts) <= _MOST_GROUPS:
        return values, sorted(counts, key=amount if numeric else str)
    if numeric:
        median = np.median([amount(value) for value in counts.elements()])
        order = [f"{name} ≤ {median:g}", f"{name} > {median:g}"]
        group_of = {value: order[int(amount(value) > median)] for value in counts}
    else:
        order = [*sorted(value for value, _ in counts.most_common(_MOST_GROUPS - 1)), "all others"]
        group_of = {value: value if value in order else order[-1] for value in counts}
    return [group_of.get(value, UNKNOWN) for value in values], order
