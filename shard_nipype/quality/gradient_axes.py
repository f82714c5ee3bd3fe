"""Finds a gradient table with a flipped or swapped axis."""

from dataclasses import dataclass
from itertools import permutations

import numpy as np

from shard_nipype.finding import Finding
from shard_nipype.geometry.acquisition import Acquisition
from shard_nipype.model.harmonics import sh_basis, shell_rows
from shard_nipype.model.qspace import Coefficients
from shard_nipype.scan import Run

_CLEARLY_STRAIGHTEST = 0.96  # of the runner-up's bending; brains give 0.83 to 0.95
_FIBROUS = 0.28  # the bending is 1/3 by chance, and 0.25 to 0.275 in a brain
_ENOUGH_BRAIN = 2000  # voxels: in fewer, chance can favour a wrong arrangement


@dataclass(frozen=True)
class AxisChange:
    """New components along an image's (column, row, slice): `order` of the old, one negated."""

    order: tuple[int, ...] = (0, 1, 2)
    flip: int | None = None

    def of(self, vectors: np.ndarray) -> np.ndarray:
        """For (n, 3) vectors in the image's axes."""
        return vectors[:, self.order] * [-1 if axis == self.flip else 1 for axis in range(3)]

    def bvec_rows(self, run: Run) -> str:
        """The same change to the rows of a run's .bvec file, such as "(x, y, -z)"."""
        rows = [""] * 3
        for axis, source in enumerate(self.order):
            rows[run.stack_axes[axis]] = "-" * (axis == self.flip) + "xyz"[run.stack_axes[source]]
        if np.linalg.det(np.array(run.affine)) > 0 and not rows[0].endswith("x"):
            # Here the .bvec file holds -x, so an exchange with it changes both signs.
            rows = [_negated(x) if n == 0 or x.endswith("x") else x for n, x in enumerate(rows)]
        return f"({', '.join(rows)})"


def check_gradients(
    acquisition: Acquisition, coefficients: Coefficients, mask: np.ndarray
) -> list[str]:
    """A warning where the reconstruction shows a flipped or swapped axis."""
    band, runs = _second_band(acquisition, coefficients), acquisition.scan.runs
    change = None if band is None else straightest_axes(band, mask, acquisition.grid.affine)
    if change is None or change == AxisChange():
        return []
    others = " and of the runs merged with it" if len(runs) > 1 else ""
    return [
        Finding(
            "bvec-axes",
            "fail",
            f"The gradient table of {runs[0].image.name}{others} seems to have a flipped or "
            "swapped axis: fibres are clearly more continuous with its rows taken as "
            f"{change.bvec_rows(runs[0])}. Correct the .bvec file and run again. Until then, the "
            "directions in the outputs and their rotation with the head are wrong.",
        )
    ]


def straightest_axes(band: np.ndarray, mask: np.ndarray, affine: np.ndarray) -> AxisChange | None:
    """The change of axes under which fibres most clearly run on in their own direction, if any.

    `band` is (5, z, y, x): the harmonics of order 2. A fibre f bends by fᵀSf, where S is the
    band's structure tensor with a trace of 1.
    """
    if mask.sum() < _ENOUGH_BRAIN:
        return None
    strength = np.square(band).sum(axis=0)
    voxels = np.argwhere(mask & (strength >= np.quantile(strength[mask], 0.75)))
    voxels = voxels[:: 1 + len(voxels) // 5000]
    voxels = voxels[((voxels > 0) & (voxels < np.array(mask.shape) - 1)).all(axis=1)]
    if len(voxels) < 200:
        return None
    spacing = np.linalg.norm(affine[:3, :3], axis=0)
    fibres = _fibres(band[:, *voxels.T]) @ (affine[:3, :3] / spacing)
    steps = np.eye(3, dtype=int)[::-1]
    slopes = np.array([band[:, *(voxels + s).T] - band[:, *(voxels - s).T] for s in steps], float)
    slopes /= spacing[:, None, None]
    structure = np.einsum("icn,jcn->nij", slopes, slopes)
    structure /= np.trace(structure, axis1=1, axis2=2)[:, None, None] + 1e-30

    def bending(change: AxisChange) -> float:
        turned = change.of(fibres)
        return float(np.einsum("ni,nij,nj->", turned, structure, turned)) / len(voxels)

    changes = [AxisChange(x, flip) for x in permutations(range(3)) for flip in (None, 0, 1, 2)]
    best, second = sorted(changes, key=bending)[:2]
    return best if bending(best) <= min(_CLEARLY_STRAIGHTEST * bending(second), _FIBROUS) else None


def _negated(row: str) -> str:
    return row[1:] if row.startswith("-") else f"-{row}"


def _second_band(acquisition: Acquisition, coefficients: Coefficients) -> np.ndarray | None:
    """The ℓ=2 coefficients, summed over the shells by their numbers of volumes."""
    shells = zip(shell_rows(coefficients.orders), acquisition.volumes_per_shell, strict=True)
    bands = [
        count * coefficients.images[rows][1:6]
        for rows, count in shells
        if rows.stop - rows.start > 1
    ]
    return np.sum(bands, axis=0) if bands else None


def _fibres(band: np.ndarray) -> np.ndarray:
    """For (5, n) coefficients, the n world directions of least signal."""
    probes = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 0], [1, 0, 1], [0, 1, 1]])
    probes = probes / np.linalg.norm(probes, axis=1, keepdims=True)
    to_tensor = np.linalg.pinv((probes[:, :, None] * probes[:, None]).reshape(6, 9))
    tensors = (to_tensor @ sh_basis(probes, 2)[:, 1:] @ band).T.reshape(-1, 3, 3)
    return np.linalg.eigh(tensors)[1][:, :, 0]
