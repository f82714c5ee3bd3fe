"""What the scanner multiplies the signal by.

Per pixel p of a slice, that is exp(drift(t) + c(p) - c(Tp) + the slice's own gain) / the run's
factor. `calibrated` takes out what is one number for a slice, and `unwarp` the `SpatialGains`.
"""

from dataclasses import dataclass, replace

import numpy as np

from shard_nipype.geometry.acquisition import Acquisition
from shard_nipype.model.slices import Series, to_pixel_weights
from shard_nipype.scanner.blocks import Blocks
from shard_nipype.scanner.receive import receive_field
from shard_nipype.scanner.slice_gains import slice_basis


@dataclass(frozen=True)
class Gains:
    runs: np.ndarray  # (run,) factors that bring the brain's lowest shell to about 1
    # The other terms are None where the data do not support them.
    drift: np.ndarray | None = None  # (volume,) log gains
    receive: np.ndarray | None = None  # the coefficients of the receive field
    slices: list[np.ndarray] | None = None  # per run, (volume, slice, term) of `slice_basis`

    @property
    def spatial(self) -> bool:
        return self.receive is not None or self.slices is not None

    @property
    def unit(self) -> float:
        """The first run's intensity that the correction counts as 1."""
        return float(1 / self.runs[0])


def calibrated(series: Series, gains: Gains) -> Series:
    """The data as they are fitted: times the gains, with the user's slice scales and weights."""
    acquisition = series.acquisition
    scan, stacks = acquisition.scan, acquisition.stacks
    scales = [scale * gain for scale, gain in zip(series.scales, gains.runs, strict=True)]
    if gains.drift is not None:
        steady = np.exp(-gains.drift)[:, None]
        scales = [x * steady[stack.volumes] for x, stack in zip(scales, stacks, strict=True)]
    if scan.priors.slice_scales:
        by_volume = np.array(scan.priors.slice_scales).T[list(scan.shell_of_volume)]
        scales = [x * by_volume[stack.volumes] for x, stack in zip(scales, stacks, strict=True)]
    if given := scan.priors.slice_weights:
        column = to_pixel_weights(np.array(given) / max(*given, 1))[:, None, None]
        shapes = [(len(stack.volumes), *stack.window.shape) for stack in stacks]
        series = series.weighted([np.broadcast_to(column, shape) for shape in shapes])
    return replace(series, scales=scales, gains=tuple(gains.runs))


class SpatialGains:
    """The log gains that vary within the slices of one run, on its blocks."""

    def __init__(self, acquisition: Acquisition, gains: Gains, poses: np.ndarray, run: int) -> None:
        self.blocks = Blocks.of(acquisition, acquisition.stacks[run])
        self._poses, shape = poses, self.blocks.shape
        self._receive = None
        if gains.receive is not None:
            self._receive = receive_field(gains.receive, acquisition.pivot)
            self._in_scanner = self._receive.in_slices(
                np.tile(self.blocks.affine, (shape[0], 1, 1)), shape
            )
        self._slices = gains.slices and gains.slices[run]
        self._basis = slice_basis(self.blocks, acquisition.pivot)

    def of_receive_field(self, index: int) -> np.ndarray:
        """For the run's volume `index`."""
        if self._receive is None:
            return np.zeros(self.blocks.shape, np.float32)
        to_head = self._poses[self.blocks.shots[index]] @ self.blocks.affine
        return self._in_scanner - self._receive.in_slices(to_head, self.blocks.shape)

    def of_slices(self, index: int) -> np.ndarray:
        if self._slices is None:
            return np.zeros(self.blocks.shape, np.float32)
        return (self._slices[index] @ self._basis).reshape(self.blocks.shape)

    def correction(self, index: int) -> np.ndarray:
        """The factor that undoes them, at each pixel of the window."""
        logs = self.of_receive_field(index) + self.of_slices(index)
        return self.blocks.enlarged(np.exp(-logs, dtype=np.float32))
