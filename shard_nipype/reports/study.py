"""What the dataset says of its subjects and sessions, in `participants.tsv` and `sessions.tsv`."""

import difflib
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from shard_nipype.errors import InputError
from shard_nipype.io.text import read_json
from shard_nipype.io.tsv import read_cells
from shard_nipype.outputs.stored_tables import number

UNKNOWN = "n/a"
_BLANK = ("", UNKNOWN, "na", "nan")
_IDS = {"participant_id": "sub-", "session_id": "ses-"}
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z]+(/0)?[!?])")
_DECIMAL_COMMA = re.compile(r"[+-]?\d*,\d+")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_MOST_NAMED = 8  # rows in a warning

Key = tuple[str | None, str | None]  # subject and session; None stands for all


@dataclass
class Column:
    name: str  # as the dataset spells it
    description: dict[str, Any]  # as BIDS has it
    cells: dict[Key, str] = field(default_factory=dict)

    def value(self, subject: str, session: str | None) -> str:
        """A session's value wins over a subject's."""
        keys = (subject, session), (None, session), (subject, None)
        return next((self.cells[key] for key in keys if key in self.cells), UNKNOWN)


@dataclass
class Study:
    bids_dir: Path
    scans: Sequence[tuple[str, str | None]]  # subject and session
    columns: dict[str, Column] = field(default_factory=dict)  # by their names in lower case
    warnings: list[str] = field(default_factory=list)

    def values(self, name: str, purpose: str = "to split the cohort by") -> list[str]:
        """A column's value for each scan."""
        if name.lower() not in self.columns:
            raise InputError(
                self.bids_dir / "participants.tsv",
                f"neither it nor a sessions.tsv has a column {name!r} {purpose}",
                _suggest(name, sorted(self.columns)),
            )
        return [self.columns[name.lower()].value(*scan) for scan in self.scans]


def read_study(
    bids_dir: Path, scans: Sequence[tuple[str, str | None]], *, needed: bool = True
) -> Study:
    """A table that cannot be read is refused if it is `needed`, and otherwise warned of."""
    study = Study(bids_dir, scans)
    tables: list[tuple[Path, str | None]] = [
        (bids_dir / "participants.tsv", None),
        (bids_dir / "sessions.tsv", None),
    ]
    for subject in dict.fromkeys(subject for subject, _ in scans):
        tables.append((bids_dir / f"sub-{subject}" / f"sub-{subject}_sessions.tsv", subject))
    for path, owner in tables:
        try:
            if path.exists() or path.is_symlink():
                _add_table(study, path, owner)
        except InputError as error:
            if needed:
                raise
            study.warnings.append(f"{error} Until then, group_qc.tsv lacks its columns.")
    for column in study.columns.values():
        study.warnings += [*_mend_numbers(column), *_mixed_spellings(column)]
    return study


def amount(value: str) -> float:
    """NaN for what is no number. BIDS caps ages as "89+"."""
    return number(value.removesuffix("+"))


def _add_table(study: Study, path: Path, owner: str | None) -> None:
    rows = read_cells(path)
    names = rows[0] if rows else []
    headings = [name.lower() for name in names]
    whose = "participant_id" if path.name == "participants.tsv" else "session_id"
    if whose not in headings:
        raise InputError(path, *_why_no_column(whose, rows))
    if twice := [name for name in headings if name and headings.count(name) > 1]:
        raise InputError(path, f"has two columns named {twice[0]!r}", "Rename one of them.")
    subjects = {subject for subject, _ in study.scans} if owner is None else {owner}
    sessions = {session for subject, session in study.scans if session and subject in subjects}
    given = [dict(zip(headings, row, strict=False)) for row in rows[1:]]
    keys = [
        (owner or subject, session)
        for subject, session in zip(
            _labels(given, "participant_id", subjects),
            _labels(given, "session_id", sessions),
            strict=True,
        )
    ]
    if shifted := [key for key, row in zip(keys, rows[1:], strict=True) if any(row[len(names) :])]:
        study.warnings.append(
            f"{path.name} has more cells than headings for {_named(shifted)}, whose values are "
            "left out. Remove the extra tabs."
        )
    if whose == "participant_id" and (absent := subjects - {subject for subject, _ in keys}):
        named = _named((subject, None) for subject in sorted(absent))
        study.warnings.append(f"{path.name} has no row for {named}. Check its labels.")

    described = _described(path)
    for name, heading in zip(names, headings, strict=True):
        if not heading or heading in _IDS:
            continue
        stated = described.get(name)
        description = {"Description": f"From the dataset's {path.name.rpartition('_')[2]}."}
        description |= stated if isinstance(stated, dict) else {}
        column = study.columns.setdefault(heading, Column(name, description))
        found = defaultdict(set)
        for key, row in zip(keys, given, strict=True):
            if (value := row.get(heading, "")).lower() not in _BLANK and key != (None, None):
                found[key].add(value)
        if unclear := [key for key, values in found.items() if len(values) > 1]:
            study.warnings.append(
                f"{path.name} has several rows for {_named(unclear)}, which disagree on {name}, "
                "so that is n/a. Keep one row."
            )
        for key, values in found.items():
            column.cells[key] = UNKNOWN if key in unclear or key in shifted else values.pop()


