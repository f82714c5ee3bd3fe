"""The readers of text files: numeric tables, JSON and TOML, however they were saved."""

import codecs
import json
import re
import stat
import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from shard_nipype.errors import InputError
from shard_nipype.settings import SIDECAR_KEYS

MAX_BYTES = 64 * 2**20

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(
    r"[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?|nan|inf(?:inity)?)", re.I | re.A
)
_PLAIN = re.compile(r"[0-9eE.+ \t-]*")
# A spreadsheet's #N/A or #DIV/0! stands for a lost number, and starts no comment.
_COMMENT = re.compile(r"(?:^|\s)#(?!N/A|[A-Z/0]+[!?]).*")
# It is tried only at the start of a word, or a long word would take quadratic time.
_DECIMAL_COMMA = re.compile(r"(?<![^\s;])[^\s;]*\d,\d[^\s;]*")
_OTHER_SEPARATOR = re.compile(r";|[^\s,]\s+[^\s,]")


def file_size(path: Path) -> int:
    """The size of a file that exists and is not empty."""
    try:
        status = path.stat()
    except FileNotFoundError:
        if path.is_symlink():
            remedy = "Fetch its content (in a DataLad dataset: datalad get)."
            raise InputError(path, "is a link to a file that is not there", remedy) from None
        raise InputError(path, "does not exist", "Check the path.") from None
    except (OSError, ValueError) as error:
        raise unreadable(path, error) from None
    if not stat.S_ISREG(status.st_mode):
        raise InputError(path, "is not a file", "Check the path.")
    if status.st_size == 0:
        raise InputError(path, "is empty", "Copy or convert it again.")
    return status.st_size


def unreadable(path: Path, error: Exception) -> InputError:
    reason = getattr(error, "strerror", None) or error
    return InputError(path, f"cannot be read ({reason})", "Check the path and its permissions.")


def read_text(path: Path) -> str:
    """A file's text, with plain line ends, from UTF-8, UTF-16, UTF-32 or Latin-1."""
    if file_size(path) > MAX_BYTES:
        raise InputError(path, "is too large for a table or a sidecar", "Check the path.")
    try:
        text = _decode(path.read_bytes()).lstrip("\ufeff").rstrip("\x1a")
    except OSError as error:
        raise unreadable(path, error) from None
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise InputError(path, "is not a text file", "Save it as plain text in UTF-8.")
    return re.sub(r"\r+\n?", "\n", text) if "\r" in text else text


def _decode(content: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return content.decode(encoding)
    if b"\0" in content[:2]:  # UTF-16 without a mark: these files begin with an ASCII character
        return content.decode("utf-16-be" if content[0] == 0 else "utf-16-le")
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        return content.removeprefix(codecs.BOM_UTF8).decode("latin-1")


def parse_number(word: str) -> float | None:
    """The number that a word spells, NaN for a missing value, and None for anything else."""
    word = word.strip().strip("\"'").replace("\N{MINUS SIGN}", "-")
    if _NUMBER.fullmatch(word):
        return float(word)
    return np.nan if word.lower() in ("n/a", "na") else None


def read_rows(path: Path) -> list[list[float]]:
    """Rows of numbers, separated by spaces, tabs, commas or semicolons. `#` starts a comment."""
    lines = enumerate(read_text(path).split("\n"), start=1)
    rows = [row for number, line in lines if (row := _parse_row(line, number, path))]
    if not rows:
        raise InputError(path, "holds no numbers", "Copy or convert it again.")
    return rows


def _parse_row(line: str, number: int, path: Path) -> list[float]:
    if _PLAIN.fullmatch(line):  # several times as fast, which counts for a cohort
        with suppress(ValueError):
            return list(map(float, line.split()))
    line = _COMMENT.sub("", line).strip().rstrip(",; \t")
    if not line:
        return []
    if "," in line and _OTHER_SEPARATOR.search(line) and (found := _DECIMAL_COMMA.search(line)):
        cause = (
            f"line {number}: the comma in {found[0][:30]!r} could be a decimal mark or a separator"
        )
        raise InputError(path, cause, "Write decimals with a point, and no thousands separators.")
    row = []
    for word in re.split(r"\s*[,;]\s*|\s+", line):
        value = parse_number(word)
        if value is None:
            cause = f"line {number}: {word[:30]!r} is not a number"
            raise InputError(path, cause, "Keep only numbers; start any other line with #.")
        row.append(value)
    return row


def read_table(path: Path) -> np.ndarray:
    """A matrix of numbers."""
    rows = read_rows(path)
    for number, row in enumerate(rows, start=1):
        if len(row) != len(rows[0]):
            cause = f"row {number} has {len(row)} numbers, but the first has {len(rows[0])}"
            raise InputError(path, cause, "Give every row the same number of values.")
    return np.array(rows)


def read_vector(path: Path) -> np.ndarray:
    """One row or one column of numbers."""
    table = read_table(path)
    if min(table.shape) != 1:
        cause = f"has {table.shape[0]} rows of {table.shape[1]} numbers"
        raise InputError(path, cause, "Write one row, or one column.")
    return table.ravel()


def read_json(path: Path) -> dict[str, Any]:
    def without_contradiction(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        table: dict[str, Any] = {}
        for key, value in pairs:
            if key in SIDECAR_KEYS and key in table and table[key] != value:
                raise ValueError(f"{key} is given twice, with different values")
            table[key] = value
        return table

    text = read_text(path)
    try:
        content = json.loads(text, strict=False, object_pairs_hook=without_contradiction)
    except json.JSONDecodeError as error:
        cause = f"is not JSON: line {error.lineno}, column {error.colno}: {error.msg}"
        raise InputError(path, cause, "Correct that line or the one before it.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(path, f"is not usable JSON: {error}", "Correct the file.") from None
    if not isinstance(content, dict):
        raise InputError(path, "is not a JSON object", 'Write it as {"Name": value, ...}.')
    return content


def write_json(path: Path, content: dict[str, Any]) -> None:
    text = json.dumps(content, indent=2, allow_nan=False, ensure_ascii=False)
    path.write_text(text + "\n", encoding="utf-8")


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        return tomllib.loads(text + "\n")  # so that a fault in the last line gets its number
    except (ValueError, RecursionError) as error:
        raise InputError(path, f"is not TOML: {error}", "Correct that line.") from None
