"""Finds a dataset's diffusion images with pybids, indexing no more than was asked for."""

import json
import os
import re
import warnings
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from shard_nipype.errors import InputError
from shard_nipype.io.names import Filter, entities_of, matches
from shard_nipype.io.text import read_json, unreadable
from shard_nipype.planning.dhcp_release import in_bids_order
from shard_nipype.scan import derivatives_folder
from shard_nipype.settings import ENTITIES, nearest_name

_PLAINLY_VALID = re.compile(
    r"/(sub-{0})(?:/(ses-{0})/dwi/\1_\2|/dwi/\1)(_acq-{0})?(_rec-{0})?(_dir-{0})?(_run-[0-9]+)?"
    r"(_part-(mag|phase))?_dwi\.nii(\.gz)?".format("[a-zA-Z0-9]+")
)
_WITHIN_SUBJECT = r"(/ses-[^/]+)?(/dwi(/[^/]+_dwi\.nii(\.gz)?)?)?"
_LABEL = re.compile(r"\*|[a-zA-Z0-9+-]+")
_MOST_INDEXED_SEPARATELY = 8  # subjects; for more, one index of the whole dataset is faster
# pybids is only asked for the extension. Its other entities are slow to index, and `io/names.py`
# reads them anyway.
_CONFIG = {"name": "dwi", "entities": [{"name": "extension", "pattern": r"(\.nii(?:\.gz)?)$"}]}
_INDEX_FILE = "layout_index.sqlite"


def labels_in(folder: Path, key: str) -> list[str]:
    """The labels of a folder's `sub-` or `ses-` folders."""
    try:
        with os.scandir(folder) as entries:
            names = [entry.name for entry in entries if entry.is_dir()]
    except OSError as error:
        raise unreadable(folder, error) from None
    return sorted(name[4:] for name in names if re.fullmatch(rf"{key}-[a-zA-Z0-9+]+", name))


def sessions_with_images(root: Path) -> set[tuple[str, str | None]]:
    """Each (subject, session) that may hold a scan, found without the cost of an index."""
    return {
        (subject, session)
        for subject in (labels_in(root, "sub") if root.is_dir() else ())
        for session in (None, *labels_in(root / f"sub-{subject}", "ses"))
        if any((root / derivatives_folder(subject, session)).glob("sub-*_dwi.nii*"))
    }


def bare_labels(key: str, given: Iterable[str]) -> set[str]:
    """Labels without their prefix, or the slash that a shell's completion adds."""
    return {str(label).rstrip("/").removeprefix(f"{key}-") for label in given}


def select_labels(root: Path, key: str, wanted: Iterable[str], known: Sequence[str]) -> list[str]:
    """The wanted labels, with or without their prefix, all of which must be known."""
    labels = sorted(bare_labels(key, wanted))
    if unknown := sorted(set(labels) - set(known)):
        nearest = get_close_matches(unknown[0], known, n=3, cutoff=0)
        remedy = (
            f"The nearest labels are {', '.join(nearest)}."
            if nearest
            else f"Check the path: it has no {key}- folders."
        )
        raise InputError(root, f"has no {', '.join(f'{key}-{x}' for x in unknown)}", remedy)
    return labels


def read_filters(path: Path | None) -> dict[str, Filter]:
    """The `dwi` and `fmap` queries of a filter file in fMRIPrep's format."""
    content = read_json(path) if path else {}
    queries = {kind: content[kind] for kind in ("dwi", "fmap") if kind in content}
    if path and not (queries and all(isinstance(query, dict) for query in queries.values())):
        remedy = 'Write it like {"dwi": {"acquisition": "fast"}}.'
        raise InputError(path, "has no query for dwi or fmap", remedy)
    return {kind: _as_filter(query, str(path)) for kind, query in queries.items()}


def _as_filter(query: dict[str, Any], source: str) -> Filter:
    special = {
        "None": None,
        "<Query.NONE: 1>": None,
        "<Query.ANY: 2>": "*",
        "<Query.REQUIRED: 2>": "*",
    }
    wanted = {}
    for name, value in query.items():
        if name in ("datatype", "extension"):
            continue
        if name not in ENTITIES:
            nearest = nearest_name(name, {known: known for known in ENTITIES})
            raise InputError(source, f"{name!r} is not an entity", f"The nearest is {nearest!r}.")
        words = (str(each).strip() for each in (value if isinstance(value, list) else [value]))
        labels = [special.get(word, word.removesuffix(".0")) for word in words]
        if not all(label is None or _LABEL.fullmatch(label) for label in labels):
            remedy = 'Give letters and digits, null for none, or "*" for any.'
            raise InputError(source, f"{name} is {value!r:.60}, which is not a label", remedy)
        wanted[ENTITIES[name]] = labels
    return wanted


