"""Tables with a header, separated by tabs, as BIDS has them."""

import csv
import io
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

import numpy as np

from shard_nipype.errors import InputError
from shard_nipype.io.text import parse_number, read_text

Column = Sequence[object] | np.ndarray
Table = dict[str, Column]

EXACT = 17  # digits that keep a float as it is
_FLOATS = (float, np.floating)


def read_cells(path: Path) -> list[list[str]]:
    """Each row that is not blank, the header included, however the file was saved."""
    try:
        lines = csv.reader(io.StringIO(read_text(path), newline=""), delimiter="\t", strict=True)
        return [[cell.strip() for cell in line] for line in lines if "".join(line).strip()]
    except csv.Error as error:
        raise InputError(path, f"is not a table: {error}", "Check its quotation marks.") from None


def format_cells(rows: Iterable[Iterable[str]]) -> str:
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(rows)
    return text.getvalue()


def text_cell(text: str) -> str:
    """Someone's text on one line, and never what a spreadsheet would take for a formula."""
    text = " ".join(text.split())
    if text.startswith(("=", "+", "-", "@")) and not math.isfinite(_number(text)):
        return "'" + text
    return text or "n/a"


def _number(text: str) -> float:
    value = parse_number(text)
    return math.nan if value is None else value


def write_table(path: Path, table: Mapping[str, Column], digits: int = 8) -> None:
    columns = [_cells(column, digits) for column in table.values()]
    rows = map("\t".join, zip(*columns, strict=True))  # no cell of these needs quoting
    path.write_text(format_cells([table]) + "\n".join([*rows, ""]), encoding="utf-8")


def _cells(column: Column, digits: int) -> list[str]:
    number = f"{{:.{digits}g}}".format
    if isinstance(column, np.ndarray) and column.dtype.kind == "f" and np.isfinite(column).all():
        return list(map(number, (column + 0.0).tolist()))
    return [
        (number(value + 0.0) if math.isfinite(value) else "n/a")
        if isinstance(value, _FLOATS)
        else _word(str(value))
        for value in (column.tolist() if isinstance(column, np.ndarray) else column)
    ]


@lru_cache(maxsize=4096)  # Columns of shots repeat their few values.
def _word(text: str) -> str:
    return " ".join(text.replace('"', "'").split()) or "n/a"


class TsvFile:
    """A table that was read; what is wrong with it is raised as `InputError`."""

    def __init__(self, path: Path | str) -> None:
        self.path = Path(path)
        rows = read_cells(self.path)
        if len(rows) < 2:
            raise InputError(path, "has no rows", "Give a header, then a row for each shot.")
        for number, row in enumerate(rows):
            if len(row) != len(rows[0]):
                cause = f"row {number} has {len(row)} cells, but the header has {len(rows[0])}"
                raise InputError(path, cause, "Separate the cells by single tabs.")
        self.rows, self._numbers = len(rows) - 1, dict[tuple[str, bool], np.ndarray]()
        self._columns = {name: cells for name, *cells in zip(*rows, strict=True)}

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __contains__(self, name: str) -> bool:
        return name in self._columns

    def text(self, name: str) -> list[str]:
        if name not in self:
            remedy = "Name the columns in the first row, separated by tabs."
            raise InputError(self.path, f"has no column {name}, only {list(self)!s:.100}", remedy)
        return list(self._columns[name])

    def numbers(self, name: str, *, complete: bool = True) -> np.ndarray:
        """NaN stands for n/a, which a `complete` column may not have."""
        if (name, complete) not in self._numbers:
            self._numbers[name, complete] = self._parse(name, complete)
        return self._numbers[name, complete].copy()

    def _parse(self, name: str, complete: bool) -> np.ndarray:
        cells = ["nan" if cell == "n/a" else cell for cell in self.text(name)]
        with suppress(ValueError):
            values = np.array(cells, float)
            if not complete or np.isfinite(values).all():
                return values
        row = next(row for row, cell in enumerate(cells) if not _is_number(cell, complete))
        cell = f"{cells[row]!r:.30} in row {row + 1}"
        cause = f"the column {name} has a cell that is not a number: {cell}"
        raise InputError(self.path, cause, "Write numbers like -1.5.")


def _is_number(cell: str, finite: bool) -> bool:
    try:
        return math.isfinite(float(cell)) or not finite
    except ValueError:
        return False
