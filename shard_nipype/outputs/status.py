"""The status of each scan, as one small JSON file in `logs/status`."""

import dataclasses
import json
import logging
from collections.abc import Collection
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal, get_args

from shard_nipype.outputs.publish import atomic_write

FORMAT_VERSION = 1

State = Literal["queued", "running", "done", "failed", "skipped"]

logger = logging.getLogger("shard_nipype")


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


@dataclass(frozen=True)
class Status:
    """The latest attempt at a scan. After a failure, an earlier result may still be in place."""

    name: str
    subject: str
    session: str | None
    state: State
    cause: str = ""  # why it failed, was skipped or keeps an earlier result; one line or more
    log: str = ""  # relative to the output folder
    command: str = ""
    warnings: tuple[str, ...] = ()
    seconds: float | None = None
    job: str = ""  # the name of its SLURM job
    time: str = field(default_factory=_now)
    call: str = ""  # identifies the command that queued it
    # While it is queued or running: the status of the result that it will replace.
    earlier: "Status | None" = None

    @property
    def is_open(self) -> bool:
        return self.state in ("queued", "running")


def status_path(out_dir: Path, name: str) -> Path:
    return out_dir / "logs" / "status" / f"{name}_status.json"


def write_status(out_dir: Path, status: Status) -> None:
    record = {"format_version": FORMAT_VERSION, **dataclasses.asdict(status)}
    atomic_write(status_path(out_dir, status.name), json.dumps(record, indent=1) + "\n")


def read_status(out_dir: Path, name: str) -> Status | None:
    return _read(status_path(out_dir, name))


def read_statuses(out_dir: Path, subjects: Collection[str] | None = None) -> list[Status]:
    """The records of these subjects (without "sub-") or of all, by name, from one listing."""
    pattern = status_path(out_dir, "*")
    statuses = [
        status
        for path in pattern.parent.glob(pattern.name)
        if subjects is None or path.name.partition("_")[0].removeprefix("sub-") in subjects
        if (status := _read(path))
    ]
    return sorted(statuses, key=lambda status: status.name)


def _read(path: Path) -> Status | None:
    try:
        record = json.loads(path.read_bytes())
        if record["format_version"] > FORMAT_VERSION or record["state"] not in get_args(State):
            raise ValueError("it was written by a later version")
        return _from_record(record)
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        logger.warning("%s is ignored: %s", path, error)
        return None


def _from_record(record: dict[str, Any]) -> Status:
    earlier = record.get("earlier")
    record |= {"warnings": tuple(record["warnings"]), "earlier": earlier and _from_record(earlier)}
    known = record.keys() & {each.name for each in dataclasses.fields(Status)}
    return Status(**{key: record[key] for key in known})
