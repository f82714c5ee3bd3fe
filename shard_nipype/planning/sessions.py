"""When a subject's sessions took place, since their names need not sort by time."""

from contextlib import suppress
from datetime import datetime
from pathlib import Path

from shard_nipype.errors import InputError
from shard_nipype.io.tsv import TsvFile


def session_times(subject: Path, labels: list[str]) -> dict[str, datetime]:
    """The `acq_time` of those sessions that have one, in `_sessions.tsv` or their `_scans.tsv`."""
    listed = _times(subject / f"{subject.name}_sessions.tsv", "session_id")
    times = {name.removeprefix("ses-"): time for name, time in listed.items()}
    for label in set(labels) - set(times):
        table = subject / f"ses-{label}" / f"{subject.name}_ses-{label}_scans.tsv"
        if scans := _times(table, "filename"):
            times[label] = min(scans.values())
    return times


def _times(path: Path, key: str) -> dict[str, datetime]:
    times = {}
    with suppress(InputError):  # without the table, the names decide
        table = TsvFile(path)
        for name, text in zip(table.text(key), table.text("acq_time"), strict=True):
            with suppress(ValueError):
                times[name] = datetime.fromisoformat(text).replace(tzinfo=None)
    return times
