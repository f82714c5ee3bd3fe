"""An image's metadata: inherited sidecars, the user's overrides, and typed access to both."""

import math
import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from shard_nipype.errors import InputError
from shard_nipype.io.headers import ArrayImage, read_header
from shard_nipype.io.mif import AXIS_KEYS, is_mif
from shard_nipype.io.names import IMAGE_EXTENSIONS, Entities, entities_of, matches, with_extension
from shard_nipype.io.text import parse_number, read_json, unreadable
from shard_nipype.settings import MetadataOverride

OVERRIDE = "the metadata setting"


@dataclass
class Sidecar:
    """Absent, null and "n/a" values read as None; one of the wrong kind raises InputError."""

    image: Path
    values: dict[str, Any] = field(default_factory=dict)
    sources: dict[str, Path | str] = field(default_factory=dict)

    def update(self, values: Iterable[tuple[str, Any]], source: Path | str) -> None:
        for key, value in values:
            self.values[key], self.sources[key] = value, source

    @property
    def overridden(self) -> list[str]:
        return [key for key, source in self.sources.items() if source == OVERRIDE]

    def get(self, key: str) -> Any:
        value = self.values.get(key)
        if isinstance(value, str):
            value = value.strip()
        return None if value in ("", "n/a", [], ()) else value

    def fault(self, key: str, expected: str) -> InputError:
        cause = f"{key} is {self.values.get(key)!r:.60}, not {expected}"
        return InputError(self.sources[key], cause, "Correct it there, or with --metadata.")

    def number(self, key: str) -> float | None:
        """A positive number, which may be written as a string or as a list of one."""
        numbers = self.numbers(key)
        if numbers is None:
            return None
        if len(numbers) != 1 or numbers[0] <= 0:
            raise self.fault(key, "a positive number")
        return numbers[0]

    def numbers(self, key: str) -> list[float] | None:
        value = self.get(key)
        return None if value is None else self._numbers(key, value)

    def rows(self, key: str) -> list[list[float]] | None:
        value = self.get(key)
        if isinstance(value, str):
            value = value.splitlines()
        return None if value is None else [self._numbers(key, row) for row in _as_list(value)]

    def _numbers(self, key: str, value: Any) -> list[float]:
        if isinstance(value, str):
            value = value.strip("[] ").replace(",", " ").split()
        items = _as_list(value)
        numbers = [item if type(item) is float else parse_number(str(item)) for item in items]
        finite = [number for number in numbers if number is not None and math.isfinite(number)]
        if len(finite) != len(numbers):
            raise self.fault(key, "numeric")
        return finite

    def labels(self, key: str) -> list[str]:
        """Text that may be one string or a list of them."""
        value = self.get(key)
        return [] if value is None else [str(item).strip() for item in _as_list(value)]

    def axis(self, key: str) -> tuple[int, int] | None:
        """The voxel axis and the sign of a value such as "j-"."""
        value = self.get(key)
        if value is None:
            return None
        text = str(value).lower()
        letter = text.strip("+-")
        if letter not in ("i", "j", "k") or len(text) > 2:
            raise self.fault(key, "one of i, j, k, i-, j-, k-")
        return "ijk".index(letter), -1 if "-" in text else 1


def _as_list(value: Any) -> Sequence[Any]:
    return value if isinstance(value, list | tuple) else [value]


def read_sidecar(
    image: Path, files: Sequence[Path], entities: Entities, overrides: Sequence[MetadataOverride]
) -> Sidecar:
    """What the image carries, `files` and `overrides`, each over what came before.

    A JSON file beside a .mif was mostly made for a NIfTI, whose axes differ. So its keys that name
    axes are left out.
    """
    sidecar, left_out = Sidecar(image), AXIS_KEYS if is_mif(image) else ()
    if is_mif(image) or not files:
        with suppress(InputError):  # whoever reads the image reports that
            sidecar.update(read_header(image).metadata.items(), image)
    for path in files:
        sidecar.update((pair for pair in read_json(path).items() if pair[0] not in left_out), path)
    for override in overrides:
        if matches(entities, dict(override.where)):
            sidecar.update(override.values, OVERRIDE)
    return sidecar


def sidecar_beside(image: Path, overrides: Sequence[MetadataOverride] = ()) -> Sidecar:
    """For an image outside a dataset, which inherits nothing."""
    path = beside(image, ".json")
    return read_sidecar(image, [path] if path else [], entities_of(image), overrides)


def beside(image: Path, extension: str) -> Path | None:
    """The file with the image's name and another extension, even if it is a broken link."""
    path = with_extension(image, extension)
    return path if os.path.lexists(path) and not isinstance(image, ArrayImage) else None


class Dataset:
    """A BIDS folder, whose files inherit from those above them. Each folder is listed once."""

    def __init__(self, root: Path, overrides: Sequence[MetadataOverride] = ()) -> None:
        self.root = root
        self.overrides = overrides
        self._listings: dict[Path, dict[Path, Entities]] = {}

    def files(self, folder: Path) -> dict[Path, Entities]:
        """The files in a folder that have BIDS names."""
        if folder not in self._listings:
            try:
                names = sorted(name for name in os.listdir(folder) if "." in name)
            except (FileNotFoundError, NotADirectoryError):
                names = []
            except OSError as error:
                raise unreadable(folder, error) from None
            named = ((path, entities_of(path)) for path in map(folder.joinpath, names))
            self._listings[folder] = {path: entities for path, entities in named if entities}
        return self._listings[folder]

    def images(self, folder: Path) -> dict[Path, Entities]:
        files = self.files(folder).items()
        return {path: entities for path, entities in files if path.name.endswith(IMAGE_EXTENSIONS)}

    def sidecar(self, image: Path) -> Sidecar:
        return read_sidecar(
            image, self._inherited(image, ".json"), entities_of(image), self.overrides
        )

    def table(self, image: Path, extension: str) -> Path | None:
        """The nearest .bval or .bvec that applies to an image."""
        paths = self._inherited(image, extension)
        if len(paths) > 1 and self._rank(paths[-1]) == self._rank(paths[-2]):
            cause = f"both {paths[-2].name} and {paths[-1].name} apply to it"
            raise InputError(image, cause, f"Give it a {extension} file with its own name.")
        return paths[-1] if paths else None

    def _inherited(self, image: Path, extension: str) -> list[Path]:
        """The files that apply to an image, the most general first."""
        own = entities_of(image)
        # Files that belong to another series are not inherited by one whose own files are missing.
        others = [
            entities
            for entities in self.images(image.parent).values()
            if entities != own and entities | {"part": "phase"} != own
        ]
        depth = len(image.parts) - len(self.root.parts)
        paths = [
            path
            for folder in image.parents[:depth]
            for path, entities in self.files(folder).items()
            if path.suffix == extension
            and entities.items() <= own.items()
            and not (folder == image.parent and entities in others)
        ]
        return sorted(paths, key=self._rank)

    def _rank(self, path: Path) -> tuple[int, int]:
        return len(path.parts), len(self.files(path.parent)[path])
