"""A gradient coil's departure from linear fields, from a Siemens `.grad` file.

Signal from the point p appears at p + d(p). For each axis, in LAI from the isocentre,

    d = R₀ Σₙₘ (r/R₀)ⁿ (Aₙₘ cos mφ + Bₙₘ sin mφ) Nₙₘ Pₙᵐ(cos θ),

where N is 1 for m = 0 and else √[(2n+1)(n−m)! / (2(n+m)!)], and P has no Condon-Shortley phase.

The coefficients belong to the vendor. Everything that is stored or printed holds only the file's
path, and no message quotes the file.
"""

import math
import re
from functools import lru_cache
from pathlib import Path

import numpy as np

from shard_nipype.errors import InputError

_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?"
_RADIUS = re.compile(rf"\s*({_NUMBER})\s*m?\s*=\s*R0\b", re.I)
_ROW = re.compile(
    rf"\s*(?:\d+\s*)?([AB])\s*\(\s*(\d+)\s*,\s*(\d+)\s*\)\s*({_NUMBER})\s*([xyz])\s*", re.I
)
_LIKE_A_ROW = re.compile(r"\s*\d+\s*[AB]\b", re.I)
_OTHER_FORMATS = {
    r"\b(SCALE[XYZ]\d|GRADWARPTYPE)": "GE's gw_coils.dat",
    r"\bGRAD_[XYZ]|Philips": "a Philips file",
    r"\b[AB]\w*_[xyz]\s*\[|\b(alpha|beta)_[xyz]": "Siemens' older .coef format",
}
_RADII = (0.05, 1.0)  # metres
_HIGHEST_ORDER = 40
_TO_LAI = np.array([-1.0, 1.0, -1.0])  # from RAS, and back
_REMEDY = "Give the scanner's Siemens .grad file, unchanged."


class Coil:
    """It cannot be pickled, and does not print its numbers."""

    def __init__(self, radius_mm: float, terms: dict[tuple[int, int], np.ndarray]) -> None:
        """`terms` has A − iB of the three axes, by (n, m)."""
        self._radius, self._terms = radius_mm, terms

    def __reduce__(self) -> str:
        raise TypeError("a coil's coefficients must not be stored")

    @property
    def linear_axes(self) -> list[str]:
        """Those without any term."""
        used = np.any(list(self._terms.values()), axis=0)
        return [axis for axis, own in zip("xyz", used, strict=True) if not own]

    def displacement(self, points: np.ndarray) -> np.ndarray:
        """d at (..., 3) points of the scanner, both in world mm."""
        x, y, z = np.moveaxis(points * _TO_LAI / self._radius, -1, 0)
        squares, total = x * x + y * y + z * z, np.zeros(points.shape)
        for m in {m for _, m in self._terms}:
            # rⁿ Pₙᵐ exp(imφ) is (x + iy)ᵐ times a polynomial, which has Legendre's recurrence.
            wave, below, legendre = (x + 1j * y) ** m, 0.0, float(math.prod(range(1, 2 * m, 2)))
            for n in range(m, max(n for n, own in self._terms if own == m) + 1):
                if (n, m) in self._terms:
                    factors = self._terms[n, m] * _normalisation(n, m)
                    total += ((wave * legendre)[..., None] * factors).real
                above = ((2 * n + 1) * z * legendre - (n + m) * squares * below) / (n + 1 - m)
                below, legendre = legendre, above
        return total * self._radius * _TO_LAI


def _normalisation(n: int, m: int) -> float:
    return math.sqrt((2 * n + 1) / (2 * math.perm(n + m, 2 * m))) if m else 1.0


def read_coil(path: Path) -> Coil:
    try:
        # Only ASCII counts, which this leaves as it is in any of Unicode's encodings.
        content = bytes(path.read_bytes().translate(None, b"\0" + bytes(range(128, 256))))
    except OSError as error:
        cause = f"cannot be read ({error.strerror})"
        raise InputError(path, cause, "Check the path and its permissions.") from None
    return _parsed(path, content.replace(b"\x1a", b"").decode())


@lru_cache(maxsize=4)
def _parsed(path: Path, text: str) -> Coil:
    radii, rows = set(), dict[tuple[int, int, str, str], float]()
    for number, whole in enumerate(re.split(r"\r*\n|\r", text), start=1):
        line = whole.partition("#")[0]
        if radius := _RADIUS.match(line):
            radii.add(float(radius[1]))
        elif row := _ROW.fullmatch(line):
            n, m, value = int(row[2]), int(row[3]), float(row[4])
            if not (m <= n <= _HIGHEST_ORDER and math.isfinite(value)):
                raise InputError(path, f"line {number} names no spherical harmonic", _REMEDY)
            if rows.setdefault((n, m, row[1].upper(), row[5].lower()), value) != value:
                raise InputError(path, f"line {number} contradicts an earlier row", _REMEDY)
        elif _LIKE_A_ROW.match(line):
            raise InputError(path, f"line {number} is a damaged row of coefficients", _REMEDY)
    if not rows:
        known = (name for mark, name in _OTHER_FORMATS.items() if re.search(mark, text, re.I))
        name = next(known, None)
        cause = f"is {name}, which is not read" if name else "holds no Siemens coefficients"
        raise InputError(path, cause, f"{_REMEDY} GE's, Philips' and Canon's are not supported.")
    if len(radii) != 1 or not _RADII[0] <= min(radii) <= _RADII[1]:
        raise InputError(path, "does not give one radius R0 in metres", _REMEDY)
    # TRXScan writes an A for the sine terms that it gives the y gradient.
    mislabelled = "TRXScan" in text and not any(kind == "B" for _, _, kind, _ in rows)
    terms: dict[tuple[int, int], np.ndarray] = {}
    for (n, m, kind, axis), value in rows.items():
        factors = terms.setdefault((n, m), np.zeros(3, complex))
        sine = kind == "B" or (mislabelled and axis == "y")
        factors["xyz".index(axis)] += -1j * value if sine else value
    return Coil(1000 * min(radii), terms)
