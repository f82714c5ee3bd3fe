"""When a subject's sessions took place, since their names need not sort by time."""

import os
from datetime import datetime
from pathlib import Path

from shard_nipype.errors import InputError
from shard_nipype.io.tsv import read_cells


def session_times(subject: Path, labels: list[str], assumptions: list[str]) -> dict[str, datetime]:
    """The `acq_time` of those sessions that have one, in `_sessions.tsv` or their `_scans.tsv`.

    `assumptions` gets a sentence for each table that cannot be used.
    """

    def times_in(path: Path, key: str) -> dict[str, datetime]:
        try:
            return _times(path, key) if os.path.lexists(path) else {}
        except InputError as error:
            assumptions.append(
                f"{path.name} is not used to find the nearest session: it {error.cause}. "
                f"{error.mend}"
            )
            return {}

    listed = times_in(subject / f"{subject.name}_sessions.tsv", "session_id")
    times = {name.removeprefix("ses-"): time for name, time in listed.items()}
    for label in (label for label in labels if label not in times):
        table = subject / f"ses-{label}" / f"{subject.name}_ses-{label}_scans.tsv"
        if scans := times_in(table, "filename"):
            times[label] = min(scans.values())
    return times


def _times(path: Path, key: str) -> dict[str, datetime]:
    header, *rows = read_cells(path) or [[]]
    headings, times = [name.lower() for name in header], {}
    if key not in headings:
        remedy = "Name the columns in the first row, separated by tabs."
        raise InputError(path, f"has no column {key}", remedy)
    for row in (dict(zip(headings, cells, strict=False)) for cells in rows):
        if (text := row.get("acq_time", "")).lower() in ("", "n/a"):
            continue
        try:
            times[row.get(key, "")] = datetime.fromisoformat(text).replace(tzinfo=None)
        except ValueError:
            remedy = "Write times like 2019-03-14T10:00:00."
            raise InputError(path, f"has the acq_time {text!r:.40}", remedy) from None
    return times
