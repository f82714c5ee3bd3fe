"""Fingerprints that tell when a stored result is out of date."""

import dataclasses
import hashlib
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from shard_nipype import __version__

# The tolerance of a comparison: relative, or absolute near zero. It is above the rounding error of
# single precision, and far below any change of position, direction or time that would show in a
# result.
_SAME_NUMBER = 1e-6


@dataclass(frozen=True)
class Fingerprint:
    """The inputs, settings and code from which a result was made.

    The last digits of computed numbers, such as directions in world axes, depend on the processor
    and its BLAS. Rounding cannot hide that, since a number may lie halfway between two rounded
    values. So numbers are kept out of the digest, and are compared with a tolerance.
    """

    digest: str
    numbers: tuple[float, ...] = ()

    @classmethod
    def of(cls, description: object, *exact: object) -> "Fingerprint":
        """`description` is any nest of dataclasses, tuples and plain values."""
        numbers: list[float] = []
        outline = _without_numbers(description, numbers)
        return cls(digest(outline, *exact), tuple(numbers))

    def matches(self, other: "Fingerprint") -> bool:
        return (self.digest, len(self.numbers)) == (other.digest, len(other.numbers)) and all(
            math.isclose(a, b, rel_tol=_SAME_NUMBER, abs_tol=_SAME_NUMBER)
            for a, b in zip(self.numbers, other.numbers, strict=True)
        )


def _without_numbers(value: Any, numbers: list[float]) -> object:
    """The shape and the text of `value`. Its finite numbers are added to `numbers`."""
    if hasattr(value, "tolist"):  # NumPy's numbers and arrays
        value = value.tolist()
    if isinstance(value, int | float) and math.isfinite(value):
        numbers.append(float(value))
        return float
    if dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        value = (type(value).__name__, fields)
    if isinstance(value, Mapping):
        value = sorted(value.items())
    if isinstance(value, tuple | list):
        return [_without_numbers(item, numbers) for item in value]
    return value


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


@cache
def code_version() -> str:
    """The release and a digest of the source, which differs between commits too."""
    package = Path(__file__).parent
    sources = list(package.rglob("*.py"))
    for name in ("interfaces", "workflows"):  # in a checkout, these lie beside the package
        if not (package / name).is_dir():
            sources += (package.parent / name).rglob("*.py")
    text = b"\0".join(sorted(path.read_bytes() for path in sources))
    return f"{__version__}+{hashlib.sha256(text).hexdigest()[:16]}"


def file_stamp(paths: Iterable[Path]) -> str:
    """Changes when any of the files does, without reading them."""
    return digest(*((path.stat().st_size, path.stat().st_mtime_ns) for path in paths))
