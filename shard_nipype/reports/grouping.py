"""Splitting a cohort by a column of `participants.tsv` or `sessions.tsv`."""

import difflib
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from shard_nipype.errors import InputError
from shard_nipype.io.tsv import read_cells
from shard_nipype.outputs.stored_tables import number

UNKNOWN = "n/a"
_BLANK = ("", UNKNOWN, "na", "nan")
_MOST_GROUPS = 7

Key = tuple[str | None, str | None]  # subject and session; None stands for all


def read_column(bids_dir: Path, name: str, scans: Sequence[tuple[str, str | None]]) -> list[str]:
    """The column's value for each (subject, session). A session's value wins over a subject's."""
    tables: list[tuple[Path, str | None]] = [
        (bids_dir / "participants.tsv", None),
        (bids_dir / "sessions.tsv", None),
    ]
    for subject in dict.fromkeys(subject for subject, _ in scans):
        tables.append((bids_dir / f"sub-{subject}" / f"sub-{subject}_sessions.tsv", subject))

    values: dict[Key, str] = {}
    headings: set[str] = set()
    for path, owner in tables:
        for row in _read_table(path, "participant_id" if path == tables[0][0] else "session_id"):
            headings.update(row)
            key = owner or _label(row, "participant_id", "sub-"), _label(row, "session_id", "ses-")
            value = row.get(name.lower(), "")
            if value.lower() not in _BLANK and key != (None, None):
                values[key] = value
    if name.lower() not in headings:
        raise InputError(
            bids_dir / "participants.tsv",
            f"neither it nor a sessions.tsv has a column {name!r} to split the cohort by",
            _suggest(name, sorted(headings)),
        )
    return [
        values.get((subject, session))
        or values.get((None, session))
        or values.get((subject, None), UNKNOWN)
        for subject, session in scans
    ]


def _read_table(path: Path, key: str) -> list[dict[str, str]]:
    """Rows by their headings in lower case. `key` is the column that says whose row it is."""
    if not path.exists() and not path.is_symlink():
        return []
    rows = read_cells(path)
    headings = [cell.lower() for cell in rows[0]] if rows else []
    if key not in headings:
        raise InputError(path, *_why_no_column(key, rows))
    return [dict(zip(headings, row, strict=False)) for row in rows[1:]]


def _why_no_column(key: str, rows: list[list[str]]) -> tuple[str, str]:
    """The cause and the remedy."""
    lines = ["\t".join(row).lower() for row in rows]
    if any(key in line for line in lines[1:]):
        return "has a title above its column names", f"Start it with the row that holds {key}."
    if lines and key in lines[0] and len(rows[0]) == 1:
        return "has commas, semicolons or spaces between its columns", "Save it with tabs."
    return f"has no {key} column", "Add it, as BIDS asks."


def _label(row: dict[str, str], heading: str, prefix: str) -> str | None:
    label = row.get(heading, "").removeprefix(prefix)
    return None if label in ("", UNKNOWN) else label


def _suggest(name: str, headings: list[str]) -> str:
    if nearest := difflib.get_close_matches(name.lower(), headings, 1):
        return f"Did you mean {nearest[0]!r}?"
    return f"Choose from: {', '.join(headings)}." if headings else "Add it, or do not split."


def as_groups(name: str, values: list[str]) -> tuple[list[str], list[str]]:
    """Each value's group, and the known groups in order.

    A column with too many values to draw is cut at its median, or keeps its commonest names.
    """
    counts = Counter(value for value in values if value != UNKNOWN)
    numeric = not any(np.isnan(_amount(value)) for value in counts)
    if len(counts) <= _MOST_GROUPS:
        return values, sorted(counts, key=_amount if numeric else str)
    if numeric:
        median = np.median([_amount(value) for value in counts.elements()])
        order = [f"{name} ≤ {median:g}", f"{name} > {median:g}"]
        group_of = {value: order[int(_amount(value) > median)] for value in counts}
    else:
        order = [*sorted(value for value, _ in counts.most_common(_MOST_GROUPS - 1)), "all others"]
        group_of = {value: value if value in order else order[-1] for value in counts}
    return [group_of.get(value, UNKNOWN) for value in values], order


def _amount(value: str) -> float:
    """BIDS caps ages as "89+"."""
    return number(value.removesuffix("+"))
