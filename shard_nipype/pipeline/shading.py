"""Matching each run's shading to the first run's."""

from dataclasses import replace

import numpy as np

from shard_nipype.geometry.poses import mean_pose
from shard_nipype.geometry.resampling import Image, covered
from shard_nipype.model.slices import Series
from shard_nipype.pipeline.run_means import run_means
from shard_nipype.scanner.b0 import B0Field
from shard_nipype.scanner.field_agreement import SHADING_TERMS
from shard_nipype.scanner.field_estimate import shading_between
from shard_nipype.scanner.field_views import unwarped
from shard_nipype.scanner.run_shading import RunShading
from shard_nipype.scanner.term import Scanner

_ISOTROPIC = 12  # volumes of a weighted shell, whose mean then hardly depends on their directions
_SHARED = 0.5  # of the brain: the least that both runs must show


def match_shading(
    raw: Series, poses: np.ndarray, mask: np.ndarray, scanner: Scanner, field: B0Field | None
) -> Scanner:
    """The scanner with a `RunShading`, if any run clearly has one."""
    acquisition = raw.acquisition
    grid, count = acquisition.grid, len(acquisition.stacks)

    def means(run: int) -> dict[int, np.ndarray]:
        hz = field.of_run(run).on(grid) if field else None
        return {
            shell: view.image if hz is None else unwarped(view.image, hz, grid.affine, view.shift)
            for shell, view in run_means(raw, poses, run).items()
            if view.weight >= _ISOTROPIC or not acquisition.scan.shells[shell].bvalue
        }

    first = means(0)
    shading, to_unit_brain = np.zeros((count, SHADING_TERMS)), np.tile(np.eye(4), (count, 1, 1))
    for run, stack in enumerate(acquisition.stacks[1:], start=1):
        own, shots = means(run), poses[acquisition.run_of_shot == run]
        pose = mean_pose(shots, np.ones(len(shots)))
        seen = Image(np.ones(stack.run.stack_shape), pose @ stack.run.stack_affine)
        both = mask & covered(seen, grid)
        shell = min(own.keys() & first.keys(), default=None)
        if shell is None or both.sum() < _SHARED * mask.sum():
            continue
        if found := shading_between(first[shell], own[shell], grid.affine, both):
            shading[run], to_unit_brain[run] = found[0], found[1] @ pose
    if not shading.any():
        return scanner
    return replace(scanner, terms=(*scanner.terms, RunShading(shading, to_unit_brain)))
