"""Puts files into the output folder so that nothing looks finished before it is."""

import os
import shutil
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from shard_nipype.outputs.manifest import Manifest, Origin, manifest_path, read_manifest
from shard_nipype.outputs.session_files import is_shared, settle
from shard_nipype.provenance import Fingerprint

# A result is complete exactly when this file exists, so it is removed first and added last.
_MAIN_FILE = "_desc-preproc_dwi.nii.gz"


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A hidden name with the same extension, which becomes `path` if nothing goes wrong."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial{path.suffix}")
    try:
        yield partial
        _flush(partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def atomic_write(path: Path, content: bytes | str) -> None:
    """Replace `path` in one step, making its folder. Text is written as UTF-8."""
    data = content.encode(errors="backslashreplace") if isinstance(content, str) else content
    with replacing(path) as partial:
        partial.write_bytes(data)


def is_published(out_dir: Path, name: str, fingerprint: Fingerprint) -> bool:
    """Whether the scan's result was made from `fingerprint`, and all its files are complete."""
    manifest = read_manifest(manifest_path(out_dir, name))
    stored = manifest.fingerprint
    return bool(stored and stored.matches(fingerprint) and _are_complete(out_dir, manifest.sizes))


def published_before(out_dir: Path, name: str, file: Path) -> bool:
    """Whether the scan has a complete result that is no newer than `file`."""
    path = manifest_path(out_dir, name)
    manifest = read_manifest(path)
    try:
        unchanged = path.stat().st_mtime_ns <= file.stat().st_mtime_ns
    except OSError:
        return False
    return bool(manifest.fingerprint and unchanged and _are_complete(out_dir, manifest.sizes))


def _are_complete(out_dir: Path, sizes: dict[str, int]) -> bool:
    try:
        return all((out_dir / file).stat().st_size == size for file, size in sizes.items())
    except OSError:
        return False


def publish(
    out_dir: Path,
    name: str,
    fingerprint: Fingerprint,
    folders: Mapping[Path, Path],
    *,
    link: bool = False,
    origin: Origin | None = None,
) -> None:
    """Replaces a scan's result completely or not at all. The caller holds the session's lock.

    `folders` maps a folder within `out_dir` to the folder whose files belong there. The files are
    first copied to a hidden folder, so that the exchange itself only renames and cannot run out of
    space. With `link`, they are hard-linked where possible instead of copied, which suits source
    folders that are about to be removed.
    """
    sources = {
        (target / file.name).as_posix(): file
        for target, source in folders.items()
        for file in sorted(source.iterdir())
        if file.is_file() and not _is_bookkeeping(file)
    }
    staging = out_dir / f".{name}.staging"
    shutil.rmtree(staging, ignore_errors=True)
    try:
        for file, source in sources.items():
            _copy(source, staging / "new" / file, link)
        sizes = {file: source.stat().st_size for file, source in sources.items()}
        _exchange(out_dir, name, staging, Manifest(fingerprint, sizes, origin))
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _exchange(out_dir: Path, name: str, staging: Path, after: Manifest) -> None:
    manifest, sizes = manifest_path(out_dir, name), after.sizes
    before = read_manifest(manifest)
    staying, unused = settle(out_dir, name, sizes)
    atomic_write(staging / "before", before.to_json())
    atomic_write(staging / "after", replace(after, lent=tuple(sorted(staying))).to_json())
    own = [file for file in before.sizes if not is_shared(file)]
    leaving = sorted({*own, *unused, *sizes}, key=lambda f: (not f.endswith(_MAIN_FILE), f))
    coming = sorted(sizes, key=lambda file: file.endswith(_MAIN_FILE))
    moves = [(out_dir / f, staging / "old" / f) for f in leaving if os.path.lexists(out_dir / f)]
    moves += [(staging / "new" / file, out_dir / file) for file in coming]

    # While files are moved, the manifest lists all of them but has no fingerprint. If the process
    # is killed, the result then counts as out of date, and every file can still be found and
    # removed.
    atomic_write(
        manifest, Manifest(None, before.sizes | sizes, after.origin, before.lent).to_json()
    )
    try:
        _move_all([*moves, (staging / "after", manifest)])
    except BaseException:
        (staging / "before").replace(manifest)
        raise


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    made = []
    try:
        for source, target in moves:
            target.parent.mkdir(parents=True, exist_ok=True)
            source.replace(target)
            made.append((source, target))
    except BaseException:
        for source, target in reversed(made):
            with suppress(OSError):
                target.replace(source)
        raise


def link_or_copy(source: Path, target: Path) -> None:
    target.unlink(missing_ok=True)
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)


def _copy(source: Path, target: Path, link: bool) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    (link_or_copy if link else shutil.copyfile)(source, target)
    _flush(target)


def _flush(path: Path) -> None:
    """Network file systems may report a full disk only now."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def _is_bookkeeping(file: Path) -> bool:
    return file.name.startswith(("_", ".")) or file.suffix == ".pklz"
