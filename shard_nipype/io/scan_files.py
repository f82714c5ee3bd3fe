"""A scan's description as JSON, with or without the grid on which it is reconstructed."""

import json
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from shard_nipype.errors import InputError
from shard_nipype.geometry.acquisition import Acquisition, Grid, Pivot
from shard_nipype.io.records import decode, encode
from shard_nipype.io.text import read_text
from shard_nipype.noise import Noise
from shard_nipype.scan import Scan

_REMEDY = "Give the file that the step before this one wrote."


@cache
def _scans() -> TypeAdapter[Scan]:
    return TypeAdapter(Scan)


def _encoded(scan: Scan) -> Any:
    return _scans().dump_python(scan, mode="json", warnings=False, fallback=np.generic.item)


def _decoded(content: dict[str, Any]) -> Scan:
    former = {"supplied": content["priors"]} if "priors" in content else {}  # release 0.2.0
    return _scans().validate_python(former | content)


def write_scan(path: Path, scan: Scan) -> str:
    path.write_text(json.dumps({"Scan": _encoded(scan)}))
    return str(path)


def read_scan(path: Path | str) -> Scan:
    try:
        return _decoded(json.loads(read_text(Path(path)))["Scan"])
    except (ValueError, LookupError, TypeError):
        raise InputError(path, "does not describe a scan", _REMEDY) from None


def write_acquisition(path: Path, acquisition: Acquisition) -> str:
    content = {
        "Box": [[part.start, part.stop] for part in acquisition.grid.box],
        "Affine": acquisition.grid.affine.tolist(),
        "Centre": acquisition.pivot.centre.tolist(),
        "Radius": acquisition.pivot.radius,
        "Reach": acquisition.reach,
        "Noise": encode(acquisition.noise, path.with_suffix("")),
        "Scan": _encoded(acquisition.scan),
    }
    path.write_text(json.dumps(content))
    return str(path)


def read_acquisition(path: Path | str) -> Acquisition:
    text = read_text(Path(path))
    try:
        return _acquisition_in(text)
    except (ValueError, LookupError, TypeError):
        raise InputError(path, "does not describe a scan and its grid", _REMEDY) from None


@lru_cache(maxsize=1)  # Every step reads it, and would number the shots again.
def _acquisition_in(text: str) -> Acquisition:
    content = json.loads(text)
    return Acquisition(
        _decoded(content["Scan"]),
        Grid(tuple(slice(*ends) for ends in content["Box"]), np.array(content["Affine"])),
        Pivot(np.array(content["Centre"]), content["Radius"]),
        content["Reach"],
        noise=decode(content.get("Noise", ()), tuple[Noise, ...], Path()),
    )
