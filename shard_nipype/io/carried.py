"""The gradient table of a series outside a dataset: given, beside it, or carried in its header."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from shard_nipype.errors import InputError
from shard_nipype.io.gradients import (
    check_bvalues,
    fsl_axes,
    read_gradient_table,
    read_mrtrix_table,
)
from shard_nipype.io.headers import Header
from shard_nipype.io.mif import stored_affine
from shard_nipype.io.sidecars import beside

SCHEME = "dw_scheme"  # MRtrix3's key: rows of x, y, z and b, in world axes


@dataclass(frozen=True)
class GradientTable:
    """The numbers as they were given, before any is interpreted, and where they came from."""

    bvalues: np.ndarray
    vectors: np.ndarray  # (volume, 3), in FSL's convention for the header's affine
    bval: Path
    bvec: Path

    @classmethod
    def of_rows(cls, rows: np.ndarray, affine: np.ndarray, source: Path) -> "GradientTable":
        check_bvalues(rows[:, 3], source)
        vectors = _turned(rows[:, :3], np.linalg.inv(fsl_axes(affine)))
        return cls(rows[:, 3], vectors, source, source)

    @classmethod
    def of_fsl(
        cls, bvalues: np.ndarray, vectors: np.ndarray, header: Header, bval: Path, bvec: Path
    ) -> "GradientTable":
        """As for `mrconvert -fslgrad`, a .mif's vectors refer to the order of its storage."""
        if header.strides:
            stored = fsl_axes(stored_affine(header.affine, header.strides))
            vectors = _turned(vectors, np.linalg.solve(fsl_axes(header.affine), stored))
        return cls(bvalues, vectors, bval, bvec)

    def rows(self, affine: np.ndarray) -> list[list[float]]:
        return np.column_stack([_turned(self.vectors, fsl_axes(affine)), self.bvalues]).tolist()


def find_table(
    header: Header, bval: Path | None = None, bvec: Path | None = None, grad: Path | None = None
) -> GradientTable | None:
    """From the files that are given, or else those beside a NIfTI, or else the header."""
    if grad:
        return GradientTable.of_rows(read_mrtrix_table(grad), header.affine, grad)
    if not header.strides:  # those beside a .mif may be for other axes
        bval, bvec = bval or beside(header.path, ".bval"), bvec or beside(header.path, ".bvec")
    if bval and bvec:
        return GradientTable.of_fsl(*read_gradient_table(bval, bvec), header, bval, bvec)
    if SCHEME in header.metadata:
        if alone := bval or bvec:
            remedy = f"Give both, or neither to use the table in {header.path.name}."
            raise InputError(alone, "is only one of a .bval and a .bvec", remedy)
        return GradientTable.of_rows(_scheme(header), header.affine, header.path)
    return None


def _scheme(header: Header) -> np.ndarray:
    lines = header.metadata[SCHEME]
    rows = [
        re.split(r"[,\s]+", line)[:4] if isinstance(line, str) else line
        for line in ([lines] if isinstance(lines, str) else lines)
    ]
    try:
        table = np.array(rows, float).reshape(len(rows), 4)
    except (ValueError, TypeError):
        cause = f"its {SCHEME} is not rows of x, y, z and b"
        raise InputError(header.path, cause, "Import it again with mrconvert -grad.") from None
    # MRtrix3 scales each b-value by its vector's squared length, which is 1 but for rounding.
    whole = table[:, 3].round()
    table[:, 3] = np.where(np.isclose(table[:, 3], whole, 1e-4, 0), whole, table[:, 3])
    return table


def _turned(vectors: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Their lengths can encode b-values, so a sheared grid must not change them."""
    with np.errstate(all="ignore"):
        turned = vectors @ matrix.T
        before, after = (np.linalg.norm(x, axis=1, keepdims=True) for x in (vectors, turned))
        return np.where(after > 0, turned * before / after, turned)
