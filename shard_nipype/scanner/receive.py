"""The receive field, which stays with the scanner while the head moves through it.

With c the logarithm of the coil's sensitivity, a shot at the pose T sees the point p brighter by
c(p) - c(Tp) than the reconstruction has it, which lies where the head was on average. That is
zero for a still head: the coil's pattern stays in the output, and only its changes go.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import linalg

from shard_nipype.geometry.acquisition import Pivot
from shard_nipype.method import Epoch, Method
from shard_nipype.parallel import thread_map
from shard_nipype.scan import Scan
from shard_nipype.scanner.blocks import Blocks, folds_of
from shard_nipype.scanner.drift import drift_basis
from shard_nipype.scanner.gains import percent_in_brain
from shard_nipype.scanner.misfit import Misfit
from shard_nipype.scanner.smooth_fields import (
    PREDICTION_ERROR,
    SmoothField,
    cosine_basis,
    in_cube,
    mode_sigmas,
    modes,
)
from shard_nipype.scanner.support import Evidence, gains_of
from shard_nipype.scanner.term import ByVolume, Description, Fit, Scene, Term

_HALF_WAVES = 8  # across the cube: down to waves as long as the brain's radius, or a coil element
_DECAY = 3  # the power of the frequency by which the prior falls
_MODES = modes(_HALF_WAVES, 3)[1:]
_SIGMAS = mode_sigmas(_MODES, _DECAY)
_SAMPLES = 20_000  # blocks: sixty for each coefficient
FOLDS = 4  # of the cross-validation
# Blocks share their errors, so the prior's weight is chosen by cross-validation, among these.
_PRIOR_WEIGHTS = 10.0 ** np.arange(0.5, 4)


@dataclass(frozen=True)
class ReceiveField(Term):
    receive: np.ndarray  # the coefficients of c

    description = Description(
        "Receive-field changes due to motion",
        "receive_field_percent",
        "How much the receive field changed the signal as the head moved through it, in percent "
        "(RMS over the brain and the shots); 0 where not modelled.",
        "%",
    )

    @classmethod
    def is_due(cls, scan: Scan, epoch: Epoch, method: Method) -> bool:
        return method.receive_field

    @classmethod
    def fit(cls, misfit: Misfit) -> Fit[Self] | None:
        acquisition, runs = misfit.scene.acquisition, misfit.gains()
        usable = [measured.usable(misfit.weights * misfit.predicted) for measured in runs]
        total = sum(map(np.count_nonzero, usable))
        if not total:
            return None
        columns = []
        for measured, own in zip(runs, usable, strict=True):
            chosen = np.flatnonzero(own)
            count = min(len(chosen), len(chosen) * _SAMPLES // total)
            chosen = chosen[np.linspace(0, len(chosen) - 1, count).astype(int)]
            index, k, block = at = np.unravel_index(chosen, own.shape)
            blocks = measured.blocks
            points, volumes = blocks.points(k, block), index + blocks.stack.volumes[0]
            head = blocks.in_head(misfit.scene.poses, blocks.shots[index, k], k, block)
            columns.append((points, head, measured.values[at], measured.precisions[at], volumes))
        points, head, values, precisions, volumes = map(np.concatenate, zip(*columns, strict=True))
        # A shell that is predicted too dark throughout has not converged: no coil does that.
        shells = np.eye(len(acquisition.scan.shells))[list(acquisition.scan.shell_of_volume)]
        found = fit_receive_field(
            scanner=points,
            head=head,
            values=values,
            precisions=precisions,
            volumes=volumes,
            folds=folds_of(acquisition, FOLDS),
            drifts=np.hstack([drift_basis(acquisition), shells]),
            pivot=acquisition.pivot,
            threads=misfit.threads,
        )
        return found and Fit(cls(found[0]), found[1])

    def size(self, scene: Scene, mask: np.ndarray) -> float:
        return percent_in_brain(self, scene, mask)

    def block_gains(self, scene: Scene, blocks: Blocks) -> ByVolume:
        coil, shape = SmoothField(self.receive, _MODES, scene.acquisition.pivot), blocks.shape
        in_scanner = coil.in_slices(np.tile(blocks.affine, (shape[0], 1, 1)), shape)

        def of_volume(index: int) -> np.ndarray:
            to_head = scene.poses[blocks.shots[index]] @ blocks.affine
            return in_scanner - coil.in_slices(to_head, shape)

        return of_volume


def fit_receive_field(
    scanner: np.ndarray,
    head: np.ndarray,
    values: np.ndarray,
    precisions: np.ndarray,
    volumes: np.ndarray,
    folds: np.ndarray,
    drifts: np.ndarray,
    pivot: Pivot,
    threads: int = 1,
) -> tuple[np.ndarray, Evidence] | None:
    """The coefficients of c and their evidence, unless the head has hardly moved.

    Each sample is a log gain with its precision, at a point p of the `scanner` and Tp of the
    `head`. Each of their `volumes` belongs to one of the `folds`. What the (volume, term) `drifts`
    can explain is left to them, as a head that sinks slowly would be confused with them.
    """
    # A coil's log gain changes by less than 1 over the brain's radius.
    if np.sqrt(np.square(scanner - head).sum(axis=1).mean()) < PREDICTION_ERROR * pivot.radius:
        return None
    roots = np.sqrt(precisions, dtype=np.float32)
    others = linalg.orth(drifts[volumes] * roots[:, None]).astype(np.float32)

    def rows_of(own: np.ndarray) -> np.ndarray:
        rows = cosine_basis(in_cube(scanner[own] - pivot.centre, pivot), _MODES)
        rows -= cosine_basis(in_cube(head[own] - pivot.centre, pivot), _MODES)
        return np.vstack([rows, values[own]], dtype=np.float32) * roots[own]

    members = [folds[volumes] == fold for fold in range(FOLDS)]
    parts = thread_map(rows_of, members, threads)
    drifting = sum(rows @ others[own] for rows, own in zip(parts, members, strict=True))

    def product(fold: int) -> np.ndarray:
        parts[fold] -= drifting @ others[members[fold]].T
        return parts[fold] @ parts[fold].T

    products = np.array(thread_map(product, range(FOLDS), threads), float)
    normals, fold_rhs = products[:, :-1, :-1], products[:, :-1, -1]
    normal, rhs = normals.sum(axis=0), fold_rhs.sum(axis=0)

    def solved(normal: np.ndarray, rhs: np.ndarray, weight: float) -> np.ndarray:
        matrix = normal + np.diag(weight / _SIGMAS**2)
        _, solution, indefinite = linalg.lapack.sposv(matrix.T, rhs, lower=True)
        return np.linalg.solve(matrix, rhs) if indefinite else solution  # from float32's rounding

    def gains(fold: int) -> np.ndarray:
        """(prior weight, volume)."""
        rest, own, rows = normal - normals[fold], volumes[members[fold]], parts[fold]
        fits = np.array([solved(rest, rhs - fold_rhs[fold], x) for x in _PRIOR_WEIGHTS], "f4")
        found = gains_of(rows[-1], fits @ rows[:-1])
        return np.array([np.bincount(own, each, len(folds)) for each in found])

    held_out = np.sum(thread_map(gains, range(FOLDS), threads), axis=0)
    best = held_out.sum(axis=1).argmax()
    found = solved(normal, rhs, _PRIOR_WEIGHTS[best])
    size = np.sqrt(found @ normal @ found / precisions.sum()) / PREDICTION_ERROR
    return found, Evidence(size, lambda: held_out[best])
