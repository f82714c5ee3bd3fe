"""A reviewer's ratings. The group page saves them, and the group level only ever reads them."""

import re
from dataclasses import dataclass
from pathlib import Path

from shard_nipype.errors import InputError
from shard_nipype.io.tsv import read_cells

RATINGS_FILE = "group_ratings.tsv"
RATINGS = ("accept", "unsure", "exclude")
_GUARD = re.compile(r"^'(?='*[=+\-@])")  # what keeps a spreadsheet from seeing a formula


@dataclass(frozen=True)
class Rating:
    """The fields are the file's columns, after `scan`."""

    rating: str = ""
    comment: str = ""
    time: str = ""  # against which the page compares what it has not saved yet
    result: str = ""  # tells whether the scan was corrected again since


def read_ratings(out_dir: Path) -> tuple[dict[str, Rating], list[str]]:
    """By the scan's name, and any warnings."""
    path = out_dir / RATINGS_FILE
    warnings = [
        f"{other.name} is not read. If it holds the latest ratings, name it {RATINGS_FILE}."
        for other in sorted(out_dir.glob(f"{path.stem}?*.tsv"))  # as browsers name a second copy
    ]
    if not path.exists() and not path.is_symlink():
        return {}, warnings
    header, *rows = read_cells(path) or [[]]
    header = [name.lower() for name in header]
    if not {"scan", "rating"} <= set(header):
        remedy = "Save it from group.html, or with tabs between the columns."
        raise InputError(path, "needs the columns scan and rating", remedy)
    ratings: dict[str, Rating] = {}
    for row in rows:
        cells = {name: _text(cell) for name, cell in zip(header, row, strict=False)}
        scan, rating = cells.get("scan", ""), cells.get("rating", "").lower()
        if rating not in ("", *RATINGS):
            cause = f"{scan} has the rating {rating!r:.30}"
            raise InputError(path, cause, f"Write {', '.join(RATINGS)} or n/a.")
        found = Rating(rating, *(cells.get(name, "") for name in ("comment", "time", "result")))
        if ratings.setdefault(scan, found) != found:
            raise InputError(path, f"has two different rows for {scan}", "Keep one of them.")
    return ratings, warnings


def _text(cell: str) -> str:
    return "" if cell == "n/a" else _GUARD.sub("", cell)
