"""A job as JSON, which the Python of any node or image can read."""

import dataclasses
import json
from functools import cache
from pathlib import Path
from typing import Any

from pydantic import BaseModel, TypeAdapter

from shard_nipype import finding
from shard_nipype.cluster.job import Job
from shard_nipype.errors import InputError
from shard_nipype.provenance import code_version

# Paths are marked as such: some settings take a name, numbers or a file, which may look alike.
_PATH = "$path"


def job_to_json(job: Job) -> str:
    content = dataclasses.asdict(job)
    content["scan"]["warnings"] = list(map(finding.record, job.scan.warnings))
    record = {"code_version": code_version(), "job": content}
    return json.dumps(record, default=_plain) + "\n"


def read_job(path: Path) -> Job:
    try:
        record = json.loads(path.read_bytes(), object_hook=_restore_path)
        if (version := record["code_version"]) == code_version():
            return _adapter().validate_python(record["job"])
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(
            path, f"it is not a valid job file: {error}", "Submit the scan again."
        ) from None
    raise InputError(
        path,
        f"the job was submitted by version {version}, but this is {code_version()}",
        "Install the same version on the login node as on the nodes, or in the image.",
    )


@cache
def _adapter() -> TypeAdapter[Job]:
    return TypeAdapter(Job)


def _plain(value: Any) -> Any:
    if isinstance(value, Path):
        return {_PATH: str(value)}
    if isinstance(value, BaseModel):
        return value.model_dump()
    if hasattr(value, "tolist"):  # NumPy's numbers
        return value.tolist()
    return value.isoformat()  # TOML's dates and times, as sidecar values


def _restore_path(table: dict[str, Any]) -> Any:
    return Path(table[_PATH]) if table.keys() == {_PATH} else table
