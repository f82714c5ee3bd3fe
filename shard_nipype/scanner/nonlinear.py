"""Non-linear gradients, as they scale the slices. `geometry/warp.py` says where those lie.

The slices show the scanner's point p divided by det ∇φ(p). A shot at the pose T = (R, t) also
weights it by the gradient G(p) g, where the head at rest would have had G(Tp) R g. So

    a(p) = −ln det ∇φ(p) − κ ln(|G(p) g|² / |G(Tp) R g|²),

with κ = −∂ ln S / ∂ ln b of the shell. Without a, the slices have the weighting of the head at
rest, which `model/nominal.py` takes to the nominal one.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np

from shard_nipype.geometry.acquisition import slice_planes
from shard_nipype.geometry.warp import Warp, on_voxels
from shard_nipype.kernels.cubic import KEYS, PAD
from shard_nipype.kernels.slices import sample_slices
from shard_nipype.method import Epoch, Method
from shard_nipype.model.nominal import typical_slopes
from shard_nipype.model.spectrum import THIN
from shard_nipype.scan import Scan
from shard_nipype.scanner.blocks import Blocks
from shard_nipype.scanner.misfit import Misfit
from shard_nipype.scanner.term import ByVolume, Description, Fit, Scene, Term

_CELLS = 12  # along each axis of the grid, in the table of the gradients at rest
_ONE_TAP = THIN.astype(np.float32)


@dataclass(frozen=True)
class GradientNonlinearity(Term):
    decay_slopes: np.ndarray  # (shell,) κ. The coil itself is read from its file, and never stored.

    description = Description(
        "Gradient non-linearity",
        "gradient_warp_mm",
        "The displacement by non-linear gradients that was corrected (RMS over the brain); 0 "
        "without their coefficients.",
        "mm",
    )

    @classmethod
    def known(cls, scan: Scan) -> Self | None:
        return cls(np.zeros(len(scan.shells))) if scan.nonlinearity else None

    @classmethod
    def is_due(cls, scan: Scan, epoch: Epoch, method: Method) -> bool:
        return scan.nonlinearity is not None

    @classmethod
    def is_forced(cls, method: Method) -> bool:
        return True

    @classmethod
    def fit(cls, misfit: Misfit) -> Fit[Self]:
        assert misfit.target is not None
        means = misfit.target.shell_means()[:, misfit.mask]
        return Fit(cls(typical_slopes(means, misfit.scene.acquisition.scan)), evidence=None)

    def size(self, scene: Scene, mask: np.ndarray) -> float:
        points = scene.acquisition.grid.points(mask)
        points = points[:: 1 + len(points) // 5000]
        shifts = [x.warp.displacement(points) for x in scene.acquisition.stacks if x.warp]
        return float(np.sqrt(3 * np.mean(np.square(shifts))))

    def block_gains(self, scene: Scene, blocks: Blocks) -> ByVolume:
        acquisition, stack, warp = scene.acquisition, blocks.stack, blocks.stack.warp
        assert warp is not None
        grid, nodes = acquisition.grid, [shell.bvalue for shell in acquisition.scan.shells]
        slopes = np.interp(stack.run.bvalues, nodes, self.decay_slopes).astype(np.float32)
        sides = np.array(grid.shape[::-1]) / _CELLS
        cells = np.diag([*sides, 1])
        cells[:3, 3] = (sides - 1) / 2 - PAD * sides
        padded = grid.affine @ cells
        at_rest = _at_rest(warp, padded.tobytes())
        to_cells = np.linalg.inv(padded)
        to_cells[:3, 3] -= PAD
        shrinkage, applied = _in_scanner(warp, blocks.affine.tobytes(), blocks.shape)
        bends, everywhere = warp.bends(blocks.affine, blocks.shape), np.ones(blocks.shape, np.uint8)

        def of_volume(index: int) -> np.ndarray:
            if not slopes[index]:
                return shrinkage
            poses, direction = scene.poses[blocks.shots[index]], stack.run.directions[index]
            planes = slice_planes(to_cells @ poses @ blocks.affine, np.arange(len(poses)))
            table = _log_weighting(at_rest, poses[:, :3, :3].mean(axis=0) @ direction)
            usual = sample_slices(table, KEYS, planes, _ONE_TAP, everywhere, True, bends)
            return shrinkage - slopes[index] * (_log_weighting(applied, direction) - usual)

        return of_volume


def _log_weighting(matrices: np.ndarray, direction: np.ndarray | tuple[float, ...]) -> np.ndarray:
    """ln |G g|² for the unit vector g, from images of G's nine entries."""
    unit = np.divide(direction, np.linalg.norm(direction)).astype(np.float32)
    gradients = unit @ matrices.reshape(3, 3, -1)
    return np.log(np.square(gradients).sum(axis=0)).reshape(matrices.shape[1:])


@lru_cache(maxsize=2)
def _at_rest(warp: Warp, affine: bytes) -> np.ndarray:
    shape = (_CELLS + 2 * PAD,) * 3
    return on_voxels(warp.gradient_matrix, np.frombuffer(affine).reshape(4, 4), shape)


@lru_cache(maxsize=16)
def _in_scanner(warp: Warp, affine: bytes, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """−ln det ∇φ and G, where the signal of an image's voxels came from."""

    def both(seen: np.ndarray) -> np.ndarray:
        points = warp.origins(seen)
        matrices = warp.gradient_matrix(points).reshape(*points.shape[:-1], 9)
        return np.concatenate([-np.log(warp.stretch(points))[..., None], matrices], axis=-1)

    found = on_voxels(both, np.frombuffer(affine).reshape(4, 4), shape)
    return found[0], found[1:]
