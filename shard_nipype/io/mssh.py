"""Reads `_desc-shard_mssh` coefficients back, and evaluates them."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from shard_nipype.errors import InputError
from shard_nipype.io.images import read_image
from shard_nipype.io.names import with_extension
from shard_nipype.io.text import read_json
from shard_nipype.model.harmonics import coefficient_count, shell_rows
from shard_nipype.model.qspace import QSpace
from shard_nipype.model.radial import radial_error
from shard_nipype.scan import Scan

_REMEDY = "Give a `_desc-shard_mssh` image as it was written, with its .json file beside it."
# Scanners report a shell's b-values with some jitter; anything further off is another contrast.
_JITTER, _LEAST_JITTER = 0.05, 30.0
_ROUNDING = 0.5  # s/mm²


def describe_basis(scan: Scan, orders: Sequence[int]) -> dict[str, Any]:
    """The sidecar's entries. Only a scan without shells has `BValueRanges`."""
    entries = {"Shells": [shell.bvalue for shell in scan.shells], "Orders": list(orders)}
    ranges = [list(shell.span) for shell in scan.shells if shell.span]
    return entries | ({"BValueRanges": ranges} if ranges else {})


@dataclass(frozen=True)
class Mssh:
    coefficients: np.ndarray  # (i, j, k, shell, coefficient)
    affine: np.ndarray
    shells: tuple[float, ...]
    orders: tuple[int, ...]
    continuous: bool = False  # whether the shells are the nodes of a scan that has none

    def shell_of(self, bvalue: float) -> int:
        """The nearest shell."""
        return int(np.abs(np.array(self.shells) - bvalue).argmin())

    def nominal_bvalue(self, bvalue: float) -> float:
        """The shell that a b-value stands for, or else the b-value itself."""
        shell = self.shells[self.shell_of(bvalue)]
        jitter = _ROUNDING if self.continuous else max(_JITTER * shell, _LEAST_JITTER)
        return shell if abs(bvalue - shell) <= jitter else bvalue

    def check_table(self, bvalues: np.ndarray, directions: np.ndarray, source: Path) -> None:
        """Refuse a gradient table that asks for what the coefficients do not hold."""
        for volume, (bvalue, direction) in enumerate(zip(bvalues, directions, strict=True)):
            if not min(self.shells) <= self.nominal_bvalue(bvalue) <= max(self.shells):
                known = ", ".join(f"{shell:.0f}" for shell in self.shells)
                cause = f"volume {volume} has b={bvalue:g}, beyond the coefficients at b={known}"
                raise InputError(source, cause, "Stay within the acquired range of b-values.")
            if self.nominal_bvalue(bvalue) > 0 and not direction.any():
                cause = f"volume {volume} has b={bvalue:g} but no direction"
                raise InputError(source, cause, "Give it a direction, or leave it out.")

    def uncertainty(self, bvalues: np.ndarray) -> np.ndarray:
        """The typical error of the mean signal from interpolation in b, as a fraction of b=0."""
        return radial_error(self.shells, [self.nominal_bvalue(bvalue) for bvalue in bvalues], 0)

    def amplitudes(self, bvalue: float, direction: np.ndarray) -> np.ndarray:
        """(i, j, k) for a unit direction in world axes; the mean for a zero one."""
        bvalue, orders = (
            self.nominal_bvalue(bvalue),
            tuple(n * bool(direction.any()) for n in self.orders),
        )
        qspace = QSpace(self.shells, orders, continuous=bvalue not in self.shells)
        basis = qspace.basis(np.array([bvalue]), direction)[0].astype(np.float32)
        out = np.zeros(self.coefficients.shape[2::-1], np.float32)
        for shell, rows in enumerate(shell_rows(orders)):
            if (factors := basis[rows]).any():
                images = self.coefficients[..., shell, : len(factors)].T
                out += np.einsum("c,ckji->kji", factors, images)
        return out.T


def read_mssh(path: Path) -> Mssh:
    coefficients, affine = read_image(path)
    sidecar = with_extension(path, ".json")
    stated = read_json(sidecar)
    try:
        shells, orders = tuple(map(float, stated["Shells"])), tuple(map(int, stated["Orders"]))
        expected = len(shells), coefficient_count(max(orders))
    except (KeyError, TypeError, ValueError, OverflowError):
        raise InputError(sidecar, "does not list the Shells and their Orders", _REMEDY) from None
    valid = all(n >= 0 and n % 2 == 0 for n in orders) and np.isfinite(shells).all()
    if len(shells) != len(orders) or not valid:
        raise InputError(sidecar, "does not give each shell an even order", _REMEDY)
    if (*coefficients.shape[3:], 1, 1)[:2] != expected or coefficients.ndim > 5:
        cause = (
            f"has the shape {coefficients.shape}, but its sidecar describes {expected[0]} shells "
            f"of {expected[1]} coefficients"
        )
        raise InputError(path, cause, _REMEDY)
    continuous = "BValueRanges" in stated
    shape = (*coefficients.shape[:3], *expected)
    return Mssh(coefficients.reshape(shape, order="F"), affine, shells, orders, continuous)
