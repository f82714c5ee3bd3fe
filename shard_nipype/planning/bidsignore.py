"""A raw dataset without the images that its `.bidsignore` lists."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from pathspec import GitIgnoreSpec

from shard_nipype.errors import InputError
from shard_nipype.io.names import IMAGE_EXTENSIONS, Entities
from shard_nipype.io.sidecars import Dataset
from shard_nipype.io.text import read_text
from shard_nipype.settings import MetadataOverride


class RawDataset(Dataset):
    """Only images are left out, each with its own files.

    Tables are often listed just to quiet the validator, as is the `.bval` of a field map, and an
    image would be misread without them.
    """

    def __init__(self, root: Path, overrides: Sequence[MetadataOverride], notes: list[str]) -> None:
        super().__init__(root, overrides)
        self._patterns = _read_patterns(root / ".bidsignore")
        self._notes, self._noted = notes, set[Path]()

    def files(self, folder: Path) -> dict[Path, Entities]:
        files = super().files(folder)
        if not self._patterns:
            return files
        images = [path for path in files if path.name.endswith(IMAGE_EXTENSIONS)]
        ignored = {path for path in images if self.ignores(path)}
        orphans = [files[path] for path in ignored]
        wanted = [files[path] for path in images if path not in ignored]
        return {
            path: entities
            for path, entities in files.items()
            if path not in ignored and (entities in wanted or entities not in orphans)
        }

    def ignores(self, image: Path) -> bool:
        """The first time, with a note."""
        if not (self._patterns and image.is_relative_to(self.root)):
            return False
        relative = image.relative_to(self.root)
        ignored = self._patterns.match_file(relative)
        if ignored and image not in self._noted:
            self._noted.add(image)
            self._notes.append(f"{relative} is left out: the dataset's .bidsignore lists it.")
        return ignored


def _read_patterns(path: Path) -> GitIgnoreSpec | None:
    if not os.path.lexists(path) or (os.path.isfile(path) and not os.path.getsize(path)):
        return None
    lines = [line.strip() for line in read_text(path).splitlines()]
    try:
        return GitIgnoreSpec.from_lines(lines)
    except (ValueError, re.error) as error:
        remedy = "Write its patterns as in a .gitignore."
        raise InputError(path, f"has a line that is no pattern ({error})", remedy) from None