def _described(path: Path) -> dict[str, Any]:
    """The table's sidecar, or the one that it inherits."""
    for sidecar in (
        path.with_suffix(".json"),
        *[path.parents[1] / "sessions.json"] * ("_" in path.name),
    ):
        with suppress(InputError):
            return read_json(sidecar)
    return {}


def _labels(rows: list[dict[str, str]], heading: str, known: set[str]) -> list[str | None]:
    """A spreadsheet writes 01 as 1. That is undone, unless it could mean two of the `known`."""
    labels = [row.get(heading, "").removeprefix(_IDS[heading]) for row in rows]
    padded = defaultdict(list)
    for label in known - set(labels):
        padded[label.lstrip("0") or "0"].append(label)
    meant = {short: full[0] for short, full in padded.items() if len(full) == 1}
    bare = [row.get(heading, "").isdigit() for row in rows]
    return [
        None
        if label in ("", UNKNOWN)
        else meant.get(label, label)
        if alone and label not in known
        else label
        for label, alone in zip(labels, bare, strict=True)
    ]


def _mend_numbers(column: Column) -> list[str]:
    """Spreadsheets' errors become n/a, and decimal commas points."""
    cells, warnings = column.cells, []
    if lost := [key for key, value in cells.items() if _SPREADSHEET_ERROR.fullmatch(value)]:
        warnings.append(
            f"The column {column.name} holds a spreadsheet's error, such as {cells[lost[0]]}, for "
            f"{_named(lost)}. It counts as n/a."
        )
        cells |= dict.fromkeys(lost, UNKNOWN)
    words = {key: x for key, x in cells.items() if x != UNKNOWN and np.isnan(amount(x))}
    if not words or not all(map(_DECIMAL_COMMA.fullmatch, words.values())):
        return warnings
    if all(map(_THOUSANDS.fullmatch, words.values())):
        warnings.append(
            f"The column {column.name} has commas that could mark decimals or thousands, for "
            f"{_named(words)}, so it is read as text. Write numbers like 1234.5."
        )
    else:
        cells |= {key: value.replace(",", ".") for key, value in words.items()}
    return warnings


def _mixed_spellings(column: Column) -> list[str]:
    """They are not merged, since case can matter, as in a genotype."""
    spellings: dict[str, dict[str, list[Key]]] = defaultdict(lambda: defaultdict(list))
    for key, value in column.cells.items():
        spellings[value.casefold()][value].append(key)
    mixed = [sorted(x.items(), key=lambda item: -len(item[1])) for x in spellings.values()]
    return [
        f"The column {column.name} has {rare!r} for {_named(keys)}, beside {usual!r}. They count "
        "as different values. If they are one, spell them alike."
        for (usual, _), *others in mixed
        for rare, keys in others
    ]


def _named(keys: Iterable[Key]) -> str:
    names = [
        "_".join(prefix + x for prefix, x in zip(_IDS.values(), key, strict=True) if x)
        for key in keys
    ]
    more = f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
    return ", ".join(names[:_MOST_NAMED]) + more


def _why_no_column(key: str, rows: list[list[str]]) -> tuple[str, str]:
    """The cause and the remedy."""
    lines = ["\t".join(row).lower() for row in rows]
    if any(key in line for line in lines[1:]):
        return "has a title above its column names", f"Start it with the row that holds {key}."
    if lines and key in lines[0] and len(rows[0]) == 1:
        return "has commas, semicolons or spaces between its columns", "Save it with tabs."
    return f"has no {key} column", "Add it, as BIDS asks."


def _suggest(name: str, headings: list[str]) -> str:
    if nearest := difflib.get_close_matches(name.lower(), headings, 1):
        return f"Did you mean {nearest[0]!r}?"
    return f"Choose from: {', '.join(headings)}." if headings else "Add it, or do not name it."
