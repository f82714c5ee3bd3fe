"""The `anat` files, which one scan writes and all of a session's scans in that space use."""

import json
import re
from collections.abc import Callable, Collection
from contextlib import suppress
from pathlib import Path

from shard_nipype.errors import InputError
from shard_nipype.outputs.manifest import manifest_path, read_manifest
from shard_nipype.scan import Scan

_SERIES = re.compile(r"(.*?)(?:_space-([a-zA-Z0-9]+))?_desc-preproc_dwi\.nii\.gz")


def is_shared(file: str) -> bool:
    return Path(file).parent.name == "anat"


def settle(out_dir: Path, name: str, new: Collection[str]) -> tuple[set[str], set[str]]:
    """The session's `anat` files that stay, and those that go, when a scan gets `new` files."""
    series = {Path(file): match for file in new if (match := _SERIES.fullmatch(Path(file).name))}
    others = {
        other: space
        for folder in {path.parent for path in series}
        for other, space in _spaces(out_dir / folder).items()
        if other != name
    }
    manifests = [read_manifest(manifest_path(out_dir, each)) for each in (name, *others)]
    present = {file for x in manifests for file in (*x.sizes, *x.lent) if is_shared(file)}
    used = any(others.values()) or any(match[2] for match in series.values())
    if used and not any(map(is_shared, new)):
        return present, set()
    return set(), present - set(new)


def check_same_anatomy(scan: Scan, out_dir: Path, stays: Callable[[str], bool]) -> None:
    """Refuses to replace the image of another scan, if its name `stays` as it is on record."""
    if not scan.anatomy:
        return
    folder, own = out_dir / scan.folder, (scan.anatomy.space, scan.linked(scan.anatomy.source))
    for name, space in _spaces(folder).items():
        if not space or not stays(name):
            continue
        source = own[1]
        with suppress(OSError, ValueError, LookupError, TypeError):
            sidecar = folder / f"{name}_space-{space}_desc-preproc_dwi.json"
            source = str(json.loads(sidecar.read_bytes())["Sources"][-1])
        if (space, source) != own:
            raise InputError(
                scan.anatomy.image,
                f"as space-{own[0]}, it would replace the session's anat files, which {name} has "
                f"from {Path(source).name} as space-{space}",
                "Correct the session's scans together, or choose another OUT_DIR.",
            )


def _spaces(folder: Path) -> dict[str, str | None]:
    """The scans with a result in a `dwi` folder, each with its anatomical space if it has one."""
    spaces: dict[str, str | None] = {}
    for path in folder.glob("sub-*.nii.gz"):
        if match := _SERIES.fullmatch(path.name):
            spaces[match[1]] = match[2] or spaces.get(match[1])
    return spaces
