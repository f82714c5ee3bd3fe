"""Tells a dataset that was moved or mended from another one with the same labels."""

import hashlib
import json
import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlparse

from shard_nipype.errors import InputError
from shard_nipype.io.text import read_json
from shard_nipype.outputs.manifest import Origin, manifest_path, read_manifest
from shard_nipype.scan import Scan

_SAMPLE = 2**18  # bytes from each end of a file. A gzip file ends with a checksum of all of it.


def origin_of(scan: Scan) -> Origin:
    images = scan.images
    return Origin(_place(images[0].parent), _dataset_name(_root(scan)), _digests(images))


def check_own_result(scan: Scan, out_dir: Path) -> None:
    """Refuses to replace a result that was made from other data."""
    if root := _root(scan):
        error = foreign_result(out_dir, scan.name, root, scan.folder)
    else:
        images = scan.images
        error = _clash(out_dir, scan.name, images[0].parent, images, None, None)
    if error:
        raise error


def foreign_result(out_dir: Path, name: str, root: Path, folder: Path) -> InputError | None:
    """The error, if the result of that name does not come from the dataset's `folder`."""
    # Earlier releases recorded no origin, but the dataset that they link may still be there.
    linked = _local(_links(out_dir).get("raw"))
    earlier = linked / folder if linked else None
    return _clash(out_dir, name, root / folder, _images(root / folder), root, earlier)


def link_name(out_dir: Path, root: Path) -> str:
    """The dataset's name in `DatasetLinks`: its own, the one it had before a move, or a new one."""
    links = _links(out_dir)
    folders = {name: _local(uri) for name, uri in links.items() if name.startswith("raw")}
    for name, folder in folders.items():
        if folder and _place(folder) == _place(root):
            return name
    for name, folder in folders.items():
        # A link that is no path, such as a DOI, is the user's.
        if not folder or (not os.path.isdir(folder) and _was_moved(out_dir, folder, root)):
            return name
    return next(name for n in count(1) if (name := f"raw{n if n > 1 else ''}") not in links)


def _clash(
    out_dir: Path,
    name: str,
    folder: Path,
    images: Sequence[Path],
    root: Path | None,
    earlier: Path | None,
) -> InputError | None:
    manifest = read_manifest(manifest_path(out_dir, name))
    results = [out_dir / file for file in manifest.sizes if file.endswith("_dwi.nii.gz")]
    origin = manifest.origin
    if not origin and earlier and _place(earlier) != _place(folder) and _images(earlier):
        origin = Origin(_place(earlier), "", _digests(_images(earlier)))
    if not origin or not any(map(os.path.exists, results)):
        return None
    in_place = (origin.folder, origin.dataset) == (_place(folder), _dataset_name(root))
    if in_place or set(origin.runs) & set(_digests(images)):
        return None
    dataset = f" (the dataset {origin.dataset!r})" if origin.dataset else ""
    return InputError(
        images[0] if images else folder,
        f"its result would replace that of other data, which are named {name} too and came from "
        f"{origin.folder}{dataset}",
        f"Choose another OUT_DIR, or first delete {results[0].parent} if it is not needed.",
    )


def _was_moved(out_dir: Path, source: Path, root: Path) -> bool:
    """Judged by one result from `source`. Without any, nothing depends on the link."""
    pattern = manifest_path(out_dir, "*")
    for path in pattern.parent.glob(pattern.name):
        origin = read_manifest(path).origin
        if origin and Path(origin.folder).is_relative_to(_place(source)):
            images = _images(root / Path(origin.folder).relative_to(_place(source)))
            if images:
                return bool(set(origin.runs) & set(_digests(images)))
            return origin.dataset == _dataset_name(root)
    return True


def _links(out_dir: Path) -> dict[str, Any]:
    try:
        return dict(json.loads((out_dir / "dataset_description.json").read_bytes())["DatasetLinks"])
    except (OSError, ValueError, LookupError, TypeError):
        return {}


def _local(uri: Any) -> Path | None:
    is_path = isinstance(uri, str) and uri.startswith("file:")
    return Path(unquote(urlparse(uri).path, errors="surrogateescape")) if is_path else None


def _root(scan: Scan) -> Path | None:
    return scan.runs[0].image.parents[len(scan.folder.parts)] if scan.in_dataset else None


def _place(folder: Path) -> str:
    return os.path.realpath(folder)


def _dataset_name(root: Path | None) -> str:
    with suppress(InputError):
        return str(read_json(root / "dataset_description.json").get("Name", "")) if root else ""
    return ""


def _images(folder: Path) -> list[Path]:
    with suppress(OSError):
        return sorted(folder.glob("sub-*_dwi.nii*"))
    return []


def _digests(images: Iterable[Path]) -> list[str]:
    digests = []
    for image in images:
        with suppress(OSError), image.open("rb") as file:
            size, start = os.fstat(file.fileno()).st_size, file.read(_SAMPLE)
            file.seek(max(size - _SAMPLE, 0))
            digests.append(f"{size}-{hashlib.sha256(start + file.read()).hexdigest()[:16]}")
    return digests
