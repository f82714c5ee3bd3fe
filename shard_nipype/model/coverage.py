"""Which volumes measured each place, and the solver's step where few of them did."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from shard_nipype.geometry.acquisition import Acquisition, Grid, Stack
from shard_nipype.geometry.poses import mean_pose
from shard_nipype.kernels.coverage import weights_at
from shard_nipype.model.directions import seen_directions
from shard_nipype.model.harmonics import band_rows
from shard_nipype.model.qspace import Coefficients, QSpace, fitted_bvalues
from shard_nipype.model.slices import filter_slices
from shard_nipype.parallel import chunks, thread_map

_STRIDE = 4  # voxels in-plane between the places at which coverage is found
# Shares of a shell's best coverage. Below the first, a plain step converges too slowly; the second
# limits how far a step is lengthened.
_THIN, _LEAST = 0.7, 0.05
_ONSET = 0.2  # of the best coverage: how far below `_THIN` the correction is complete
_SAMPLES_AT_ONCE = 2**19
_RIDGE = 0.05  # of a coefficient's own curvature
_SIGMA = 0.7  # voxels: at finer scales the prior sizes the step, and coverage does not


def coverage(
    acquisition: Acquisition,
    poses: np.ndarray,
    weights: np.ndarray,
    points: np.ndarray,
    threads: int = 1,
) -> np.ndarray:
    """(volume, point): the weight of the slices at world `points`, and 0 outside the view."""
    poses, parts = acquisition.volume_poses(poses), []
    for stack in acquisition.stacks:
        own = poses[stack.volumes]
        to_voxels = np.linalg.inv(own @ stack.run.stack_affine).astype(np.float32)
        of_slices = weights[acquisition.shots_of_slices(stack)].astype(np.float32)
        places, size = _as_seen(points, stack, own), 1 + _SAMPLES_AT_ONCE // max(len(points), 1)
        parts += [
            (places, to_voxels[x], of_slices[x], *stack.run.stack_shape[1:])
            for x in chunks(len(own), size)
        ]
    return np.concatenate(thread_map(lambda part: weights_at(*part), parts, threads))


def _as_seen(points: np.ndarray, stack: Stack, poses: np.ndarray) -> np.ndarray:
    """(3, point), displaced as non-linear gradients do at the mean of these poses."""
    if stack.warp:
        pose = mean_pose(poses, np.ones(len(poses)))
        rotation = pose[:3, :3]
        points = points + stack.warp.displacement((points - pose[:3, 3]) @ rotation) @ rotation.T
    return points.T.astype(np.float32, order="C")


def shell_coverage(
    acquisition: Acquisition, poses: np.ndarray, weights: np.ndarray, threads: int = 1
) -> np.ndarray:
    """(shell, z, y, x): the weight of a shell's slices, as a share of that at its best place."""
    lattice = _Lattice(acquisition.grid)
    found = coverage(acquisition, poses, weights, lattice.points, threads)
    shells = np.array(acquisition.scan.shell_of_volume)
    totals = (found[shells == shell].sum(axis=0) for shell in range(shells.max() + 1))
    return np.array([lattice.enlarged(total / (total.max() + 1e-9)) for total in totals])


class _Lattice:
    """The places at which coverage is found: every slice, and every few voxels within it."""

    def __init__(self, grid: Grid) -> None:
        nodes = [np.unique(np.r_[0:n:_STRIDE, n - 1]) for n in grid.shape[1:]]
        self.sampled = np.zeros(grid.shape, bool)
        self.sampled[:, nodes[0][:, None], nodes[1]] = True
        self.points, self.shape = grid.points(self.sampled), (grid.shape[0], *map(len, nodes))
        self._enlarge = [
            np.array([np.interp(range(x[-1] + 1), x, unit) for unit in np.eye(len(x))], "f4").T
            for x in nodes
        ]

    def enlarged(self, values: np.ndarray) -> np.ndarray:
        """Whole slices, from the values at the places in them."""
        return filter_slices(values.reshape(-1, *self.shape[1:]), *self._enlarge)


class ThinPlaces:
    """Where a shell lacks many of its volumes: rejected there, or outside the field of view.

    The solver's step δ = G⁻¹ Σᵥ wᵥ qᵥ rᵥ takes the residual r of a missing volume for 0, so its
    direction would stay as dark as it started. Here it is taken for the mean r̄ of the others:

        δ ← δ + r̄ G⁻¹ Σᵥ (w̄ᵥ - wᵥ) qᵥ

    where w̄ are the weights of the best-covered place, and G = Σᵥ w̄ᵥ qᵥ qᵥᵀ. As the epochs raise
    the order, what is not measured thus keeps the value that the lower orders gave it.
    """

    def __init__(
        self,
        acquisition: Acquisition,
        poses: np.ndarray,
        weights: np.ndarray,
        mask: np.ndarray,
        threads: int = 1,
    ) -> None:
        self._lattice = lattice = _Lattice(acquisition.grid)
        self._scan, self._directions = acquisition.scan, seen_directions(acquisition, poses)
        self._weights = coverage(acquisition, poses, weights, lattice.points, threads)
        self._brain = mask[lattice.sampled]

    def add_missing(self, coefficients: Coefficients, step: Callable[[int], np.ndarray]) -> None:
        """Complete a step in place, given the image that it added to a row of the coefficients."""
        qspace = QSpace.of(self._scan, coefficients.orders)
        design = qspace.basis(fitted_bvalues(self._scan), self._directions)
        means, lattice = band_rows(qspace.orders)[0].ravel(), self._lattice
        for nodes, rows in qspace.blocks:
            own = np.isin(self._scan.shell_of_volume, nodes)
            total = own.astype(np.float32) @ self._weights
            if not (total[self._brain] < _THIN * total.max()).any():
                continue
            weights, basis = self._weights[own], design[own, rows]
            share, best = total / total.max(), weights.sum(axis=1) * total.max() / total.sum()
            gram = basis.T * best @ basis
            # The ridge holds back only the bands above ℓ = 0, where the directions leave a gap.
            ridge = np.where(np.isin(np.arange(qspace.size)[rows], means), 1e-6, _RIDGE)
            fit = np.linalg.solve(gram + np.diag(ridge * (gram.diagonal() + 1e-6)), basis.T)
            lacking = (np.float32(best[:, None]) - weights) * np.clip(
                (_THIN - share) / _ONSET, 0, 1
            )
            share = share.reshape(lattice.shape)
            slices = np.flatnonzero((share < _THIN).any(axis=(1, 2)))
            covered = ndimage.gaussian_filter(lattice.enlarged(share), _SIGMA)
            for row in means[nodes]:
                residual = ndimage.gaussian_filter(step(row), _SIGMA) / np.maximum(covered, _LEAST)
                residual = residual[slices]
                factors = (np.float32(fit * design[own, row]) @ lacking).reshape(-1, *lattice.shape)
                for image, factor in zip(coefficients.images[rows], factors, strict=True):
                    image[slices] += residual * lattice.enlarged(factor[slices])
