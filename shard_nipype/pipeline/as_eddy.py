"""The correction, with the rows that put its result as FSL's eddy would."""

from dataclasses import replace

import numpy as np

from shard_nipype.geometry.output_grid import OutputGrid
from shard_nipype.method import Method
from shard_nipype.model.qspace import Coefficients
from shard_nipype.model.slices import Series
from shard_nipype.motion.progress import History
from shard_nipype.outliers.scores import score_slices
from shard_nipype.outliers.weights import Weights
from shard_nipype.outputs.eddy_files import EddyResult
from shard_nipype.outputs.eddy_movement import first_volume_frame
from shard_nipype.outputs.measured import MeasuredSeries
from shard_nipype.outputs.result import RESULT, Result
from shard_nipype.pipeline import table
from shard_nipype.pipeline.loading import given_values
from shard_nipype.pipeline.step import Step, Values, run_in_memory
from shard_nipype.planning.eddy_inputs import EddyPlan
from shard_nipype.scanner.b0 import B0Field
from shard_nipype.scanner.term import Scanner

_OURS = "eddy_grid", "eddy_series", "eddy_residuals", "eddy_outliers", "eddy_scores"


def correct_as_eddy(
    plan: EddyPlan, *, replace_outliers: bool, with_residuals: bool, threads: int
) -> EddyResult:
    scan, settings = plan.scan, plan.settings
    checks = {
        "load": [Step("eddy_table", plan.confirmed, "scan", "scan")],
        "field": [Step("eddy_field", plan.confirmed_field, "field", "field")],
    }
    steps = [
        *(x for row in table.correction(scan, settings) for x in (row, *checks.get(row.name, []))),
        *table.result(scan, settings),
        Step("eddy_scores", score_slices, "series poses weights mask coefficients", "eddy_scores"),
        Step(
            "eddy_series",
            in_first_volume,
            "raw poses weights mask coefficients field scanner history",
            "eddy_grid eddy_series eddy_residuals eddy_outliers",
            {"replace_outliers": replace_outliers, "with_residuals": with_residuals},
        ),
    ]
    keep = [*RESULT, *_OURS]
    found = run_in_memory(steps, given_values(scan), settings, keep=keep, threads=threads)
    ours = {name.removeprefix("eddy_"): found.pop(name) for name in _OURS}
    return EddyResult(Result(settings=settings, threads=threads, **found), **ours)


def in_first_volume(
    raw: Series,
    poses: np.ndarray,
    weights: Weights,
    mask: np.ndarray,
    coefficients: Coefficients,
    field: B0Field | None,
    scanner: Scanner,
    history: History,
    method: Method,
    threads: int,
    *,
    replace_outliers: bool,
    with_residuals: bool,
) -> Values:
    """The measured series, with the head as in the first volume.

    Each volume keeps the gradient that the head saw. A shot is kept whole or replaced whole, since
    a weight between the two would take some of its noise away.
    """
    acquisition = raw.acquisition
    grid = OutputGrid.as_acquired(acquisition)
    grid = replace(grid, pose=first_volume_frame(acquisition, poses, scanner))
    outliers = weights.shots < 0.5
    # A volume whose pose was not found has no place to go to, whatever is asked.
    replaced = outliers & (
        replace_outliers | np.isin(acquisition.volume_of_shot, history.misaligned)
    )
    patches = weights.patches if replace_outliers else None
    measured = MeasuredSeries(
        raw,
        poses=poses,
        field=field,
        scanner=scanner,
        weights=replace(weights, shots=1.0 - replaced, patches=patches),
        coefficients=coefficients,
        model=method.model,
        threads=threads,
    )
    count = len(acquisition.directions)
    series = np.zeros((count, *grid.shape[::-1]), np.float32).T
    residuals = np.zeros_like(series) if with_residuals else None
    measured.restore(
        grid,
        mask,
        grid.to_stack_order(series),
        turned_gradients=True,
        unexplained=None if residuals is None else grid.to_stack_order(residuals),
    )
    shots = [own[acquisition.expand(own)[1]] for own in map(acquisition.shots_of, range(count))]
    return {
        "eddy_grid": grid,
        "eddy_series": series,
        "eddy_residuals": residuals,
        "eddy_outliers": outliers[np.array(shots)],
    }
