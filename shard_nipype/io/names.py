"""BIDS file names: their entities, filters on them, and the names of scans."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

IMAGE_EXTENSIONS = (".nii.gz", ".nii")

Entities = dict[str, str]
# For each key, the labels that pass: "*" is any label, and None the absence of the entity.
Filter = Mapping[str, Sequence[str | None]]

_NAME = re.compile(r"((?:[a-zA-Z]+-[a-zA-Z0-9+]+_)*)([a-zA-Z0-9]+)")
_INDICES = ("run", "echo", "chunk")


def stem_of(path: Path) -> str:
    return os.path.splitext(path.name.removesuffix(".gz"))[0]


def with_extension(image: Path, extension: str) -> Path:
    return image.with_name(stem_of(image) + extension)


def entities_of(path: Path) -> Entities:
    """The entities in a file's name, in order, and its suffix. Empty for any other kind of name.

    >>> entities_of(Path("sub-01_dir-AP_dwi.nii.gz"))
    {'sub': '01', 'dir': 'AP', 'suffix': 'dwi'}
    """
    match = _NAME.fullmatch(stem_of(path))
    if not match:
        return {}
    return dict(re.findall(r"([^_-]+)-([^_-]+)", match[1])) | {"suffix": match[2]}


def without(entities: Entities, *keys: str) -> Entities:
    return {key: label for key, label in entities.items() if key not in keys}


def matches(entities: Entities, wanted: Filter) -> bool:
    return all(
        any(_same_label(key, entities.get(key), label) for label in labels)
        for key, labels in wanted.items()
    )


def _same_label(key: str, label: str | None, wanted: str | None) -> bool:
    if label is None or wanted is None:
        return label is wanted
    wanted = wanted.removeprefix(f"{key}-")
    if key in _INDICES:
        label, wanted = label.lstrip("0"), wanted.lstrip("0")
    return wanted in ("*", label)


def shared_name(runs: Sequence[Entities]) -> str:
    first = without(runs[0], "suffix", "part")
    shared = (pair for pair in first.items() if all(pair in run.items() for run in runs))
    return "_".join(f"{key}-{label}" for key, label in shared)


def distinct_names(scans: Sequence[Sequence[Entities]]) -> list[str]:
    """Each scan's shared entities, or its first run's where those do not tell it from another."""
    names = [shared_name(runs) for runs in scans]
    for _ in scans:
        names = [
            shared_name(runs[:1]) if names.count(name) > 1 else name
            for name, runs in zip(names, scans, strict=True)
        ]
    return names


def fill_in(template: Path, name: str) -> Path:
    """A setting's path for the scan of that name."""
    if "{" not in str(template):
        return template
    entities = entities_of(Path(f"{name}_dwi"))
    words = {"subject": entities["sub"], "session": entities.get("ses", ""), "name": name}
    return Path(re.sub(r"\{(subject|session|name)\}", lambda key: words[key[1]], str(template)))


def natural_key(text: str) -> list[str | int]:
    """Sorts run-2 before run-10."""
    return [int(part) if n % 2 else part for n, part in enumerate(re.split(r"([0-9]+)", text))]
