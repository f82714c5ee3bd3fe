"""Taking out what the scanner multiplied the signal by.

`calibrated` takes out what is one number for a slice, and `unwarp` what varies within it.
"""

from dataclasses import replace

import numpy as np

from shard_nipype.geometry.acquisition import slice_planes
from shard_nipype.kernels.slices import mask_weights
from shard_nipype.model.slices import Series, to_pixel_weights
from shard_nipype.scanner.blocks import blocks_of
from shard_nipype.scanner.term import Scanner, Scene, Term


def calibrated(series: Series, scanner: Scanner) -> Series:
    """The data as they are fitted: times the gains, with the user's slice scales and weights."""
    acquisition = series.acquisition
    scan, stacks = acquisition.scan, acquisition.stacks
    scales = [scale * gain for scale, gain in zip(series.scales, scanner.runs, strict=True)]
    factors = [np.exp(-logs)[:, None] for logs in scanner.volume_gains()]
    if scan.supplied.slice_scales:
        factors.append(np.array(scan.supplied.slice_scales).T[list(scan.shell_of_volume)])
    for by_volume in factors:
        scales = [x * by_volume[stack.volumes] for x, stack in zip(scales, stacks, strict=True)]
    if given := scan.supplied.slice_weights:
        column = to_pixel_weights(np.array(given) / max(*given, 1))[:, None, None]
        shapes = [(len(stack.volumes), *stack.window.shape) for stack in stacks]
        series = series.weighted([np.broadcast_to(column, shape) for shape in shapes])
    return replace(series, scales=scales, gains=tuple(scanner.runs))


def percent_in_brain(term: Term, scene: Scene, mask: np.ndarray) -> float:
    """The root mean square of a term's `block_gains`, over the brain and the shots."""
    squares, count, to_voxels = 0.0, 0, np.linalg.inv(scene.acquisition.grid.affine)
    for blocks in blocks_of(scene.acquisition):
        logs = term.block_gains(scene, blocks)
        assert logs is not None
        for index, shots in enumerate(blocks.shots):
            to_mask = to_voxels @ scene.poses[shots] @ blocks.affine
            planes = slice_planes(to_mask, np.arange(len(shots)))
            brain = mask_weights(mask, planes, np.ones(blocks.shape, np.uint8)) > 0
            squares += float(np.square(logs(index)[brain]).sum())
            count += int(brain.sum())
    return 100 * float(np.sqrt(squares / max(count, 1)))
