"""The series as it was measured: each volume's own slices, put back where they belong.

With the slices y of a volume, their weights W and the fitted coefficients x, the volume becomes

    B Q(g) x̃  +  S W (y - B M(μ) Q(R g) x) / max(S W 1, 1).

The first term is what a still head would have given at the acquired gradient g. The second is all
that the model lacks, the noise included, which S interpolates from the slices' poses μ with a
windowed sinc. Slices that overlap are averaged, and where none is left the model remains. At rest
S and M are the identity, which leaves y. In the first term, x̃ is x without the noise floor and the
ringing, where those are removed.
"""

from dataclasses import replace

import numpy as np

from shard_nipype.geometry.acquisition import Acquisition, Grid, Stack, slice_planes
from shard_nipype.geometry.output_grid import OutputGrid
from shard_nipype.geometry.resampling import Image, resample, whole_grid
from shard_nipype.geometry.warp import bent_pixels, on_voxels
from shard_nipype.kernels.bends import offsets_of
from shard_nipype.kernels.regrid import REACH, add_slices
from shard_nipype.kernels.slices import sample_slices
from shard_nipype.kernels.unwarp import sinc_table
from shard_nipype.method import Model
from shard_nipype.model.forward import ForwardModel, Group
from shard_nipype.model.qspace import Coefficients
from shard_nipype.model.slices import FULL_WEIGHT, Allocate, Series, in_memory
from shard_nipype.outliers.weights import Weights
from shard_nipype.parallel import chunks
from shard_nipype.scanner.b0 import B0Field
from shard_nipype.scanner.term import Scanner
from shard_nipype.scanner.unwarp import unwarp

_SINC = sinc_table()
_VOLUMES_AT_ONCE = 32  # whose residuals are held in memory


class MeasuredSeries:
    """The acquired data without distortion, from which any grid can be filled."""

    def __init__(
        self,
        raw: Series,
        *,
        poses: np.ndarray,
        field: B0Field | None,
        scanner: Scanner,
        weights: Weights,
        coefficients: Coefficients,
        model: Model,
        signal: Coefficients | None = None,
        allocate: Allocate = in_memory,
        threads: int = 1,
    ) -> None:
        # The fit saw only the part of each slice that can hold the head.
        self._fitted = raw.acquisition
        self._patches = replace(raw, weights=[]).weighted(weights.patches)
        boxes = tuple(whole_grid(run).box for run in raw.acquisition.scan.runs)
        whole = replace(raw, acquisition=replace(raw.acquisition, window_boxes=boxes))
        self._series = unwarp(whole, poses, field, scanner, allocate=allocate, threads=threads)
        self._shifts = list(map(_shifts_around, whole.acquisition.stacks))
        self._unit = np.float32(scanner.unit)
        self._poses, self._shot_weights = poses, weights.shots
        self._coefficients, self._model, self._threads = coefficients, model, threads
        self._signal = signal or coefficients

    def restore(
        self,
        output: OutputGrid,
        mask: np.ndarray,
        out: np.ndarray,
        *,
        turned_gradients: bool = False,
        unexplained: np.ndarray | None = None,
    ) -> np.ndarray:
        """Fill `out` (volume, z, y, x), which is zero, in the first run's intensity.

        Returns each volume's share of the brain that the model filled in. `mask` is the brain on
        the reconstruction's grid. With `turned_gradients`, a volume keeps the gradient R g of its
        mean pose. `unexplained` is like `out`, and gets the second term alone.
        """
        acquisition = self._series.acquisition
        grid, seen = _field_of_view(acquisition, output)
        brain = resample(Image(mask, acquisition.grid.affine), grid) > 0.5
        to_model = np.linalg.solve(acquisition.grid.affine, grid.affine)
        planes = slice_planes(np.tile(to_model, (grid.shape[0], 1, 1)), np.arange(grid.shape[0]))
        fading = _fading(planes, grid.shape, acquisition.grid)
        held = np.tile(np.eye(4), (len(self._poses), 1, 1))
        if turned_gradients:
            held = acquisition.volume_poses(self._poses)[acquisition.volume_of_shot]
        filled = np.zeros(len(out))

        def finish(group: Group, contrast: np.ndarray) -> None:
            values, density, cover = self._regridded(group.volume, residuals[group.volume], grid)
            # The slice profile runs across the acquired slices, whatever the output's are.
            through = planes.copy()
            through[:, :, 2] = group.planes[0, :, 2]
            still = sample_slices(contrast, model.cubic, through, group.taps, seen, True) * fading
            rest = seen * values / np.maximum(density, 1)
            out[group.volume][grid.box] = (still + rest) * self._unit
            if unexplained is not None:
                unexplained[group.volume][grid.box] = rest * self._unit
            filled[group.volume] = 1 - np.minimum(cover[brain], 1).mean(dtype=float)

        # Volumes of like b-values share their coefficients.
        order = np.argsort(acquisition.scan.bvalues, kind="stable")
        for part in chunks(len(order), _VOLUMES_AT_ONCE):
            volumes = np.sort(order[part])
            residuals = self._residuals(volumes)
            model = self._forward(held, np.searchsorted(acquisition.volume_of_shot, volumes))
            model.visit(self._signal.images, finish)
        return filled

    def _forward(self, poses: np.ndarray, shots: np.ndarray) -> ForwardModel:
        acquisition, orders = self._series.acquisition, self._coefficients.orders
        return ForwardModel(
            acquisition, orders, poses, self._model, shots=shots, threads=self._threads
        )

    def _residuals(self, volumes: np.ndarray) -> dict[int, np.ndarray]:
        """By volume: its slices, less their prediction."""
        acquisition = self._series.acquisition
        shots = np.flatnonzero(np.isin(acquisition.volume_of_shot, volumes))
        model = self._forward(self._poses, shots)
        residuals = {
            volume: np.empty(acquisition.stack_of(volume).window.shape, np.float32)
            for volume in volumes.tolist()
        }

        def subtract(group: Group, contrast: np.ndarray) -> None:
            slices = self._series.read(group.volume, group.slices)
            everywhere = np.ones(slices.shape, np.uint8)
            fit = sample_slices(
                contrast, model.cubic, group.planes, group.taps, everywhere, True, group.bends
            )
            fit *= _fading(group.planes, slices.shape, acquisition.grid, group.bends)
            residuals[group.volume][group.slices] = slices - fit

        model.visit(self._coefficients.images, subtract)
        return residuals

    def _regridded(self, volume: int, residual: np.ndarray, grid: Grid) -> np.ndarray:
        """The sums of `add_slices`, for a volume's weighted residual."""
        acquisition = self._series.acquisition
        shots = acquisition.shots_of(volume)
        slices, owners = acquisition.expand(shots)
        weights = self._series.pixel_weights(volume, slices) / np.float32(FULL_WEIGHT)
        weights *= self._shot_weights[shots[owners], None, None].astype(np.float32)
        patches = self._patches.pixel_weights(volume, slices) / np.float32(FULL_WEIGHT)
        weights[self._fitted.stack_of(volume).window.box] *= patches
        padded = np.pad(weights * residual, ((0, 0), (REACH, REACH), (REACH, REACH)), "edge")
        placed = self._poses[shots[owners]] @ acquisition.stack_of(volume).window.affine
        maps = np.linalg.solve(placed, grid.affine[None])[:, :3]
        maps[:, 2, 3] -= slices
        sums = np.zeros((3, *grid.shape), np.float32)
        shifts = self._shifts[acquisition.run_of_volume[volume]]
        add_slices(padded, weights, maps.astype(np.float32, order="C"), _SINC, sums, shifts)
        return sums