def find_images(
    root: Path, subjects: Sequence[str], database_dir: Path | None, notes: list[str]
) -> list[Path]:
    """Every `_dwi` image in the subjects' `dwi` folders."""
    if database_dir and (database_dir / _INDEX_FILE).is_file():
        notes.append(
            f"Files that were added after the index in {database_dir} was made are not found."
        )
        return _from_database(root, subjects, database_dir)
    if database_dir:
        notes.append(f"{database_dir} holds no pybids index, so the dataset was read directly.")
    if len(subjects) <= _MOST_INDEXED_SEPARATELY or not _pybids_can_open(root):
        return [path for x in subjects for path in _indexed(root / f"sub-{x}", _WITHIN_SUBJECT)]
    labels = "|".join(map(re.escape, subjects))
    return _indexed(root, f"/sub-({labels}){_WITHIN_SUBJECT}")


def _pybids_can_open(root: Path) -> bool:
    """pybids fails on a dataset description that is valid JSON but not an object."""
    try:
        return isinstance(json.loads((root / "dataset_description.json").read_bytes()), dict)
    except (OSError, ValueError):
        return True


def _indexed(folder: Path, pattern: str) -> list[Path]:
    from bids.layout import BIDSLayout, BIDSLayoutIndexer

    # Sidecars are left to our own reader, which takes more encodings and names the faulty line.
    indexer = BIDSLayoutIndexer(ignore=[re.compile(f"^(?!{pattern}$)")], index_metadata=False)
    with warnings.catch_warnings(action="ignore"):
        layout = BIDSLayout(folder, validate=False, indexer=indexer, config=[_CONFIG])
        paths = layout.get(return_type="filename")
    return [folder / Path(path).relative_to(layout.root) for path in paths]


def _from_database(root: Path, subjects: Sequence[str], database_dir: Path) -> list[Path]:
    from bids.layout import BIDSLayout

    try:
        layout = BIDSLayout(database_path=database_dir, validate=False)
        paths = layout.get(
            subject=list(subjects), suffix="dwi", extension=[".nii", ".nii.gz"],
            scope="self", return_type="filename",
        )  # fmt: skip
    except Exception as error:  # pybids, SQLAlchemy and SQLite each raise their own
        remedy = "Index the dataset again, or leave out --bids-database-dir."
        raise InputError(database_dir, f"is not a usable index ({error!s:.200})", remedy) from None
    if Path(layout.root).resolve() != root.resolve():
        cause = f"is an index of {layout.root}, not of {root}"
        raise InputError(database_dir, cause, "Index this dataset, or leave out the option.")
    return [root / Path(path).relative_to(layout.root) for path in paths]


def select_images(
    root: Path, images: Iterable[Path], wanted: Sequence[Filter], validate: bool, notes: list[str]
) -> list[Path]:
    """The images that pass the filters. One with a wrong name is left out, with a note."""
    selected = []
    for image in sorted(images):
        relative, entities = image.relative_to(root), entities_of(image)
        folders = [f"{key}-{entities[key]}" for key in ("sub", "ses") if key in entities]
        if list(relative.parts[:-1]) != [*folders, "dwi"]:
            notes.append(
                f"{relative} is left out: its sub- or ses- label differs from its folder's."
            )
        elif not all(matches(entities, each) for each in wanted):
            continue
        elif validate and not is_valid(in_bids_order(f"/{relative.as_posix()}")):
            notes.append(
                f"{relative} is left out: it has no valid BIDS name. Pass --skip-bids-validation "
                "to include it."
            )
        else:
            selected.append(image)
    return selected


def is_valid(name: str) -> bool:
    """A path from the dataset's root. The validator is slow to load, and most names are plain."""
    if _PLAINLY_VALID.fullmatch(name):
        return True
    from bids_validator import BIDSValidator

    return bool(BIDSValidator().is_bids(name))