def _shifts_around(stack: Stack) -> np.ndarray | None:
    """The gradients' warp, as `add_slices` takes it."""
    if stack.warp is None or stack.bends is None:
        return None
    margin = int(np.ceil(np.abs(bent_pixels(stack.bends, stack.window.shape[1:])).max()))
    affine, shape = stack.window.affine.copy(), [n + 2 * margin for n in stack.window.shape]
    affine[:, 3] = affine @ [-margin, -margin, -margin, 1]
    in_mm = np.moveaxis(on_voxels(stack.warp.displacement, affine, shape), 0, -1)
    to_pixels = np.pad(np.linalg.inv(affine[:3, :3]).T, ((0, 0), (0, 1)))
    return np.ascontiguousarray(in_mm @ to_pixels, np.float32)


def _fading(
    planes: np.ndarray, shape: tuple[int, ...], grid: Grid, bends: np.ndarray | None = None
) -> np.ndarray:
    """For each pixel of the planes: 1 within the grid, and falling to 0 over the sinc's reach.

    A model that ended at the grid's edge would leave a step in the residual, and that would ring.
    """
    _, rows, columns = np.indices(shape, np.float32, sparse=True)
    beyond = np.zeros(shape, np.float32)
    for axis, length in enumerate(grid.shape[::-1]):
        along, down, _, origin = planes[:, axis].T[..., None, None]
        from_middle = along * columns + (down * rows + origin - (length - 1) / 2)
        if bends is not None:
            from_middle += bent_pixels(offsets_of(planes, bends)[:, axis], shape[1:])
        np.maximum(beyond, np.abs(from_middle) - length / 2, out=beyond)
    return np.maximum(1 - beyond / REACH, 0)


def _field_of_view(acquisition: Acquisition, output: OutputGrid) -> tuple[Grid, np.ndarray]:
    """The output's box around the scan's field of view, and as uint8 what lies within."""
    own = OutputGrid.of(acquisition).whole
    grid = output.around(own)
    inside = resample(Image(np.ones(own.shape), own.affine), grid, order=0)
    return grid, inside.astype(np.uint8)
